"""Local refinement keeps the domain, and goes where the error arises."""

import json
from dataclasses import replace

import numpy as np
import pytest

import femfg as fg
from femfg.mesh.bisect import refine_cells
from femfg.mesh.reference import facet_corners
from femfg.mesh.refine import second_order


def ends(mesh, facets):
    return mesh.points[mesh.cells[facets[:, :1], facet_corners(mesh.cell_type)[facets[:, 1]]]]


def meshes():
    yield fg.Torus([(0, 3)], 4).data
    for cell in ("triangle", "quadrilateral"):
        yield fg.Box([(0, 3), (0, 2)], (4, 3), cell=cell, periodic="x").data
        yield fg.Torus([(0, 3), (0, 2)], 3, cell=cell).data
        flat = second_order(fg.Box([(1, 2), (0, 1.5)], 3, cell=cell).data)
        radius, angle = flat.points.T
        yield replace(
            flat, points=np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
        )


@pytest.mark.parametrize("first", list(meshes()))
def test_refinement_keeps_the_domain_and_its_names(first):
    random, numbers = np.random.default_rng(3), np.arange(len(first.cells))
    data = {"x": first.points[:, 0], "cell": numbers.repeat(first.cells.shape[1]).astype(float)}
    mesh, origin = replace(first, regions={"odd": numbers[1::2]}, point_data=data), numbers
    for _ in range(4):
        marked = random.random(len(mesh.cells)) < 0.2
        finer, parents = refine_cells(mesh, marked)
        assert (np.bincount(parents)[marked] >= 2**mesh.dim).all() and (finer.sizes > 0).all()
        mesh, origin = finer, origin[parents]
    # Only the diagonal of a curved quadrilateral is new, so every old cell keeps its area.
    np.testing.assert_allclose(np.bincount(origin, mesh.sizes), first.sizes, rtol=1e-12)
    assert np.array_equal(mesh.regions["odd"], np.flatnonzero(origin % 2))
    np.testing.assert_allclose(mesh.point_data["x"], mesh.points[:, 0], atol=1e-12)
    np.testing.assert_allclose(mesh.on_cells(mesh.point_data["cell"]).T - origin, 0, atol=1e-12)
    # A hanging node or an open seam would be a wall with no name.
    walls = {tuple(row) for facets in mesh.boundaries.values() for row in facets}
    assert {tuple(row) for row in np.argwhere(mesh.neighbours < 0)} <= walls
    assert len(mesh.walls) == len(first.walls) and np.array_equal(mesh.periods, first.periods)
    for name, facets in first.boundaries.items() if mesh.order == 1 else ():
        old, new = ends(first, facets), ends(mesh, mesh.boundaries[name])
        assert np.ptp(new, axis=1).sum() == pytest.approx(np.ptp(old, axis=1).sum())
        np.testing.assert_allclose(new.min(axis=(0, 1)), old.min(axis=(0, 1)))


DOOR = """
import json, femfg as fg
room = fg.Box([(0, 2), (0, 1)], (8, 4), boundaries={"door": "x > 1.99 and y <= 0.5"})
problem = fg.Problem(room, diffusion=0.5, horizon=1, flow="none", initial="x + (x > 1.7)",
    boundaries={"door": "exit"}, running=fg.Potential("3 + (t > 0.3)*y"))
run = fg.solve(problem, degree=2, steps=16, follow_data=True, accuracy=1e-3)
mesh = run.record.basis.mesh
found = [run.cost.total, run.summary["dofs"], run.summary["steps"], run.summary["error"]["total"],
    run.summary["health"]["unseen_data"], *run.evaluate("error", [[1.9, 0.5]], 0)]
if __name__ == "__main__" and run.record.comm.rank == 0:
    print(json.dumps(found))
"""


def test_the_end_of_a_door_is_refined_alike_on_two_ranks(mpirun, tmp_path):
    exec(DOOR, serial := {"__name__": "door"})
    mesh = serial["mesh"]
    assert mesh.sizes.max() > 3 * mesh.sizes.min()
    assert np.hypot(*(mesh.points[mesh.cells[mesh.sizes.argmin()]] - [2, 0.5]).T).max() < 0.3
    (script := tmp_path / "door.py").write_text(DOOR)
    done = mpirun(2, str(script), timeout=120)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(json.loads(done.stdout), serial["found"], rtol=1e-3)


def test_an_adapted_run_is_stored_and_known_again(tmp_path):
    problem = fg.Problem(
        fg.Box([(0, 1)], 8),
        diffusion=0.3,
        horizon=1,
        flow="none",
        initial=1.0,
        running=fg.Potential(lambda x: 1 + 9.0 * (abs(x[0] - 0.53) < 0.01)),
    )
    first = fg.solve(problem, steps=10, accuracy=3e-3, output=tmp_path / "run")
    again = fg.resume(tmp_path / "run", problem)
    assert (
        again.cost == first.cost
        and again.evaluate("error", 0.53, 0) > 0
        and first.summary["dofs"] > 25
    )
    with pytest.raises(fg.InputError, match="domain differs"):
        fg.resume(tmp_path / "run", problem.replace(domain=fg.Box([(0, 2)], 8)))
