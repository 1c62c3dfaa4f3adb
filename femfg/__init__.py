"""Mean field games with finite elements on general meshes."""

import importlib as _importlib
import typing as _typing
from importlib.util import find_spec as _find_spec

# The DOLFINx wheel finds libmpi only after mpi4py has loaded it.
from mpi4py import MPI as _MPI  # noqa: F401

from femfg import machine as _machine
from femfg import parallel as _parallel
from femfg.version import __version__ as __version__

_machine.keep_signals()
_parallel.end_job_on_uncaught_errors()

if _typing.TYPE_CHECKING:
    from femfg._api import *  # noqa: F403
else:
    # Loading late lets the command line answer --help at once, and set BLAS's threads in time.

    def __getattr__(name: str) -> object:
        if name.isidentifier() and _find_spec(f"femfg.{name}") is not None:
            return _importlib.import_module(f"femfg.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("femfg._api")
            globals().update({key: getattr(api, key) for key in ["__all__", *api.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'femfg' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
