"""From a game's arrays to a record, and back onto any other game."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.batch import Batch
from femfg.discretization.costing import efforts
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.laws import growth
from femfg.discretization.space import curl
from femfg.errors import InputError
from femfg.result.record import Record, Series


def capture(game: Game, response: Response, *, lazy: bool = False) -> Record:
    """Record a best response. With ``lazy``, derived series are computed when asked for."""
    space, frozen, mass_solve = game.space, response.frozen, game.mass_solve
    density, value, times = response.density, response.value, game.time.times
    if game.problem.steady:
        density, value, times = density[:, 1:], steady.centred(game, value)[0][:, :1], times[:1]
    derived = {
        "price": (game.time.middles, lambda n: mass_solve(frozen.running[:, n] * space.lumped))
    }
    held = {"density": (times, density), "value": (times, value)}
    if response.potential is not None:
        held["potential"] = (game.time.middles, response.potential)
    if game.velocity.coupled and game.velocity.has_stream:
        held["frozen_stream"] = (game.time.middles, frozen.flow[None])

    def control(batch: Batch, n: int) -> Array:
        return game.plan(value[:, n, None], batch.times).control(game.agents, batch)

    derived |= _derived(game, times, density, control)
    if all(crowd.control.usual for crowd in game.problem.crowds):
        del derived["control"]
    return _record(game, held, derived, lazy)


def capture_controlled(game: Game, density: Array, control: Callable[[float], Array]) -> Record:
    """Record a simulation. ``control`` gives it at a time: (dim, populations, points)."""
    times = game.time.times
    derived = _derived(game, times, density, lambda _, n: control(times[n])[:, :, None])
    return _record(game, {"density": (times, density)}, derived, lazy=False)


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
    return Record(game.space.basis, game.comm, game.space.owned, series, game.problem.parts)


def _derived(
    game: Game, times: Array, density: Array, control: Callable[[Batch, int], Array]
) -> _Derived:
    space, velocity, pricing, crowds = game.space, game.velocity, game.pricing, game.problem.crowds

    def at(n: int) -> Batch:
        return Batch(pricing, density[:, n, None], times[n, None])

    def stream(n: int) -> Array:
        return velocity.stream(at(n).state[0] if velocity.coupled else None, times[n])[None]

    def vectors(values: Array) -> Array:
        return game.project(np.ascontiguousarray(values)).reshape(-1, space.size)

    def drift(n: int) -> Array:
        batch, total = at(n), np.zeros((game.grid.dim, 1, 1, len(game.grid.weights)))
        total = total if batch.flow is None else total + batch.flow
        return vectors(
            total - curl(space.gradients(stream(n)[None]), game.grid.normals) if streams else total
        )

    def forcing(n: int) -> Array:
        batch = at(n)
        flux = (control(batch, n) * game.agents.carrier(batch))[:, :, 0]
        return game.mass_solve(pricing.net(game.doors.load(vector=flux[:, :, None])))

    derived: _Derived = {"forcing": (times, forcing)}
    derived["control"] = (times, lambda n: vectors(control(at(n), n)))
    flow, shared = crowds[0].flow, all(crowd.flow is crowds[0].flow for crowd in crowds)
    streams = shared and velocity.has_stream and (velocity.coupled or flow.source is not None)
    if streams:
        derived["stream"] = (
            times if velocity.coupled or not velocity.steady else times[:1],
            stream,
        )
    if flow.drift is not None or not velocity.has_stream or not shared:
        still = velocity.steady and velocity.has_stream and pricing.one_flow
        derived["drift"] = (times[:1] if still else times, drift)
    if any(targets := [crowd.target for crowd in crowds]):
        when = times[:1] if all(target.steady for target in targets if target) else times

        def target(n: int) -> Array:
            given = [field.sample(game.grid, when[n]) for field in targets if field]
            return game.project(np.sum(given, axis=0))[None]

        derived["target"] = (when, target)
    return derived


def hamiltonian(game: Game, response: Response) -> Array:
    """Return H = ∫ φ ∂q/∂t − q L(α) dx − F(q) at the midpoints, less the tolls. Collective."""
    time, parts = game.time, []
    for steps in game.batches:
        batch = game.batch(time.density(response.density, steps), steps)
        plan = game.plan(time.value(response.value, steps), batch.times)
        rates = (growth(game, batch, plan) * plan.potential).sum(axis=(0, 2))
        rates -= efforts(game, batch, plan, plan.control(game.agents, batch)).sum(axis=(0, 1))
        if game.problem.on == "flow":
            prices = response.frozen.running[:, steps]
            parts.append(rates - (prices * batch.coefficients).sum(0) @ game.space.lumped)
        else:
            parts.append(rates - game.pricing("running", batch, False).values.sum(axis=0))
    return game.grid.sum(np.concatenate(parts))


def _carrier(game: Game, record: Record) -> Callable[[str, Array], Array]:
    """Return what interpolates a series onto a game's nodes, at some of its times. Collective.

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
    # A steady state starts from the middle of a run, which has forgotten both ends the most.
    old = np.full(2, old[[0, -1]].mean()) if game.problem.steady else old
    nodes = record.basis.mesh.from_mesh(game.grid.mesh, space.nodes)
    to_nodes = record.basis.value_matrix(*record.basis.locator.locate(nodes, nearest=True))

    def series(name: str, times: Array) -> Array:
        there = times if later else np.interp(times, new[[0, -1]], old[[0, -1]])
        return np.stack([(to_nodes @ record.at(name, t).T).T for t in there], axis=1)

    return series


def _state(game: Game, series: Callable[[str, Array], Array]) -> list[Array]:
    density, value = series("density", game.time.times), series("value", game.time.times)
    if game.problem.steady:
        density[:, 0], value[:, 1] = game.initial, 0.0
    return [density, value]


def restore_state(game: Game, record: Record) -> Array:
    """Return q and φ of a record on a game, whatever its mesh and times. Collective."""
    return np.array(_state(game, _carrier(game, record)))


def restore(game: Game, record: Record) -> Response:
    """Return the same with its prices, to start from. Collective."""
    space, series = game.space, _carrier(game, record)
    density, value = _state(game, series)
    frozen = game.freeze(density)
    frozen.running[:] = series("price", game.time.middles)
    for steps in game.batches:
        loads = space.form(frozen.running[:, steps])
        frozen.running[:, steps] = space.assemble(loads) / game.lumped
    frozen.terminal[:] = -value[:, -1]
    if game.velocity.coupled and game.velocity.has_stream and "frozen_stream" in record.series:
        frozen.flow[:] = series("frozen_stream", game.time.middles)[0]
    potential = series("potential", game.time.middles) if "potential" in record.series else None
    return Response(density, value, frozen, potential=potential)
