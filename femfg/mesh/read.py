"""Reading a mesh file of any supported format."""

from __future__ import annotations

import os
from pathlib import Path

from femfg.mesh.data import MeshData
from femfg.mesh.formats.msh import read_msh
from femfg.mesh.formats.msh_sections import plain_bytes
from femfg.mesh.formats.vtu import read_vtu
from femfg.mesh.formats.xdmf import read_xdmf
from femfg.mesh.mending.assemble import assemble
from femfg.mesh.raw import Fault, RawMesh, reported_as

_ADVICE = {
    ".geo": "This is a Gmsh script: mesh it first with gmsh -2",
    ".h5": "Name the .xdmf file that goes with it",
}


def read_mesh(path: str | os.PathLike[str]) -> MeshData:
    """Read, mend and check a Gmsh, XDMF or VTU mesh. Serial: no other rank takes part."""
    with reported_as(os.fspath(path)):
        return assemble(_parse(Path(os.path.expanduser(path))))


def _parse(path: Path) -> RawMesh:
    """Choose the reader by the content, since many unrelated formats end in .msh."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise Fault(f"no such file: nothing is at {path.absolute()}") from None
    except (OSError, ValueError) as error:
        raise Fault(f"the file cannot be read: {getattr(error, 'strerror', error)}") from None
    text = plain_bytes(content)
    if not text.strip():
        raise Fault("the file is empty")
    try:
        if b"$MeshFormat" in text[:65536]:
            return read_msh(text)
        if b"<Xdmf" in text[:65536]:
            return read_xdmf(path, content)
        if b"<VTKFile" in text[:65536] and b"<UnstructuredGrid" in text[:65536]:
            return read_vtu(path, content)
    except (ValueError, IndexError, TypeError, OverflowError, OSError) as error:
        raise Fault(f"the file is damaged or cut off ({error})") from None
    advice = _ADVICE.get(path.suffix.lower(), "Save the mesh in one of these formats")
    raise Fault(f"the file is not a Gmsh 2.2 or 4.1, XDMF or VTU mesh, or is cut off. {advice}")
