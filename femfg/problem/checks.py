"""Collecting every fault of an input, so that one error lists them all."""

from __future__ import annotations

import dataclasses
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol, dataclass_transform

import numpy as np

from femfg.errors import InputError, suggestion

type Table = Mapping[str, object]
"""What a table of a case file holds."""


class Faults:
    """The faults found so far. Each line starts with the key that it is about."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, key: str, message: str) -> None:
        self.lines.append(f"{key}: {message}")

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record an InputError from the block under ``key``, and go on."""
        try:
            yield
        except InputError as error:
            self.lines += [_nested(key, line) for line in error.problems]

    def raise_any(self) -> None:
        if self.lines:
            raise InputError(*dict.fromkeys(self.lines))


def _nested(key: str, line: str) -> str:
    if not key:
        return line
    inner, colon, _ = line.partition(": ")
    if not colon or " " in inner or "/" in inner:
        return f"{key}: {line}"
    return key + line if inner.startswith("[") else f"{key}.{line}"


class Converted[Given, Held](Protocol):
    """The type of an attribute that is given in one form, and held in another."""

    def __get__(self, instance: object, owner: object) -> Held: ...
    def __set__(self, instance: object, value: Given) -> None: ...


def checked(convert: Callable[[Any], Any], *, default: Any = dataclasses.MISSING) -> Any:
    """Declare an attribute of a `Checked` class. If its default is None, None passes."""
    convert = optional(convert) if default is None else convert
    return dataclasses.field(default=default, metadata={"convert": convert})


class FrozenTable(Mapping[str, Any]):
    """A table that cannot be changed. Unlike Python's own, it can be pickled."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self._entries)


def named(convert: Callable[[Any], Any], expected: str, *, default: None = None) -> Any:
    """Declare an attribute that maps the user's own names to values. It is empty by default."""

    def to_table(value: Any) -> Mapping[str, Any]:
        if value is not None and not isinstance(value, Mapping):
            raise wrong(f"a table of {expected}", value)
        faults, table = Faults(), {}
        for name, item in (value or {}).items():
            with faults.at("_".join(str(name).split())):
                table[str(name)] = convert(item)
        faults.raise_any()
        return FrozenTable(table)

    return dataclasses.field(default=default, metadata={"convert": to_table})


@dataclass_transform(frozen_default=True, field_specifiers=(checked, dataclasses.field))
class Checked:
    """Subclasses are frozen dataclasses that convert what they are given, and list all faults."""

    def __init_subclass__(cls, *, kw_only: bool = False, eq: bool = True) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=kw_only, eq=eq)  # type: ignore[call-overload]

    def __post_init__(self) -> None:
        faults, unsound = Faults(), set()
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            before = len(faults.lines)
            with faults.at(field.name):
                if convert := field.metadata.get("convert"):
                    object.__setattr__(self, field.name, convert(getattr(self, field.name)))
            if len(faults.lines) > before:
                unsound.add(field.name)
        self._check(faults, set(vars(self)) - unsound)
        faults.raise_any()

    def _check(self, faults: Faults, sound: set[str]) -> None:
        """Record the faults that lie between attributes. Only the ``sound`` ones are converted."""


class _Missing:
    def __repr__(self) -> str:
        return "nothing"


MISSING: Any = _Missing()
"""Stands for a required key that a table lacks. Every converter refuses it."""


def wrong(expected: str, value: object) -> InputError:
    if value is MISSING:
        return InputError(f"is missing; give {expected}")
    shown = repr(value)
    if "number" in expected and is_quoted_number(value):
        shown = f"the text {shown}; leave out the quotes"
    return InputError(f"must be {expected}, not {shown if len(shown) < 70 else shown[:67] + '...'}")


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_quoted_number(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[-+.\deE]+", value))


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def number(value: Any) -> float:
    if not is_number(value) or not abs(value) < 1e300 or not math.isfinite(value):
        raise wrong("a finite number", value)
    return float(value)


def positive(value: Any) -> float:
    if value is MISSING or number(value) <= 0:
        raise wrong("a positive number", value)
    return float(value)


def non_negative(value: Any) -> float:
    if number(value) < 0:
        raise wrong("zero or more", value)
    return float(value)


def fraction(value: Any) -> float:
    if not 0 <= number(value) <= 1:
        raise wrong("between 0 and 1", value)
    return float(value)


def above(least: float, below: float = math.inf) -> Callable[[Any], float]:
    """Return a converter to a number strictly between two bounds."""

    def to_number(value: Any) -> float:
        if not least < number(value) < below:
            raise wrong(f"above {least:g}" + f" and below {below:g}" * (below < math.inf), value)
        return float(value)

    return to_number


def instance(cls: type, expected: str) -> Callable[[Any], Any]:
    """Return a converter that lets only instances of a class pass."""

    def to_instance(value: Any) -> Any:
        if not isinstance(value, cls):
            raise wrong(expected, value)
        return value

    return to_instance


def flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise wrong("true or false", value)
    return bool(value)


def count(least: int = 1, most: int | None = None) -> Callable[[Any], int]:
    """Return a converter to a whole number in a range. It takes 1e3 and 100.0 too."""
    expected = f"a whole number from {least} " + ("up" if most is None else f"to {most}")

    def to_count(value: Any) -> int:
        whole = is_number(value) and abs(value) < 1e30 and value == int(value)
        if not whole or value < least or (most is not None and value > most):
            raise wrong(expected, value)
        return int(value)

    return to_count


def choice(names: Iterable[str]) -> Callable[[Any], str]:
    """Return a converter to one of ``names``, whatever the letter case."""
    known = list(names)

    def to_choice(value: Any) -> str:
        if not isinstance(value, str):
            raise wrong("one of " + ", ".join(known), value)
        name = value.strip().lower().replace("_", "-")
        if name not in known:
            raise InputError(f"{value!r} is unknown. {suggestion(name, known)}")
        return name

    return to_choice


def optional[T](converter: Callable[[Any], T]) -> Callable[[Any], T | None]:
    return lambda value: None if value is None else converter(value)


def each[T](converter: Callable[[Any], T]) -> Callable[[Any], tuple[T, ...]]:
    """Return a converter of a list, or of one item, to a tuple."""

    def to_tuple(value: Any) -> tuple[T, ...]:
        if not is_list(value):
            return (converter(value),)
        faults, items = Faults(), []
        for index, item in enumerate(value):
            with faults.at(f"[{index}]"):
                items.append(converter(item))
        faults.raise_any()
        return tuple(items)

    return to_tuple


def known_keys(table: Any, names: Iterable[str], faults: Faults) -> dict[str, Any]:
    """Return the table's entries under their lower-case names, and record unknown keys."""
    if not isinstance(table, Mapping):
        raise wrong("a table", table)
    known, entries = list(names), {}
    for key, value in table.items():
        name = str(key).strip().lower().replace("-", "_")
        if name in entries:
            faults.add(name, "is given twice, in different spellings")
        elif name in known:
            entries[name] = value
        else:
            faults.add("_".join(str(key).split()), f"unknown key. {suggestion(name, known)}")
    return entries


def from_table[T](cls: type[T], table: Any, *, tag: str | None = None) -> T:
    """Build a dataclass from a table of its fields. ``tag`` is the key that chose the class."""
    faults = Faults()
    fields = [field for field in dataclasses.fields(cls) if field.init]  # type: ignore[arg-type]
    entries = known_keys(table, [field.name for field in fields] + ([tag] if tag else []), faults)
    entries.pop(tag or "", None)
    for field in fields:
        if field.default is field.default_factory is dataclasses.MISSING:
            entries.setdefault(field.name, MISSING)
    with faults.at(""):
        built = cls(**entries)
    faults.raise_any()
    return built


def register[T](classes: dict[str, type[T]], name: str, cls: type[T]) -> None:
    """Let tables name a class. Stored runs would mistake one that took a built-in one's name."""
    if name in classes and is_built_in(classes[name]):
        raise InputError(f"{cls.__name__}: the name {name!r} belongs to a class of femfg's own")
    classes[name] = cls


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("femfg.")


def from_tagged_table[T](classes: Mapping[str, type[T]], table: Mapping[str, Any], tag: str) -> T:
    """Build the dataclass that the table's ``tag`` entry names."""
    faults = Faults()
    given = next((v for key, v in table.items() if str(key).strip().lower() == tag), MISSING)
    with faults.at(tag):
        name = choice(classes)(given)
    faults.raise_any()
    return from_table(classes[name], table, tag=tag)
