"""Stochastic particles on the mesh: ensembles, the N-player game, and sampling."""
