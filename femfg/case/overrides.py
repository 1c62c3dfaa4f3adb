"""``--set table.key=value``."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

from femfg.case.text import parse_toml
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.tables import NAMED, PATH_KEYS, table_of

type Step = str | int

_STEP = re.compile(
    r"""\.\s*(?:"([^"]*)"|'([^']*)'|([^.\[\]"'=\s][^.\[\]"'=]*))|\[\s*(\d{1,9})\s*]"""
)
_BARE_WORD = re.compile(r"""("[^"]*"|'[^']*')|(?<=[\[,=])\s*([A-Za-z_][\w./-]*)\s*(?=[,\]}])""")
_REPLACES = {
    "mesh": ("box", "sphere", "cells", "cell"),
    "box": ("mesh", "sphere", "size", "flatten"),
    "sphere": ("box", "mesh", "size", "flatten", "periodic"),
    "peak": ("mass",),
    "mass": ("peak",),
}
"""For a key that is set, the keys of the file that conflict with it and are removed."""


def spelling(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def apply_overrides(
    tables: dict[str, Any], overrides: Iterable[str], faults: checks.Faults
) -> None:
    """Change the tables in place, in the order given, and record what cannot be done."""
    done: list[list[Step]] = []
    for override in overrides:
        try:
            steps, value = parse_override(override)
            holder, key = _descend(tables, steps)
        except InputError as error:
            faults.lines.append(f"--set {override[:80]}: {error}")
            continue
        holder[key] = value
        done.append([step if isinstance(step, int) else spelling(step) for step in steps])
        *parent, last = done[-1]
        if isinstance(holder, dict) and "circulation" not in parent:
            conflicts = [k for k in _REPLACES.get(str(last), ()) if [*parent, k] not in done]
            for conflict in [name for name in holder if spelling(name) in conflicts]:
                del holder[conflict]


def parse_override(override: str) -> tuple[list[Step], Any]:
    """Return the path to a key, and its value: TOML, or else a bare string."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError("write it as table.key=value, with no space round the =")
    steps: list[Step] = []
    position, key = 0, f".{key}"
    while position < len(key):
        if not (found := _STEP.match(key, position)):
            raise InputError("write the key as table.key, or as in cost.running[0].weight")
        name = found[found.lastindex or 0].strip()
        steps.append(int(name) if found[4] else name)
        position = found.end()
    if spelling(steps[0]) not in NAMED and (table := table_of(spelling(steps[0]))):
        raise InputError(f"name the table too, as in {table}{key}")
    if not text:
        raise InputError('the value is missing; an empty string is ""')
    value = _value(text)
    is_path = spelling(steps[-1]) in PATH_KEYS and "circulation" not in map(spelling, steps)
    return steps, text if is_path and not isinstance(value, str) else value


def _value(text: str) -> Any:
    def quoted(found: re.Match[str]) -> str:
        return found[0] if found[1] or found[2].lower() in ("true", "false") else f'"{found[2]}"'

    # A shell takes the quotes out of ["x"].
    for attempt in (text, _BARE_WORD.sub(quoted, text)) if text[0] in "[{" else (text,):
        try:
            table = parse_toml(f"value = {attempt}", "the value")
        except InputError as error:
            failure = error
            continue
        if len(table) == 1 and not isinstance(table["value"], datetime.date | datetime.time):
            return table["value"]
        return text
    if text[0] in "[{":
        raise InputError(str(failure).replace(", line 1", "", 1).replace("value = ", "", 1))
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


def _descend(tables: dict[str, Any], steps: list[Step]) -> tuple[Any, Step]:
    """Return the table or list that holds the last step, and its key there."""
    holder: Any = {"": tables}
    key: Step = ""
    for number, step in enumerate(steps):
        if isinstance(holder, dict):
            holder.setdefault(key, {})
        inner, name = holder[key], _name(steps[:number])
        if isinstance(inner, list) and re.fullmatch(r"[0-9]{1,9}", str(step)):
            step = int(step)
        if isinstance(step, int):
            if not isinstance(inner, list):
                # One item stands for a list of one, so a second term can be added to it.
                inner = holder[key] = [] if inner == {} else [inner]
            if step > len(inner):
                raise InputError(f"{name} has {len(inner)} item(s), which are counted from 0")
            inner.extend([{}] if step == len(inner) else [])
        else:
            if isinstance(inner, list) and len(inner) == 1:
                inner = inner[0]
            if isinstance(inner, list):
                raise InputError(f"{name} is a list; pick an item, as in {name}[0].{step}")
            if not isinstance(inner, dict):
                raise InputError(f"{name} is {inner!r}, not a table; set it whole, as {{ ... }}")
            if step not in inner:
                step = next((k for k in inner if spelling(k) == spelling(step)), step)
        holder, key = inner, step
    return holder, key


def _name(steps: list[Step]) -> str:
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps).lstrip(".")
