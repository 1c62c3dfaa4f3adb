"""Multigrid in the degree, over PETSc's algebraic multigrid on the cells' vertices."""
