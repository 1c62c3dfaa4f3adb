"""The game of N players, whose flow and prices come from their own density."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.discretization.semidiscrete import Policy
from femfg.discretization.system import System
from femfg.errors import InputError
from femfg.iteration.anderson import Anderson
from femfg.iteration.iterate import GaveUp
from femfg.iteration.stages import staged
from femfg.particles.coefficients import Coefficients, control_cost
from femfg.particles.density import Smoother
from femfg.particles.population import Particles
from femfg.particles.recorder import Recorder, empirical_shares
from femfg.particles.settings import ParticleSettings
from femfg.particles.substeps import Substeps
from femfg.result.capture import restore
from femfg.result.ensemble import Ensemble
from femfg.result.record import Record
from femfg.result.result import Result

logger = logging.getLogger(__name__)
_FEW = 3.0
"""The entropy's ε is the density of this many particles in one kernel."""


class PlayersGame(Game):
    """Particles with fixed random numbers replace its Fokker–Planck equation. Collective."""

    def __init__(self, solution: Result, groups: list[Particles], smoother: Smoother) -> None:
        assert solution.problem is not None
        settings = solution.settings.replace(
            method="anderson", mu=None, mu_grid=None, first_guess="free"
        )
        super().__init__(solution.problem, settings, solution.record.comm)
        self.groups, self._smoother, self._cells = groups, smoother, groups[0].cells
        basis = self.space.basis
        self._whole = Record(basis, self.comm, self.space.owned, {})
        self._to_nodes = basis.value_matrix(*basis.locator.locate(self.space.nodes, nearest=True))
        self.substeps = np.ones(self.time.steps, dtype=int)

    def ignore_single_particles(self, kernel_width: float) -> None:
        """Smooth the entropy below the density of a few particles, where log q is only noise."""
        volume = (np.sqrt(2 * np.pi) * kernel_width) ** self.grid.dim
        few = _FEW * self.mass / sum(group.count for group in self.groups) / volume
        smoothing = float(np.clip(few / self.peak, self.settings.smoothing, 0.5))
        self.settings = self.settings.replace(smoothing=smoothing)
        self.smoothing = smoothing

    def choose_substeps(self, rule: Substeps, guess: Response) -> None:
        """Fix the steps once. Steps that followed the iterate would make the sweep jump."""
        schedule = self.policy(guess)
        for step, width in enumerate(self.time.widths):
            velocity = self._vectors(schedule, step)[0]
            density = self.local(guess.density[:, step : step + 2].mean(axis=1))
            wanted = (
                rule(velocity[s.population], self.diffusion, density[s.population], width)
                for s in self.groups
            )
            self.substeps[step] = max(each.min() for each in wanted)

    def local(self, coefficients: Array) -> Array:
        """Return the nodal values on every cell, from this rank's coefficients."""
        rows = self.space.export(coefficients.reshape(-1, coefficients.shape[-1]))
        local = self._cells.local(self._whole.gather(rows))
        return local.reshape(*coefficients.shape[:-1], *local.shape[1:])

    def _vectors(self, schedule: PolicySchedule, step: int, control: bool = False) -> Array:
        """Project b, and α on request, so that paths depend on them continuously across edges."""
        steps = slice(step, step + 1)
        policy = schedule(steps)
        values = [policy.velocity]
        if policy.velocity is None:
            values = [self.equations.speed(self.batch(None, steps, policy))]
        if control:
            values.append(self.equations.control(self.batch(None, steps, Policy(policy.potential))))
        return self.local(
            self.project(np.ascontiguousarray(np.array(values)[:, :, :, 0].swapaxes(1, 2)))
        )

    def solve_fokker_planck(
        self, schedule: PolicySchedule, accuracy: float, guess: Array | None = None
    ) -> Array:
        """Return the smoothed density of the particles that ``schedule`` moves."""
        if self.coupled and schedule(slice(0, 1)).velocity is None:
            # Only a cold start asks for the uncontrolled flow, and any first guess will do.
            return super().solve_fokker_planck(schedule, accuracy, guess)
        density = np.zeros((len(self.initial), self.time.steps + 1, self.space.size))
        for group in self.groups:
            group.restart()
        self._empirical(density, 0)
        for step in range(self.time.steps):
            velocity = self._vectors(schedule, step)[0]
            for group in self.groups:
                now = Coefficients(velocity[group.population], self.diffusion)
                group.advance(step, self.time.times, now, self.substeps[step], self.comm)
            self._empirical(density, step + 1)
        return density

    def _empirical(self, out: Array, level: int) -> None:
        for group in self.groups:
            shares = empirical_shares(group, self._smoother, self.comm, self.time.times[level])
            density = np.maximum(self._to_nodes @ self._smoother.density(shares), 0)
            out[group.population, level] = density * (
                group.mass / self.grid.sum(density @ self.volumes)
            )

    def record_paths(self, response: Response, recorder: Recorder) -> tuple[float, float]:
        """Record a response's paths. Return the variance of J, and their control cost."""
        frozen, schedule, solve = response.frozen, self.policy(response), self.mass_solve
        for group in self.groups:
            group.restart()
        recorder.record(0)
        for step in range(self.time.steps):
            velocity, control = self._vectors(schedule, step, control=True)
            coupling = self.local(solve(frozen.running[:, step] * self.space.lumped))
            for group in self.groups:
                k = group.population
                paid = control_cost(self._cells, self.problem.control, control[k])
                now = Coefficients(velocity[k], self.diffusion, paid, coupling[k])
                group.advance(step, self.time.times, now, self.substeps[step], self.comm)
            recorder.record(step + 1)
        terminal, end = self.local(frozen.terminal), self.time.times[-1]
        costs = [group.costs(terminal[group.population], end, self.comm) for group in self.groups]
        _, variance, spent = np.sum(costs, axis=0).tolist()
        return variance, spent


def play(
    solution: Result,
    groups: list[Particles],
    smoother: Smoother,
    rule: Substeps,
    settings: ParticleSettings,
) -> Ensemble:
    """Iterate the players' game from the PDE's solution. Collective."""
    if solution.problem is None or "price" not in solution.record.series:
        raise InputError(
            "particles.players: needs a solved problem, not a simulation or a solution that was "
            "stored without its problem"
        )
    game = PlayersGame(solution, groups, smoother)
    game.ignore_single_particles(smoother.width(solution.record.level("density", 0).sum(axis=0)))
    guess = restore(game, solution.record)
    guess.potential = None  # The players' control comes from φ, whichever method found it.
    game.choose_substeps(rule, guess)
    response, outcome = _iterate(game, guess)
    recorder = Recorder(solution, groups, smoother, settings)
    game.stage, game.smoothing = Stage(), solution.settings.smoothing
    variance, control = game.record_paths(response, recorder)
    cost = game.evaluate(response.density, game.policy(response))
    return recorder.ensemble(
        control + cost.running + cost.terminal,
        variance,
        control,
        steps=int(game.substeps.sum()),
        min_density=-game.grid.largest(-response.density),
        **outcome,
    )


def _iterate(game: PlayersGame, guess: Response) -> tuple[Response, dict[str, Any]]:
    response, residuals, settings = guess, [], game.settings
    status, cause = "max-sweeps", f"{settings.max_sweeps} sweeps were not enough"
    try:
        for _, iterate in zip(
            range(settings.max_sweeps), staged(Anderson, System(game), guess), strict=False
        ):
            response = iterate.response
            residuals.append(iterate.residual)
            logger.info("players' sweep %d: residual %.3g", len(residuals), iterate.residual)
            if iterate.converged:
                status = "converged"
                break
    except (GaveUp, SweepFailed) as failure:
        status, cause = getattr(failure, "status", "diverged"), str(failure).rstrip(".")
    reason = (
        f"The PDE is solved, but the players' iteration missed the tolerance "
        f"{settings.tolerance:g}: {cause}. Raise particles.count or particles.smoothing."
    )
    return response, {
        "status": status,
        "reason": "" if status == "converged" else reason,
        "sweeps": len(residuals),
        "residual": residuals[-1] if residuals else None,
    }
