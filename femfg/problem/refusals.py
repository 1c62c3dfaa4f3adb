"""The pairs of features that cannot work together. docs/case-files.md has the same list."""

from __future__ import annotations

from collections.abc import Iterator

from femfg.problem import convexity, monotonicity
from femfg.problem.boundaries import Exit
from femfg.problem.checks import Faults
from femfg.problem.costs import Exact
from femfg.problem.data import ProblemData
from femfg.problem.fields.signed import SignedField

_INSTEAD = {
    "diffusion": ("0", "Give a small diffusion"),
    "cap": ("a cap", 'Take a running cost "congestion" with a high exponent instead'),
}


def check(problem: ProblemData, faults: Faults) -> None:
    """Record the refusals for a problem whose parts are each sound."""
    for crowd in problem.crowds:
        for key, reason in _of_crowd(crowd):
            own = key.partition(".")[0] in problem.populations.get(crowd.name, ())
            faults.add(f"populations.{crowd.name}.{key}" if own else key, reason)
    for key, reason in _of_all(problem):
        faults.add(key, reason)


def _of_crowd(crowd: ProblemData) -> Iterator[tuple[str, str]]:
    split, flux = isinstance(crowd.initial, SignedField), not crowd.control.is_velocity
    if flux and split:
        yield "initial", "a flux control moves one signed field, so give it without the split"
    if flux and crowd.players == "selfish":
        yield "players", 'a flux control has no agents who could be "selfish"'
    if crowd.name and crowd.flow.has_background_vorticity:
        yield "flow", "beta and topography make vorticity that belongs to no named population"
    elif crowd.name and (split or (crowd.signs.free and not flux)):
        yield (
            "initial",
            "a named population of agents is a density, and cannot be a signed vorticity",
        )
    for name, way in crowd.boundaries.items():
        if split and isinstance(way, Exit):
            yield (
                f"boundaries.{name}",
                'a split vorticity pays no toll at an exit; take "free-slip"',
            )
    if crowd.steady and crowd.terminal:
        yield "terminal", "a steady state (horizon = inf) has no end, and so no terminal cost"
    if _exact(crowd) and not crowd.closed:
        yield "terminal", "an exact target needs a fixed mass: no source, decay, exit or inflow"


def _of_all(problem: ProblemData) -> Iterator[tuple[str, str]]:
    crowds = problem.crowds
    if len({crowd.control.kind for crowd in crowds}) > 1:
        yield "control", "either all populations have a flux control, or none"
    if any(c.flow.coupled for c in crowds) and any(c.flow is not crowds[0].flow for c in crowds):
        yield "flow", "populations induce one flow together, so none can have another of its own"
    if len({_exact(crowd) for crowd in crowds}) > 1:
        yield "terminal", "either all populations have an exact target, or none"
    for key in convexity.demands(problem):
        if key == "diffusion" and not (
            crowds[0].flow.coupled or any(monotonicity.obstacles(problem))
        ):
            continue
        if features := ", or ".join(convexity.obstacles(problem)):
            subject, advice = _INSTEAD[key]
            flow = problem.crowds[0].flow.kind == "self"
            advice += ', or set flow = "none" if there is none' if flow else ""
            yield key, f"{subject} does not go with {features}. {advice}"


def _exact(crowd: ProblemData) -> bool:
    return any(isinstance(term, Exact) for term in crowd.terminal)
