"""The share of a residual that one sweep takes up, from the problem's own scales."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Frozen
from femfg.discretization.stiffness import running_gain, terminal_gain

P = dict(cap=0.5, bF=4, bG=2, flow=1, wf=1e-3, nu=20, nd=4, stol=0.5, rew=0, pat=25, pred=1, nd2=1, early=1.5, low=30, L=8, kap=10, restart=0, depth=30, eps0=1e-3, ex=1e-4)


@dataclass(frozen=True)
class Damping:
    """Factors for the flow, the running price and, node by node, the terminal price."""

    flow: float
    running: float
    terminal: Array

    @classmethod
    def of(cls, game: Game, density: Array, change: Frozen, bold: bool) -> Damping:
        """A plain step must damp the stiffest mode. A ``bold`` one leaves a few to Anderson."""
        running = min(P["cap"], (P["bF"] if bold else 1) / (1 + running_gain(game, density)))
        gain = terminal_gain(game, density[:, -1])
        # q(T) grows exponentially with −G′, so a large shortfall is made up logarithmically.
        reach = abs(change.terminal) / (2 * game.diffusion) * gain / (1 + gain) ** 2 + 1e-9
        terminal = np.minimum((P["bG"] if bold else 1) / (1 + gain) * np.log1p(reach) / reach, 1)
        return cls(P["cap"] if bold and P["flow"] else running, running, terminal)

    def apply(self, change: Frozen, trust: float) -> None:
        """Scale ``change`` in place."""
        change.flow *= trust * self.flow
        change.running *= trust * self.running
        change.terminal *= trust * self.terminal
