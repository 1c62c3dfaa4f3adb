"""The particles' accuracy at full size. It exits with 1 if any figure is over its limit.

Run time: 2 min.   ./run python benchmarks/particle_accuracy.py
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import stats

import femfg as fg
from femfg.case.reading import read_case

MESHES = Path(__file__).resolve().parents[1] / "meshes"


def solved(name):
    case = read_case(name)
    return fg.solve(case.problem, **vars(case.settings))


def bridge():
    problem = fg.Problem(
        fg.Box([(-6, 7)], 65),
        diffusion=0.5,
        horizon=1,
        flow="none",
        initial=fg.Gaussian(-1, std=0.5, mass=1),
        target=fg.Gaussian(1, std=0.5**0.5, mass=1),
        terminal=fg.Exact(),
    )
    solution, x = fg.solve(problem, steps=200), np.linspace(-6, 7, 2601)
    variance = np.cov(x, aweights=abs(solution.density(x, 0.5)), ddof=0)
    yield "bridge: relative error of the cost", abs(solution.cost.total / 2.16244868655 - 1), 1e-4
    yield "bridge: relative error of the variance at 1/2", abs(variance / 0.4936862178 - 1), 1e-4
    ensemble = solution.run_particles(100_000)
    yield "bridge: particles' cost, in standard errors", score(ensemble, 2.16244868655), 4


def score(ensemble, cost):
    return abs(ensemble.cost - cost) / ensemble.standard_error


def ensembles():
    counts = [1000, 10_000, 100_000]
    for name in ("flow-1d-l2", "tracer-1d-kl", "basin-2d"):
        solution = solved(name)
        runs = [solution.run_particles(count) for count in counts]
        slope = np.polyfit(np.log(counts), np.log([run.distance for run in runs]), 1)[0]
        yield f"{name}: cost gap, in standard errors", score(runs[-1], solution.cost.total), 4
        yield f"{name}: relative cost gap", abs(runs[-1].cost / solution.cost.total - 1), 0.005
        yield f"{name}: the distance's exponent, off -1/2 by", abs(slope + 0.5), 0.07


def players():
    solution = solved("flow-1d-kl")
    ensemble = solution.run_particles(10_000, players=True)
    name = f"flow-1d-kl: 10,000 players, {ensemble.summary['sweeps']} sweeps, relative cost gap"
    yield name, abs(ensemble.cost / solution.cost.total - 1), 0.03


def sampling():
    for sigma in (0.5, 1):
        samples = fg.sample(fg.Sech2(0, sigma=sigma), 10_000)
        gap = stats.kstest(samples, stats.logistic(scale=0.5 / sigma).cdf).statistic
        yield f"sech2 {sigma}: Kolmogorov-Smirnov statistic", gap, stats.kstwo(10_000).isf(0.01)


def walls():
    problem = fg.Problem(
        fg.Mesh(MESHES / "islands.msh"), diffusion=0.3, horizon=4, flow="none", initial=1
    )
    solution = fg.simulate(problem, degree=1, steps=50)
    final = solution.run_particles(200_000).final
    yield "islands: particles on land", np.isnan(solution.density(final, 4)).sum(), 0
    radii = np.linalg.norm(final - (2.75, 3.5), axis=1)
    expected = len(final) * np.pi * (0.75**2 - 0.7**2) / solution.summary["measure"]
    excess = abs((radii < 0.75).sum() - expected) / expected**0.5
    yield "islands: excess within 0.05 of a coast, in standard errors", excess, 4


def open_games():
    doors = {"a": "x < 0.001 and 0.4 < y < 0.6", "b": "y > 0.999 and x > 0.8"}
    room = fg.Problem(
        fg.Box([(0, 1), (0, 1)], 10, boundaries=doors),
        diffusion=0.05,
        horizon=1,
        flow="none",
        initial=fg.Gaussian((0.5, 0.5), std=0.12, mass=1),
        running=fg.Potential(1),
        boundaries={"a": {"kind": "exit", "cost": 0.1}, "b": "exit"},
    )
    corridor = fg.Problem(
        fg.Box([(0, 1)], 48),
        diffusion="0.03 + 0.1*x^2",
        horizon=2,
        flow="none",
        players="selfish",
        initial=0,
        discount=0.7,
        decay="0.4*x",
        control={"mobility": "2/(1 + q)^0.75"},
        running=fg.Potential(1),
        boundaries={"left": {"kind": "inflow", "flux": "t"}, "right": "exit"},
    )
    for name, problem in (("room", room), ("corridor", corridor)):
        solution = fg.solve(problem, steps=100)
        ensemble = solution.run_particles(100_000)
        yield f"{name}: cost gap, in standard errors", score(ensemble, solution.cost.total), 4
        yield f"{name}: relative cost gap", abs(ensemble.cost / solution.cost.total - 1), 0.01
        for door, outflow in solution.summary["outflow"].items():
            share, left = outflow / ensemble.weights.sum(), ensemble.exits == door
            gap = abs(left.mean() - share) / np.sqrt(share * (1 - share) / len(left))
            yield f"{name}: outflow gap at {door}, in standard errors", gap, 4


def main():
    missed = False
    for part in (bridge, ensembles, players, sampling, walls, open_games):
        for name, figure, limit in part():
            missed |= not figure <= limit
            if MPI.COMM_WORLD.rank == 0:
                verdict = "ok" if figure <= limit else "MISSED"
                print(f"{name:<62}{figure:10.2g}   limit {limit:<8.3g}{verdict}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
