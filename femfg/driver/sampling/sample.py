"""Turning normal samples into samples of any density, along a Schrödinger bridge."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.driver.sampling.bridge import cross
from femfg.driver.sampling.window import Survey, fitted_box, survey
from femfg.errors import InputError
from femfg.mesh import Locator
from femfg.parallel import collective
from femfg.particles.settings import ParticleSettings, require_room
from femfg.problem import checks
from femfg.problem.costs import Exact
from femfg.problem.domain import Domain, as_domain
from femfg.problem.fields.plain import Field, FieldLike, Scaled, as_field
from femfg.problem.fields.shapes import Gaussian
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_DEFAULTS = {"max_sweeps": 300}


@collective
def sample(
    target: FieldLike,
    samples: ArrayLike,
    *,
    domain: Domain | None = None,
    mean: ArrayLike = 0.0,
    std: float = 1.0,
    seed: int = 0,
    diffusion: float | None = None,
    comm: MPI.Comm | None = None,
    **settings: object,
) -> Array:
    """Return independent samples of ``target``: (count,) in 1D, (count, 2) in 2D. Collective.

    ``target`` is any field that is nowhere negative; its mass does not matter. ``samples`` is an
    array of draws from the normal density with this ``mean`` and ``std``, the same on every
    rank, or how many to draw. They diffuse for unit time under the least control that ends in
    the target. Without a ``domain``, a box is fitted round both densities. ``settings`` are
    those of `solve`. If the result is not the target's, it raises `NotConverged`.
    """
    comm, faults = comm or MPI.COMM_WORLD, checks.Faults()
    with faults.at("target"):
        target = as_field(target)
    with faults.at("samples"):
        count, start = _samples(samples)
    with faults.at("mean"):
        mean = checks.each(checks.number)(mean)
    with faults.at("std"):
        std = checks.positive(std)
    with faults.at("diffusion"):
        diffusion = None if diffusion is None else checks.positive(diffusion)
    with faults.at("domain"):
        if domain is not None and as_domain(domain).probe.projection is not None:
            raise InputError('sampling needs a plane, not coordinates = "lonlat"')
        if domain is not None and domain.probe.is_surface:
            raise InputError("sampling needs a plane, not a surface in 3D")
    faults.raise_any()
    chosen = checks.from_table(Settings, _DEFAULTS | settings)
    if chosen.monotone:
        raise InputError("monotone: sampling needs an exact target, which this scheme cannot serve")
    particles = ParticleSettings(count=count, seed=seed, keep=1, frames=2)
    dim = _dimension(target, start, mean, domain)
    require_room(particles, dim, 1, comm)

    centre = np.broadcast_to(mean, dim)
    normal = Gaussian(tuple(centre), std=std, mass=1.0)
    with faults.at("target"):
        if domain is None:
            domain = fitted_box(target, centre, std, start)
        found = survey(target, domain.data)
    faults.raise_any()
    if start is not None:
        _require_inside(start, domain)
    problem = Problem(
        domain,
        diffusion=_diffusion(found, centre, std) if diffusion is None else diffusion,
        horizon=1.0,
        initial=normal,
        target=Scaled(target, 1.0),
        flow="none",
        terminal=Exact(),
    )
    final = cross(problem, chosen, particles, start, comm)
    return final[:, 0] if dim == 1 else final


def _samples(value: Any) -> tuple[int, Array | None]:
    if not checks.is_list(value):
        return checks.count()(value), None
    try:
        points = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise checks.wrong("a count or an array of numbers", value) from None
    points = points[:, None] if points.ndim == 1 else points
    if points.shape[1:] not in ((1,), (2,)) or not len(points) or not np.isfinite(points).all():
        raise InputError(f"need finite numbers of shape (count,) or (count, 2), not {points.shape}")
    return len(points), points


def _dimension(target: Field, start: Array | None, mean: tuple[float, ...], domain: Any) -> int:
    """Return the dimension that the arguments agree on. A lone mean suits any."""
    told = {"domain": getattr(domain, "dim", None), "mean": None if len(mean) == 1 else len(mean)}
    told["samples"] = None if start is None else start.shape[1]
    told = {key: dim for key, dim in told.items() if dim is not None}
    if len(set(told.values())) > 1 or set(told.values()) - {1, 2}:
        found = ", ".join(f"{key} is {dim}D" for key, dim in told.items())
        raise InputError(f"samples: all must be 1D or all 2D, but {found}")
    return next(iter(told.values()), None) or (2 if _is_plane(target) else 1)


def _is_plane(field: Any) -> bool:
    return (
        len(getattr(field, "center", ())) == 2
        or "y" in getattr(getattr(field, "formula", None), "variables", ())
        or "y" in getattr(field, "_parameters", ())
        or "y" in getattr(getattr(field, "raster", None), "names", ())
        or (isinstance(field, Scaled) and _is_plane(field.value))
        or any(map(_is_plane, getattr(field, "terms", ())))
    )


def _require_inside(start: Array, domain: Domain) -> None:
    if outside := int((Locator(domain.data).locate(start)[0] < 0).sum()):
        raise InputError(f"samples: {outside} of {len(start)} lie outside the domain; enlarge it")


def _diffusion(target: Survey, centre: Array, std: float) -> float:
    """Noise as wide as the densities and their distance makes the bridge easy to find."""
    return float(std**2 + target.variance + ((target.mean - centre) ** 2).sum() / 4) / 2
