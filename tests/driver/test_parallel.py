"""What rank 0 finds reaches the others."""

SCRIPT = """
from mpi4py import MPI
import numpy as np
from femfg.parallel import on_root

class Limited(MPI.Intracomm):
    def bcast(self, value, root=0):
        raise MPI.Exception(MPI.ERR_ARG)

print(on_root(Limited(MPI.COMM_WORLD), lambda: {"a": np.arange(1001)})["a"].sum())
"""


def test_a_result_is_not_sent_as_one_pickle(mpirun):
    """Open MPI refuses one of over 2 GB. This communicator refuses all."""
    done = mpirun(2, "-c", SCRIPT)
    assert done.stdout.count("500500") == 2, done.stderr
