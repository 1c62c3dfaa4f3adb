"""``femfg cases``."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from mpi4py import MPI

from femfg.case.builtin import builtin_cases, find_builtin, purpose
from femfg.errors import InputError, StorageError, suggestion
from femfg.parallel import on_root


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this case")
    parser.add_argument("-o", "--output", metavar="FILE", help="copy it to a new file instead")


def run(arguments: argparse.Namespace) -> int:
    cases = builtin_cases()
    if arguments.name is None:
        if arguments.output is not None:
            raise InputError(f"name the case to copy. {suggestion('', cases)}")
        width = max(map(len, cases))
        for name, path in cases.items():
            print(f"{name:{width}}  {purpose(path)}")
    elif (file := find_builtin(arguments.name.removesuffix(".toml"))) is None:
        hint = suggestion(arguments.name, cases)
        raise InputError(f"{arguments.name}: there is no such built-in case. {hint}")
    elif arguments.output is None:
        print(file.read_text(encoding="utf-8"), end="")
    else:
        copy = on_root(MPI.COMM_WORLD, lambda: _copy(file, Path(arguments.output)))
        print(f"Wrote {copy}. Edit it, then run: femfg solve {copy}")
    return 0


def _copy(file: Path, path: Path) -> Path:
    path = path / file.name if os.path.isdir(path) else path
    try:
        copy = path.open("xb")
    except OSError as error:
        raise InputError(f"{path}: cannot be made ({error.strerror}). Choose another") from None
    try:
        with copy:
            copy.write(file.read_bytes())
    except OSError as error:
        path.unlink()
        raise StorageError(f"{path}: cannot be written ({error.strerror})") from None
    return path
