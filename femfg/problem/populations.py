"""The populations of a game, which share one flow and have a control each."""

from typing import NamedTuple

import numpy as np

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
    signs = [population.sign for population in populations]
    return np.dot(signs, parts.reshape(len(parts), -1)).reshape(parts.shape[1:])
