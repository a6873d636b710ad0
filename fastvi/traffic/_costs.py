"""What a link costs, and the tolls that steer flows to capacities or to the system optimum."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.traffic.network import link_costs

from .._inputs.values import bounds, flat
from .._problem.evaluators import UserFunction
from ._network import Network


class Costs:
    """``travel`` is what users bear, and ``perceived`` what they choose routes by."""

    def __init__(
        self, network: Network, own: UserFunction | None, system_optimum: bool, *, has_classes: bool
    ) -> None:
        """Classes add their own tolls and distances."""
        if own is not None and not callable(own):
            raise TypeError(f"cost must be callable, not {type(own).__name__}")
        if own is not None and system_optimum:
            raise ValueError("system_optimum needs the built-in costs; give marginal ones as cost")
        self._by_link = network._by_link
        self._own, self._system_optimum = own, system_optimum
        self._constant = network.free_flow_time.copy() if has_classes else network._constant_costs()
        self._power = network.power.copy()
        self._factor = network.free_flow_time * network.b
        self._capacity = np.where(network.capacity > 0, network.capacity, 1.0)
        self._perceived_factor = self._factor * (1.0 + system_optimum * self._power)

    def _polynomial(self, flows: Vector, factor: Vector) -> Vector:
        out = np.empty(len(flows))
        link_costs(out, flows, self._constant, factor, self._capacity, self._power)
        return out

    def travel(self, flows: Vector) -> Vector:
        if self._own is None:
            return self._polynomial(flows, self._factor)
        name = "the value of cost"
        costs = self._by_link(self._own(np.maximum(flows, 0.0)), name)
        return flat(np.atleast_1d(costs), name, len(flows))

    def perceived(self, flows: Vector) -> Vector:
        if self._system_optimum:
            return self._polynomial(flows, self._perceived_factor)
        return self.travel(flows)

    def objective(self, flows: Vector) -> float | None:
        """The function of which the perceived costs are the gradient."""
        if self._own is not None:
            return None
        means = self._polynomial(flows, self._perceived_factor / (1.0 + self._power))
        return float(np.sum(flows * means))


class Capacities:
    """Hard limits, by the method of multipliers.

    The routes found so far often cannot meet the limits, so as rows they would make a round's
    problem infeasible. The toll ``max(0, τ + ρ (flow - limit))`` is the proximal form of those
    rows, and always has a solution.
    """

    def __init__(self, limits: Any, links: int) -> None:
        upper = bounds(0.0, limits, ("zero", "capacities"), links)[1]
        self.links = np.flatnonzero(np.isfinite(upper))
        self.limits = upper[self.links]
        self.multipliers, self._rho = np.zeros((2, len(self.links)))
        self._violation = np.inf

    def calibrate(self, trip_cost: float, trips: Vector) -> None:
        """Exceeding a limit by its own size should cost about a trip."""
        self._sizes = np.where(self.limits > 0, self.limits, trips.mean() if len(trips) else 1.0)
        self._rho = (trip_cost or 1.0) / self._sizes

    def tolls(self, flows: Vector) -> Vector:
        return np.maximum(self.multipliers + self._rho * (flows[self.links] - self.limits), 0.0)

    def add_tolls(self, costs: Vector, flows: Vector) -> Vector:
        if len(self.links):
            costs[self.links] += self.tolls(flows)
        return costs

    def violation(self, flows: Vector) -> float:
        """The largest relative excess, or slack on a link that is tolled."""
        excess = (flows[self.links] - self.limits) / self._sizes
        return float(np.where(self.tolls(flows) > 0, np.abs(excess), excess).max(initial=0.0))

    def update(self, flows: Vector, gap: float) -> None:
        """Tolls move only once the flows have answered to them."""
        violation = self.violation(flows)
        if gap <= violation:
            self.multipliers = self.tolls(flows)
            if violation > max(0.5 * self._violation, 10.0 * gap):
                self._rho *= 2.0
            self._violation = violation
