"""The public names, which the package loads on the first use of any."""

from femfg.driver.resuming import resume
from femfg.driver.sampling.sample import sample
from femfg.driver.simulation import simulate
from femfg.driver.solution import Solution, load
from femfg.driver.solving import solve, value_function
from femfg.driver.taylor import check_gradient
from femfg.errors import FemfgError, InputError, NotConverged, StorageError
from femfg.plotting.picture import Picture
from femfg.problem.boundaries import Exit, FreeSlip, Inflow
from femfg.problem.controls import Control
from femfg.problem.costs import (
    KL,
    L2,
    Congestion,
    Energy,
    Entropy,
    Exact,
    Functional,
    Potential,
    Price,
    Tracking,
)
from femfg.problem.domain import Box, Mesh, Sphere, Torus
from femfg.problem.fields.curl import Curl
from femfg.problem.fields.data import GridData, PointData, Region
from femfg.problem.fields.shapes import Gaussian, Sech2
from femfg.problem.fields.signed import Parts, Signed
from femfg.problem.flows import (
    Calculus,
    GivenFlow,
    QuasiGeostrophic,
    Rotating,
    SelfInduced,
    VelocityOperator,
)
from femfg.problem.problem import Problem
from femfg.result.ensemble import Ensemble
from femfg.storage.history import History

__all__ = [
    "KL",
    "L2",
    "Box",
    "Calculus",
    "Congestion",
    "Control",
    "Curl",
    "Energy",
    "Ensemble",
    "Entropy",
    "Exact",
    "Exit",
    "FemfgError",
    "FreeSlip",
    "Functional",
    "Gaussian",
    "GivenFlow",
    "GridData",
    "History",
    "Inflow",
    "InputError",
    "Mesh",
    "NotConverged",
    "Parts",
    "Picture",
    "PointData",
    "Potential",
    "Price",
    "Problem",
    "QuasiGeostrophic",
    "Region",
    "Rotating",
    "Sech2",
    "SelfInduced",
    "Signed",
    "Solution",
    "Sphere",
    "StorageError",
    "Torus",
    "Tracking",
    "VelocityOperator",
    "check_gradient",
    "load",
    "resume",
    "sample",
    "simulate",
    "solve",
    "value_function",
]
