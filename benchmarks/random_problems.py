"""A seeded set of random problems, as the tables of case files."""

from __future__ import annotations

from typing import Any

import numpy as np

RUNNING = ["energy", "l2", "kl", "congestion", "potential", "entropy", "tracking"]
TERMINAL = ["l2", "kl", "energy", "potential", "congestion", "exact"]


def random_case(number: int, seed: int) -> dict[str, Any]:
    """Return problem ``number``. Of ten, three are 2D and one is a fast flow. Costs take turns."""
    random = np.random.default_rng([seed, number])
    dim = 2 if number % 10 in (2, 5, 8) else 1
    side = 6.0 if dim == 1 else 3.0

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def bump(**scale: float) -> dict[str, Any]:
        center = random.uniform(0.25 * side, 0.75 * side, dim).tolist()
        if random.random() < 0.5:
            return {"shape": "gaussian", "center": center, "std": spread(0.4, 0.8), **scale}
        return {"shape": "sech2", "center": center, "sigma": spread(1.0, 2.0), **scale}

    def term(kind: str, running: bool) -> dict[str, Any]:
        table: dict[str, Any] = {"kind": kind, "weight": spread(0.1, 100)}
        if kind in ("energy", "l2", "kl") and running:
            table["gamma"] = float(random.choice([0.0, 0.2, 0.5]))
        if kind == "potential":
            table["value"] = bump(peak=-0.2)
        if kind == "tracking":
            start, speed = random.uniform(0.3, 0.4, dim) * side, 0.3 * side / horizon
            table["target"] = bump(mass=mass) | {"center": [f"{x} + {speed}*t" for x in start]}
        return {"kind": kind} if kind == "exact" else table

    mass, horizon = spread(0.5, 2), spread(0.5, 3)
    if number % 10 == 8:
        return _fast_flow(random, number // 10)
    flow = ["self", "self", "none", {"vorticity": bump(peak=1)}][random.integers(4)]
    return {
        "domain": {
            "box": [[0, side]] * dim,
            "cells": [32] if dim == 1 else [12, 12],
            "periodic": [axis for axis in "xy"[:dim] if random.random() < 0.5],
        },
        "model": {
            "diffusion": spread(0.02, 1),
            "horizon": horizon,
            "flow": flow,
            "initial": bump(mass=mass),
            "target": bump(mass=mass),
        },
        "cost": {
            "running": term(RUNNING[number % len(RUNNING)], True),
            "terminal": term(TERMINAL[number % len(TERMINAL)], False),
        },
        "discretization": {"degree": 3, "steps": 60 if dim == 1 else 40},
    }


def _fast_flow(random: np.random.Generator, number: int) -> dict[str, Any]:
    """Return a pair of like or unlike vortices at Γ/D from 100 to 400, to be turned and moved."""
    signed, strength = number % 2 == 0, random.uniform(3, 6)

    def pair(std: float) -> Any:
        middle, angle = random.uniform(2.1, 2.9, 2), random.uniform(0, 2 * np.pi)
        offset = random.uniform(0.6, 0.8) * np.array([np.cos(angle), np.sin(angle)])
        first, second = (
            {"shape": "gaussian", "center": center.tolist(), "std": std, "mass": strength}
            for center in (middle + offset, middle - offset)
        )
        return {"positive": first, "negative": second} if signed else [first, second]

    def term(kinds: list[str]) -> dict[str, Any]:
        kind, weight = kinds[number % len(kinds)], float(10 ** random.uniform(-1, 0.5))
        well = {"value": "exp(-(x - 2.5)^2 - (y - 2.5)^2)"}
        return {"kind": kind, "weight": weight} | (well if kind == "potential" else {})

    return {
        "domain": {"box": [[0, 5]] * 2, "cells": [14, 14], "periodic": ["x"] * (number % 3 == 0)},
        "model": {
            "diffusion": strength / random.uniform(100, 400),
            "horizon": random.uniform(4, 8),
            "initial": pair(random.uniform(0.4, 0.5)),
            "target": pair(random.uniform(0.5, 0.6)),
        },
        "cost": {
            "running": term(["energy", "potential", "l2", "congestion", "energy"]),
            "terminal": term(["energy", "l2", "potential"]),
        },
        "discretization": {"degree": 3, "steps": 80},
    }
