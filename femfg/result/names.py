"""What a result's fields are, and what they are called in pictures and exports."""

from __future__ import annotations

from femfg.result.record import Record

_TITLES = {"stream": "stream function"}


def is_vector(field: str) -> bool:
    return field.startswith(("control", "velocity"))


def is_vorticity(record: Record, field: str) -> bool:
    """Tell whether a field is a q that may have both signs."""
    return field == "density" and any(population.sign < 0 for population in record.populations)


def title(record: Record, field: str) -> str:
    """Return a field's name in words, without that of its population."""
    name = field.partition("_")[0]
    return "vorticity" if is_vorticity(record, field) else _TITLES.get(name, name)
