"""A solution's summary and a film, as a notebook shows them."""

from __future__ import annotations

import base64
from html import escape
from pathlib import Path

from femfg.plotting.files import FILMS
from femfg.result.result import Result


class FilmPath(Path):
    """The path of a film. A notebook plays the film, and keeps a copy of it."""

    def _repr_html_(self) -> str | None:
        if self.suffix.lower() not in FILMS or not self.is_file():
            return None
        data = base64.b64encode(self.read_bytes()).decode()
        if self.suffix.lower() == ".gif":
            return f'<img alt="{escape(self.name)}" src="data:image/gif;base64,{data}">'
        return f'<video controls loop src="data:video/mp4;base64,{data}"></video>'

    def __repr__(self) -> str:
        return repr(Path(self))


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
    span = f"{times[0]:g} to {times[-1]:g} in {len(times) - 1} steps"
    rows += [
        ("time", span if len(times) > 1 else "steady state"),
        ("unknowns", f"{summary['dofs']:,}"),
        *(("warning", warning) for warning in solution.warnings),
    ]
    left = 'style="text-align: left"'
    cells = (
        f"<tr><th {left}>{name}</th><td {left}>{escape(text)}</td></tr>" for name, text in rows
    )
    return f"<table><caption {left}>femfg solution</caption>{''.join(cells)}</table>"
