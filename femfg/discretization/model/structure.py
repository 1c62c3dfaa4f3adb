"""Properties of a game that are read off its equations, and by which methods are chosen."""

from __future__ import annotations

from femfg.discretization.model.equations import Equations
from femfg.discretization.quantities import DENSITY, VALUE_VALUES
from femfg.problem.checks import is_built_in
from femfg.symbolic.expression import concatenate, substitute


class Structure:
    def __init__(self, equations: Equations) -> None:
        model, variables = equations.model, equations.variables
        table, count = variables.table, variables.count
        costs = [*model.costs["running"], *model.costs["terminal"]]
        self.linear_costs = all(statement.linear for statement in costs)
        self.logarithmic = any(statement.logarithmic for statement in costs)

        added = (s for s in model.dynamics if not is_built_in(type(s.term)))
        self.conservative = not any(variables.uses(s.form, VALUE_VALUES) for s in added)
        """Whether no term of the user's own has births."""

        flow = model.points[0].own_flow
        hamiltonian = table.released(equations.hjb_form.everything)
        if flow is not None:
            hamiltonian = substitute(hamiltonian, flow.symbols, 1.0)
        self.local_mean_field = DENSITY in table.depends(hamiltonian)
        """Whether the Hamiltonian depends on the densities, other than through their own flow."""

        controls = [point.problem.control for point in model.points]
        rate = equations.best.fokker_planck.get(None, 0 * variables.value)
        rest = concatenate([rate[:count], substitute(rate[count:], variables.density[:count], 0.0)])
        self.fully_actuated = all(control.is_velocity for control in controls) and (
            flow is None
            or (flow.state not in table.depends(rest) and all(c.unconstrained for c in controls))
        )
        """Whether the own flow only carries the density, and the control can undo all of that."""
