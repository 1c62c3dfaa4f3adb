"""The HJB and Fokker–Planck equations and the cost, on finite elements or Fourier series."""
