"""The Laplacian of space and time, inverted through the eigenvectors of time."""

from __future__ import annotations

import functools

import numpy as np
from scipy import linalg, sparse

from femfg.arrays import Array
from femfg.discretization.convex.constraint import Constraint
from femfg.discretization.space import LinearSolver, apply

_SHIFT_RATIO = 2**0.5
"""Shifts are rounded up to powers of this, so that all modes share a few factorisations."""
_SHIFTS = (1e-12, 1e4)
"""The least and the greatest shift, over the square of the domain's extent. The greatest belongs
to the mode that is constant in time, and fixes the constant that an exact target leaves free."""
_ROBIN, _LAYER = 4.0, 60.0
"""The Robin coefficient R times the domain's length. The step of the outflow over that of q is
R (speed² + this factor × D²R²), which is about the energy of a boundary layer of φ."""
_LEAST_PROFILE = 1e-6
"""The floor of the weight, over its greatest value."""
_POWER_STEPS, _MARGIN = 10, 1.1
"""The iterations of the power method, and the factor that makes up for its shortfall."""


class Laplacian:
    """Inverts an operator that is at least the constraint times its transpose, with the energy

        ∫∫ (∂φ/∂t + ∇·(D∇φ) − decay × φ)² + speed² |∇φ|² dx dt + ``end`` ∫ φ(T)² dx.

    The square's cross term is ∫ D |∇φ(0)|² − D |∇φ(T)|² dx. Without its negative part, and with
    ∇φ(0) counted among the gradients, two matrices in time are left. In their common
    eigenvectors the operator is a M + b (speed² K + D² K M⁻¹ K), and that is at most a product of
    two matrices M + shift K.

    If D varies, K has the weight ``profile``, and so has the step of the flux. At exits K has a
    Robin term, from the step of the outflow. With diffusion φ has no boundary condition there, so
    the inverse for a Dirichlet condition is added. In these cases and with a decay the bound is not
    known, and the power method finds a factor that restores it. Every method is collective.
    """

    def __init__(self, constraint: Constraint, exact: bool) -> None:
        self._constraint = constraint
        self._space = constraint.space
        game, grid = constraint.game, constraint.space.grid
        self.diffusion = constraint.uniform_diffusion or 0.0
        """A typical D."""
        self.profile: Array | None = None
        if constraint.uniform_diffusion is None:
            batches = (game.batch(None, steps) for steps in game.batches)
            each = (game.equations.diffusivity(b)[constraint.row].max(axis=0) for b in batches)
            greatest = functools.reduce(np.maximum, each)
            greatest = np.maximum(greatest, _LEAST_PROFILE * (grid.largest(greatest) or 1.0))
            self.diffusion = float(np.exp(grid.integrate(np.log(greatest)) / game.calculus.volume))
            self.profile = greatest / self.diffusion
        rates = (constraint.decay(steps) for steps in game.batches)
        self.decay = max((grid.largest(rate) for rate in rates if rate is not None), default=0.0)
        self._robin = _ROBIN / grid.mesh.length
        self.end = 0.0 if exact or constraint.time.steady else self._end_rate()
        """The step of q(T) over that of q."""

        mean, weights = constraint.mean.toarray(), constraint.weights[:, None]
        change = constraint.change.toarray() - self.decay * mean
        self._in_time = change.T @ (change * weights)
        self._in_time[-1, -1] += self.end * constraint.last
        self._in_space = mean.T @ (mean * weights)
        cross = -2 * (constraint.change.toarray() * mean * weights).sum(axis=0)
        self._cross = np.diag(np.maximum(cross, 0)) + 2 * self.decay * self._in_space
        self._stiffnesses = self._stiffness_matrices()
        self._solvers: dict[float, list[LinearSolver]] = {}
        self.outflow_step = 0.0
        """The step of w over that of q."""
        self._scale = 1.0
        self._top_mode: Array | None = None
        if self.profile is not None or self.decay or (constraint.exits and self.diffusion):
            # A start with all frequencies, which does not depend on the ranks.
            phases = 1 + self._space.numbers**2 % 10007
            self._top_mode = np.sin(np.outer(1 + np.arange(mean.shape[1]) * 2**0.5, phases))

    def _end_rate(self) -> float:
        """Return the rate at which the game forgets the shape of the density."""
        constraint, space = self._constraint, self._space
        q = constraint.game.initial[constraint.row]
        squares = np.array([(space.gradients(q) ** 2).sum(axis=0), space.values(q) ** 2])
        steep, size = space.grid.integrate(squares)
        fading = self.diffusion * steep / (size or 1.0) + self.decay
        return float(1 / constraint.time.duration + 2 * fading)

    def _stiffness_matrices(self) -> list[sparse.csr_array]:
        """Return each K, or none if it is the space's own."""
        constraint, space = self._constraint, self._space
        if self.profile is None and not constraint.exits:
            return []
        weights = space.grid.weights * (1.0 if self.profile is None else self.profile)

        def gram(tables: list[sparse.csr_array], weights: Array) -> sparse.csr_array:
            return sparse.csr_array(sum(t.T @ sparse.diags_array(weights) @ t for t in tables))

        tables, robin = space.tables[1:], self._robin * constraint.exit_weights
        matrices = [gram(tables, weights) + gram([constraint.trace], robin)]
        if constraint.exits and self.diffusion:
            lifted = constraint.game.boundaries.lifted(constraint.row, tables)
            matrices.append(gram(lifted, weights))
        del space.tables  # They are large.
        return matrices

    def _factorise(self, shift: float) -> list[LinearSolver]:
        space = self._space
        own = [space.factorise(space.mass + shift * k, True) for k in self._stiffnesses]
        return own or [space.solver(shift)]

    def tune(self, speed: float) -> None:
        """Set the speed. It must be set before the first solve."""
        diffusion, square = self.diffusion, self._constraint.time.duration**2
        least, most = np.multiply(_SHIFTS, np.ptp(self._space.grid.mesh.bounds, axis=1).max() ** 2)
        slopes = self._in_space + diffusion / speed**2 * self._cross
        # Every rank must have the same modes, to their signs.
        comm = self._space.grid.comm
        b, self._modes = comm.bcast(linalg.eigh(slopes, self._in_time * square + slopes))
        self._rates = np.maximum((1 - b) / square, b * speed**2 / most)
        ratio = np.maximum(b / self._rates, least / speed**2)
        half, product = speed**2 * ratio / 2, diffusion**2 * ratio
        first = np.maximum(half + np.sqrt(np.maximum(half**2 - product, 0)), np.sqrt(product))
        shifts = np.array([first, product / first] if diffusion else [first])
        self._shifts = most * _SHIFT_RATIO ** np.ceil(np.log(shifts / most) / np.log(_SHIFT_RATIO))
        wanted = np.unique(self._shifts).tolist()
        self._solvers = {shift: self._solvers[shift] for shift in wanted if shift in self._solvers}
        self._solvers |= {s: self._factorise(s) for s in wanted if s not in self._solvers}
        self.outflow_step = self._robin * (speed**2 + _LAYER * (diffusion * self._robin) ** 2)
        if self._top_mode is not None:
            self._scale = 1.0
            self._scale = 1 / (_MARGIN * self._greatest_eigenvalue(self._top_mode, speed))

    def _greatest_eigenvalue(self, mode: Array, speed: float) -> float:
        """Return that of `solve` times the true operator. The ``mode`` is improved in place."""
        total, eigenvalue = self._space.grid.sum, 1.0
        for _ in range(_POWER_STEPS):
            load = self._product(mode, speed)
            image = self.solve(load)
            energy, square = total(np.array([np.vdot(load, mode), np.vdot(load, image)]))
            eigenvalue = float(square / energy)
            mode[:] = image / np.sqrt(square * eigenvalue)
        return eigenvalue

    def _product(self, value: Array, speed: float) -> Array:
        """Return the load of the true operator."""
        constraint, space = self._constraint, self._space
        rate, mean = constraint.transpose(value)
        masses, fluxes = np.empty((2, *rate.shape))
        weight = speed**2 * (1.0 if self.profile is None else self.profile)
        for steps in constraint.game.batches:
            q, m = constraint.hjb_rate(steps, rate, mean), weight * space.gradients(mean[steps])
            masses[steps], fluxes[steps] = constraint.loads(steps, q, m)
        outflow = -self.outflow_step * apply(constraint.trace, mean)
        return -constraint.apply(masses, fluxes, outflow, -self.end * (space.mass @ value[-1]))

    def solve(self, load: Array) -> Array:
        """Return the coefficients that answer a load, both with shape (levels, nodes)."""
        total, duration = self._space.grid.sum, self._constraint.time.duration
        ergodic = [place for place in self._constraint.closed if place.ergodic]
        means = [total(load @ place.nodes) / place.area for place in ergodic]
        for place, mean in zip(ergodic, means, strict=True):
            load = load - mean * place.volumes
        modes = (self._modes / self._rates).T @ load
        solved = self._solve_modes(modes.copy() if len(self._stiffnesses) > 1 else modes, 0)
        if len(self._stiffnesses) > 1:
            solved += self._solve_modes(modes, 1)
        value = (self._scale * self._modes) @ solved
        for place, mean in zip(ergodic, means, strict=True):
            own = total(value @ place.volumes) / place.area
            value += (self._scale * duration**2 * mean - own) * place.nodes
        return np.asarray(value)

    def _solve_modes(self, modes: Array, which: int) -> Array:
        for factor, shifts in enumerate(self._shifts):
            if factor:
                modes = (self._space.mass @ modes.T).T
            for shift in np.unique(shifts):
                modes[shifts == shift] = self._solvers[shift][which](modes[shifts == shift])
        return modes
