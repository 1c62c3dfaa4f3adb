"""Mean field games with finite elements on general meshes."""

# The DOLFINx wheel finds libmpi only after mpi4py has loaded it.
from mpi4py import MPI as _MPI  # noqa: F401
