"""From a game's arrays to a record, and back onto any other game."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.pricing import Batch
from femfg.errors import InputError
from femfg.problem.controls import QUADRATIC, Motion, dot
from femfg.result.record import Record, Series


def capture(game: Game, response: Response, *, lazy: bool = False) -> Record:
    """Record a best response. With ``lazy``, derived series are computed when asked for."""
    space, frozen, mass_solve = game.space, response.frozen, game.mass_solve
    derived = {
        "price": (game.time.middles, lambda n: mass_solve(frozen.running[:, n] * space.lumped))
    }
    held = {
        "density": (game.time.times, response.density),
        "value": (game.time.times, response.value),
    }
    if response.potential is not None:
        held["potential"] = (game.time.middles, response.potential)
    if game.velocity.coupled and game.velocity.has_stream:
        held["frozen_stream"] = (game.time.middles, frozen.flow[None])

    def control(n: int) -> Array:
        return game.control.best_response(space.gradients(response.value[:, n]))

    derived |= _derived(game, response.density, control)
    if game.control is QUADRATIC:
        del derived["control"]
    return _record(game, held, derived, lazy)


def capture_controlled(game: Game, density: Array, control: Callable[[int], Array]) -> Record:
    """Record a simulation. ``control`` gives α at a level: (dim, populations, points)."""
    held = {"density": (game.time.times, density)}
    return _record(game, held, _derived(game, density, control), lazy=False)


type _Derived = dict[str, tuple[Array, Callable[[int], Array]]]


def _record(
    game: Game, held: dict[str, tuple[Array, Array]], derived: _Derived, lazy: bool
) -> Record:
    export = game.space.export

    def exported(times: Array, level: Callable[[int], Array]) -> Series:
        return Series(times, lambda n: export(level(n)))

    series = {name: exported(*source) for name, source in derived.items()}
    if not lazy:
        series = {name: source.held() for name, source in series.items()}
    for name, (times, values) in held.items():
        levels = values.swapaxes(0, 1)
        series[name] = (
            exported(times, levels.__getitem__) if lazy else Series.of(times, export(levels))
        )
    return Record(game.space.basis, game.comm, game.space.owned, series, game.problem.populations)


def _derived(game: Game, density: Array, control: Callable[[int], Array]) -> _Derived:
    space, velocity, times, problem = game.space, game.velocity, game.time.times, game.problem
    mass_solve, flow, net = game.mass_solve, problem.flow, game.pricing.net

    def own(n: int) -> Array:
        return velocity.state(space.values(net(density[:, n]))[None])

    def stream(n: int) -> Array:
        psi = own(n) if velocity.coupled else np.zeros((1, space.size))
        given = velocity.given_stream(times[n])
        return psi if given is None else psi + given

    def drift(n: int) -> Array:
        given = velocity.drift(times[n])
        total = np.zeros(game.grid.points.shape) if given is None else given
        return game.project(
            total if velocity.has_stream else total + velocity.induced(own(n))[:, 0]
        )

    def forcing(n: int) -> Array:
        flux = (control(n) * space.values(density[:, n])).swapaxes(0, 1)
        return mass_solve(space.load(vector=net(flux)))[None]

    def alpha(n: int) -> Array:
        return game.project(control(n)).reshape(game.grid.dim * len(density), -1)

    derived: _Derived = {"forcing": (times, forcing), "control": (times, alpha)}
    if velocity.has_stream and (velocity.coupled or flow.source is not None):
        derived["stream"] = (
            times if velocity.coupled or not velocity.steady else times[:1],
            stream,
        )
    if flow.drift is not None or not velocity.has_stream:
        derived["drift"] = (times[:1] if velocity.steady and velocity.has_stream else times, drift)
    if (target := problem.target) is not None:
        when = times[:1] if target.steady else times
        derived["target"] = (when, lambda n: game.project(target.sample(game.grid, when[n]))[None])
    return derived


def hamiltonian(game: Game, response: Response) -> Array:
    """Return H = ∫ (b·∇φ − L(α)) q − D∇φ·∇q dx − F(q) at the midpoints. Collective."""
    space, parts = game.space, []
    for steps in game.batches:
        batch = Batch(
            game.pricing, game.time.density(response.density, steps), game.time.middles[steps]
        )
        slope, u = space.gradients(game.time.value(response.value, steps)), batch.velocity
        gain = Motion(game.control, None if u is None else u[:, None]).hamiltonian(slope)
        loss = game.diffusion * dot(slope, space.gradients(batch.coefficients))
        if game.problem.on == "flow":
            running = (response.frozen.running[:, steps] * batch.coefficients).sum(0) @ space.lumped
        else:
            running = game.pricing(game.problem.running, batch, False).values
        parts.append((gain * batch.populations - loss).sum(axis=0) @ game.grid.weights - running)
    return game.grid.sum(np.concatenate(parts))


def restore(game: Game, record: Record) -> Response:
    """Interpolate a record onto a game, whatever its mesh and times. Collective.

    A game that starts later and ends with the record takes its last part. Otherwise the two
    horizons are laid over each other. One level at a time is gathered.
    """
    if "price" not in record.series:
        raise InputError("start: a simulation has no prices to start from; give a solution")
    count = len(record.series["density"].level(0))
    if record.basis.mesh.dim != game.grid.dim or count != len(game.initial):
        raise InputError(
            f"start: that solution is {record.basis.mesh.dim}D with {count} population(s), "
            f"but this problem is {game.grid.dim}D with {len(game.initial)}"
        )
    space, old = game.space, record.series["density"].times
    new = game.time.times
    later = new[-1] == old[-1] and new[0] > old[0]
    nodes = record.basis.mesh.from_mesh(game.grid.mesh, space.nodes)
    to_nodes = record.basis.value_matrix(*record.basis.locator.locate(nodes, nearest=True))

    def series(name: str, times: Array) -> Array:
        there = times if later else np.interp(times, new[[0, -1]], old[[0, -1]])
        return np.stack([(to_nodes @ record.at(name, t).T).T for t in there], axis=1)

    density, value = series("density", game.time.times), series("value", game.time.times)
    frozen = game.blank()
    frozen.running[:] = series("price", game.time.middles)
    for steps in game.batches:
        loads = space.load(space.values(frozen.running[:, steps]))
        frozen.running[:, steps] = space.assemble(loads) / game.lumped
    frozen.terminal[:] = -value[:, -1]
    if game.velocity.coupled and game.velocity.has_stream and "frozen_stream" in record.series:
        frozen.flow[:] = series("frozen_stream", game.time.middles)[0]
    else:
        frozen.flow[:] = game.flow_states(density)
    potential = series("potential", game.time.middles) if "potential" in record.series else None
    return Response(density, value, frozen, potential=potential)
