"""The populations of a game, which share one flow and have a control each."""

from typing import NamedTuple

from femfg.arrays import Array


class Population(NamedTuple):
    name: str
    """The ending of its fields' names, as in ``density_NAME``. A lone population has none."""
    sign: float = 1.0
    """Its factor in the density q that drives the flow and that costs see."""


type Populations = tuple[Population, ...]

ALONE = (Population(""),)
SIGNED = (Population("positive"), Population("negative", -1.0))


def net(populations: Populations, parts: Array) -> Array:
    """Return q, from an array with the populations in its first axis."""
    if populations == ALONE:
        return parts[0]
    return sum((p.sign * part for p, part in zip(populations, parts, strict=True)), 0 * parts[0])
