"""The Fokker–Planck equation as a linear constraint on q, m and w, and its transpose.

Diffusion acts on the projection of q, whose gradient is lifted at the exits, so that q = 0 there.
φ has no lifting, so all that leaves is w, and no one can enter by an exit.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.boundaries import ExitState, LiftedGradient
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.game import Game
from femfg.discretization.model.forms import Load
from femfg.discretization.quantities import DIFFUSION_FACTOR
from femfg.discretization.space import apply
from femfg.symbolic.expression import Expr, concatenate, substitute
from femfg.symbolic.table import Kernel


class Constraint:
    """The midpoint rule for the population in a ``row``. Every method is collective.

    Arrays have levels or steps first, and then nodes or points. A steady state has one of each.
    """

    def __init__(self, game: Game, row: int) -> None:
        assert isinstance(game.space, FemSpace)
        self.game = game
        self.row = row
        self.space = game.space
        self.crowd = game.problem.crowds[row]
        self.time = time = game.time
        self.weights = time.weights[row]
        """The discounted width of each step."""
        self.last = 0.0 if time.steady else float(time.last[row])
        """The discount factor at the horizon."""
        self.change, self.mean = self._time_matrices()
        """The maps from φ at the levels to ∂φ/∂t − rφ, and to φ, in the steps."""
        self._transposes = [(part.T * self.weights).tocsr() for part in (self.change, self.mean)]
        self._derive_coefficients()

        self.exits = next((e for rows, e in game.boundaries.exits if rows.start == row), None)
        states = [ExitState(slice(1), self.exits)] if self.exits else []
        self._lifting = LiftedGradient(self.space, states)
        facets = self.exits.facets.values() if self.exits else ()
        self.exit_weights = np.concatenate([np.empty(0), *(each.weights for each in facets)])
        self.trace = self.exits.values if self.exits else sparse.csr_array((0, self.space.size))
        """The map from coefficients to the exits' points."""
        self.tolls = self.exits.toll(time.middles) if self.exits else np.empty((1, 0))
        self.closed = [place for place in steady.closed_components(game) if place.row == row]
        """The pieces of the mesh on which a steady state has a given mass."""
        self.conservative = not self.exits and self._decay is None

        self._pieces = np.zeros(self.space.size, dtype=int)
        cells = game.grid.mesh.pieces[game.grid.cells, None]
        self._pieces[self.space.functions.dofmap.list] = cells
        births = self._births()
        self._initial = self.space.mass @ game.initial[row]
        self._given = self._transposes[1] @ births
        if not time.steady:
            self._given[0] += self._initial
        gained = np.vstack([self._initial, births * time.widths[:, None]])
        self.masses = np.cumsum(self.by_piece(gained), axis=0)
        """The mass at each level, in each piece of the mesh, if no one left or died."""
        self.target = None if game.exact_target is None else self._scaled(game.exact_target[row])
        """The load of an exact target."""

    def _time_matrices(self) -> list[sparse.csr_array]:
        time, row = self.time, self.row
        if time.steady:
            return [sparse.csr_array([[entry]]) for entry in (-self.crowd.discount, 1.0)]
        earlier, later, shape = time.earlier[row], time.later[row], (time.steps, time.steps + 1)
        diagonals = ([-earlier / time.widths, later / time.widths], [earlier / 2, later / 2])
        return [sparse.diags_array(d, offsets=[0, 1], shape=shape, format="csr") for d in diagonals]

    def _derive_coefficients(self) -> None:
        """Differentiate the births and the flux by q and ∇q."""
        variables, dim = self.game.model.variables, self.space.grid.dim
        rate = self.game.equations.best.uncontrolled.get(None, 0 * variables.value)
        own = [variables.of_part(each, self.row) for each in (rate, variables.density)]
        births, *flux = variables.table.jacobian(own[0], own[1], True)

        def kernel(values: Expr, *shape: int) -> Kernel | None:
            return None if values.is_zero else Kernel(variables.table, values, *shape)

        self._decay = kernel(-births[:1])
        self._drift = kernel(concatenate(component[0] for component in flux))
        tensor = concatenate(-component[1:] for component in flux)
        self._tensor = kernel(tensor, dim, dim)
        factor = concatenate([variables.parameters[DIFFUSION_FACTOR]])
        numbers = [each.number for each in substitute(tensor, factor, self.game.diffusion_factor)]
        isotropic = numbers == (np.eye(dim) * (numbers[0] or 0.0)).ravel().tolist()
        self.uniform_diffusion = numbers[0] if isotropic else None
        """D, if it is one number."""

    def _evaluated(self, kernel: Kernel | None, steps: slice) -> Array | None:
        return None if kernel is None else kernel(self.game.batch(None, steps))

    def drift(self, steps: slice) -> Array | None:
        """Return the velocity u that carries q besides the control, unless it is zero."""
        return self._evaluated(self._drift, steps)

    def decay(self, steps: slice) -> Array | None:
        """Return the rate of decay, unless it is zero."""
        return None if (rates := self._evaluated(self._decay, steps)) is None else rates[0]

    def _births(self) -> Array:
        """Return the load of ∂q/∂t in an empty domain, in each step."""
        game, loads = self.game, np.zeros((self.time.steps, self.space.size))
        variables = game.model.variables
        empty = game.equations.best.uncontrolled.map(
            lambda rate: substitute(variables.table.released(rate), variables.density, 0.0)
        )
        load = Load(variables.table, empty, variables.count, self.space.size)
        for steps in game.batches if empty else ():
            loads[steps] = load(game.batch(None, steps), self.space.load)[self.row]
        return loads

    def by_piece(self, loads: Array) -> Array:
        """Add each row of loads up over each piece of the mesh."""
        grid = self.space.grid
        count = grid.mesh.pieces.max() + 1
        return grid.sum(np.array([np.bincount(self._pieces, row, count) for row in loads]))

    def _scaled(self, target: Array) -> Array:
        """Give each piece exactly its mass, since any difference would be infeasible."""
        load = self.space.mass @ target
        (masses,) = self.by_piece(load[None])
        scale = np.divide(self.masses[-1], masses, out=np.ones(len(masses)), where=masses > 0)
        return np.asarray(load * scale[self._pieces])

    def _diffusion(self, coefficients: Array, of_density: bool) -> Array:
        """Return the load of −∇·(D∇q), or of its transpose applied to φ."""
        if self.uniform_diffusion is not None and not self.exits:
            return self.uniform_diffusion * apply(self.space.stiffness, coefficients)
        loads = np.empty(coefficients.shape)
        for steps in self.game.batches:
            tensor, own = self._evaluated(self._tensor, steps), coefficients[None, steps]
            assert tensor is not None
            if of_density:
                flux = np.einsum("ijnp,jknp->iknp", tensor, self._lifting.change(own))
                loads[steps] = self.space.load(vector=flux)[0]
            else:
                flux = np.einsum("jinp,jknp->iknp", tensor, self.space.gradients(own))
                loads[steps] = self._lifting.load(vector=flux)[0]
        return loads

    def transpose(self, value: Array) -> tuple[Array, Array]:
        """Return the coefficients of ∂φ/∂t − rφ + ∇·(D∇φ), and of φ, in each step."""
        rate, mean = self.change @ value, self.mean @ value
        if self._tensor is not None:
            rate -= self.game.mass_solve(self._diffusion(mean, of_density=False))
        for place in (place for place in self.closed if place.ergodic):
            level = self.space.grid.sum(mean @ place.volumes) / place.area
            rate -= level / self.time.duration * place.nodes
        return rate, mean

    def hjb_rate(self, steps: slice, rate: Array, mean: Array) -> Array:
        """Return the linear terms of the HJB equation at the points, from `transpose`."""
        values = self.space.values(rate[steps])
        if (decay := self.decay(steps)) is not None:
            values -= decay * self.space.values(mean[steps])
        return values

    def loads(self, steps: slice, q: Array, m: Array) -> tuple[Array, Array]:
        """Return (q, v), and (m, ∇v) − (decay × q, v)."""
        deaths = None if (decay := self.decay(steps)) is None else -decay * q
        return self.space.load(q), self.space.load(deaths, m)

    def apply(self, masses: Array, fluxes: Array, outflow: Array, final: Array) -> Array:
        """Return the linear part of `residual`. It is minus the transpose of `transpose`."""
        if self._tensor is not None:
            fluxes = fluxes - self._diffusion(self.game.mass_solve(masses), of_density=True)
        if self.exits:
            fluxes = fluxes - apply(self.trace.T, outflow * self.exit_weights)
        load = -(self._transposes[0] @ masses + self._transposes[1] @ fluxes)
        load[-1] += self.last * final
        return np.asarray(load + self._closure(masses, ergodic=True))

    def _closure(self, masses: Array, ergodic: bool) -> Array | float:
        """Return the term of `steady` that fixes the masses, with κ = r if there is a discount."""
        rate = self.crowd.discount or 1 / self.time.duration
        places = (place for place in self.closed if place.ergodic == ergodic)
        total = self.space.grid.sum
        return sum(rate * total(masses @ p.nodes) / p.area * p.volumes for p in places)

    def residual(
        self, masses: Array, fluxes: Array, outflow: Array, final: Array, lagged: Array
    ) -> Array:
        """Return the Lagrangian's derivative by φ, from `loads`, w, and the load of q(T).

        A discounted steady state has rφ in its HJB equation, but no rq in this one, and so is no
        saddle point. So this one gains r (q − an earlier q), whose load is ``lagged``.
        """
        load = self.apply(masses, fluxes, outflow, final) - self._given
        if self.time.steady:
            load += self._closure(lagged - self._initial, False) - self.crowd.discount * lagged
            load -= self._closure(self._initial[None], True)
        return np.asarray(load)
