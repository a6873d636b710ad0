"""The routes in use, and the variational inequality of their flows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.network import remove_means
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import inner

from .._inputs.caching import cached_property
from .._linalg.matrices import Sparse
from .._problem.layout import Layout
from .._problem.operators import Affine, Function
from .._problem.problem import Problem
from .._problem.residual import Units
from .._problem.sets import CompiledSet, Product, Reals
from .._solver.solver import solve, solve_with_sizes


@dataclass
class Routes:
    """Sorted by pair. Each row of ``incidence`` has a one for each link of a route."""

    pairs: np.ndarray
    incidence: Any
    flows: Vector

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each pair's routes begin."""
        return np.flatnonzero(np.diff(self.pairs, prepend=-1))

    def link_flows(self) -> Vector:
        return np.asarray(self.incidence.T @ self.flows)

    def chosen(self, rows: np.ndarray) -> Routes:
        return Routes(self.pairs[rows], self.incidence[rows], self.flows[rows])

    def merged(self, keep: np.ndarray, other: Routes) -> Routes:
        """The rows where ``keep`` holds, and all of ``other``."""
        pairs, flows = np.r_[self.pairs, other.pairs], np.r_[self.flows, other.flows]
        rows = np.flatnonzero(np.r_[keep, np.ones(len(other.pairs), bool)])
        both = Routes(pairs, sp.vstack([self.incidence, other.incidence], format="csr"), flows)
        return both.chosen(rows[np.argsort(pairs[rows], kind="stable")])


class RouteChoice:
    """The flows of the pairs that have more than one route, each pair on a simplex.

    A simplex ignores what all of its routes pay alike. So each route is taken relative to its
    pair's busiest one, which cancels most links, and each pair's mean cost is removed.
    """

    def __init__(
        self, routes: Routes, trips: Vector, costs: Callable[[Vector], Vector], extras: Vector
    ) -> None:
        """``extras`` are the routes' costs that depend on no flow and no other class."""
        self._costs, counts = costs, np.bincount(routes.pairs, minlength=len(trips))
        self.rows = rows = np.flatnonzero(counts[routes.pairs] > 1)
        sizes, self._trips = counts[counts > 1], trips[routes.pairs[rows]]
        self._domain = Layout.of_kind("simplex", sizes, trips[counts > 1])
        self._segments = self._domain.families["simplex"][:2]
        by_flow = np.lexsort((-routes.flows[rows], routes.pairs[rows]))
        busiest = np.repeat(rows[by_flow[self._segments[0]]], sizes)
        self._detours = Sparse.from_scipy(routes.incidence[rows] - routes.incidence[busiest])
        self._extras = extras[rows] - extras[busiest] if extras.any() else 0.0
        self._base = routes.link_flows() - self._detours.T @ routes.flows[rows]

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
        return np.asarray(np.abs(self._costs(links + step) - self._costs(links)) / step)

    def _link_flows(self, flows: Vector) -> Vector:
        out = np.empty(len(self._base))
        self._detours.T.apply(out, flows, self._base)
        return out

    def _excess_costs(self, flows: Vector) -> Vector:
        excess = np.empty(len(flows))
        self._detours.apply(excess, self._costs(self._link_flows(flows)), self._extras)
        remove_means(*self._segments, excess)
        return excess

    def _slopes(self, flows: Vector) -> Vector:
        """How fast a route's excess grows when all who share its detour move with it."""
        slopes, used = self._link_slopes(flows), abs(self._detours.to_sparse())
        sharing = used.sum(axis=0)
        # On flat links, a step that could move the pair's demand many times over is long enough.
        floor = 0.1 * np.abs(self._excess_costs(flows)) / self._trips
        sizes = np.maximum(used @ (slopes * sharing), floor)
        return np.maximum(sizes, 1e-6 * np.median(sizes))
