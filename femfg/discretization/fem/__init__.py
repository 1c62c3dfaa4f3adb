"""Continuous Lagrange elements on DOLFINx meshes, distributed over MPI ranks."""
