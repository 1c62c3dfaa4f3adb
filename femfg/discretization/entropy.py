"""q log q and q log(q/Q), smoothed where q is within ε of zero, so that q may dip below it.

With log_ε q = asinh(q/2ε) + log ε, the entropy is h(q) = q (1 + log_ε q) − √(q² + 4ε²), and
h′ = 1 + log_ε q. The relative entropy is

    h(q) − q log_ε Q + √(Q² + 4ε²) − Q + (log_ε Q − log Q) (q₊ − ε atan(q₊/ε)).

Without the last term it is 0 with slope 1 at q = Q, as the true one is, however small Q may be;
so it never asks for a negative q. The last term restores the true log Q wherever q is well above
ε, so the target is not floored.
"""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array


def smooth_log(q: Array, epsilon: float) -> Array:
    return np.asarray(np.arcsinh(q * (0.5 / epsilon)) + np.log(epsilon))


def entropy(q: Array, epsilon: float) -> tuple[Array, Array]:
    """Return h(q) and its derivative."""
    slope = smooth_log(q, epsilon) + 1
    return q * slope - np.sqrt(q * q + 4 * epsilon**2), slope


def goal_terms(log_goal: Array, epsilon: float, depth: float) -> Array:
    """Return the parts that do not depend on q: log_ε Q, log_ε Q − log Q, and the constant.

    The second is cut off at ``depth``, which puts a floor of ε exp(−depth) under Q.
    """
    goal = np.exp(log_goal)
    log = smooth_log(goal, epsilon)
    return np.array([log, np.minimum(log - log_goal, depth), np.hypot(goal, 2 * epsilon) - goal])


def relative_entropy(q: Array, goal: Array, epsilon: float, onset: float) -> tuple[Array, Array]:
    """Return the relative entropy and its derivative. ``goal`` is from `goal_terms`.

    The true log Q takes over as q passes ``onset``, which is ε in the problem itself.
    """
    (value, slope), (log, deficit, constant) = entropy(q, epsilon), goal
    ratio = np.maximum(q, 0) / onset
    value += constant - q * log + deficit * onset * (ratio - np.arctan(ratio))
    ratio *= ratio
    slope += deficit * (ratio / (1 + ratio)) - log
    return value, slope
