"""Checks that need no answer key, on random combinations of all features.

    ./run python benchmarks/invariance.py SEED COUNT [FIRST]

Each draw is a tiny game. It is solved again in other units, mirrored, with constants in its costs
and with another mass for its second population, all over twelve decades, and then split into two
populations. Its control is replayed, also that of a run that is cut short.

A new feature needs only a function under `feature`, which states its data in a `Frame`'s units.
tests/iteration/test_invariance.py runs a few draws that have every feature between them.
The solver was tuned on the seeds 0 to 8, 7919 and 31337.
"""

from __future__ import annotations

import logging
import math
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

import femfg as fg

FIELD, COST, REPLAY = 1e-2, 1e-2, 2e-3
"""The differences allowed: of a density over its peak, and of costs over the control's action."""
type Table = dict[str, Any]


@dataclass(frozen=True)
class Frame:
    """A way to state one population of a game that does not change the game."""

    length: float = 1.0
    time: float = 1.0
    density: float = 1.0
    value: float = 1.0
    """The unit of an agent's cost."""
    sign: int = 1
    """−1 mirrors every axis."""
    constant: float = 0.0
    share: float = 1.0
    """This population's own unit of density, over ``density``."""
    total: str = "q"
    """The density that its formulas see."""

    @property
    def x(self) -> str:
        return f"({self.sign / self.length!r}*x)"

    @property
    def t(self) -> str:
        return f"(t/{self.time!r})"

    @property
    def q(self) -> str:
        return f"(({self.total})/{self.density * (self.share if self.total == 'q' else 1)!r})"

    @property
    def own(self) -> float:
        return self.density * self.share

    @property
    def rate(self) -> float:
        return self.value / self.time

    @property
    def speed(self) -> float:
        return self.length / self.time

    def wave(self, size: float, height: float, phase: float, mean: float = 1.0) -> str:
        """Return a field on the domain from −1/2 to 1/2, whose mean is ``size`` × ``mean``."""
        return f"{size!r}*({mean} + {height!r}*sin(2*pi*({self.x} + {phase!r})))"

    def side(self, name: str) -> str:
        return name if self.sign > 0 else {"left": "right", "right": "left"}[name]


@dataclass(frozen=True)
class Feature:
    apply: Callable[[Table, Frame, list[float]], None]
    """It changes a population's arguments, and is given three random numbers from 0 to 1."""
    chance: float
    excludes: frozenset[str]


FEATURES: dict[str, Feature] = {}


def feature(chance: float, excludes: str = "") -> Callable[[Any], None]:
    """Add a feature. It ``excludes`` some earlier ones, or the checks "constant" and "split"."""

    def add(function: Any) -> None:
        FEATURES[function.__name__] = Feature(function, chance, frozenset(excludes.split()))

    return add


def _cost(game: Table, f: Frame, choice: float) -> tuple[list[Any], float]:
    """Return the running or the terminal costs, and their unit."""
    at_end = choice < 0.4 and game["horizon"] < math.inf
    return (game["terminal"], f.value) if at_end else (game["running"], f.rate)


def _dimension(game: Table) -> int:
    return len(game["domain"].get("box", "xy"))


@feature(0.12)
def plane(game: Table, f: Frame, n: list[float]) -> None:
    game["domain"] |= {"box": game["domain"]["box"] * 2, "cells": [5, 3]}
    game["initial"] += f"*(1 + 0.2*cos(2*pi*y/{f.length!r}))"
    if n[0] < 0.4:
        game["domain"]["cell"] = "triangle"


@feature(0.03, "plane")
def sphere(game: Table, f: Frame, n: list[float]) -> None:
    game["domain"] = {"radius": f.length / 2, "cells": 2}


@feature(0.35, "sphere")
def periodic(game: Table, f: Frame, n: list[float]) -> None:
    game["domain"]["periodic"] = ["x", "y"][: len(game["domain"]["box"])]


@feature(0.2)
def steady(game: Table, f: Frame, n: list[float]) -> None:
    game |= {"horizon": math.inf, "terminal": []}


@feature(0.3)
def selfish(game: Table, f: Frame, n: list[float]) -> None:
    game["players"] = "selfish"


@feature(0.25, "split")
def populations(game: Table, f: Frame, n: list[float]) -> None:
    """`Draw.problem` makes two."""


@feature(0.1, "steady selfish split")
def flux(game: Table, f: Frame, n: list[float]) -> None:
    game["control"]["kind"] = "flux"


@feature(0.07, "plane sphere steady selfish populations flux split")
def cap(game: Table, f: Frame, n: list[float]) -> None:
    game["cap"] = f.own * (1.5 + n[0])
    if n[1] < 0.4:
        game["diffusion"] = 0
        game["running"].append(fg.Congestion(weight=0.3 * f.rate / f.own))


@feature(0.25, "cap populations")
def own_flow(game: Table, f: Frame, n: list[float]) -> None:
    game["flow"] = "self"
    if _dimension(game) > 1 and n[0] < 0.5:
        game["flow"] = fg.Rotating(deformation_radius=(0.3 + n[1]) * f.length)


@feature(0.25, "sphere own_flow")
def drift(game: Table, f: Frame, n: list[float]) -> None:
    along = f.wave(f.sign * f.speed, 0.3 * n[0], 0, 0.4 * n[1] * ("periodic" in game["domain"]))
    game["flow"] = {"velocity": [along, 0][: len(game["domain"]["box"])]}


@feature(0.15, "cap")
def varying_diffusion(game: Table, f: Frame, n: list[float]) -> None:
    game |= {"diffusion": f.wave(game["diffusion"], 0.4, n[0]), "ito": n[1] < 0.5}


@feature(0.3)
def discount(game: Table, f: Frame, n: list[float]) -> None:
    game["discount"] = 10 ** (-6 * n[0] ** 3) / f.time


@feature(0.15)
def exponent(game: Table, f: Frame, n: list[float]) -> None:
    game["control"]["exponent"] = 1.6 + n[0]


@feature(0.12)
def limit(game: Table, f: Frame, n: list[float]) -> None:
    carried = f.own if game["control"].get("kind") else 1
    game["control"]["limit"] = (0.1 + 0.5 * n[0]) * f.speed * carried


@feature(0.15)
def mobility(game: Table, f: Frame, n: list[float]) -> None:
    game["control"]["mobility"] = f.wave(1.0, 0.6, n[0])


@feature(0.15, "cap flux mobility")
def jam(game: Table, f: Frame, n: list[float]) -> None:
    game["control"]["mobility"] = f"1/(1 + {0.5 * n[0]!r}*{f.q})"


@feature(0.2, "sphere periodic cap constant")
def exit_(game: Table, f: Frame, n: list[float]) -> None:
    game["boundaries"][f.side("right")] = fg.Exit(cost=0.2 * n[0] * f.value)
    if n[1] < 0.5 or game["horizon"] == math.inf:
        game["boundaries"][f.side("left")] = fg.Inflow((0.1 + 0.2 * n[2]) * f.own * f.speed)


@feature(0.2, "cap")
def births(game: Table, f: Frame, n: list[float]) -> None:
    game |= {"source": f.wave(f.own / f.time, 0.5, n[0]), "decay": (0.7 + n[1]) / f.time}


@feature(0.12, "plane sphere steady cap limit exit_ births")
def exact(game: Table, f: Frame, n: list[float]) -> None:
    game["terminal"] = [fg.Exact()]


@feature(0.3, "exact")
def l2(game: Table, f: Frame, n: list[float]) -> None:
    terms, unit = _cost(game, f, n[0])
    terms.append(fg.L2(weight=10 ** (2 * n[1] - 1.5) * unit / f.own, gamma=0.3 * n[2]))


@feature(0.15)
def energy(game: Table, f: Frame, n: list[float]) -> None:
    weight = 10 ** (2 * n[0] - 1) * f.rate / (f.own * f.length**2)
    game["running"].append(fg.Energy(weight=weight))


@feature(0.25, "flux exit_ exact")
def kl(game: Table, f: Frame, n: list[float]) -> None:
    terms, unit = _cost(game, f, n[0])
    terms.append(fg.KL(weight=10 ** (1.5 * n[1] - 1.5) * unit))


@feature(0.15, "flux exit_")
def entropy(game: Table, f: Frame, n: list[float]) -> None:
    weight = (0.05 + 0.3 * n[0]) * f.rate
    game["running"] += [fg.Entropy(weight=weight), fg.Potential(-weight * math.log(f.own))]


@feature(0.3)
def congestion(game: Table, f: Frame, n: list[float]) -> None:
    power = 2 + round(n[0])
    weight = 10 ** (1.5 * n[1] - 1.5) * f.rate / f.own ** (power - 1)
    game["running"].append(fg.Congestion(weight=weight, exponent=power))


@feature(0.12, "steady")
def tracking(game: Table, f: Frame, n: list[float]) -> None:
    moving = f"{f.own!r}*(1 + 0.4*sin(2*pi*({f.x} - 0.3*{f.t})))"
    game["running"].append(fg.Tracking(moving, weight=n[0] * f.rate / f.own))


@feature(0.3, "cap")
def price(game: Table, f: Frame, n: list[float]) -> None:
    kinds = [f.q, f"tanh({f.q})", f"smooth({f.q}, {0.1 * f.length!r})", f"-0.2*{f.q}"]
    game["running"].append(fg.Price(kinds[int(4 * n[0])], weight=0.4 * n[1] * f.rate))


@feature(0.04, "cap split")
def functional(game: Table, f: Frame, n: list[float]) -> None:
    weight, own = 0.3 * n[0] * f.rate * f.own, f.own
    game["running"].append(fg.Functional(lambda q, u, dx: weight * ufl.cosh(q / own) * dx))


@feature(0.15, "steady")
def late_start(game: Table, f: Frame, n: list[float]) -> None:
    game |= {"start": n[0] * f.time, "horizon": game["horizon"] + n[0] * f.time}


@feature(0.3, "flux cap exact functional")
def monotone(game: Table, f: Frame, n: list[float]) -> None:
    if n[0] < 0.6 and game["flow"] == "none":
        game["diffusion"] = 0
        # With nothing against crowding, a steady density need not be unique.
        game["running"].append(fg.Price(f.q, weight=0.3 * f.rate))


@dataclass
class Draw:
    """Game ``number`` of a ``seed``, and the ``frame`` in which it is solved again."""

    seed: int
    number: int
    features: dict[str, list[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        random, barred = np.random.default_rng([self.seed, self.number]), set[str]()
        for name, each in FEATURES.items():
            # With numbers of its own, a new feature changes only the draws that have it.
            own = np.random.default_rng([self.seed, self.number, *name.encode()])
            chance, *numbers = own.random(4).tolist()
            if chance < each.chance and each.excludes.isdisjoint(self.features):
                self.features[name] = numbers
                barred |= each.excludes
        self.splits = "split" not in barred
        self.numbers = random.random((2, 5)).tolist()
        length, span, density, value, constant, *masses = (10 ** random.uniform(-6, 6, 7)).tolist()
        self.masses = masses
        """Those of a second population, in the first frame and in the other."""
        self.interacts = bool(random.random() < 0.5)
        self.share = float(10 ** random.uniform(-6, -0.3))
        # An own flow ties the unit of the density to that of time.
        density = 1 / span if "own_flow" in self.features else density
        constant *= float(random.choice([-1, 1])) * ("constant" not in barred)
        self.frame = Frame(length, span, density, value, int(random.choice([-1, 1])), constant)
        methods = ["anderson", "descent", "newton", "mu-search", "convex", *["auto"] * 6]
        self.settings: Table = {"steps": 12, "method": str(random.choice(methods))}
        if "periodic" in self.features and random.random() < 0.25:
            self.settings |= {"backend": "spectral", "modes": 24}
        if "cap" not in self.features and random.random() < 0.15:
            self.settings["degree"] = int(random.choice([2, 4]))
        if "monotone" in self.features:
            self.settings = {"steps": 12, "monotone": True}
        loose = {"tolerance": 0.1} if random.random() < 0.3 else {}
        self.cut = loose or {"max_sweeps": int(random.integers(1, 6))}

    def _population(self, f: Frame, n: list[float]) -> Table:
        game: Table = {
            "domain": {"box": [[-f.length / 2, f.length / 2]], "cells": [8]},
            "horizon": (0.5 + self.numbers[0][0]) * f.time,
            "diffusion": (0.04 + 0.1 * n[1]) * f.length * f.speed,
            "flow": "none",
            "initial": f.wave(f.own, 0.4, n[2]),
            "target": f.wave(f.own, 0.4, n[3]),
            "running": [fg.Potential(f.wave(f.rate, 0.2, n[4], f.constant))],
            "terminal": [fg.Potential(f.wave(f.value, 0.05, n[3], f.constant))],
            "control": {},
            "boundaries": {},
        }
        for name, numbers in self.features.items():
            FEATURES[name].apply(game, f, numbers)
        game["domain"] = (fg.Box if "box" in game["domain"] else fg.Sphere)(**game["domain"])
        control, carried = game["control"], f.own if "flux" in self.features else 1
        power = control.get("exponent", 2)
        unit = (f.speed**power / f.rate) ** (1 / (power - 1)) * carried
        control["mobility"] = f"{unit!r}*{control['mobility']}" if "mobility" in control else unit
        return game

    def problem(self, f: Frame, mass: float = 1.0, split: bool = False) -> fg.Problem:
        """``mass`` is that of the second population, if there is one."""
        if split:
            frames = (replace(f, share=s, total="one + two") for s in (1 - self.share, self.share))
            tables = [self._population(each, self.numbers[0]) for each in frames]
        elif "populations" in self.features:
            frames = (replace(f, share=share) for share in (1.0, mass))
            tables = [self._population(*pair) for pair in zip(frames, self.numbers, strict=True)]
            for table, other in zip(tables, ("two", "one"), strict=True):
                weight = 0.1 * self.interacts * f.rate / (f.density * max(1.0, mass))
                table["running"].append(fg.Price(other, weight=weight))
        else:
            return fg.Problem(**self._population(f, self.numbers[0]))
        shared = {key: [table.pop(key) for table in tables][0] for key in ("domain", "flow")}  # noqa: RUF015
        shared |= {
            key: tables[0][key] for key in ("horizon", "start", "players") if key in tables[0]
        }
        return fg.Problem(**shared, populations=dict(zip(("one", "two"), tables, strict=True)))

    def solve(self, problem: fg.Problem, **more: Any) -> fg.Solution:
        """Solve it, with the default method and backend if those that were drawn are refused."""
        try:
            return fg.solve(problem, strict=False, **self.settings | more)
        except fg.InputError as error:
            if not any(word in str(error) for word in ("method", "backend")):
                raise
        self.settings = {"steps": self.settings["steps"]}
        return fg.solve(problem, strict=False, **self.settings | more)


def _observed(run: fg.Solution, f: Frame, shares: dict[str, float]) -> dict[str, Any]:
    """Return each population's density and costs, in the units of the first frame."""
    mesh, times = run.record.basis.mesh, run.times[[len(run.times) // 2, -1]]
    points = np.outer(np.linspace(-0.45, 0.45, 7), np.ones(mesh.dim))
    if mesh.dim > mesh.cell_dim:
        points[:, 1:] = np.sqrt(1 / 8 - points[:, :1] ** 2 / 2)
    points *= f.sign * f.length
    found = {}
    for ending, share in shares.items():
        costs, unit = run.summary[f"cost{ending}"], f.density * share
        found[f"density{ending}"] = run.evaluate(f"density{ending}", points, times) / unit
        unit *= f.value * f.length**mesh.cell_dim / (f.time if run.summary.get("steady") else 1)
        for part in ["control"] + ["total"] * (not f.constant):
            found[f"{part}{ending}"] = costs[part] / unit
    return found


def _differences(check: str, first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    faults = []
    for key in first.keys() & second.keys():
        name, mark, population = key.partition("_")
        action = 0.01 + first[f"control{mark}{population}"]
        allowed = FIELD * abs(first[key]).max() if name == "density" else COST * action
        if not (gap := np.max(abs(first[key] - second[key]))) <= allowed:
            faults.append(f"{check}: {key} differs by {gap:.2g}, and {allowed:.2g} is allowed")
    return faults


def _replayed(check: str, draw: Draw, run: fg.Solution) -> list[str]:
    """A run may instead say that it has no such cost, or warn of the one that its control has."""
    assert run.problem is not None
    if run.problem.steady or not run.summary["feasible"]:
        return []
    again = fg.simulate(run.problem, run, strict=False, **draw.settings)
    if any(f"the control costs {again.cost.total:.6g}" in text for text in run.warnings):
        return []
    allowed = COST if run.summary["method"] == "convex" else REPLAY
    scales = {"cost": sum(run.summary["cost_scales"])}
    scales |= zip(
        (f"cost_{name}" for name in run.problem.populations),
        run.summary["cost_scales"],
        strict=False,
    )
    faults = []
    for key, scale in scales.items():
        first, second = (each.summary[key]["total"] for each in (run, again))
        if first != second and (None in (first, second) or abs(first - second) > allowed * scale):
            faults.append(f"{check}: the run reports the {key} {first}, but it is {second}")
    return faults


def examine(draw: Draw) -> tuple[list[str], list[str]]:
    """Return the solves that did not converge, and the checks that failed."""
    plain, f, several = Frame(), draw.frame, "populations" in draw.features
    masses = [draw.masses[0], draw.masses[0 if draw.interacts else 1]]
    shares = [{"_one": 1.0, "_two": mass} if several else {"": 1.0} for mass in masses]
    problem = draw.problem(plain, masses[0])
    runs = {"first": draw.solve(problem)}
    faults = _replayed("replay", draw, runs["first"])
    faults += _replayed(f"replay with {draw.cut}", draw, draw.solve(problem, **draw.cut))
    others = {"frame": (draw.problem(f, masses[1]), f)}
    if draw.splits:
        f = replace(f, constant=0.0)
        others["split"] = (draw.problem(f, split=True), f)
    for check, (other, f) in others.items():
        settings, runs[check] = draw.settings, draw.solve(other)
        if draw.settings != settings:  # Two methods need not discretise a game alike.
            runs["first"] = draw.solve(problem)
        if runs["first"].converged and runs[check].converged:
            wanted = _observed(runs["first"], plain, shares[0])
            found = _observed(runs[check], f, shares[1])
            if check == "split":
                wanted |= {f"{key}_two": value for key, value in wanted.items()}
                found |= _observed(runs[check], f, {"_two": draw.share})
            faults += _differences(check, wanted, found)
    return [f"{k}: {r.summary['reason']}" for k, r in runs.items() if not r.converged], faults


def main(seed: int, count: int, first: int = 0) -> int:
    logging.getLogger("femfg").setLevel(logging.ERROR)
    totals = Counter[str]()
    for number in range(first, first + count):
        draw, crashes, unsolved, faults = Draw(seed, number), [], list[str](), list[str]()
        try:
            unsolved, faults = examine(draw)
        except Exception:
            crashes.append(traceback.format_exc(limit=-3))
        totals.update(
            crashed=len(crashes), failed=int(bool(faults)), converged=int(not (unsolved or crashes))
        )
        if lines := [*crashes, *faults, *unsolved]:
            title = f"{number}: {' '.join(draw.features)} {draw.settings}"
            print(title, *lines, sep="\n    ", flush=True)
    print(
        f"Of {count} draws, {totals['converged']} converged in every form, {totals['failed']} "
        f"failed a check and {totals['crashed']} crashed, in {time.process_time():.0f} s."
    )
    return int(bool(totals["failed"] or totals["crashed"] or totals["converged"] < 0.95 * count))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
