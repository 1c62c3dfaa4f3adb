"""The error from quadrature points and time steps that do not resolve the data."""
