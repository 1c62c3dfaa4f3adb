"""What a result's fields and boundaries are called in pictures and exports."""

from __future__ import annotations

from femfg.result.result import Result

_TITLES = {"stream": "stream function"}


def is_signed(result: Result) -> bool:
    """Tell whether q may have both signs, as one field or as two parts."""
    split = any(population.sign < 0 for population in result.record.populations)
    return split or bool(result.summary.get("signed"))


def is_vorticity(result: Result, field: str) -> bool:
    return field == "density" and is_signed(result)


def named_populations(result: Result) -> list[str]:
    """Return the names of the populations, unless there is only one, or they are signs."""
    names = [population.name for population in result.record.populations]
    return [] if is_signed(result) or len(names) == 1 else names


def title(result: Result, field: str) -> str:
    """Return a field's name in words, without that of its population."""
    name = field.partition("_")[0]
    return "vorticity" if is_vorticity(result, field) else _TITLES.get(name, name)


def conditions(result: Result, field: str = "") -> list[dict[str, str]]:
    """Return the kind of each named boundary, for each population that a field belongs to."""
    own, names = field.partition("_")[2], [name for name, _ in result.record.populations]
    keys = ["boundaries", *(f"boundaries_{name}" for name in names if own in ("", name))]
    return [result.summary[key] for key in keys if key in result.summary]
