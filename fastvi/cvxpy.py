"""A CVXPY solver for linear and quadratic programs: ``problem.solve(solver=FastVI())``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ._driver.result import Result, Status
from ._inputs.extras import require
from ._inputs.values import CrossedBoundsError
from ._problem.operators import Affine
from ._problem.problem import Problem
from ._problem.sets import Box
from ._solver.solver import solve

if TYPE_CHECKING:
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
else:
    QpSolver = require("cvxpy.reductions.solvers.qp_solvers.qp_solver", "cvxpy").QpSolver

from cvxpy import settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

__all__ = ["FastVI"]

_STATUSES = {
    Status.solved: settings.OPTIMAL,
    Status.infeasible: settings.INFEASIBLE,
    Status.no_solution: settings.UNBOUNDED,
    Status.max_iterations: settings.USER_LIMIT,
    Status.time_limit: settings.USER_LIMIT,
    Status.stopped: settings.USER_LIMIT,
}


class FastVI(QpSolver):
    """Keywords here, or to ``problem.solve``, are the options of ``fastvi.solve``.

    CVXPY keeps ``method`` for itself, so give that one here. The ``Result`` is at
    ``problem.solver_stats.extra_stats``.
    """

    BOUNDED_VARIABLES = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its compilation and the warm start only while the solver compares equal."""
        if not isinstance(other, FastVI) or type(other) is not type(self):
            return False
        ours, theirs = self._options, other._options
        return ours.keys() == theirs.keys() and all(
            np.array_equal(ours[k], theirs[k]) for k in ours
        )

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "FASTVI"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{fastvi, title = {fastvi: fast solvers for monotone variational inequalities}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Result | None:
        """None if bounds leave no value, which a ``Problem`` would refuse as malformed."""
        P, equal, most = data[settings.P], data[settings.B], data[settings.G]
        rows = (
            sp.vstack([data[settings.A], data[settings.F]], format="csr"),
            np.concatenate([equal, np.full(len(most), -np.inf)]),
            np.concatenate([equal, most]),
        )
        try:
            domain = Box(data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS))
            problem = Problem(Affine((P + P.T) / 2, data[settings.Q]), domain, rows, constant=0.0)
        except CrossedBoundsError:
            return None
        options: dict[str, Any] = {"verbose": verbose} | self._options | solver_opts
        options.pop("use_quad_obj", None)  # CVXPY's own
        cache = {} if solver_cache is None else solver_cache
        last = cache.get(self.name()) if warm_start else None
        if last and (len(last.x), len(last.multipliers)) == (problem.size, problem.rows):
            options.setdefault("x0", last)
        result = solve(problem, **options)
        if result.success:
            cache[self.name()] = result
        return result

    def invert(self, solution: Result | None, inverse_data: Any) -> Any:
        if solution is None:
            return failure_solution(settings.INFEASIBLE)
        status = _STATUSES.get(solution.status, settings.SOLVER_ERROR)
        attributes = {
            settings.SOLVE_TIME: solution.time,
            settings.NUM_ITERS: solution.nit,
            settings.EXTRA_STATS: solution,
        }
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, attributes)
        # Since CVXPY 1.8 the solver maps the duals to constraints. They have the opposite sign.
        equal, most = np.split(-solution.multipliers, [inverse_data[self.DIMS].zero])
        duals = get_dual_values(equal, extract_dual_value, inverse_data[self.EQ_CONSTR])
        duals |= get_dual_values(most, extract_dual_value, inverse_data[self.NEQ_CONSTR])
        value = solution.fun + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: solution.x.copy()}
        return Solution(status, value, primal, duals, attributes)
