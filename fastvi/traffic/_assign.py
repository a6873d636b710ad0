"""Route-based traffic assignment, by column generation.

Each round finds the shortest route of every origin-destination (OD) pair, and adds it if it is
cheaper than those in use. It then solves the restricted master problem, which is the equilibrium
over the routes found so far, and drops the routes that are left without flow.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from fastvi_kernels.norms import inner
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.progress import Progress
from .._driver.result import History, Status
from .._inputs.values import count, number, seconds, vector
from .._problem.evaluators import UserFunction
from ._assignment import Assignment, network_as_solved
from ._classes import Demand, Pairs, VehicleClass
from ._costs import Capacities, Costs
from ._forks import Forks
from ._master import MasterProblem
from ._network import Network
from ._routes import Routes

# A round makes progress if it brings the error below this fraction of the least one so far.
_SUFFICIENT_DECREASE = 0.9
# After more than this many rounds without progress:
_ROUNDS_BEFORE_NEWTON = 1  # each round begins with a Newton step
_ROUNDS_BEFORE_KEEPING_ROUTES = 3  # with a cost function of the user's, new routes stay available
_ROUNDS_BEFORE_STALLED = 40  # the assignment stops

# The master problem gets _BASE_ITERATIONS * gap ** -_ITERATIONS_EXPONENT iterations, up to
# _MAX_ITERATIONS. Rounds without progress multiply that by up to _MAX_ITERATIONS_FACTOR.
_BASE_ITERATIONS = 15
_ITERATIONS_EXPONENT = 0.2
_MAX_ITERATIONS = 200
_MAX_ITERATIONS_FACTOR = 5
_TINY_GAP = 1e-16  # keeps that power finite
# Its relative tolerance is this fraction of the round's error, but at least the minimum.
_MASTER_TOL_FRACTION = 1e-3
_MIN_MASTER_TOL = 1e-15

_COST_ROUNDING = 1e-13  # the relative difference between two sums of one route's link costs
_CERTIFICATE_MARGIN = 1e-11  # relative, so that rounding cannot prove infeasibility

_MESSAGES = {
    Status.solved: "The gap is within the target.",
    Status.max_iterations: "The limit on rounds was reached. Continue with start=result.",
    Status.time_limit: "The time limit was reached. Continue with start=result.",
    Status.stalled: "The gap stopped falling. Ask for a larger gap, or check that the costs are "
    "monotone and the capacities leave room.",
    Status.infeasible: "The capacities cannot carry the demand. The positive entries of "
    "result.certificate mark the bottleneck links; raise the capacity of one of them.",
}


class _State(NamedTuple):
    """The flows of one round, and how far they are from equilibrium."""

    error: float  # the larger of the relative gap and the violation of the capacities
    gap: float
    routes: Routes
    flows: Vector  # by link
    od_costs: Vector
    capacity_tolls: Vector


class _ColumnGeneration:
    """The steps of the method, which ``assign`` calls in its loop."""

    def __init__(
        self, demand: Demand, costs: Costs, capacities: Capacities, network: Network
    ) -> None:
        self._demand = demand
        self._costs = costs
        self._capacities = capacities
        # The head node of each link, renumbered from 0.
        self._heads = np.unique(network.heads, return_inverse=True)[1].astype(np.int32)

    def _tolled_costs(self, flows: Vector) -> Vector:
        return self._capacities.add_tolls(self._costs.for_routing(flows), flows)

    def _checked_costs(self, flows: Vector) -> Vector:
        """Return the link costs. A shortest path search needs them finite and not negative."""
        costs = self._costs.for_routing(flows)
        if len(bad := np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))):
            k = bad[0]
            raise ValueError(f"the cost of link {k} at a flow of {flows[k]:g} is {costs[k]:g}")
        return costs

    def _mean_trip_cost(self, od_costs: Vector) -> float:
        trips = self._demand.trips
        return float(inner(od_costs, 1.0, trips) / (trips.sum() or 1.0))

    def initial_routes(self, start: Assignment | None, link_count: int) -> Routes:
        """Reuse the routes of ``start``, and give other pairs an all-or-nothing assignment."""
        trips = self._demand.trips
        flows = np.zeros(link_count)
        cutoffs = np.full(len(trips), np.inf)
        reused = []
        if start is not None:
            flows = vector(start.flows, "start.flows", link_count)
            if start._routes is not None:
                reused.append(_reused_routes(start._routes, start.pairs, self._demand))
                cutoffs[reused[0].pairs] = 0.0  # these pairs need no new route
            if start._capacity_tolls is not None:
                self._capacities.multipliers = start._capacity_tolls[self._capacities.links]
        od_costs, shortest = self._demand.shortest_routes(self._checked_costs(flows), cutoffs)
        self._capacities.initialise_penalties(self._mean_trip_cost(od_costs), trips)
        for routes in shortest:
            routes.flows = trips[routes.pairs]
        return Routes.merged(reused + shortest)

    def measure(self, routes: Routes) -> tuple[_State, list[Routes]]:
        """Measure the relative gap, and find the routes that are cheaper than any in use."""
        demand = self._demand
        capacities = self._capacities
        flows = routes.link_flows(len(self._heads))
        costs = capacities.add_tolls(self._checked_costs(flows), flows)
        route_costs = routes.sums(costs) + demand.class_costs(routes)
        cheapest_used = np.minimum.reduceat(route_costs, routes.firsts[:-1])
        od_costs, new_routes = demand.shortest_routes(costs, (1.0 - _COST_ROUNDING) * cheapest_used)

        # The relative gap of a class is its total excess cost over its total cost.
        classes = demand.pairs.classes[routes.pairs]
        excess_costs = route_costs - od_costs[routes.pairs]
        total_excess = np.bincount(classes, routes.flows * excess_costs)
        total_cost = np.bincount(classes, routes.flows * route_costs)
        gap = float((total_excess / np.where(total_cost, total_cost, 1.0)).max(initial=0.0))

        error = max(gap, capacities.violation(flows))
        tolls = capacities.add_tolls(np.zeros(len(flows)), flows)
        return _State(error, gap, routes, flows, od_costs, tolls), new_routes

    def equilibrate(
        self,
        state: _State,
        new_routes: list[Routes],
        maxiter: int,
        deadline: float,
        *,
        use_newton: bool,
    ) -> Routes:
        """Solve the restricted master problem, and return the routes that then carry flow."""
        demand = self._demand
        self._capacities.update_multipliers(state.flows, state.gap)
        forks = Forks(Routes.merged([state.routes, *new_routes]), demand.pairs.classes, self._heads)
        new_routes.clear()  # frees them, as the caller still holds the list
        flows = forks.segments.flows
        if not len(flows):  # no pair has a choice of routes
            return state.routes
        class_costs = demand.class_costs(forks.segments)
        master = MasterProblem(forks, state.flows, self._tolled_costs, class_costs)
        # The natural residual mixes costs and flows, so its scale is the smaller of the two.
        scale = min(self._mean_trip_cost(state.od_costs) or 1.0, demand.typical_trips)
        tol = max(_MASTER_TOL_FRACTION * state.error, _MIN_MASTER_TOL) * scale
        if use_newton:
            flows = master.newton_step(flows, _seconds_until(deadline))
        flows = master.first_order_steps(flows, tol, maxiter, _seconds_until(deadline))
        del master  # frees its memory before the routes are rebuilt
        return forks.routes(flows, demand.trips)

    def infeasibility_certificate(self, state: _State) -> Vector | None:
        """Return link tolls that prove the capacities too small, if the present tolls do.

        They do if the trips pay more, even on the least tolled routes, than full links collect.
        """
        if not state.capacity_tolls.any():
            return None
        tolls = state.capacity_tolls / state.capacity_tolls.max()
        od_tolls, _ = self._demand.shortest_routes(tolls, with_class_costs=False)
        least_paid = inner(od_tolls, 1.0, self._demand.trips)
        raised_tolls = (1 + _CERTIFICATE_MARGIN) * tolls[self._capacities.links]
        most_collected = raised_tolls @ self._capacities.limits
        return tolls if least_paid > most_collected else None


def _seconds_until(deadline: float) -> float:
    return max(deadline - time.perf_counter(), 0.0)


def _master_iterations(gap: float, rounds_without_progress: int) -> int:
    """Limit the work on a master problem. Early ones lack routes, so accuracy would be wasted."""
    iterations = min(_BASE_ITERATIONS * (gap + _TINY_GAP) ** -_ITERATIONS_EXPONENT, _MAX_ITERATIONS)
    return int(iterations * min(1 + rounds_without_progress, _MAX_ITERATIONS_FACTOR))


def _usable_start(start: Assignment | None, given: Network, checked: Network) -> Assignment | None:
    """Return the start, or None if the user has since changed the links of its network."""
    if start is None:
        return None
    if not isinstance(start, Assignment):
        raise TypeError(f"start must be an earlier result of assign, not {type(start).__name__}")
    if checked._has_same_graph(network_as_solved(start)):
        return start
    if start.network is given or checked._has_same_graph(start.network):
        return None
    raise ValueError("start must come from a network with the same links and through nodes")


def _pair_keys(pairs: Pairs) -> list[tuple[int, int, int]]:
    columns = pairs.classes.tolist(), pairs.origins.tolist(), pairs.destinations.tolist()
    return list(zip(*columns, strict=True))


def _reused_routes(old: Routes, old_pairs: Pairs, demand: Demand) -> Routes:
    """Keep the routes whose pair still has demand and may use them, and scale their flows to it."""
    positions = {key: k for k, key in enumerate(_pair_keys(demand.pairs))}
    new_positions = np.array([positions.get(key, -1) for key in _pair_keys(old_pairs)], np.int64)
    kept = old.subset(np.flatnonzero((new_positions[old.pairs] >= 0) & (old.flows > 0)))
    old_totals = old_pairs.trips[kept.pairs]
    kept.pairs = new_positions[kept.pairs]
    is_allowed = demand.are_allowed(kept)
    if not is_allowed.all():
        kept = kept.subset(np.flatnonzero(is_allowed))
        old_totals = np.bincount(kept.pairs, kept.flows)[kept.pairs].astype(float)
    kept.flows = kept.flows * (demand.trips[kept.pairs] / old_totals)
    return kept


def assign(
    network: Network,
    *,
    classes: Sequence[VehicleClass] | None = None,
    gap: float = 1e-8,
    capacities: ArrayLike | None = None,
    cost: UserFunction | None = None,
    system_optimum: bool = False,
    start: Assignment | None = None,
    maxiter: int = 1000,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Assignment:
    """Find the user equilibrium of a road network, or its system optimum.

    At user equilibrium no traveller has a cheaper route (Wardrop's first principle). The demand is
    fixed. The method is route-based: each iteration, called a round, adds the shortest routes and
    then shifts flow between the routes of each origin-destination (OD) pair.

    Parameters
    ----------
    network : Network
        The links, their cost functions and the demand.
    classes : sequence of VehicleClass, optional
        The vehicle classes of a multiclass assignment. Their demands, toll weights and distance
        weights replace the network's, so the network's own demand may be ``{}``.
    gap : float, default 1e-8
        The relative gap to reach, which must be positive. It is ``1 - SPTT / TSTT``, where TSTT is
        the total cost of all trips, and SPTT is their total cost if each took a shortest route at
        the present link costs. Every class must reach it.
    capacities : float or array_like of shape (links,), optional
        Hard upper limits on the link flows, in passenger car equivalents, with infinity for no
        limit. These are side constraints, unlike the network's ``capacity``, which only shapes the
        cost function. They are met to the relative accuracy ``gap``, and ``result.tolls`` holds
        the tolls that enforce them. A pandas column is matched to the links by label.
    cost : callable, optional
        ``cost(flows)`` takes the flows of all links, and returns the whole cost of each link, in
        place of the network's cost function. Both have shape (links,). A link's cost may depend on
        the flows of other links, even asymmetrically. The function should be monotone, and no cost
        may be negative. Classes add their weighted tolls and lengths to it. A pandas column is
        matched to the links by label.
    system_optimum : bool, default False
        Minimise the total cost of all trips instead. ``result.tolls`` then holds the marginal-cost
        tolls. This cannot be combined with ``cost``.
    start : Assignment, optional
        An earlier result on the same links, as a warm start. The demand and the costs may differ.
        Classes are matched by position. If you have since given ``start.network`` other links or
        another ``first_thru_node``, and assign that network again, the start is ignored.
    maxiter : int, default 1000
        The limit on the number of rounds.
    time_limit : float, optional
        The limit in seconds. One last search for shortest routes follows it, to measure the gap.
    verbose : bool, default False
        Show the round and the gap in a progress line on standard error.

    Returns
    -------
    Assignment
        The link flows are ``result.flows``. Check ``result.success``: an assignment that does not
        reach the gap, or whose ``capacities`` cannot carry the demand, does not raise.

    Raises
    ------
    ValueError
        If an OD pair has demand but no route, or none that its class may use; if a link's cost is
        negative or not finite; if ``start`` comes from another network with different links; if
        ``cost`` is given with ``system_optimum``; or if an argument, or an attribute that was
        replaced on the network or a class, has an invalid length or value.
    TypeError
        If an argument has the wrong type.

    See Also
    --------
    read_tntp : Read a network and its demand from TNTP files.
    plot_map : Draw the result.

    Notes
    -----
    Memory limits the size of a problem, because every route in use is stored. Allow about 2 kB for
    each OD pair with demand, in each class, so 2 GB for a million pairs. The figure grows with the
    number and the length of the routes. At a gap of 1e-6 it is 2.2 kB on Austin (235,000 pairs,
    each with 2.6 routes of 49 links) and 0.7 kB on Chicago-Sketch (94,000 pairs, each with 1.3
    routes of 13 links). That is on top of about 180 MB for Python and the libraries.

    The page "Traffic" of the manual describes the method.

    Examples
    --------
    Three trips share two parallel links, which cost ``1 + flow`` and ``2 + 2 * flow``. At
    equilibrium the two costs are equal.

    >>> from fastvi import traffic
    >>> roads = traffic.Network(
    ...     [1, 1], [2, 2], {(1, 2): 3}, free_flow_time=[1, 2], capacity=1, b=1, power=1
    ... )
    >>> result = traffic.assign(roads)
    >>> result.flows.round(3)
    array([2.333, 0.667])
    >>> result.costs.round(3)
    array([3.333, 3.333])

    It takes a toll of 1 to limit the first link to two trips.

    >>> limited = traffic.assign(roads, capacities=[2, float("inf")], start=result)
    >>> limited.flows.round(3), limited.tolls.round(3)
    (array([2., 1.]), array([1., 0.]))
    """
    began = time.perf_counter()
    if not isinstance(network, Network):
        raise TypeError(f"network must be a Network, not {type(network).__name__}")
    given = network
    network = given._checked()
    target = number(gap, "gap")
    maxiter = count(maxiter, "maxiter", 0)
    deadline = began + seconds(time_limit)
    start = _usable_start(start, given, network)
    link_count = len(network.tails)
    costs = Costs(network, cost, bool(system_optimum), has_classes=classes is not None)
    demand = Demand(network, classes)
    limits = Capacities(network._by_link(capacities, "capacities"), link_count)
    method = _ColumnGeneration(demand, costs, limits, network)

    routes = method.initial_routes(start, link_count)
    records: list[tuple[int, float, float]] = []
    # Routes that stay available, since asymmetric costs could drop and find them in a cycle.
    kept_routes: list[Routes] = []
    status = None
    best = None
    certificate = None
    rounds_without_progress = 0
    progress = Progress("gap", "round") if verbose else None
    try:
        for nit in range(maxiter + 1):
            state, new_routes = method.measure(routes)
            records.append((nit, time.perf_counter() - began, state.gap))
            if progress:
                progress.show("assign", nit, state.gap)
            if best is None or state.error < _SUFFICIENT_DECREASE * best.error:
                rounds_without_progress = 0
            else:
                rounds_without_progress += 1
            if best is None or state.error < best.error:
                best = state

            if state.error <= target:
                status = Status.solved
            elif (certificate := method.infeasibility_certificate(state)) is not None:
                status = Status.infeasible
            elif time.perf_counter() >= deadline:
                status = Status.time_limit
            elif rounds_without_progress > _ROUNDS_BEFORE_STALLED:
                status = Status.stalled
            elif nit == maxiter:
                status = Status.max_iterations
            if status:
                break

            may_cycle = rounds_without_progress > _ROUNDS_BEFORE_KEEPING_ROUTES
            if cost is not None and (kept_routes or may_cycle):
                kept_routes += new_routes
                new_routes = kept_routes.copy()
            iterations = _master_iterations(best.gap, rounds_without_progress)
            use_newton = rounds_without_progress > _ROUNDS_BEFORE_NEWTON
            routes = method.equilibrate(
                state, new_routes, iterations, deadline, use_newton=use_newton
            )
    finally:
        if progress:
            progress.close()

    assert best is not None and status is not None
    travel_costs = costs.travel(best.flows)
    objective = costs.objective(best.flows)
    if objective is not None:
        objective += inner(best.routes.flows, 1.0, demand.class_costs(best.routes))
    route_pce = demand.pce[demand.pairs.classes[best.routes.pairs]]
    rounds, times, gaps = np.array(records).T
    return Assignment(
        network=network,
        flows=best.flows,
        costs=travel_costs,
        tolls=costs.for_routing(best.flows) - travel_costs + best.capacity_tolls,
        gap=best.gap,
        objective=objective,
        class_flows=demand.class_flows(best.routes),
        pairs=demand.pairs,
        od_costs=best.od_costs,
        status=status,
        message=_MESSAGES[status],
        nit=nit,
        time=time.perf_counter() - began,
        history=History(rounds.astype(np.int64), times, gaps),
        certificate=certificate,
        _routes=replace(best.routes, flows=best.routes.flows / route_pce),
        _capacity_tolls=best.capacity_tolls,
    )
