"""The ParaView series, read back with PyVista."""

from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista as pv
from vtkmodules.vtkCommonCore import reference

import femfg as fg
from femfg.discretization.lagrange import lagrange_element
from femfg.errors import StorageError
from femfg.plotting.export.paraview import plan_series
from femfg.plotting.lattice import point_count

SOLVE = """
import sys, numpy as np, femfg as fg
from pathlib import Path
problem = fg.Problem(
    fg.Torus([(0, 4), (-1, 2)], cells=(4, 3)), diffusion=0.7, horizon=0.6, terminal=fg.L2(),
    initial="2 + sin(pi*x/2) * cos(2*pi*y/3)", target="2 + cos(pi*x/2)",
)
solution = fg.solve(problem, degree=3, steps=5, tolerance=1e-8, strict=False)
folder = Path(sys.argv[1])
solution.save(folder)
record = solution.record
stored = {n: [record.level(n, i)[0] for i in range(6)] for n in ("density", "value", "stream")}
if record.comm.rank == 0:
    basis = record.basis
    nodes = basis.mesh.map(np.asarray(basis.element.points))[0]
    stored = {name: np.array(levels)[:, basis.cell_dofs] for name, levels in stored.items()}
    np.savez(folder / "solver.npz", times=solution.times, nodes=nodes, **stored)
"""
SHARED = """
import logging, os, sys, femfg as fg
from femfg.driver import views
from femfg.plotting.export import paraview
logging.basicConfig(stream=sys.stdout, format="%(message)s")
solution, write = fg.load(sys.argv[1]), paraview._write_levels
rank = solution.record.comm.rank
def noted(whole, folder, divisions, levels):
    (folder / "fields" / f"{rank} wrote {len(levels)}").touch()
    write(whole, folder, divisions, levels)
paraview._write_levels = noted
solution.save("shared")
views._overview = lambda _, to: (to / "overview.png").touch()
if rank == 2:
    paraview._write_levels = lambda *_: 1 / 0
solution.save("failed")
if rank > 0:
    os.path.exists = lambda _: False
solution.save("unseen")
"""


def write_series(*arguments):
    plan_series(*arguments)()


def read(folder):
    reader = pv.get_reader(folder / "fields.pvd")
    grids = []
    for t in reader.time_values:
        reader.set_active_time_value(t)
        grids.append(reader.read()[0])
    return np.array(reader.time_values), grids


def in_cell(grid, cell, at):
    """Return the weights with which VTK interpolates at a reference point, and its position."""
    shape = grid.GetCell(cell)
    ids = [shape.GetPointId(n) for n in range(shape.GetNumberOfPoints())]
    weights, position = [0.0] * len(ids), [0.0] * 3
    shape.EvaluateLocation(reference(0), [*at, 0, 0][:3], position, weights)
    return ids, np.array(weights), np.array(position)


def simulated(domain, initial, degree=2, steps=3):
    problem = fg.Problem(domain, diffusion=0.1, horizon=0.2, initial=initial)
    return fg.simulate(problem, degree=degree, steps=steps, strict=False)


def test_the_solver_s_values_and_times_from_one_rank_and_two(run_here, mpirun, tmp_path):
    # The solver's nodes are not evenly spaced, so VTK has to interpolate to them.
    places, series = lagrange_element("quadrilateral", 3).points, []
    run_here(SOLVE, tmp_path / "1")
    result = mpirun(2, "-c", SOLVE, tmp_path / "2")
    assert result.returncode == 0, result.stderr
    for ranks in (1, 2):
        solver = np.load(tmp_path / str(ranks) / "solver.npz")
        times, grids = read(tmp_path / str(ranks))
        assert times.tolist() == solver["times"].tolist()
        assert grids[0].bounds == pytest.approx((0, 4, -1, 2, 0, 0))
        assert grids[0].n_points == 13 * 10
        for cell, node in np.ndindex(12, len(places)):
            ids, weights, position = in_cell(grids[0], cell, places[node])
            assert position[:2] == pytest.approx(solver["nodes"][cell, node], abs=1e-13)
            for name in ("density", "value", "stream"):
                found = [grid[name][ids] @ weights for grid in grids]
                assert found == pytest.approx(solver[name][:, cell, node], abs=1e-12)
        series.append(grids)
    names = {"density", "value", "control", "velocity", "stream", "forcing", "target"}
    for one, two in zip(*series, strict=True):
        assert set(one.point_data) == names
        for name in names:
            assert np.asarray(two[name]) == pytest.approx(np.asarray(one[name]), abs=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_polynomial_of_the_element_s_degree_survives_between_the_points(tmp_path, cell, degree):
    flat = cell == "interval"
    domain = fg.Box([(0, 2)], cells=3) if flat else fg.Box([(0, 2), (1, 2)], cells=2, cell=cell)
    formula = f"(1 + x / 2{'' if flat else ' + y / 3'})**{degree}"
    write_series(solution := simulated(domain, formula, degree, steps=1), tmp_path)
    grid = read(tmp_path)[1][0]
    assert grid.n_points == point_count(solution.record.basis.mesh, degree)
    for index in range(grid.n_cells):
        ids, weights, (x, y, _) = in_cell(grid, index, (0.21,) if flat else (0.21, 0.37))
        assert grid["density"][ids] @ weights == pytest.approx((1 + x / 2 + y / 3) ** degree)


def test_both_populations_are_written_and_seams_match(tmp_path):
    initial = fg.Parts("2 + sin(2*pi*x)", "2 + sin(2*pi*y)")
    write_series(simulated(fg.Torus([(0, 1), (0, 1)], cells=6), initial, degree=3), tmp_path)
    grid = read(tmp_path)[1][0]
    x, y, _ = np.asarray(grid.points).T
    assert np.asarray(grid["density_negative"]) == pytest.approx(
        2 + np.sin(2 * np.pi * y), abs=3e-3
    )
    assert np.allclose(grid["density"], grid["density_positive"] - grid["density_negative"])
    # The stream function is (sin 2πx − sin 2πy) / 4π².
    exact = np.column_stack([-np.cos(2 * np.pi * y), -np.cos(2 * np.pi * x), 0 * x]) / (2 * np.pi)
    assert np.asarray(grid["velocity"]) == pytest.approx(exact, abs=3e-3)
    left, right = (np.flatnonzero(np.isclose(x, side)) for side in (0, 1))
    left, right = left[np.argsort(y[left])], right[np.argsort(y[right])]
    assert np.array_equal(grid["velocity"][left], grid["velocity"][right])


def test_a_small_budget_keeps_an_even_choice_of_levels_with_both_ends(tmp_path):
    solution = simulated(fg.Box([(0, 1)], cells=4), "1 + x", steps=12)
    write_series(solution, tmp_path)
    grid = read(tmp_path)[1][0]
    level = sum(grid[name].nbytes for name in grid.point_data)
    for budget, kept in ((4 * level, [0, 4, 8, 12]), (1, [0, 12])):
        write_series(solution, folder := tmp_path / str(budget), budget)
        assert read(folder)[0].tolist() == solution.times[kept].tolist()
        assert len(list((folder / "fields").iterdir())) == len(kept)
    assert ElementTree.parse(tmp_path / "fields.pvd").getroot().get("femfg_format") == "1"
    assert grid.field_data["femfg_format"] == [1]


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(StorageError, match="taken"):
        write_series(simulated(fg.Box([(0, 1)], cells=4), 1.0), tmp_path / "taken")


def test_the_other_ranks_write_the_levels_if_they_see_the_folder(mpirun, tmp_path):
    problem = fg.Problem(fg.Box([(0, 1)], 6), diffusion=1, horizon=1, initial="1+x", target="1+x*t")
    fg.simulate(problem, steps=6, strict=False).save(tmp_path / "alone")
    done = mpirun(3, "-c", SHARED, "alone", cwd=tmp_path)
    assert done.stdout == "fields.pvd could not be written: division by zero\n", done.stderr
    assert not list((tmp_path / "failed").glob("*fields*"))
    assert (tmp_path / "failed" / "overview.png").exists()

    def files(run):
        return {path.name: path.read_bytes() for path in (tmp_path / run / "fields").iterdir()}

    assert files("shared") == files("alone") | {"1 wrote 4": b"", "2 wrote 3": b""}
    assert files("unseen") == files("alone") | {"0 wrote 7": b""}
    pictures = {(tmp_path / run / "overview.png").read_bytes() for run in ("alone", "shared")}
    assert len(pictures) == 1
