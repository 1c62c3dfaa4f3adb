"""Comparing two results, whatever their meshes and times."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.mesh import MeshData
from femfg.parallel import together
from femfg.result.probe import Probe, field_name, field_names
from femfg.result.quadrature import rules
from femfg.result.record import Record


def probe_across(record: Record, mesh: MeshData, points: Array) -> tuple[Probe, Array]:
    """Return a probe at points of another mesh's plane, and which lie outside the record's."""
    basis = record.basis
    points = basis.mesh.from_mesh(mesh, points)
    outside = basis.locator.locate(points)[0] < 0
    cells, reference = basis.locator.locate(points, nearest=True)
    # Two meshes of one curved wall differ by a fraction of a cell.
    nodes = basis.mesh.points[basis.mesh.cells[cells]]
    gap = np.linalg.norm(basis.locator.wrap(points) - nodes.mean(axis=1), axis=1)
    far = outside & ~(gap <= 0.75 * np.linalg.norm(np.ptp(nodes, axis=1), axis=1))
    return Probe(record, cells, reference), far


class Difference:
    """A `Probe` of one record minus another. A steady state holds at any time. Collective."""

    def __init__(self, record: Record, cells: Array, reference: Array, other: Record) -> None:
        mesh, theirs = record.basis.mesh, other.basis.mesh
        if mesh.dim != theirs.dim:
            low, high = sorted((mesh.dim, theirs.dim))
            raise InputError(f"one of the two runs is {low}D, and the other {high}D")
        if (mesh.projection is None) != (theirs.projection is None):
            raise InputError('only one of the two runs has coordinates = "lonlat"')
        self._records, self._first = (record, other), Probe(record, cells, reference)
        self._second, far = probe_across(other, mesh, self._first.points)
        with together(record.comm):
            if far.any():
                place = zip("xyz", mesh.to_places(self._first.points[far.argmax()]), strict=False)
                where = ", ".join(f"{letter} = {value:.6g}" for letter, value in place)
                raise InputError(f"the two runs have different domains: only one covers {where}")

    def __call__(self, field: str, t: float) -> Array:
        first, second = map(field_names, self._records)
        if field not in (both := [name for name in first if name in second]):
            raise InputError(f"only one of the two runs has {field!r}. {suggestion('', both)}")
        for record in self._records:
            start, end = record.series["density"].times[[0, -1]]
            if start < end and abs(t - np.clip(t, start, end)) > 1e-9 * (end - start):
                raise InputError(f"t: {t:g} is outside one run's horizon, {start:g} to {end:g}")
        return self._first(field, t) - self._second(field, t)


def probe(
    record: Record, cells: Array, reference: Array, minus: Record | None
) -> Probe | Difference:
    """Return a probe of a record, less the other one if there is one."""
    return (
        Probe(record, cells, reference)
        if minus is None
        else Difference(record, cells, reference, minus)
    )


def distance(record: Record, other: Record, field: str, times: Array) -> Array:
    """Return the L² norm of the difference at the times, in their shape. Collective."""
    field, squares = field_name(record, field), np.zeros(times.size)
    coarse, fine = sorted((record, other), key=lambda each: each.basis.size)
    for rule in rules(coarse):
        # This refuses a domain that reaches beyond the one whose rule is used.
        Difference(coarse, rule.cells, rule.reference, fine)
    for rule in rules(fine):
        difference = Difference(fine, rule.cells, rule.reference, coarse)
        for index, t in enumerate(times.ravel()):
            squares[index] += np.sum(difference(field, t).T ** 2 @ rule.weights)
    return np.sqrt(fine.comm.allreduce(squares)).reshape(times.shape)[()]
