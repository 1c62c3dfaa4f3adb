"""The share of a residual that one sweep takes up, from the problem's own scales."""

from __future__ import annotations

import numpy as np

from femfg.discretization.interface import Frozen
from femfg.discretization.system import Gains

_MOST = 0.5
"""Even with no gain, the flow and the running price overshoot if they move further."""
_BOLD_RUNNING, _BOLD_TERMINAL = 6, 2
"""How many times further than the stiffest mode allows a bold step goes."""


def damp(change: Frozen, gains: Gains, bold: bool, trust: float) -> None:
    """Scale ``change`` in place.

    A plain step must damp the stiffest mode. A ``bold`` one overshoots in the few stiffest,
    which Anderson's method then removes, and so does not crawl in all the others.
    """
    running = min(_MOST, (_BOLD_RUNNING if bold else 1) / (1 + gains.running))
    gain = gains.terminal
    # q(T) grows exponentially with −G′, so a large shortfall is made up logarithmically.
    reach = abs(change.terminal) / (2 * gains.value_scale) * gain / (1 + gain) ** 2 + 1e-9
    terminal = (_BOLD_TERMINAL if bold else 1) / (1 + gain) * np.log1p(reach) / reach
    change.flow *= trust * (_MOST if bold else running)
    change.density *= trust * (_MOST if bold else running)
    change.running *= trust * running
    change.terminal *= trust * np.minimum(terminal, 1)
