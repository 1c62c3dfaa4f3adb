"""q log q and q log(q/Q), smoothed where q is within ε of zero, so that q may dip below it.

With log_ε q = asinh(q/2ε) + log ε, the entropy is h(q) = q (1 + log_ε q) − √(q² + 4ε²), and
h′ = 1 + log_ε q. The relative entropy is

    h(q) − h(Q) + (Q − q) log_ε Q + (log_ε Q − log Q) (√(q₊² + ε²) − ε).

The first three terms vanish at q = Q however small Q is, and do not reward a negative q. The
last restores the true log Q wherever q is well above ε, so the target is not floored.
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


def goal_terms(log_goal: Array, epsilon: float, floored: bool) -> Array:
    """Return log_ε Q, log_ε Q − log Q and Q log_ε Q − h(Q), which do not depend on q.

    If ``floored``, the second is dropped: an easier problem, with a floor of ε under Q.
    """
    goal = np.exp(log_goal)
    log = smooth_log(goal, epsilon)
    return np.array([log, (log - log_goal) * (not floored), np.hypot(goal, 2 * epsilon) - goal])


def relative_entropy(q: Array, goal: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the relative entropy and its derivative. ``goal`` is from `goal_terms`."""
    (value, slope), (log, deficit, constant) = entropy(q, epsilon), goal
    positive = np.maximum(q, 0)
    root = np.sqrt(positive * positive + epsilon**2)
    value += constant - q * log + deficit * (root - epsilon)
    slope += deficit * (positive / root) - log
    return value, slope
