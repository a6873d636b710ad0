"""A CVXPY solver for quadratic and cone programs: ``problem.solve(solver=FastVI())``."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ._driver.result import Status
from ._frontends.cone_programs import Answer, ConeProgram, Cones
from ._frontends.conic import solve_cone_program
from ._inputs.extras import require
from ._inputs.values import CrossedBoundsError, bounds

if TYPE_CHECKING:
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
else:
    ConicSolver = require(
        "cvxpy.reductions.solvers.conic_solvers.conic_solver", "cvxpy"
    ).ConicSolver

from cvxpy import SolverError, settings
from cvxpy.constraints import SOC, NonNeg, SvecPSD, Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

__all__ = ["FastVI"]

_STATUSES = {
    Status.solved: settings.OPTIMAL,
    Status.infeasible: settings.INFEASIBLE,
    Status.no_solution: settings.UNBOUNDED,
    Status.max_iterations: settings.USER_LIMIT,
    Status.time_limit: settings.USER_LIMIT,
    Status.stopped: settings.USER_LIMIT,
}
_CONE_NAMES = {"ExpCone": "exponential", "PowCone3D": "power", "PowConeND": "power"}


class FastVI(ConicSolver):
    """Keywords here, or to ``problem.solve``, are the options of ``fastvi.solve``.

    CVXPY keeps ``method`` for itself, so give that one here. The ``Result`` is at
    ``problem.solver_stats.extra_stats``.
    """

    BOUNDED_VARIABLES = PSD_SQRT2_SCALING = True
    SUPPORTED_CONSTRAINTS = (Zero, NonNeg, SOC, SvecPSD)
    PSD_TRIANGLE_KIND = TriangleKind.UPPER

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

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """CVXPY's own refusal would not say why."""
        supported = frozenset(self.SUPPORTED_CONSTRAINTS)
        cones = problem_form.cones(quad_obj=problem_form.has_quadratic_objective()).copy()
        others = {cone.__name__ for cone in expand_cones(cones, supported)[0] - supported}
        if others:
            names = " and ".join(sorted({_CONE_NAMES.get(name, name) for name in others}))
            raise SolverError(
                f"FastVI takes second-order and PSD cones, but this problem needs {names} cones."
            )
        return bool(super().can_solve(problem_form))

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Answer | None:
        """None if bounds leave no value, which a ``Problem`` would refuse as malformed."""
        q, dims = data[settings.C], data[self.DIMS]
        P = sp.csr_array(data.get(settings.P, (len(q), len(q))))
        cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd)
        options: dict[str, Any] = {"verbose": verbose} | self._options | solver_opts
        options.pop("use_quad_obj", None)  # CVXPY's own
        cache = {} if solver_cache is None else solver_cache
        try:
            given = data.get(settings.LOWER_BOUNDS), data.get(settings.UPPER_BOUNDS)
            box = bounds(*given, ("lower", "upper"), len(q))
            program = ConeProgram((P + P.T) / 2, q, data[settings.A], data[settings.B], *box, cones)
            warm = cache.get(self.name()) if warm_start else None
            answer = solve_cone_program(program, warm, **options)
        except CrossedBoundsError:
            return None
        if answer.result.success:
            cache[self.name()] = answer.result
        return answer

    def invert(self, solution: Answer | None, inverse_data: Any) -> Any:
        if solution is None:
            return failure_solution(settings.INFEASIBLE)
        result = solution.result
        status = _STATUSES.get(result.status, settings.SOLVER_ERROR)
        status = settings.OPTIMAL_INACCURATE if solution.is_rough else status
        attributes = {
            settings.SOLVE_TIME: result.time,
            settings.NUM_ITERS: result.nit,
            settings.EXTRA_STATS: result,
        }
        equal, others = np.split(solution.z, [inverse_data[self.DIMS].zero])
        duals = get_dual_values(equal, extract_dual_value, inverse_data[self.EQ_CONSTR])
        duals |= get_dual_values(others, extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(
                status, attributes, duals if status in settings.INF_OR_UNB else None
            )
        value = result.fun + inverse_data[settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: solution.x}, duals, attributes)


# To state a perspective, CVXPY looks the solver up by its name. This does not make it a default.
SOLVER_MAP_CONIC.setdefault(FastVI().name(), FastVI())
