"""Which games only the convex method can solve, and which it cannot."""

from __future__ import annotations

from collections.abc import Iterator

from femfg.problem.checks import is_built_in
from femfg.problem.costs import Price
from femfg.problem.data import ProblemData
from femfg.problem.fields.plain import Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.fields.signed import SignedField
from femfg.problem.terms import Term


def demands(problem: ProblemData) -> list[str]:
    """Return the keys that call for the convex method."""
    keys = ["diffusion"] if any(crowd.diffusion == 0 for crowd in problem.crowds) else []
    return keys + (["cap"] if any(crowd.cap is not None for crowd in problem.crowds) else [])


def obstacles(problem: ProblemData) -> Iterator[str]:
    """Yield the names of the features that the convex method cannot serve."""
    crowds = problem.crowds
    own = next((crowd.flow.kind for crowd in crowds if crowd.flow.coupled), None)
    features = {
        f'the density\'s own flow (flow = "{own}")': own is not None,
        "a signed density": isinstance(problem.initial, SignedField),
        "a flux control": not all(crowd.control.is_velocity for crowd in crowds),
        "a mobility or velocity that uses the density": problem.depends_on_density,
    }
    yield from (name for name, present in features.items() if present)
    for crowd in crowds if problem.on == "density" else ():
        for key, term in crowd.terms():
            # The model tells what a user's own term is.
            if is_built_in(type(term)) and not (term.convex or has_potential(crowd, term)):
                yield f"a cost that is not known to be convex ({key})"


def has_potential(crowd: ProblemData, term: Term) -> bool:
    """Tell whether it is a selfish agent's price in its own density, which is some F′(q)."""
    if crowd.players != "selfish" or not isinstance(term, Price):
        return False
    price = term.value
    return (
        isinstance(price, Reactive) and price.local and price.densities <= {"q", crowd.name.lower()}
    )


def is_plain_transport(problem: ProblemData) -> bool:
    """Tell whether a planner moves one population by a power law, with one D and no losses.

    The convex method is at its fastest on such a game.
    """
    losses = problem.decay is not None or any(way.absorbs for way in problem.boundaries.values())
    others = problem.populations or problem.steady or isinstance(problem.diffusion, Field)
    planned = problem.players == "cooperative" and problem.on == "density"
    usual = problem.control.is_power_law and all(term.convex for _, term in problem.terms())
    return planned and usual and not (losses or others)
