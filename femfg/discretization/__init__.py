"""Finite elements and Fourier series, behind one protocol: sweep, prices, cost."""
