"""The populations of a game, which have a density, a value and a control each."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem.formulas.parser import RESERVED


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


def require_names(names: list[str]) -> None:
    """Raise unless formulas can tell these names from each other and from their own."""
    for number, name in enumerate(names):
        if not re.fullmatch("[A-Za-z][A-Za-z_0-9]*", name):
            raise InputError(f"the name {name!r} must be a word of letters, digits and _")
        if name.lower() in RESERVED | {"q"} | {other.lower() for other in names[:number]}:
            raise InputError(f"the name {name!r} means something else in formulas; pick another")


def locate(fault: str, name: str, own: Mapping[str, object], common: Mapping[str, object]) -> str:
    """Put a population's name before a fault, unless it lies in what the population inherits."""
    key = re.split(r"[:.\[]", fault, maxsplit=1)[0]
    return f"populations.{name}.{fault}" if key in own or common.get(key) is None else fault
