"""A result's fields at the nodes of its elements."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.result.probe import CellProbe, Probe
from femfg.result.record import Record


def at_nodes(record: Record, cells: Array) -> Probe:
    return CellProbe(record, cells, record.basis.element.points)


def nodal(record: Record, field: str, times: Array) -> tuple[Array, Array]:
    """Return the places of all nodes, and the field there. Collective.

    A gradient is averaged over the cells that share a node.
    """
    basis, nodes = record.basis, record.basis.cell_dofs.ravel()
    probe = at_nodes(record, np.arange(len(basis.mesh.cells)))
    _, first, uses = np.unique(nodes, return_index=True, return_counts=True)

    def mean(values: Array) -> Array:
        if values.ndim == 1:
            return np.bincount(nodes, values) / uses
        return np.column_stack([mean(component) for component in values.T])

    values = np.array([mean(probe(field, t)) for t in times.ravel()])
    return basis.mesh.to_places(probe.points[first]), values.reshape(times.shape + values.shape[1:])
