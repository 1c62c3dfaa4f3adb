"""From a game's arrays to a record, and back onto any other game."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.quantities import DENSITY
from femfg.discretization.semidiscrete import Policy
from femfg.discretization.space import BLOCK_SIZE, apply, curl
from femfg.errors import InputError
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Inversion
from femfg.result.record import Record, Series
from femfg.symbolic.batch import TIME, Batch
from femfg.symbolic.expression import Expr

RESTART = ("density", "value", "price", "potential", "frozen_stream")
"""The series that `restore` reads."""
_END_STEPS = (slice(0, 1), slice(-1, None))


def capture(game: Game, response: Response, *, lazy: bool = False, loose: bool = False) -> Record:
    """Record a best response. With ``lazy``, derived series are computed when asked for.

    That of a coarse game has only what another run needs to start from. A ``loose`` one may be far
    from its own flow, so that its control is not the best response to φ.
    """
    space, frozen = game.space, response.frozen
    density, value, times = response.density, response.value, game.time.times
    if game.problem.steady:
        density, value, times = density[:, 1:], steady.centred(game, response)[0][:, :1], times[:1]
    derived = {
        "price": _projected(game, game.time.middles, lambda n: frozen.running[:, n] * space.lumped)
    }
    steps = np.r_[times[0], game.time.middles, times[-1]]
    held = {"density": (times, density), "value": (times, value)}
    if response.potential is not None:
        # At both ends it keeps the distance from φ that it has on the nearest step.
        gaps = [response.potential[:, n] - game.time.value(value, n) for n in _END_STEPS]
        ends = [value[:, n] + gap for n, gap in zip(_END_STEPS, gaps, strict=True)]
        held["potential"] = (steps, np.hstack([ends[0], response.potential, ends[1]]))
    if game.coupled and bool(game.model.points[0].streams):
        held["frozen_stream"] = (game.time.middles, frozen.flow[None])

    if not game.coarse:
        derived |= derived_series(game, times, density, lambda n: Policy(value[:, n, None]))
    carried = loose and game.policy(response)(_END_STEPS[0]).velocity is not None
    if not game.coarse and (carried or "potential" in held):

        def policy(n: int) -> Policy:
            if "potential" in held:
                return Policy(held["potential"][1][:, n, None])
            step = min(max(n - 1, 0), game.time.steps - 1)
            return game.policy(response)(slice(step, step + 1))

        middles = np.hstack([density[:, :1], game.time.density(density), density[:, -1:]])
        priced = derived_series(game, steps, middles, policy)
        derived |= {name: priced[name] for name in ("control", "forcing")}
    if not carried and all(crowd.control.usual for crowd in game.problem.crowds):
        derived.pop("control", None)
    return make_record(game, held, derived, lazy)


def capture_controlled(
    game: Game, density: Array, control: Callable[[float], Array], idle: bool = False
) -> Record:
    """Record a simulation. ``control`` gives it at a time: (dim, populations, points).

    If it is ``idle``, zero throughout, one level holds it and its forcing.
    """
    times = game.time.times
    derived = derived_series(
        game, times, density, lambda n: Policy(control=control(times[n])[:, :, None])
    )
    if idle:
        derived |= {name: (times[:1], derived[name][1]) for name in ("forcing", "control")}
    return make_record(game, {"density": (times, density)}, derived, lazy=False)


type _Levels = tuple[Array, Callable[[int], Array]]
type _Derived = dict[str, _Levels]


def _together(count: int, compute: Callable[[range], Array]) -> Callable[[int], Array]:
    """Serve single levels out of several, which share their linear solves."""
    known = lru_cache(1)(lambda first: compute(range(first, min(first + BLOCK_SIZE, count))))

    def level(n: int) -> Array:
        group, place = divmod(range(count)[n], BLOCK_SIZE)
        return known(group * BLOCK_SIZE)[place]

    return level


def _projected(game: Game, times: Array, load: Callable[[int], Array]) -> _Levels:
    def solve(levels: range) -> Array:
        return game.mass_solve(np.array([load(n) for n in levels]))

    return times, _together(len(times), solve)


def make_record(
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


def derived_series(
    game: Game, times: Array, density: Array, policy: Callable[[int], Policy]
) -> _Derived:
    space, equations, crowds = game.space, game.equations, game.problem.crowds
    streams, flow = game.model.points[0].streams, crowds[0].flow
    shared = all(crowd.flow is flow for crowd in crowds)

    def at(n: int) -> Batch:
        return game.batch_at(density[:, n, None], times[n, None], policy(n))

    def stream_functions(levels: range) -> Array:
        batch = game.batch_at(density[:, levels], times[levels])
        return sum((batch[each.state][0] for each in streams), np.zeros((len(levels), space.size)))

    def vectors(values: Array) -> Array:
        loads = space.load(np.ascontiguousarray(values))
        return loads.reshape(math.prod(loads.shape[:-1]), space.size)

    def drift(n: int) -> Array:
        total = equations.flow(at(n))[:, : 1 if uniform else None]
        if "stream" in derived:
            total = total - curl(space.gradients(psi(n)[None, None]), game.grid.normals)
        return vectors(total)

    def forcing(n: int) -> Array:
        flux = equations.control(batch := at(n)) * equations.carriers(batch)
        return np.tensordot(game.model.signs, game.boundaries.load(vector=flux), 1)

    def changes(velocity: Expr) -> bool:
        return not game.model.variables.table.depends(velocity).isdisjoint({TIME, DENSITY})

    derived: _Derived = {"forcing": _projected(game, times, forcing)}
    derived["control"] = _projected(game, times, lambda n: vectors(equations.control(at(n))))
    psi = _together(len(times), stream_functions)
    if shared and streams:
        moving = any(changes(each.symbols) for each in streams)
        derived["stream"] = (times if moving else times[:1], lambda n: psi(n)[None])
    uniform = shared and not any(isinstance(field, Reactive) for field in flow.drift or ())
    own_operator = not isinstance(flow.linear_part, Inversion)
    if flow.drift is not None or own_operator or not shared:
        still = uniform and not (own_operator or changes(game.model.points[0].drift))
        derived["drift"] = _projected(game, times[:1] if still else times, drift)
    if any(targets := [crowd.target for crowd in crowds]):
        when = times[:1] if all(target.steady for target in targets if target) else times

        def target(n: int) -> Array:
            given = [field.sample(game.grid, when[n]) for field in targets if field]
            return space.load(np.sum(given, axis=0))[None]

        derived["target"] = _projected(game, when, target)
    return derived


def hamiltonian(game: Game, response: Response) -> Array:
    """Return H = ∫ φ ∂q/∂t − q L(α) dx − F(q) at the midpoints, less the tolls. Collective."""
    time, gains = game.time, np.empty(game.time.steps)
    for steps in game.spans:
        change = game.space.form(time.change(response.density, steps))
        gains[steps] = np.einsum("kni,kni->n", change, time.value(response.value, steps))
    rates = game.costs_of(response)[..., :-1].sum(axis=1) / time.weights
    return game.grid.sum(gains) - rates.sum(axis=0)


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
        out = np.empty((len(record.series[name].level(0)), len(times), space.size))
        for first in range(0, len(times), BLOCK_SIZE):
            levels = np.stack(
                [record.at(name, t) for t in there[first : first + BLOCK_SIZE]], axis=1
            )
            out[:, first : first + BLOCK_SIZE] = apply(to_nodes, levels)
        return out

    return series


def _state(game: Game, series: Callable[[str, Array], Array]) -> list[Array]:
    density, value = series("density", game.time.times), series("value", game.time.times)
    if game.problem.steady:
        density[:, 0], value[:, 1] = game.initial, 0.0
        value = steady.with_true_means(game, value, inverse=True)
    return [density, value]


def restore_state(game: Game, record: Record) -> Array:
    """Return q and φ of a record on a game, whatever its mesh and times. Collective."""
    return np.array(_state(game, _carrier(game, record)))


def restore(game: Game, record: Record) -> Response:
    """Return the same with its coupling, to start from. Collective."""
    space, series = game.space, _carrier(game, record)
    density, value = _state(game, series)
    stored = (
        game.coupled and bool(game.model.points[0].streams) and "frozen_stream" in record.series
    )
    frozen = game.freeze(
        density, flow=series("frozen_stream", game.time.middles)[0] if stored else None
    )
    frozen.running[:] = series("price", game.time.middles)
    for steps in game.batches:
        frozen.running[:, steps] = (
            space.assemble(space.form(frozen.running[:, steps])) / game.lumped
        )
    frozen.terminal[:] = -value[:, -1]
    potential = series("potential", game.time.middles) if "potential" in record.series else None
    return Response(density, value, frozen, potential=potential)
