"""Samples of any density, from particles on a Schrödinger bridge."""
