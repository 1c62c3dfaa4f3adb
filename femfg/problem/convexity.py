"""Which games only the convex method can solve, and which it cannot."""

from __future__ import annotations

from collections.abc import Iterator

from femfg.problem.data import ProblemData
from femfg.problem.fields.plain import Field
from femfg.problem.fields.signed import SignedField


def demands(problem: ProblemData) -> list[str]:
    """Return the keys that call for the convex method."""
    keys = ["diffusion"] if any(crowd.diffusion == 0 for crowd in problem.crowds) else []
    return keys + (["cap"] if any(crowd.cap is not None for crowd in problem.crowds) else [])


def obstacles(problem: ProblemData) -> Iterator[str]:
    """Yield the names of the features that the convex method cannot serve."""
    if problem.populations:
        yield "named populations"
        return
    features = {
        f'the density\'s own flow (flow = "{problem.flow.kind}")': problem.flow.coupled,
        "selfish players": problem.players == "selfish",
        "a steady state": problem.steady,
        "a signed density": isinstance(problem.initial, SignedField),
        "a control of your own": not problem.control.is_power_law,
        "a flux control": not problem.control.is_velocity,
        "a mobility or velocity that uses the density": problem.depends_on_density,
        "a diffusion that is a field": isinstance(problem.diffusion, Field),
        "decay": problem.decay is not None,
        "exits or free-slip walls": any(way.absorbs for way in problem.boundaries.values()),
        'prices on "flow"': problem.on == "flow",
    }
    yield from (name for name, present in features.items() if present)
    for key, term in problem.terms():
        if not term.convex:
            yield f"a cost that is not known to be convex ({key})"
