"""Particles on a surface, which walk in the reference coordinates of its cells."""
