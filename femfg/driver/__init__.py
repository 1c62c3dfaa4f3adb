"""Solving from start to finish: sweeps, checks, error estimates and run folders."""
