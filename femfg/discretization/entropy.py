"""q log q and q log(q/Q), smoothed where q is within ε of zero, so that q may dip below it.

With log_ε q = asinh(q/2ε) + log ε, the entropy is h(q) = q (1 + log_ε q) − √(q² + 4ε²), and
h′ = 1 + log_ε q. The relative entropy is

    h(q) − q log_ε Q + √(Q² + 4ε²) − Q + (log_ε Q − log Q) g(q).

With g(q) = q it is h(q) − q log Q and a constant: the target is not floored. But where Q ≪ ε that
asks for a negative q, which a strong weight turns into cliffs in φ. The *guarded* form has
g(q) = q₊ − ε atan(q₊/ε), which is flat at zero, and still tends to q.
"""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array


def smooth_log(q: Array, epsilon: float) -> Array:
    return np.asarray(np.arcsinh(q * (0.5 / epsilon)) + np.log(epsilon))


def positive(q: Array, epsilon: float) -> Array:
    """Return exp(log_ε q). Formulas that need a positive density see this one."""
    return np.asarray(epsilon * np.exp(np.arcsinh(q * (0.5 / epsilon))))


def entropy(q: Array, epsilon: float) -> tuple[Array, Array]:
    """Return h(q) and its derivative."""
    slope = smooth_log(q, epsilon) + 1
    return q * slope - np.sqrt(q * q + 4 * epsilon**2), slope


def goal_terms(log_goal: Array, epsilon: float, log_floor: float) -> Array:
    """Return log Q, log_ε Q − log Q and the constant, for Q with a floor added."""
    log_goal = np.logaddexp(log_goal, log_floor)
    goal = np.exp(log_goal)
    deficit = smooth_log(goal, epsilon) - log_goal
    return np.array([log_goal, deficit, np.hypot(goal, 2 * epsilon) - goal])


def relative_entropy(q: Array, goal: Array, epsilon: float, guarded: bool) -> tuple[Array, Array]:
    """Return the relative entropy and its derivative. ``goal`` is from `goal_terms`."""
    (value, slope), (log_goal, deficit, constant) = entropy(q, epsilon), goal
    value += constant - q * log_goal
    slope -= log_goal
    if guarded:
        ratio = np.maximum(q, 0) / epsilon
        value -= deficit * (np.minimum(q, 0) + epsilon * np.arctan(ratio))
        slope -= deficit / (1 + ratio * ratio)
    return value, slope
