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
    """A solver for CVXPY, which you use as ``problem.solve(solver=FastVI())``.

    It solves linear and quadratic programs, and programs with second-order and positive
    semidefinite (PSD) cones. It returns dual values and uses CVXPY's warm starts. Quasiconvex
    problems work with ``qcp=True``. It needs the ``cvxpy`` extra.

    Parameters
    ----------
    **options
        The options of `fastvi.solve`, such as ``tol``, ``maxiter`` and ``time_limit``. You can
        also pass them to ``problem.solve``, and those take precedence. CVXPY keeps the keyword
        ``method`` for itself, so give that one here, as in ``FastVI(method="adm")``.

    Raises
    ------
    cvxpy.SolverError
        From ``problem.solve``, if the problem needs exponential or power cones or has integer
        variables. Also if the solve fails without reaching a limit, and the problem cannot be
        proved infeasible or unbounded.

    See Also
    --------
    fastvi.solve_qp : Quadratic programs without CVXPY.

    Notes
    -----
    After a solve, fastvi's own `fastvi.Result` is ``problem.solver_stats.extra_stats``, and
    ``problem.status`` is one of these:

    ``optimal``
        The stopping test passed.
    ``optimal_inaccurate``
        It passed on a problem with cones, but the duality gap is above 1e-3 times the larger of 1
        and the size of the objective.
    ``infeasible``
        The certificate is in the ``dual_value`` of the constraints.
    ``unbounded``
        The ``dual_value`` of the constraints holds the last multipliers.
    ``user_limit``
        ``maxiter``, ``time_limit`` or a callback ended the solve.

    With cones, ``infeasible`` and ``unbounded`` may rest on further solves, made once the first
    has failed. Their certificate must rule out all points up to 1e8 times the size of the data.

    Semidefinite programs get the interior-point method where it is affordable; see "The rules of
    auto" in the manual.

    If the data show that the entries of a cone have very different sizes, as in ``inv_pos(t)``
    with ``t <= 1e-6``, the program is rescaled first. ``tol`` and ``extra_stats`` then refer to
    the new units. Sizes that only the solution shows, as in ``inv_pos(t - 1)`` with ``t`` near 1,
    are not detected. Rescale those yourself from a ratio of about 1e6.

    Importing this module registers the name ``FASTVI`` with CVXPY, which ``perspective`` needs.
    That does not make it a default solver.

    Examples
    --------
    Find the point of the unit disc that is nearest to (3, 4).

    >>> import cvxpy as cp
    >>> from fastvi.cvxpy import FastVI
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [cp.norm(x) <= 1])
    >>> value = problem.solve(solver=FastVI(), tol=1e-8)
    >>> problem.status
    'optimal'
    >>> x.value.round(3)
    array([0.6, 0.8])
    """

    BOUNDED_VARIABLES = True
    PSD_SQRT2_SCALING = True
    SUPPORTED_CONSTRAINTS = (Zero, NonNeg, SOC, SvecPSD)
    PSD_TRIANGLE_KIND = TriangleKind.UPPER

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    def __eq__(self, other: object) -> bool:
        """Compare by options. CVXPY keeps its compilation and warm start for an equal solver."""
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
        """Do nothing, since fastvi is already imported."""

    def cite(self, data: Any) -> str:
        return "@misc{fastvi, title = {fastvi: fast solvers for monotone variational inequalities}}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """Refuse unsupported cones by name, since CVXPY's own refusal would not say why."""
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
        """Solve the cone program that CVXPY has compiled.

        Return ``None`` if bounds cross. CVXPY calls that infeasible, where a ``Problem`` raises.
        """
        q = data[settings.C]
        dims = data[self.DIMS]
        P = sp.csr_array(data.get(settings.P, (len(q), len(q))))
        cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd)
        options: dict[str, Any] = {"verbose": verbose} | self._options | solver_opts
        options.pop("use_quad_obj", None)  # this option is meant for CVXPY itself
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
        """Convert an answer into CVXPY's ``Solution``."""
        if solution is None:
            return failure_solution(settings.INFEASIBLE)
        result = solution.result
        status = _STATUSES.get(result.status, settings.SOLVER_ERROR)
        if solution.is_inaccurate:
            status = settings.OPTIMAL_INACCURATE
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
