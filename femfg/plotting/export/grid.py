"""A solution at one time as a PyVista grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from femfg.parallel import together
from femfg.plotting.lattice import Lattice, in_space
from femfg.plotting.opengl import load_pyvista
from femfg.plotting.options import read_times
from femfg.problem import checks
from femfg.result.result import Result

if TYPE_CHECKING:
    import pyvista

_STRAIGHT = {"interval": 3, "triangle": 5, "quadrilateral": 9}


def to_pyvista(solution: Result, t: Any, divisions: Any) -> pyvista.UnstructuredGrid:
    """See `Solution.to_pyvista`. Collective."""
    record, faults = solution.record, checks.Faults()
    with together(record.comm):
        library = load_pyvista()
        with faults.at(""):
            (time,) = read_times(solution, t, 1)
        with faults.at("divisions"):
            divisions = checks.optional(checks.count(1, 64))(divisions)
        faults.raise_any()
    lattice = Lattice.smooth(record) if divisions is None else Lattice(record, divisions)
    cells: Any = {_STRAIGHT[lattice.cell_type]: lattice.pieces}
    grid: pyvista.UnstructuredGrid = library.UnstructuredGrid(cells, in_space(lattice.points))
    for name in solution.fields:
        grid.point_data[name] = in_space(lattice(name, time))
    grid.field_data["TimeValue"] = [time]
    grid.set_active_scalars("density")
    return grid
