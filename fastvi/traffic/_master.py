"""The restricted master problem: the equilibrium over the routes found so far."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import inner
from fastvi_kernels.scalars import Offsets, Vector
from fastvi_kernels.traffic.network import remove_means
from fastvi_kernels.traffic.routes import subtract_routes, sum_along

from .._inputs.values import MAX_SIZE
from .._linalg.entries import offsets
from .._linalg.matrices import Sparse
from .._problem.kinds.simplex import Simplices
from .._problem.layout import Layout
from .._problem.model import Units
from .._problem.operators import Affine, Function
from .._problem.problem import Problem
from .._problem.sets import CompiledSet, Product, Reals
from .._solver.solver import solve, solve_with_sizes
from ._forks import Forks
from ._routes import Routes

_NEWTON_MAXITER = 450  # of the solve of the quadratic model
_LINE_SEARCH_TRIALS = 6  # each halves the step
# At the trial point, the directional derivative may rise to this fraction of its first magnitude.
_MAX_OVERSHOOT = 0.5
_DIFFERENCE_STEP = 1e-3  # relative to a link's flow plus a typical pool's trips
# Two lower limits on the diagonal scaling, for links whose costs are flat. With the first, a step
# can move a pool's trips ten times over, which is long enough. The second is of the median.
_MIN_DIAGONAL_PER_COST = 0.1
_MIN_RELATIVE_DIAGONAL = 1e-6


def _incidence_differences(segments: Routes, basic: Offsets, link_count: int) -> Sparse:
    """Return the matrix whose row ``s`` is the link incidence of ``s`` less that of ``basic[s]``.

    The indices within a row are not sorted, which products and ``T`` allow.
    """
    lengths = np.diff(segments.starts)
    most = int(lengths.sum() + lengths[basic].sum())
    if most > MAX_SIZE:
        raise ValueError(f"the routes differ in {most:,} links, but the limit is {MAX_SIZE:,}")
    indptr = np.empty(len(basic) + 1, np.int32)
    indices = np.empty(most, np.int32)
    data = np.empty(most)
    subtract_routes(indptr, indices, data, basic, segments.starts, segments.links, link_count)
    return Sparse(indptr, indices[: indptr[-1]], data[: indptr[-1]], link_count)


class MasterProblem:
    """A variational inequality in the flows of the segments, with a simplex for each pool.

    A cost that all segments of a pool share does not change the solution. So each segment is taken
    relative to a basic one, as in gradient projection, which cancels the links that the two share.
    The basic segment is the pool's busiest. Each pool's mean cost is subtracted as well.
    """

    def __init__(
        self,
        forks: Forks,
        link_flows: Vector,
        link_costs: Callable[[Vector], Vector],
        class_costs: Vector,
    ) -> None:
        """``class_costs`` holds the weighted toll and length of each segment, for its class."""
        segments = forks.segments
        self._link_costs = link_costs
        pool_of = np.repeat(np.arange(len(forks.sizes)), forks.sizes)
        edges = offsets(forks.sizes, np.int32)
        self._pool_starts = edges[:-1]
        self._pool_ends = edges[1:]
        totals = np.add.reduceat(segments.flows, self._pool_starts)
        self._domain = Layout.of(Simplices(self._pool_starts, self._pool_ends, totals))
        self._pool_trips = totals[pool_of]  # by segment

        busiest_first = np.lexsort((-segments.flows, pool_of))
        basic = busiest_first[self._pool_starts][pool_of]
        self._differences = _incidence_differences(segments, basic, len(link_flows))
        self._class_costs = class_costs - class_costs[basic] if class_costs.any() else 0.0
        # The link flows if every trip took its basic segment.
        self._basic_flows = link_flows - self._differences.T @ segments.flows

    def first_order_steps(
        self, flows: Vector, tol: float, maxiter: int, time_limit: float
    ) -> Vector:
        """Improve the flows of the segments by the projection method ``adm``."""
        F = Function(self._relative_costs, diagonal=self._diagonal)
        problem = Problem(F, CompiledSet(self._domain))
        options = {"x0": flows, "tol": tol, "maxiter": maxiter, "time_limit": time_limit}
        result, last = solve_with_sizes(problem, Units(), method="adm", **options)
        # The iterate of least residual is no better: the residual may rise while the gap falls.
        return last if result.status == "max_iterations" else result.x

    def newton_step(self, flows: Vector, time_limit: float) -> Vector:
        """Solve the quadratic model at these flows, and search along the step to its solution.

        First-order steps are slow where OD pairs can trade links and leave the link flows almost
        unchanged. The model has the changes of the link flows as variables too, to stay sparse.
        """
        costs = self._relative_costs(flows)
        is_used = np.diff(self._differences.T.indptr) > 0
        incidence = self._differences.T.rows(is_used).to_sparse()
        derivatives = self._cost_derivatives(flows)[is_used]
        if not (np.isfinite(derivatives).all() and np.isfinite(costs).all()):
            return flows

        F = Affine(np.r_[0 * flows, derivatives], np.r_[costs, 0 * derivatives])
        domain = Product(CompiledSet(self._domain), Reals(len(derivatives)))
        # The constraints say: change of link flows = incidence @ (new flows - flows).
        A = sp.hstack([incidence, -sp.eye_array(len(derivatives))])
        b = incidence @ flows
        problem = Problem(F, domain, (A, b, b), constant=0)
        solution = solve(problem, maxiter=_NEWTON_MAXITER, time_limit=time_limit).x
        step = solution[: len(flows)] - flows

        largest_derivative = -_MAX_OVERSHOOT * min(inner(costs, 1.0, step), 0.0)
        for length in 0.5 ** np.arange(_LINE_SEARCH_TRIALS):
            trial = flows + length * step
            if inner(self._relative_costs(trial), 1.0, step) < largest_derivative:
                return trial
        return flows

    def _cost_derivatives(self, flows: Vector) -> Vector:
        """Estimate the derivative of each link's cost by its flow, in one finite difference."""
        link_flows = self._link_flows(flows)
        step = _DIFFERENCE_STEP * (np.abs(link_flows) + self._pool_trips.mean())
        here = self._link_costs(link_flows)
        there = self._link_costs(link_flows + step)
        is_finite = np.isfinite(there)
        if not is_finite.all():  # a queueing delay is infinite past its capacity, so step back
            there = np.where(is_finite, there, self._link_costs(link_flows - step))
        return np.asarray(np.abs(there - here) / step)

    def _link_flows(self, flows: Vector) -> Vector:
        out = np.empty(len(self._basic_flows))
        self._differences.T.apply(out, flows, self._basic_flows)
        return out

    def _relative_costs(self, flows: Vector) -> Vector:
        """Return the cost of each segment, less the mean of its pool. This is the operator."""
        costs = np.empty(len(flows))
        self._differences.apply(costs, self._link_costs(self._link_flows(flows)), self._class_costs)
        remove_means(self._pool_starts, self._pool_ends, costs)
        return costs

    def _diagonal(self, flows: Vector) -> Vector:
        """Return a diagonal scaling, whose inverse gives each segment its step size.

        An entry is the rate at which the segment's relative cost grows if all segments that share
        its links gain flow with it.
        """
        differences = self._differences
        segments_per_link = np.diff(differences.T.indptr)
        link_rates = self._cost_derivatives(flows) * segments_per_link
        diagonal = np.empty(len(flows))
        sum_along(diagonal, differences.indptr.astype(np.int64), differences.indices, link_rates)
        floor = _MIN_DIAGONAL_PER_COST * np.abs(self._relative_costs(flows)) / self._pool_trips
        diagonal = np.maximum(diagonal, floor)
        return np.maximum(diagonal, _MIN_RELATIVE_DIAGONAL * np.median(diagonal))
