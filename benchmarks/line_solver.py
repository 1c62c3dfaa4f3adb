"""A solver of 1D games that shares no code with femfg: finite volumes, and LSODA in time.

Data are Python expressions in x and t. The grids have nodes on the ``places`` and the ``times``
at which they are rough. The cost is the value of the dual problem,

    J = max over P of  −∫ φ(0) q(0) − ∫∫ φ source − ∫ (P target + P² / 2 weight),

where φ(T) = −terminal − P. With no target P = 0, and with one there is no flow, source or exit.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

LENGTH = 10.0
NAMES = {name: getattr(np, name) for name in ("exp", "sin", "cos", "tanh", "pi", "interp")}
SUDDEN = 1e6
"""The rate at which φ takes its value at the exit."""


@dataclass
class Line:
    """A game on (0, 10). With a ``toll``, the right end is an exit."""

    horizon: float
    data: dict[str, str]
    weight: float = 0.0
    places: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def __call__(self, key, x, t=0.0):
        code = _compiled(self.data.get(key, "0"))
        return eval(code, NAMES | self.arrays, {"x": x, "t": t}) + 0.0 * x


@cache
def _compiled(text):
    return compile(text, "data", "eval")


def reference(line):
    """Return the cost, extrapolated from two grids, and the size of that correction."""
    coarse, fine = (_Volumes(line, fineness).cost() for fineness in (1, 2))
    return fine + (fine - coarse) / 3, abs(fine - coarse) / 3


class _Volumes:
    def __init__(self, line, fineness):
        ends = np.unique(np.clip([0, *line.places, LENGTH], 0, LENGTH))
        spacing = 0.05 if line.weight else 0.0125
        counts = fineness * np.maximum(np.ceil(np.diff(ends) / spacing), 8).astype(int)
        pieces = zip(ends, ends[1:], counts, strict=False)
        x = np.unique(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in pieces]))
        self.line, self.h, self.middles = line, np.diff(x), (x[1:] + x[:-1]) / 2
        self.volumes, self._known = self.gather(self.h), {}
        self.spans = np.unique([0, *line.times, line.horizon])

    @staticmethod
    def gather(on_edges):
        return np.convolve(on_edges, [0.5, 0.5])

    def edges(self, key, t=0.0):
        if key not in self._known or "t" in _compiled(self.line.data.get(key, "0")).co_names:
            self._known[key] = self.line(key, self.middles, t)
        return self._known[key]

    def nodes(self, key, t=0.0):
        if key not in self.line.data:
            return 0 * self.volumes
        return self.gather(self.h * self.edges(key, t)) / self.volumes

    def march(self, rate, state, spans, dense=False):
        pieces = []
        for start, end in pairwise(spans):
            low, high = sorted((start, end))

            def inside(t, y, low=low + 1e-12, high=high - 1e-12):
                return rate(min(max(t, low), high), y)

            options = {"rtol": 1e-8, "atol": 1e-8, "lband": 2, "uband": 2, "dense_output": dense}
            done = solve_ivp(inside, (start, end), state, "LSODA", **options)
            assert done.success, done.message
            state = done.y[:, -1]
            pieces.append((low, high, done))
        return state, pieces

    def hopping(self, t, phi):
        """Agents hop between nodes at the rate D / h × exp(the rise of φ / (2D / mobility))."""
        diffusion = self.edges("diffusion", t)
        return np.diff(phi), diffusion / self.h, 2 * diffusion / self.edges("mobility", t)

    def backward(self, t, phi):
        rise, hops, heat = self.hopping(t, phi)
        rate = self.gather(self.edges("flow", t) * rise)
        rate[:-1] += hops * heat * np.expm1(rise / heat)
        rate[1:] += hops * heat * np.expm1(-rise / heat)
        rate /= self.volumes
        rate -= self.nodes("running", t) + self.nodes("decay", t) * phi
        if "toll" in self.line.data:
            rate[-1] = -SUDDEN * (phi[-1] + self.line("toll", LENGTH, t))
        return -rate

    def dual(self, price):
        line, volumes, target = self.line, self.volumes, self.nodes("target")
        dense = bool(line.weight) or "source" in line.data
        phi, pieces = self.march(
            self.backward, -self.nodes("terminal") - price, self.spans[::-1], dense
        )
        value = -phi @ (volumes * self.nodes("initial"))
        for _, _, done in pieces if "source" in line.data else ():
            middles, widths = (done.t[1:] + done.t[:-1]) / 2, abs(np.diff(done.t))
            for t, width in zip(
                np.r_[middles - widths / 12**0.5, middles + widths / 12**0.5],
                np.tile(widths, 2),
                strict=True,
            ):
                value -= width / 2 * done.sol(t) @ (volumes * self.nodes("source", t))
        if not line.weight:
            return value, None

        def forward(t, q):
            phi = next(done for low, high, done in pieces if low <= t <= high).sol(t)
            rise, hops, heat = self.hopping(t, phi)
            flux = hops * (q[:-1] * np.exp(rise / heat) - q[1:] * np.exp(-rise / heat))
            return -np.convolve(flux, [1, -1]) / volumes

        final = self.march(forward, self.nodes("initial"), self.spans)[0]
        value -= volumes @ (price * target + price**2 / (2 * line.weight))
        return value, volumes * (final - target - price / line.weight)

    def cost(self):
        if not self.line.weight:
            return float(self.dual(0.0)[0])
        unit = 0.1 * np.sqrt(self.line.weight / self.volumes)

        def loss(scaled):
            value, slope = self.dual(unit * scaled)
            return -value, -unit * slope

        options = {"ftol": 1e-7, "maxiter": 40}
        return -float(minimize(loss, 0 * unit, jac=True, method="L-BFGS-B", options=options).fun)
