"""The variational inequality of the flows across the forks."""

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


def _detours(segments: Routes, others: Offsets, link_count: int) -> Sparse:
    """Each segment less another. The rows are not sorted, which products and ``T`` allow."""
    lengths = np.diff(segments.starts)
    if (most := int(lengths.sum() + lengths[others].sum())) > MAX_SIZE:
        raise ValueError(f"the routes differ in {most:,} links, but the limit is {MAX_SIZE:,}")
    indptr, indices = np.empty(len(others) + 1, np.int32), np.empty(most, np.int32)
    data = np.empty(most)
    subtract_routes(indptr, indices, data, others, segments.starts, segments.links, link_count)
    return Sparse(indptr, indices[: indptr[-1]], data[: indptr[-1]], link_count)


class RouteChoice:
    """Each pool's flows lie on a simplex.

    A simplex ignores what all of its segments pay alike. So each is taken relative to its pool's
    busiest one, which cancels the links they share, and each pool's mean cost is removed.
    """

    def __init__(
        self, forks: Forks, link_flows: Vector, costs: Callable[[Vector], Vector], extras: Vector
    ) -> None:
        """``extras`` are the segments' costs that depend on no flow and no other class."""
        segments, sizes, self._costs = forks.segments, forks.sizes, costs
        pools = np.repeat(np.arange(len(sizes)), sizes)
        edges = offsets(sizes, np.int32)
        self._pools = edges[:-1], edges[1:]
        totals = np.add.reduceat(segments.flows, edges[:-1])
        self._domain = Layout.of(Simplices(*self._pools, totals))
        self._trips = totals[pools]
        busiest = np.lexsort((-segments.flows, pools))[self._pools[0]][pools]
        self._detours = _detours(segments, busiest, len(link_flows))
        self._extras = extras - extras[busiest] if extras.any() else 0.0
        self._base = link_flows - self._detours.T @ segments.flows

    def improve(self, flows: Vector, tol: float, maxiter: int, time_limit: float) -> Vector:
        """The last iterate, not the best: the largest residual may rise while the gap falls."""
        F = Function(self._excess_costs, diagonal=self._slopes)
        problem = Problem(F, CompiledSet(self._domain))
        options = {"x0": flows, "tol": tol, "maxiter": maxiter, "time_limit": time_limit}
        result, last = solve_with_sizes(problem, Units(), method="adm", **options)
        return last if result.status == "max_iterations" else result.x

    def newton_step(self, flows: Vector, time_limit: float) -> Vector:
        """Crosses the flat valleys in which pairs trade links, and first-order steps only creep.

        It solves the quadratic model, with the changes of the link flows as variables of their own.
        """
        excess, used = self._excess_costs(flows), np.diff(self._detours.T.indptr) > 0
        detours, slopes = self._detours.T.rows(used).to_sparse(), self._link_slopes(flows)[used]
        if not (np.isfinite(slopes).all() and np.isfinite(excess).all()):
            return flows
        F = Affine(np.r_[0 * flows, slopes], np.r_[excess, 0 * slopes])
        rows = sp.hstack([detours, -sp.eye_array(len(slopes))]), detours @ flows, detours @ flows
        problem = Problem(
            F, Product(CompiledSet(self._domain), Reals(len(slopes))), rows, constant=0
        )
        step = solve(problem, maxiter=450, time_limit=time_limit).x[: len(flows)] - flows
        for length in 0.5 ** np.arange(6):
            trial = flows + length * step
            if inner(self._excess_costs(trial), 1.0, step) < -0.5 * min(
                inner(excess, 1.0, step), 0.0
            ):
                return trial
        return flows

    def _link_slopes(self, flows: Vector) -> Vector:
        links = self._link_flows(flows)
        step = 1e-3 * (np.abs(links) + self._trips.mean())
        here, there = self._costs(links), self._costs(links + step)
        if not (is_finite := np.isfinite(there)).all():  # as a queue's delay is past its capacity
            there = np.where(is_finite, there, self._costs(links - step))
        return np.asarray(np.abs(there - here) / step)

    def _link_flows(self, flows: Vector) -> Vector:
        out = np.empty(len(self._base))
        self._detours.T.apply(out, flows, self._base)
        return out

    def _excess_costs(self, flows: Vector) -> Vector:
        excess = np.empty(len(flows))
        self._detours.apply(excess, self._costs(self._link_flows(flows)), self._extras)
        remove_means(*self._pools, excess)
        return excess

    def _slopes(self, flows: Vector) -> Vector:
        """How fast a segment's excess grows when all who share its detour move with it."""
        detours, sizes = self._detours, np.empty(len(flows))
        shared = self._link_slopes(flows) * np.diff(detours.T.indptr)
        sum_along(sizes, detours.indptr.astype(np.int64), detours.indices, shared)
        # On flat links, a step that could move the pool's trips many times over is long enough.
        floor = 0.1 * np.abs(self._excess_costs(flows)) / self._trips
        sizes = np.maximum(sizes, floor)
        return np.maximum(sizes, 1e-6 * np.median(sizes))
