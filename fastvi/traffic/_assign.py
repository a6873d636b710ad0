"""Route generation around the one solver."""

import time
from typing import NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import inner
from numpy.typing import ArrayLike

from .._driver.progress import Progress
from .._driver.result import History, Status
from .._inputs.values import count, number, seconds
from .._problem.evaluators import UserFunction
from ._assignment import Assignment
from ._costs import Capacities, Costs
from ._graph import Graph
from ._network import Network
from ._routes import RouteChoice, Routes

_FIRST_ITERATIONS, _MOST_ITERATIONS = 15, 200
_PATIENCE = 40  # rounds without progress
_SAME_COST = 1e-13  # two sums of one route's costs may differ by this share

_MESSAGES = {
    Status.solved: "The gap is within the target.",
    Status.max_iterations: "The limit on rounds was reached. Continue with start=result.",
    Status.time_limit: "The time limit was reached. Continue with start=result.",
    Status.stalled: "The gap stopped falling. Ask for a larger gap, or check that the costs are "
    "monotone and the capacities leave room.",
    Status.infeasible: "The capacities cannot carry the demand. The positive entries of "
    "result.certificate mark the links that are short; raise one of them.",
}


class _State(NamedTuple):
    """The flows of one round, measured."""

    error: float  # the larger of the gap and the violation of the capacities
    gap: float
    routes: Routes
    flows: Vector
    od_costs: Vector
    capacity_tolls: Vector


class _Rounds:
    def __init__(self, network: Network, costs: Costs, capacities: Capacities) -> None:
        self._network, self._costs, self._capacities = network, costs, capacities
        self._graph = Graph(network)

    def _tolled(self, flows: Vector) -> Vector:
        return self._capacities.add_tolls(self._costs.perceived(flows), flows)

    def _checked_costs(self, flows: Vector) -> Vector:
        costs = self._costs.perceived(flows)
        if len(bad := np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))):
            k = bad[0]
            raise ValueError(f"the cost of link {k} at a flow of {flows[k]:g} is {costs[k]:g}")
        return costs

    def first_routes(self, start: Assignment | None) -> Routes:
        """An earlier result's routes, scaled to this demand; the cheapest route for other pairs."""
        network, trips = self._network, self._network.trips
        flows, to_beat = np.zeros(len(network.tails)), np.full(len(trips), np.inf)
        if start is not None:
            kept, flows = _carried_over(start, network), start.flows
            to_beat[kept.pairs] = 0.0
            self._capacities.multipliers = start._capacity_tolls[self._capacities.links]
        least, pairs, incidence = self._graph.search(self._checked_costs(flows), to_beat)
        self._capacities.calibrate(inner(least, 1.0, trips) / (trips.sum() or 1.0), trips)
        fresh = Routes(pairs, incidence, trips[pairs])
        return fresh if start is None else kept.merged(kept.flows > 0, fresh)

    def measure(self, routes: Routes) -> tuple[_State, Routes]:
        """Also returns the routes for the next round: those in use, and any that are cheaper."""
        flows, trips, capacities = routes.link_flows(), self._network.trips, self._capacities
        costs = capacities.add_tolls(self._checked_costs(flows), flows)
        route_costs = routes.incidence @ costs
        cheapest = np.minimum.reduceat(route_costs, routes.firsts)
        least, pairs, incidence = self._graph.search(costs, (1.0 - _SAME_COST) * cheapest)
        excess = route_costs - least[routes.pairs]
        gap = max(inner(routes.flows, 1.0, excess) / (inner(flows, 1.0, costs) or 1.0), 0.0)
        tolls = capacities.add_tolls(np.zeros(len(flows)), flows)
        state = _State(max(gap, capacities.violation(flows)), gap, routes, flows, least, tolls)
        # An idle route that is still cheapest would only have to be found again.
        keep = (routes.flows > 0) | (excess <= 2 * _SAME_COST * route_costs)
        self._mean_cost = inner(least, 1.0, trips) / (trips.sum() or 1.0)
        return state, routes.merged(keep, Routes(pairs, incidence, np.zeros(len(pairs))))

    def equilibrate(
        self, routes: Routes, state: _State, maxiter: int, deadline: float, *, creeping: bool
    ) -> None:
        self._capacities.update(state.flows, state.gap)
        choice = RouteChoice(routes, self._network.trips, self._tolled)
        if len(choice.rows):
            # The residual mixes costs and flows, so it takes the smaller of their sizes.
            unit = min(self._mean_cost or 1.0, float(self._network.trips.mean()))
            tol, flows = max(1e-2 * state.gap, 1e-15) * unit, routes.flows[choice.rows]
            if creeping and not len(self._capacities.links):
                flows = choice.newton_step(flows, max(deadline - time.perf_counter(), 0.0))
            seconds = max(deadline - time.perf_counter(), 0.0)
            routes.flows[choice.rows] = choice.improve(flows, tol, maxiter, seconds)

    def shortage(self, state: _State) -> Vector | None:
        """Tolls that prove the capacities too small: any flow pays more than they can collect."""
        capacities, tolls = self._capacities, state.capacity_tolls
        if not tolls.any():
            return None
        tolls = tolls / tolls.max()
        paid = inner(self._graph.search(tolls)[0], 1.0, self._network.trips)
        return tolls if paid > (1 + 1e-11) * tolls[capacities.links] @ capacities.limits else None


def _carried_over(start: Assignment, network: Network) -> Routes:
    if not isinstance(start, Assignment):
        raise TypeError(f"start must be an earlier result of assign, not {type(start).__name__}")
    old = start.network
    same_links = np.array_equal(old.tails, network.tails) and np.array_equal(
        old.heads, network.heads
    )
    if not same_links or old.first_thru_node != network.first_thru_node:
        raise ValueError("start must come from a network with the same links and through nodes")
    old_pairs, new_pairs = (
        zip(n.origins.tolist(), n.destinations.tolist(), strict=True) for n in (old, network)
    )
    places = {pair: k for k, pair in enumerate(new_pairs)}
    moved = np.array([places.get(pair, -1) for pair in old_pairs], np.int64)
    kept = start._routes.chosen(np.flatnonzero(moved[start._routes.pairs] >= 0))
    pairs = moved[kept.pairs]
    return Routes(
        pairs, kept.incidence, kept.flows * (network.trips[pairs] / old.trips[kept.pairs])
    )


def assign(
    network: Network,
    *,
    gap: float = 1e-8,
    capacities: ArrayLike | None = None,
    cost: UserFunction | None = None,
    system_optimum: bool = False,
    start: Assignment | None = None,
    maxiter: int = 1000,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Assignment:
    """Find the flows at which no traveller has a cheaper route.

    Args:
        network: The links and the demand.
        gap: The relative gap to reach. Capacities are met to this relative accuracy too.
        capacities: A hard limit on each link's flow; infinity is none.
        cost: ``cost(flows)`` gives every link's whole cost, in place of the network's. It may
            depend on other links asymmetrically, and should be monotone and not negative.
        system_optimum: Minimise the total cost instead.
        start: An earlier result on the same links. The demand and the costs may differ.
        maxiter: The most rounds of route generation.
        time_limit: The most seconds. A last search for routes follows it.
        verbose: Show a progress line on standard error.

    Example:
        >>> roads = Network([1, 1], [2, 2], {(1, 2): 3}, free_flow_time=[1, 2], capacity=1,
        ...                 b=1, power=1)
        >>> assign(roads).flows.round(4)
        array([2.3333, 0.6667])
    """
    began = time.perf_counter()
    if not isinstance(network, Network):
        raise TypeError(f"network must be a Network, not {type(network).__name__}")
    target, maxiter = number(gap, "gap"), count(maxiter, "maxiter", 0)
    deadline = began + seconds(time_limit)
    costs = Costs(network, cost, bool(system_optimum))
    rounds = _Rounds(network, costs, Capacities(capacities, len(network.tails)))
    routes, records = rounds.first_routes(start), list[tuple[int, float, float]]()
    progress = Progress("gap", "round") if verbose else None
    status, best, certificate, improved = None, None, None, 0
    try:
        for nit in range(maxiter + 1):
            state, routes = rounds.measure(routes)
            records.append((nit, time.perf_counter() - began, state.gap))
            improved = nit if best is None or state.error < 0.9 * best.error else improved
            best = state if best is None or state.error < best.error else best
            if progress:
                progress.show("assign", nit, state.gap)
            if state.error <= target:
                status = Status.solved
            elif (certificate := rounds.shortage(state)) is not None:
                status = Status.infeasible
            elif time.perf_counter() >= deadline:
                status = Status.time_limit
            elif nit - improved > _PATIENCE:
                status = Status.stalled
            if status or nit == maxiter:
                break
            # Early rounds lack routes, so solving them closely would be wasted.
            iterations = min(_FIRST_ITERATIONS * (best.gap + 1e-16) ** -0.2, _MOST_ITERATIONS)
            iterations *= min(1 + nit - improved, 5)
            rounds.equilibrate(
                routes, state, int(iterations), deadline, creeping=nit > improved + 1
            )
    finally:
        if progress:
            progress.close()
    assert best is not None
    status, travel = status or Status.max_iterations, costs.travel(best.flows)
    numbers, times, gaps = np.array(records).T
    return Assignment(
        network=network,
        flows=best.flows,
        costs=travel,
        tolls=costs.perceived(best.flows) - travel + best.capacity_tolls,
        gap=best.gap,
        objective=costs.objective(best.flows),
        od_costs=best.od_costs,
        status=status,
        message=_MESSAGES[status],
        nit=nit,
        time=time.perf_counter() - began,
        history=History(numbers.astype(np.int64), times, gaps),
        certificate=certificate,
        _routes=best.routes,
        _capacity_tolls=best.capacity_tolls,
    )
