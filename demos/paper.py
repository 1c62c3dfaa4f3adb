"""The set-up that the paper's experiments share (Gao and Qi 2025, section 5)."""

from itertools import islice

from mpi4py import MPI

import numpy as np

import femfg as fg
from femfg.discretization.game import Game
from femfg.discretization.system import System
from femfg.iteration.mu_search import mu_search
from femfg.problem.settings import Settings

DIFFUSION, HORIZON = 0.5, 10
COSTS = {
    "L2": {"running": fg.Energy(gamma=0.2), "terminal": fg.L2()},
    "KL": {"running": fg.KL(gamma=0.2), "terminal": fg.KL()},
}
X = np.linspace(-10, 10, 401)


def structure(center: float, dim: int = 1, sigma: float = 1.0) -> fg.Sech2:
    """Return Q = 2Dσ² sech²(σ|x − center|), centred on the diagonal."""
    return fg.Sech2([center] * dim, sigma=sigma, peak=2 * DIFFUSION * sigma**2)


def flow_control(cost: str, dim: int, cells: int) -> fg.Problem:
    """Return the MFG-2 problem that moves a structure from −5 to 5 on the torus of side 20."""
    return fg.Problem(
        fg.Torus([(-10, 10)] * dim, cells),
        diffusion=DIFFUSION,
        horizon=HORIZON,
        initial=structure(-5, dim),
        target=structure(5, dim),
        **COSTS[cost],
    )


def draw_history(axes, solution: fg.Solution, field: str, title: str) -> None:
    """Draw a 1D field over x and t. Collective."""
    # The control peaks sharply at the start, and even colours would show little else.
    solution.plot(field, ax=axes, power=0.5, dpi=130)
    axes.set(title=title, ylim=(0, HORIZON))


def draw_control(row, solution: fg.Solution, name: str) -> None:
    """Fill three axes with the density, the control, and the end state. Collective."""
    draw_history(row[0], solution, "density", f"{name}: density")
    draw_history(row[1], solution, "control", f"{name}: control")
    row[2].plot(X, solution.density(X, 0), color="0.6", label="initial")
    row[2].plot(X, solution.evaluate("target", X, HORIZON), "k--", label="target")
    row[2].plot(X, solution.density(X, HORIZON), label="final")
    row[2].set(xlabel="x", ylabel="density", title=f"{name}: cost {solution.cost.total:.5g}")
    row[2].legend(loc="upper center")


def follow_iteration(optimum: fg.Solution, sweeps: int, first_guess: str, **options) -> dict:
    """Run the paper's iteration, and return each iterate's cost and errors. Collective.

    The errors are relative L2 distances from ``optimum``, over space and time. ``options``
    must hold the ``steps`` and the ``smoothing`` with which that was found.
    """
    # fg.solve shows no fields between sweeps, and eases a KL cost at first. Here it stays as it is.
    settings = Settings(method="mu-search", tolerance=1e-4, **options)
    game = Game(optimum.problem, settings, MPI.COMM_WORLD)
    grid, space, every = game.grid, game.space, slice(None, None, settings.steps // 10)
    density = optimum.density(grid.points.T, optimum.times[every])
    control = np.moveaxis(optimum.control(grid.points.T, optimum.times[every]), -1, 0)

    def error(found, exact):
        gap, size = (grid.integrate(field**2).sum() for field in (found - exact, exact))
        return float(np.sqrt(gap / size))

    history = {"cost": [], "density": [], "control": []}
    start = game.sweep(game.at_rest(), 1e-5) if first_guess == "mfg-1" else game.uncontrolled(1e-5)
    for iterate in islice(mu_search(System(game), start), sweeps):
        history["cost"].append(iterate.cost.total)
        history["density"].append(error(space.values(iterate.response.density[0, every]), density))
        history["control"].append(error(space.gradients(iterate.response.value[0, every]), control))
        if iterate.converged:
            break
    return history


def draw_iteration(row, history: dict[str, list[float]], name: str, label: str) -> None:
    """Add one run to three axes: its cost, and its errors in the density and the control."""
    norm = "relative L² error over x and t"
    labels = {"cost": "J", "density": norm, "control": norm}
    for axes, (key, quantity) in zip(row, labels.items(), strict=True):
        axes.plot(np.arange(len(history[key])) + 1, history[key], ".-", label=label)
        axes.set(xlabel="iteration", ylabel=quantity, title=f"{name} costs: {key}")
        axes.set_yscale("linear" if key == "cost" else "log")
        axes.xaxis.get_major_locator().set_params(integer=True)
