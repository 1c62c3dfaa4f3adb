"""The checks by name. Importing this loads no solver."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from femfg.errors import FemfgError, InputError, suggestion

if TYPE_CHECKING:
    from femfg.verification.report import Report


class Check(NamedTuple):
    title: str
    function: str
    """Its module in this package and its name there."""
    arguments: tuple[object, ...] = ()


CHECKS = {
    "steady-burgers": Check("sech^2 stays put between walls", "flows.steady_burgers"),
    "signed-burgers": Check("the Cole-Hopf solution, as two populations", "flows.signed_burgers"),
    "taylor-green": Check("decaying vortices of both signs", "flows.taylor_green"),
    "vortex-in-disc": Check("a vortex orbits inside a curved wall", "flows.vortex_in_disc"),
    "annulus": Check("uniform vorticity round an island", "flows.annulus"),
    "at-rest": Check("a rotating fluid over a seamount stays at rest", "rotating.at_rest"),
    "rossby-wave": Check("a free Rossby wave on the torus", "rotating.rossby_wave"),
    "stommel-munk": Check("the linear wind-driven gyre", "rotating.stommel_munk"),
    "linear-quadratic": Check("a Gaussian in a quadratic potential", "games.linear_quadratic"),
    "bessel": Check("a steady game with an entropy cost", "games.bessel"),
    "bridge": Check("the Schroedinger bridge between two Gaussians", "games.bridge"),
    "hamilton-jacobi": Check("the value function of MFG-2", "hamilton_jacobi.hamilton_jacobi"),
    **{
        f"order-degree-{degree}": Check(
            "L2 errors of a manufactured MFG-2 solution on unstructured meshes",
            "manufactured.order_in_space",
            (degree,),
        )
        for degree in (1, 2, 3)
    },
    **{
        f"order-sphere-{cell}s": Check(
            f"L2 errors of a damped Rossby-Haurwitz wave, at degree {degree}",
            "sphere.order_on_sphere",
            (cell, degree, levels),
        )
        for cell, degree, levels in (("triangle", 2, (6, 8, 12)), ("quadrilateral", 3, (4, 6, 8)))
    },
    "order-exits": Check(
        "L2 errors of two selfish crowds with exits and congestion, on unstructured meshes",
        "crowds.order_with_exits",
        (2,),
    ),
    "order-monotone": Check(
        "errors of the monotone scheme at a kink, on unstructured meshes", "kinks.order_at_a_kink"
    ),
    "ergodic-no-noise": Check("a steady game with no diffusion", "kinks.ergodic_without_noise"),
    "order-time": Check("L2 errors of a manufactured MFG-2 solution", "manufactured.order_in_time"),
    **{
        f"spectral-{case}": Check(
            "finite elements against Fourier modes", "backends.against_spectral", (f"flow-{case}",)
        )
        for case in ("1d-l2", "1d-kl", "2d-l2")
    },
    "imex": Check("IMEX Runge-Kutta against the midpoint rule", "backends.against_imex"),
}


def select(names: Sequence[str]) -> list[str]:
    """Return the checks whose names begin with any of ``names``, or all if there are none."""
    starts = tuple(name.strip().lower().replace("_", "-") for name in names)
    for name, start in zip(names, starts, strict=True):
        if not start or not any(check.startswith(start) for check in CHECKS):
            raise InputError(f"verify: there is no check {name!r}. {suggestion(start, CHECKS)}")
    return [check for check in CHECKS if not starts or check.startswith(starts)]


def run_check(name: str) -> Report:
    """Carry out one check. A solve that fails makes it fail. Collective."""
    from femfg.verification.report import Report

    check = CHECKS[name]
    module, function = check.function.split(".")
    measure = getattr(importlib.import_module(f"femfg.verification.{module}"), function)
    try:
        report: Report = measure(*check.arguments)
    except FemfgError as error:
        return Report([], failure=str(error))
    return report
