"""The pointwise derivatives of every equation of a model by every unknown."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.model.auxiliary import Basis
from femfg.discretization.model.equations import Equations
from femfg.discretization.model.forms import Form
from femfg.discretization.model.model import When
from femfg.discretization.quantities import DENSITY, VALUE, Region
from femfg.symbolic.batch import Batch
from femfg.symbolic.expression import Expr, concatenate, entries
from femfg.symbolic.table import Kernel


class Unknown(NamedTuple):
    """q or φ of the part in a ``row``, or an auxiliary unknown in some basis."""

    kind: Literal["density", "value"] | Basis
    row: int


type Block = list[tuple[int, int, Array]]
"""The factors (times, points) of pairs of a test and a trial function. 0 stands for a function's
value, and the others for the components of its gradient."""


class Coefficients:
    """The derivatives on the steps or at the horizon, without those of ∂/∂t.

    The equation of q is the Fokker–Planck equation, and that of φ the HJB equation. If ``alone``,
    there is only the latter, with the densities given.
    """

    def __init__(self, equations: Equations, when: When, alone: bool = False) -> None:
        variables, table = equations.variables, equations.variables.table
        fields = {"value": variables.value} | ({} if alone else {"density": variables.density})
        residuals = {"value": equations.variation_form(equations.model.costs["terminal"])}
        if when == "running":
            residuals["value"] = -equations.hjb_form + equations.best.coupling
            residuals |= {} if alone else {"density": -equations.best.fokker_planck}
        symbols: dict[Unknown, Expr] = {}
        forms: dict[Unknown, Form] = {}
        for row in range(variables.count):
            for kind, field in fields.items():
                unknown = Unknown(kind, row)  # type: ignore[arg-type]
                symbols[unknown] = variables.of_part(field, row)
                forms[unknown] = residuals.get(kind, Form()).map(
                    partial(variables.of_part, row=row)
                )

        used = table.depends(concatenate(form.everything for form in forms.values()))
        varied = {VALUE} if alone else {DENSITY, VALUE}
        self.complete = used.isdisjoint(variables.approximate)
        """Whether nothing is left out of the derivative."""
        self.auxiliaries: list[Unknown] = []
        for row, each in enumerate(variables.auxiliaries):
            if each.state not in used or varied.isdisjoint(each.state.depends):
                continue
            if (inverse := each.operator.inverse(each.symbols)) is None:
                self.complete = False
                continue
            self.auxiliaries.append(unknown := Unknown(inverse[0], row))
            symbols[unknown] = each.symbols
            forms[unknown] = Form({None: inverse[1]}) + -each.source
        self._table = table
        self._symbols = symbols
        self._forms = forms
        self._kernels: dict[
            Region | None, tuple[Kernel, list[tuple[tuple[Unknown, int], ...]]]
        ] = {}

    def _compile(self) -> None:
        trials = [(u, b) for u, own in self._symbols.items() for b in range(len(own))]
        by = concatenate(self._symbols.values())
        for region in dict.fromkeys(region for form in self._forms.values() for region in form):
            present = {u: form[region] for u, form in self._forms.items() if region in form}
            tests = [(u, a) for u, factors in present.items() for a in range(len(factors))]
            found = list(entries(self._table.jacobian(concatenate(present.values()), by, True)))
            kernel = Kernel(self._table, [value for *_, value in found])
            self._kernels[region] = kernel, [(tests[i], trials[j]) for i, j, _ in found]

    def at(self, batch: Batch) -> dict[tuple[Unknown, Unknown, Region | None], Block]:
        """Return the block of each equation, unknown and region. Collective."""
        if not self._kernels:
            self._compile()
        blocks: dict[tuple[Unknown, Unknown, Region | None], Block] = defaultdict(list)
        for region, (kernel, places) in self._kernels.items():
            values = kernel(batch if region is None else batch.on(region))
            # A power under 2 has no second derivative at zero.
            values[~np.isfinite(values)] = 0.0
            for ((equation, a), (unknown, b)), factor in zip(places, values, strict=True):
                blocks[equation, unknown, region].append((a, b, factor))
        for (equation, unknown, _), block in blocks.items():
            if equation.kind == "density" and unknown == Unknown("value", equation.row):
                _drop_negative_mobility(block)
        return blocks


def _drop_negative_mobility(block: Block) -> None:
    """Where q or the mobility dips below zero, the true derivative makes the system indefinite."""
    trace = -sum(factor for a, b, factor in block if a == b > 0)
    for a, b, factor in block:
        if a and b:
            factor *= trace > 0
