"""Route generation around the one solver."""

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
from ._choice import RouteChoice
from ._classes import Demand, Pairs, VehicleClass
from ._costs import Capacities, Costs
from ._forks import Forks
from ._network import Network
from ._routes import Routes

_FIRST_ITERATIONS, _MOST_ITERATIONS = 15, 200
_PATIENCE = 40  # rounds without progress
_FORGETFUL = 3  # such rounds after which no new route is forgotten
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
    def __init__(
        self, demand: Demand, costs: Costs, capacities: Capacities, network: Network
    ) -> None:
        self._heads = np.unique(network.heads, return_inverse=True)[1].astype(np.int32)
        self._demand, self._costs, self._capacities = demand, costs, capacities

    def _tolled(self, flows: Vector) -> Vector:
        return self._capacities.add_tolls(self._costs.perceived(flows), flows)

    def _checked_costs(self, flows: Vector) -> Vector:
        costs = self._costs.perceived(flows)
        if len(bad := np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))):
            k = bad[0]
            raise ValueError(f"the cost of link {k} at a flow of {flows[k]:g} is {costs[k]:g}")
        return costs

    def first_routes(self, start: Assignment | None, links: int) -> Routes:
        """An earlier result's routes, scaled to this demand; the cheapest route for other pairs."""
        trips = self._demand.trips
        flows, to_beat = np.zeros(links), np.full(len(trips), np.inf)
        kept = []
        if start is not None:
            flows = vector(start.flows, "start.flows", links)
            if start._routes is not None:
                kept.append(_carried_over(start._routes, start.pairs, self._demand))
                to_beat[kept[0].pairs] = 0.0
            if start._capacity_tolls is not None:
                self._capacities.multipliers = start._capacity_tolls[self._capacities.links]
        least, fresh = self._demand.search(self._checked_costs(flows), to_beat)
        self._capacities.calibrate(inner(least, 1.0, trips) / (trips.sum() or 1.0), trips)
        for routes in fresh:
            routes.flows = trips[routes.pairs]
        return Routes.merged(kept + fresh)

    def measure(self, routes: Routes) -> tuple[_State, list[Routes]]:
        """Also returns the routes that are cheaper than any in use."""
        flows = routes.link_flows(len(self._heads))
        demand = self._demand
        capacities = self._capacities
        costs = capacities.add_tolls(self._checked_costs(flows), flows)
        route_costs = routes.sums(costs) + demand.extras(routes)
        cheapest = np.minimum.reduceat(route_costs, routes.firsts[:-1])
        least, cheaper = demand.search(costs, (1.0 - _SAME_COST) * cheapest)
        excess, owners = route_costs - least[routes.pairs], demand.pairs.classes[routes.pairs]
        wasted, spent = (np.bincount(owners, routes.flows * part) for part in (excess, route_costs))
        gap = float((wasted / np.where(spent, spent, 1.0)).max(initial=0.0))
        tolls = capacities.add_tolls(np.zeros(len(flows)), flows)
        state = _State(max(gap, capacities.violation(flows)), gap, routes, flows, least, tolls)
        self._mean_cost = inner(least, 1.0, demand.trips) / (demand.trips.sum() or 1.0)
        return state, cheaper

    def equilibrate(
        self, state: _State, cheaper: list[Routes], maxiter: int, deadline: float, *, creeping: bool
    ) -> Routes:
        demand = self._demand
        self._capacities.update(state.flows, state.gap)
        forks = Forks(Routes.merged([state.routes, *cheaper]), demand.pairs.classes, self._heads)
        cheaper.clear()  # frees them, as the caller still holds the list
        if not len(flows := forks.segments.flows):
            return state.routes
        choice = RouteChoice(forks, state.flows, self._tolled, demand.extras(forks.segments))
        # The residual mixes costs and flows, so it takes the smaller of their sizes.
        unit = min(self._mean_cost or 1.0, demand.typical_trips)
        tol = max(1e-3 * state.error, 1e-15) * unit
        if creeping:
            flows = choice.newton_step(flows, max(deadline - time.perf_counter(), 0.0))
        seconds = max(deadline - time.perf_counter(), 0.0)
        flows = choice.improve(flows, tol, maxiter, seconds)
        del choice  # before the new routes take their room
        return forks.routes(flows, demand.trips)

    def shortage(self, state: _State) -> Vector | None:
        """Tolls that prove the capacities too small: any flow pays more than they can collect."""
        capacities, tolls = self._capacities, state.capacity_tolls
        if not tolls.any():
            return None
        tolls = tolls / tolls.max()
        paid = inner(self._demand.search(tolls, with_extras=False)[0], 1.0, self._demand.trips)
        return tolls if paid > (1 + 1e-11) * tolls[capacities.links] @ capacities.limits else None


def _usable_start(start: Assignment | None, given: Network, checked: Network) -> Assignment | None:
    """None if the start's own network has been given other links since it was solved."""
    if start is None:
        return None
    if not isinstance(start, Assignment):
        raise TypeError(f"start must be an earlier result of assign, not {type(start).__name__}")
    if checked._has_routes_of(network_as_solved(start)):
        return start
    if start.network is given or checked._has_routes_of(start.network):
        return None
    raise ValueError("start must come from a network with the same links and through nodes")


def _keys(pairs: Pairs) -> list[tuple[int, ...]]:
    return list(zip(*(column.tolist() for column in pairs[:3]), strict=True))


def _carried_over(old: Routes, pairs: Pairs, demand: Demand) -> Routes:
    """The routes that are still wanted and allowed. Classes are matched by position."""
    places = {pair: k for k, pair in enumerate(_keys(demand.pairs))}
    moved = np.array([places.get(pair, -1) for pair in _keys(pairs)], np.int64)
    kept = old.chosen(np.flatnonzero((moved[old.pairs] >= 0) & (old.flows > 0)))
    totals, kept.pairs = pairs.trips[kept.pairs], moved[kept.pairs]
    if not (allowed := demand.are_allowed(kept)).all():
        kept = kept.chosen(np.flatnonzero(allowed))
        totals = np.bincount(kept.pairs, kept.flows)[kept.pairs].astype(float)
    kept.flows = kept.flows * (demand.trips[kept.pairs] / totals)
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
    target, maxiter = number(gap, "gap"), count(maxiter, "maxiter", 0)
    deadline = began + seconds(time_limit)
    start = _usable_start(start, given, network)
    costs = Costs(network, cost, bool(system_optimum), has_classes=classes is not None)
    demand, links = Demand(network, classes), len(network.tails)
    limits = Capacities(network._by_link(capacities, "capacities"), links)
    rounds = _Rounds(demand, costs, limits, network)
    routes, records = rounds.first_routes(start, links), list[tuple[int, float, float]]()
    progress = Progress("gap", "round") if verbose else None
    status, best, certificate, improved = None, None, None, 0
    recalled: list[Routes] = []  # asymmetric costs can drop a route and want it back, for ever
    try:
        for nit in range(maxiter + 1):
            state, cheaper = rounds.measure(routes)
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
            if cost is not None and (recalled or nit > improved + _FORGETFUL):
                recalled += cheaper
                cheaper = recalled.copy()
            routes = rounds.equilibrate(
                state, cheaper, int(iterations), deadline, creeping=nit > improved + 1
            )
    finally:
        if progress:
            progress.close()
    assert best is not None
    status, travel = status or Status.max_iterations, costs.travel(best.flows)
    numbers, times, gaps = np.array(records).T
    if (objective := costs.objective(best.flows)) is not None:
        objective += inner(best.routes.flows, 1.0, demand.extras(best.routes))
    return Assignment(
        network=network,
        flows=best.flows,
        costs=travel,
        tolls=costs.perceived(best.flows) - travel + best.capacity_tolls,
        gap=best.gap,
        objective=objective,
        class_flows=demand.class_flows(best.routes),
        pairs=demand.pairs,
        od_costs=best.od_costs,
        status=status,
        message=_MESSAGES[status],
        nit=nit,
        time=time.perf_counter() - began,
        history=History(numbers.astype(np.int64), times, gaps),
        certificate=certificate,
        _routes=replace(
            best.routes,
            flows=best.routes.flows / demand.pce[demand.pairs.classes[best.routes.pairs]],
        ),
        _capacity_tolls=best.capacity_tolls,
    )
