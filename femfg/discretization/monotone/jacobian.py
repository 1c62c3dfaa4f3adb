"""The derivatives of the monotone scheme's residuals, as sparse matrices.

A smoothed field is dense in q. So it stays an unknown of the whole matrix, with its own equation.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.model.auxiliary import Elliptic
from femfg.discretization.model.forms import Form, total
from femfg.discretization.monotone.assembly import Assembler, Product
from femfg.discretization.monotone.chain import ALL, MarkovChain
from femfg.discretization.quantities import Region
from femfg.symbolic.batch import REGION, Batch
from femfg.symbolic.expression import Expr, concatenate, entries
from femfg.symbolic.table import Kernel

type Kind = Literal["density", "value", "smoothed", "terminal"]
"""A kind of unknowns, or of their equations. The last is only an equation."""


class _Equation(NamedTuple):
    form: Form
    tests: list[sparse.csr_array]
    fixed: Array


class _Block(NamedTuple):
    kernels: list[tuple[Region | None, Kernel]]
    assembler: Assembler


class Jacobian:
    """The derivatives of one chain, compiled when they are first needed.

    Attributes:
        smoothed: The auxiliary unknowns that the whole matrix holds.
        missing: Those that it takes as fixed, on the steps or at the horizon.
    """

    def __init__(self, chain: MarkovChain) -> None:
        self._chain = chain
        self._blocks: dict[tuple[Kind, Kind, bool], _Block] = {}
        space, lagrangian, exits = chain.space, chain.lagrangian, chain.exits.mask
        found = lagrangian.auxiliaries
        self.smoothed = [a for w, a in found if w == "running" and type(a.operator) is Elliptic]
        self.missing = [(w, a) for w, a in found if w != "running" or a not in self.smoothed]
        identity, count = sparse.eye_array(space.size, format="csr"), len(self.smoothed)
        central, upwind = [identity, *space.gradient_tables], [identity, *space.stencil.differences]

        def interleaved(vectors: list[Expr]) -> Expr:
            return concatenate(vector[k] for k in range(len(central)) for vector in vectors)

        sources = total(
            -a.source.map(lambda f, n=n: interleaved([f * (m == n) for m in range(count)]))  # type: ignore[misc]
            for n, a in enumerate(self.smoothed)
        )
        self._equations: dict[Kind, _Equation] = {
            "density": _Equation(lagrangian.fokker_planck, upwind, exits),
            "value": _Equation(lagrangian.hjb, central, exits),
            "smoothed": _Equation(sources, central, np.zeros((count, space.size), bool)),
            "terminal": _Equation(lagrangian.terminal, central, exits),
        }
        self._unknowns: dict[Kind, tuple[Expr, list[sparse.csr_array]]] = {
            "density": (lagrangian.symbols["density"], central),
            "value": (lagrangian.symbols["value"], upwind),
            "smoothed": (interleaved([a.symbols for a in self.smoothed]), central),
        }

    def _make_block(self, equation: Kind, unknown: Kind, through_held: bool) -> _Block:
        table, edges = self._chain.model.variables.table, self._chain.space.laplacian.incidence
        (form, tests, fixed), (symbols, trials) = self._equations[equation], self._unknowns[unknown]
        rows, columns = len(fixed), len(symbols) // len(trials)
        kernels, products = [], []
        for region, factors in form.items():
            if found := list(entries(table.jacobian(factors, symbols, through_held))):
                kernels.append((region, Kernel(table, [value for *_, value in found])))
                products += [
                    Product(i % rows, j % columns, tests[i // rows], trials[j // columns])
                    for i, j, _ in found
                ]
        products += [Product(n, n, edges, edges) for n in range(rows) if equation == unknown]
        return _Block(kernels, Assembler(products, fixed, columns))

    def block(
        self, equation: Kind, unknown: Kind, batch: Batch, steps: slice = ALL, held: bool = False
    ) -> tuple[Assembler, Array]:
        """Return the entries of the derivative by an unknown of the same step, for each step.

        The other unknowns are fixed, and so are all mean fields if they are ``held``.
        """
        chain, count = self._chain, len(batch.times)
        if (key := (equation, unknown, not held)) not in self._blocks:
            self._blocks[key] = self._make_block(*key)
        kernels, assembler = self._blocks[key]
        factors: list[Array] = []
        for region, kernel in kernels:
            there = batch if region is None else batch.on(region)
            # A power under 2 has no second derivative at zero.
            factors += list(np.nan_to_num(kernel(there), False, 0, 0, 0) * there[REGION].weights)
        if equation != unknown:
            return assembler, assembler.entries(factors, count)
        if unknown == "smoothed":
            lengths = np.array([a.operator.length for a in self.smoothed])[:, None, None]  # type: ignore[attr-defined]
            conductances, rates = lengths**2 * chain.space.laplacian.conductances, 1 + 0 * lengths
        else:
            conductances = chain.conductances(batch)
            rates = chain.rates[int(unknown == "value"), :, steps]
        values = assembler.entries([*factors, *conductances], count)
        values[:, assembler.diagonal] += (
            (rates * chain.volumes).swapaxes(0, 1).reshape(-1, assembler.shape[0])
        )
        return assembler, values

    def _matrix(self, equation: Kind, unknown: Kind, batch: Batch) -> sparse.csr_array:
        assembler, values = self.block(equation, unknown, batch)
        return assembler.matrix(values)

    def whole(self, state: Array, batch: Batch) -> sparse.csr_array:
        """Return the matrix of all steps, ordered by step, by vertex, and then φ, q, the rest."""
        chain, size, steps = self._chain, self._chain.initial.size, len(batch.times)
        kinds: list[Kind] = ["value", "density"]
        kinds += ["smoothed"] if self.smoothed else []
        blocks = [
            [self._matrix(equation, unknown, batch) for unknown in kinds] for equation in kinds
        ]
        rates = chain.rates * chain.volumes * ~chain.exits.mask[:, None]
        rate, _, then = rates.swapaxes(1, 2).reshape(3, -1)
        if chain.proximal is not None:
            blocks[0][1] += sparse.diags_array(np.tile(chain.proximal_weights.ravel(), steps))
        if steps > 1:
            blocks[0][0] -= sparse.diags_array(then[:-size], offsets=size)
            blocks[1][1] -= sparse.diags_array(rate[size:], offsets=-size)
        if not chain.time.steady:
            end = sparse.diags_array(chain.rates[2, :, -1, 0].repeat(chain.space.size))
            end = end @ self._matrix("terminal", "density", chain.end_batch(state))
            blocks[0][1] += sparse.block_diag([sparse.csr_array((size * (steps - 1),) * 2), end])
        ends = np.cumsum([row[0].shape[0] for row in blocks])
        numbers = [
            n.reshape(steps, -1, chain.space.size) for n in np.split(np.arange(ends[-1]), ends[:-1])
        ]
        order = np.concatenate(numbers, axis=1).swapaxes(1, 2).ravel()
        return sparse.block_array(blocks, format="csr")[order][:, order]
