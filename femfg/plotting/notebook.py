"""A solution's summary as a notebook shows it."""

from __future__ import annotations

from html import escape

from femfg.result.result import Result


def summary_table(solution: Result) -> str:
    """Return a short HTML table. It reads no field, so one rank alone may call it."""
    summary, cost, times = solution.summary, solution.cost, solution.times
    parts = f"control {cost.control:.5g}, running {cost.running:.5g}, terminal {cost.terminal:.5g}"
    status = solution.status if solution.converged else f"not converged: {solution.status}"
    rows = [("status", status if solution.history or not solution.converged else "simulated")]
    if summary.get("reason"):
        rows.append(("reason", summary["reason"]))
    rows.append(("cost", f"{cost.total:.7g} ({parts})"))
    if solution.history:
        rows.append(("sweeps", f"{solution.sweeps}, to a residual of {solution.residual:.2g}"))
    rows += [
        ("time", f"{times[0]:g} to {times[-1]:g} in {len(times) - 1} steps"),
        ("unknowns", f"{summary['dofs']:,}"),
        *(("warning", warning) for warning in solution.warnings),
    ]
    left = 'style="text-align: left"'
    cells = (
        f"<tr><th {left}>{name}</th><td {left}>{escape(text)}</td></tr>" for name, text in rows
    )
    return f"<table><caption {left}>femfg solution</caption>{''.join(cells)}</table>"
