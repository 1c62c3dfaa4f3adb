"""Seeded games with rough data, against an independent solver: do the warnings tell the truth?

./run python benchmarks/rough_data.py [--seed 4] [--count 100]

No default was tuned on the seed 4.
"""

import argparse
import logging

import numpy as np
from line_solver import LENGTH, Line, reference

import femfg as fg

WRONG, FINE = 0.01, 0.002
"""A run must warn if its error is over the first, and a warning under the second is false."""


def draw(random, kind):
    """Return a game with one rough feature, anywhere between the start and the goal."""
    even = random.uniform

    def spread(low, high):
        return float(np.exp(even(np.log(low), np.log(high))))

    horizon, start, goal, diffusion = even(1.5, 4), even(1.5, 3), even(6, 8.5), spread(0.12, 0.5)
    a, width = even(start + 0.5, goal - 1), spread(0.004, 0.6)
    when, span = even(0.1, 0.8) * horizon, spread(0.002, 0.15) * horizon
    band, spell = f"(x > {a})*(x < {a + width})", f"(t > {when})*(t < {when + span})"
    bump, blink = f"exp(-((x - {a})/{width})**2/2)", f"exp(-((t - {when})/{span / 4})**2/2)"
    strength, rate, knots = spread(0.05, 1.5), spread(5, 150), np.linspace(0, LENGTH, 251)
    features = {
        "barrier": {"running": f"{strength / width}*{band}"},
        "step": {"running": f"{3 * strength}*(x > {a})"},
        "ridge": {"running": f"{strength / width / 2}*{bump}"},
        "shape": {"running": f"{strength / width / 2}*{bump}"},
        "function": {"running": f"{strength / width}*{band}"},
        "file": {"running": "interp(x, knots, heights)"},
        "pulse": {"running": f"{0.2 * strength / span}*{spell}*(x - {start})**2"},
        "blink": {"running": f"{0.2 * strength / span}*{blink}*(x - {start})**2"},
        "cycle": {"running": f"{0.2 * strength}*(x - 5 - 3*sin({rate}*t))**2"},
        "gate": {"running": f"{2 * strength / width}*{band}*(t < {when + horizon / 10})"},
        "crowd": {"initial": f"(x > {a - 2})*(x < {a - 2 + width})/{width}"},
        "prize": {"terminal": f"{-4 * strength}*(x > {a + 1})*(x < {a + 1 + width}) + 0.1*x"},
        "target": {"terminal": "0", "target": f"{band}/{max(width, 0.3)}"},
        "jet": {"flow": f"{-0.3 * strength / max(width, 0.05)}*{band}"},
        "gust": {"flow": f"{-strength / span}*{spell}"},
        "mud": {"mobility": f"1 - {even(0.5, 0.95)}*{band}"},
        "layer": {"diffusion": f"{diffusion}*(1 - {even(0.5, 0.95)}*{band})"},
        "spring": {"source": f"{0.3 * strength / width}*{band}"},
        "trap": {"decay": f"{strength / width}*{band}"},
        "toll": {"toll": f"3 - {4 * strength}*{spell}", "terminal": f"0.3*(x - {LENGTH})**2 + 3"},
    }
    data = {
        "diffusion": f"{diffusion}",
        "mobility": "1",
        "initial": f"exp(-2*(x - {start})**2)/{np.sqrt(np.pi / 2)}",
        "terminal": f"{spread(0.15, 0.6)}*(x - {goal})**2",
    }
    line = Line(horizon, data | features[kind], weight=spread(1, 4) * (kind == "target"))
    shift = {"crowd": -2, "prize": 1}.get(kind, 0)
    line.places = [a + shift, a + shift + width]
    if kind in ("ridge", "shape"):
        line.places = list(a + width * np.arange(-6, 7))
        line.arrays = {"bump": np.array([a, width, strength / width / 2])}
    if kind == "file":
        heights = 15 * strength * (random.random(len(knots)) < 0.03)
        line.places, line.arrays = (
            list(knots[np.convolve(heights, [1, 1, 1], "same") > 0]),
            {"knots": knots, "heights": heights},
        )
    line.times = [when - span, when, when + span, when + horizon / 10]
    line.times = [t for t in line.times if 0 < t < horizon]
    return line


KINDS = [
    *("barrier", "step", "ridge", "shape", "function", "file", "pulse", "blink", "cycle", "gate"),
    *("crowd", "prize", "target", "jet", "gust", "mud", "layer", "spring", "trap", "toll"),
]
PLANAR = ("barrier", "ridge", "step", "pulse", "prize")
"""The first game of each of these kinds is set in 2D, where y adds a game of its own."""


def problem_of(line, kind, cells):
    data, running = line.data, line.data.get("running")
    if kind == "shape":
        centre, width, peak = line.arrays["bump"]
        running = fg.Gaussian(centre, width, peak=peak)
    elif kind == "file":
        running = fg.GridData(line.arrays["heights"], x=line.arrays["knots"])
    elif kind == "function":
        running = lambda x: line("running", x[0])  # noqa: E731
    number = {key: float(text) for key, text in data.items() if text.replace(".", "").isdigit()}
    return fg.Problem(
        fg.Box([(0, LENGTH)], cells),
        horizon=line.horizon,
        flow={"velocity": [data["flow"]]} if "flow" in data else "none",
        control={"mobility": (data | number)["mobility"]},
        running=running and fg.Potential(running),
        terminal=fg.L2(weight=line.weight) if line.weight else fg.Potential(data["terminal"]),
        boundaries={"right": {"kind": "exit", "cost": data["toll"]}} if "toll" in data else None,
        **{
            k: (data | number).get(k) for k in ("diffusion", "initial", "target", "source", "decay")
        },
    )


def in_plane(problem, line, cell):
    """Add a second axis, turned so that y is the rough one. Also return the game along it."""
    smooth = {"initial": f"(1 + 0.5*cos(pi*x/{LENGTH}))/{LENGTH}", "terminal": "0.1*(x - 5.5)**2"}
    other = Line(line.horizon, {k: line.data[k] for k in ("diffusion", "mobility")} | smooth)
    turned = {key: text.replace("exp", "EXP").replace("x", "y") for key, text in line.data.items()}
    return other, problem.replace(
        domain=fg.Box([(0, LENGTH)] * 2, [6, problem.domain.cells[0]], cell=cell),
        initial=f"({turned['initial']})*{other.data['initial']}",
        running=fg.Potential(turned["running"]) if "running" in turned else None,
        terminal=fg.Potential(f"{turned['terminal']} + {other.data['terminal']}"),
    )


def games(seed, count):
    """Yield a name, the problem, its settings, and the games on lines whose costs add up to it."""
    for number in range(count):
        random, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]
        lines = [draw(random, kind)]
        problem = problem_of(lines[0], kind, int(random.integers(24, 61)))
        settings = {"steps": 100} if random.random() < 0.4 else {}
        if kind in PLANAR and number < len(KINDS):
            other, problem = in_plane(problem, lines[0], ("triangle", "quadrilateral")[number % 2])
            lines, kind = [*lines, other], f"{kind} 2D"
        yield f"{number:3} {kind:10}", problem, settings, lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--count", type=int, default=100)
    arguments, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, problem, settings, lines in games(arguments.seed, arguments.count):
        true, doubt = np.sum([reference(line) for line in lines], axis=0)
        try:
            solution = fg.solve(problem, strict=False, estimate_error=True, **settings)
        except fg.InputError as refusal:
            print(f"{name} refused: {refusal}")
            rows.append((np.inf, True, np.nan))
            continue
        scale, found = solution.cost.scale, solution.summary.get("error", {})
        error = abs(solution.cost.total - true) / scale
        ratio = found.get("total", np.nan) / scale / error
        warned = not solution.converged or any("estimated" not in w for w in solution.warnings)
        rows.append((error, warned, ratio))
        print(
            f"{name} {solution.status:14} error {error:.1e} (reference {doubt / scale:.0e})  "
            f"estimate/error {ratio:5.2f} {found.get('method', ''):8} {'warned' * warned}",
            flush=True,
        )
    error, warned, ratio = np.array(rows).T
    silent, loud = error[warned == 0], error[warned == 1]
    print(f"over {WRONG:.0%} off: {sum(error > WRONG)}; with no warning: {sum(silent > WRONG)}")
    print(f"warned: {len(loud)}; of these under {FINE:.1%} off: {sum(loud < FINE)}")
    print(f"the largest error with no warning: {silent.max(initial=0):.2g}")
    print(f"estimates within a factor of 3: {np.sum((ratio > 1 / 3) & (ratio < 3))} of {len(rows)}")


if __name__ == "__main__":
    main()
