"""A Fourier solver on the torus. It shares no spatial code with the finite elements."""
