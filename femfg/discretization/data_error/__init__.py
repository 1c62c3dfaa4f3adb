"""Whether the quadrature points and the time steps see the data, and what it costs if not."""
