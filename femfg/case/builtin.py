"""The cases that come with femfg."""

from __future__ import annotations

from pathlib import Path

_FOLDER = Path(__file__).parent.parent / "cases"


def builtin_cases() -> dict[str, Path]:
    """Return the file of each built-in case by its name."""
    return dict(sorted((file.stem, file) for file in _FOLDER.glob("*.toml")))


def find_builtin(name: str) -> Path | None:
    """Return the file of a built-in case, whatever the letter case of its name."""
    return builtin_cases().get(name.strip().lower().replace("_", "-"))


def purpose(file: Path) -> str:
    """Return the comment that a built-in case opens with."""
    return file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
