"""Link cost functions, and the tolls that enforce hard capacities."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.traffic.network import link_costs

from .._inputs.values import bounds, flat
from .._problem.evaluators import UserFunction
from ._network import Network

# The penalties grow by _PENALTY_GROWTH if an update of the multipliers finds the violation above
# _SUFFICIENT_DECREASE times the last one, and above _VIOLATION_PER_GAP times the relative gap.
_PENALTY_GROWTH = 2.0
_SUFFICIENT_DECREASE = 0.5
_VIOLATION_PER_GAP = 10.0


class Costs:
    """The link costs that all classes share: the network's BPR functions, or the user's."""

    def __init__(
        self,
        network: Network,
        user_cost: UserFunction | None,
        system_optimum: bool,
        *,
        has_classes: bool,
    ) -> None:
        if user_cost is not None and not callable(user_cost):
            raise TypeError(f"cost must be callable, not {type(user_cost).__name__}")
        if user_cost is not None and system_optimum:
            raise ValueError("system_optimum needs the built-in costs; give marginal ones as cost")
        self._by_link = network._by_link
        self._user_cost = user_cost
        self._system_optimum = system_optimum
        # Classes add the toll and the length themselves, under their own weights.
        self._constant = network.free_flow_time.copy() if has_classes else network._constant_costs()
        self._power = network.power.copy()
        self._factor = network.free_flow_time * network.b
        self._capacity = np.where(network.capacity > 0, network.capacity, 1.0)
        # The marginal cost of a BPR function is a BPR function, with 1 + power times the factor.
        self._routing_factor = self._factor * (1.0 + system_optimum * self._power)

    def _bpr(self, flows: Vector, factor: Vector) -> Vector:
        out = np.empty(len(flows))
        link_costs(out, flows, self._constant, factor, self._capacity, self._power)
        return out

    def travel(self, flows: Vector) -> Vector:
        """Return the link costs that travellers experience."""
        if self._user_cost is None:
            return self._bpr(flows, self._factor)
        name = "the value of cost"
        costs = self._by_link(self._user_cost(np.maximum(flows, 0.0)), name)
        return flat(np.atleast_1d(costs), name, len(flows))

    def for_routing(self, flows: Vector) -> Vector:
        """Return the costs by which routes are chosen. For the system optimum they are marginal."""
        if self._system_optimum:
            return self._bpr(flows, self._routing_factor)
        return self.travel(flows)

    def objective(self, flows: Vector) -> float | None:
        """Return Beckmann's objective for the routing costs. The user's costs may have none."""
        if self._user_cost is not None:
            return None
        # The integral of a cost is the flow times the mean of the cost from zero to that flow.
        mean_costs = self._bpr(flows, self._routing_factor / (1.0 + self._power))
        return float(np.sum(flows * mean_costs))


class Capacities:
    """Hard limits on the link flows, enforced by the augmented Lagrangian method.

    The routes found so far often cannot meet the limits, so as constraints they would make the
    master problem infeasible. Each limited link instead charges the toll
    ``max(0, multiplier + penalty * (flow - limit))``, with which there is always a solution.

    Attributes
    ----------
    links : ndarray of int
        The positions of the links that have a limit.
    limits, multipliers : ndarray
        One entry for each of those links.
    """

    def __init__(self, limits: Any, link_count: int) -> None:
        _, upper = bounds(0.0, limits, ("zero", "capacities"), link_count)
        self.links = np.flatnonzero(np.isfinite(upper))
        self.limits = upper[self.links]
        self.multipliers = np.zeros(len(self.links))
        self._penalties = np.zeros(len(self.links))
        self._last_violation = np.inf

    def initialise_penalties(self, trip_cost: float, trips: Vector) -> None:
        """Set the penalties so that a flow of twice the limit is tolled the cost of one trip."""
        typical_trips = trips.mean() if len(trips) else 1.0
        self._flow_scales = np.where(self.limits > 0, self.limits, typical_trips)
        self._penalties = (trip_cost or 1.0) / self._flow_scales

    def tolls(self, flows: Vector) -> Vector:
        """Return the toll of each limited link, given the flows of all links."""
        excess = flows[self.links] - self.limits
        return np.maximum(self.multipliers + self._penalties * excess, 0.0)

    def add_tolls(self, costs: Vector, flows: Vector) -> Vector:
        """Add the tolls to ``costs`` in place, and return that array."""
        if len(self.links):
            costs[self.links] += self.tolls(flows)
        return costs

    def violation(self, flows: Vector) -> float:
        """Return the largest relative excess over a limit, or shortfall on a tolled link."""
        excess = (flows[self.links] - self.limits) / self._flow_scales
        return float(np.where(self.tolls(flows) > 0, np.abs(excess), excess).max(initial=0.0))

    def update_multipliers(self, flows: Vector, gap: float) -> None:
        """Update the multipliers, once the flows are near enough to equilibrium under the tolls."""
        violation = self.violation(flows)
        if gap <= violation:
            self.multipliers = self.tolls(flows)
            acceptable = max(_SUFFICIENT_DECREASE * self._last_violation, _VIOLATION_PER_GAP * gap)
            if violation > acceptable:
                self._penalties *= _PENALTY_GROWTH
            self._last_violation = violation
