"""The share of a residual that one sweep takes up, from the problem's own scales."""

from __future__ import annotations

import numpy as np

from femfg.discretization.interface import Frozen
from femfg.discretization.system import Gains

_MOST = 0.5
"""Even with no gain, the flow and the coupling overshoot if they move further."""
_RELAX_RUNNING, _RELAX_TERMINAL = 6, 2
"""How many times further than the stiffest mode allows an accelerated step goes."""


def damp(change: Frozen, gains: Gains, accelerated: bool, trust: float) -> None:
    """Scale ``change`` in place.

    A plain step must damp the stiffest mode. An ``accelerated`` one overshoots in the few stiffest,
    which Anderson's method then removes, and so does not crawl in all the others.
    """
    running = min(_MOST, (_RELAX_RUNNING if accelerated else 1) / (1 + gains.running))
    gain = gains.terminal
    # q(T) grows exponentially with −G′, so a large shortfall is made up logarithmically.
    reach = abs(change.terminal) / (2 * gains.value_scale) * gain / (1 + gain) ** 2 + 1e-9
    terminal = (_RELAX_TERMINAL if accelerated else 1) / (1 + gain) * np.log1p(reach) / reach
    change.flow *= trust * (_MOST if accelerated else running)
    change.density *= trust * (_MOST if accelerated else running)
    change.running *= trust * running
    change.terminal *= trust * np.minimum(terminal, 1)
