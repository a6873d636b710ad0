"""Vehicle classes, and the demand of all classes as one list of OD pairs."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Flags, Vector

from .._inputs.labels import is_labelled
from .._inputs.values import number, real_array
from .._linalg.assembly import slices
from ._graph import Graph, NoRouteError
from ._network import Network, Nodes, WithDemand
from ._routes import Routes


class VehicleClass(WithDemand):
    """A class of vehicles, with its own demand, generalised cost and size.

    Pass a list of these as ``classes`` to `assign`. All classes share a link's travel time, and
    each adds ``toll_weight * toll + distance_weight * length`` to it. You may replace any
    attribute, or ``demand``, and `assign` checks the new value.

    Parameters
    ----------
    demand : mapping, tuple, DataFrame or array_like
        The trips, in vehicles, in any form that `Network` takes.
    toll_weight : float, default 0
        The cost of one unit of toll, in units of travel time. It replaces the network's.
    distance_weight : float, default 0
        The cost of one unit of length, in units of travel time. It replaces the network's.
    pce : float, default 1
        The passenger car equivalent: how many cars one vehicle counts as, in congestion and in
        ``capacities``.
    banned : array_like or set, optional
        The links that the class may not use. Give their positions, counted from 0, or one flag
        for each link, as booleans or as 0 and 1. Flags in a pandas column are matched to the links
        by label. If the bans leave an OD pair without a route, `assign` raises an error that names
        the class and the pair.
    name : str, optional
        The name of the class in error messages. By default it is its position in ``classes``.

    Attributes
    ----------
    origins, destinations : ndarray of int, shape (pairs,)
        The OD pairs that have positive demand, sorted by origin and then by destination.
    trips : ndarray of shape (pairs,)
        The demand of each of those pairs, in vehicles.
    toll_weight, distance_weight, pce : float
        As given.
    name : str or None
        As given.

    Raises
    ------
    ValueError
        If a weight or a demand is negative, or ``pce`` is not positive.
    TypeError
        If an argument does not hold real numbers.

    Examples
    --------
    Lorries count as two cars each, and may not use the first of two parallel links.

    >>> from fastvi import traffic
    >>> roads = traffic.Network([1, 1], [2, 2], {}, free_flow_time=[1, 2], capacity=100)
    >>> cars = traffic.VehicleClass({(1, 2): 60})
    >>> lorries = traffic.VehicleClass({(1, 2): 10}, pce=2, banned=[0])
    >>> result = traffic.assign(roads, classes=[cars, lorries])
    >>> result.class_flows
    array([[60.,  0.],
           [ 0., 10.]])
    >>> result.flows
    array([60., 20.])
    """

    # ``banned`` as it was given, if that was a pandas column. Its labels are matched in ``assign``.
    _banned_column: Any = None

    def __init__(
        self,
        demand: Any,
        *,
        toll_weight: float = 0,
        distance_weight: float = 0,
        pce: float = 1,
        banned: Any = None,
        name: str | None = None,
    ) -> None:
        self.demand = demand
        self.toll_weight = number(toll_weight, "toll_weight", or_low=True)
        self.distance_weight = number(distance_weight, "distance_weight", or_low=True)
        self.pce = number(pce, "pce")
        self.name = name
        self.banned = banned

    @property
    def banned(self) -> np.ndarray:
        """The links that the class may not use, as positions or as one flag for each link."""
        banned: np.ndarray = vars(self)["banned"]
        return banned

    @banned.setter
    def banned(self, banned: Any) -> None:
        entries: np.ndarray
        if banned is None:
            entries = np.array(())
        elif isinstance(banned, set):
            entries = np.array(sorted(banned))
        else:
            entries = np.array(banned)
        real_array(entries, "banned")  # raises unless they are numbers
        vars(self)["banned"] = entries
        self._banned_column = banned.copy() if is_labelled(banned) else None

    def _checked(self) -> "VehicleClass":
        """Return a validated copy, since the user may have replaced any attribute."""
        checked = VehicleClass(
            (self.origins, self.destinations, self.trips),
            toll_weight=self.toll_weight,
            distance_weight=self.distance_weight,
            pce=self.pce,
            banned=self.banned,
            name=self.name,
        )
        checked._banned_column = self._banned_column
        return checked

    def __repr__(self) -> str:
        return f"<VehicleClass with {len(self.trips)} pairs>"

    def _banned_links(self, network: Network, label: str) -> Flags:
        """Return a flag for each link of the network. ``label`` names this class in errors."""
        links = len(network.tails)
        given = self.banned
        if given.dtype == bool and given.shape != (links,):
            raise ValueError(f"{label}: banned has {given.size} flags for {links} links")
        if given.shape == (links,) and np.isin(given, (0, 1)).all():  # flags, perhaps as 0 and 1
            if (column := self._banned_column) is not None:
                column = column.copy()
                column[:] = given  # which may have been edited in place
                given = np.asarray(network._by_link(column, f"{label}: banned"))
            return given.astype(bool)
        if len(bad := np.flatnonzero(~np.isin(given.ravel(), np.arange(links)))):
            cause = f"{given.flat[bad[0]]} is not the position of a link, from 0 to {links - 1}"
            raise ValueError(f"{label}: in banned, {cause}")
        flags = np.zeros(links, bool)
        flags[given.astype(int)] = True
        return flags


class Pairs(NamedTuple):
    """A table of origin-destination (OD) pairs, as a named tuple of columns.

    ``Assignment.pairs`` is one, and `Assignment.select_link` returns one.
    ``pandas.DataFrame(pairs._asdict())`` turns it into a DataFrame.

    Attributes
    ----------
    classes : ndarray of int, shape (pairs,)
        The position of each pair's class in the ``classes`` of `assign`, or 0 without classes.
    origins, destinations : ndarray of int, shape (pairs,)
        The nodes at which the trips start and end.
    trips : ndarray of shape (pairs,)
        The number of vehicles.

    Examples
    --------
    >>> from fastvi import traffic
    >>> demand = {(1, 3): 20, (1, 2): 10}
    >>> roads = traffic.Network([1, 2], [2, 3], demand, free_flow_time=1, capacity=100)
    >>> pairs = traffic.assign(roads).pairs
    >>> pairs.origins, pairs.destinations, pairs.trips
    (array([1, 1]), array([2, 3]), array([10., 20.]))
    """

    classes: Nodes
    origins: Nodes
    destinations: Nodes
    trips: Vector


class _ClassView(NamedTuple):
    """The network as one class sees it."""

    label: str  # for errors; empty in an assignment without classes
    graph: Graph
    class_costs: Vector  # each link's weighted toll and length, which add to the shared cost
    banned: Flags


class Demand:
    """The OD pairs of all classes, one class after another.

    Attributes
    ----------
    pairs : Pairs
        The pairs, with their trips in vehicles.
    trips : ndarray
        The trips in passenger car equivalents. In those units, the costs of all classes form one
        monotone operator.
    pce : ndarray
        The passenger car equivalent of each class.
    typical_trips : float
        The mean trips of a pair, in the class where that mean is least.
    """

    def __init__(self, network: Network, classes: Sequence[VehicleClass] | None) -> None:
        demands: Sequence[WithDemand]
        if classes is None:
            links = len(network.tails)
            graph = Graph(network, (network.origins, network.destinations))
            self._views = [_ClassView("", graph, np.zeros(links), np.zeros(links, bool))]
            self.pce = np.ones(1)
            demands = [network]
        else:
            classes = list(classes) if np.iterable(classes) else []
            if not classes or not all(isinstance(vehicles, VehicleClass) for vehicles in classes):
                raise TypeError("classes must be a non-empty sequence of VehicleClass")
            classes = [vehicles._checked() for vehicles in classes]
            self._views = [_class_view(network, vehicles, k) for k, vehicles in enumerate(classes)]
            self.pce = np.array([vehicles.pce for vehicles in classes])
            demands = classes

        counts = [len(demand.trips) for demand in demands]
        self._spans = slices(counts)  # the pairs of each class
        self.pairs = Pairs(
            classes=np.repeat(np.arange(len(counts)), counts),
            origins=np.concatenate([demand.origins for demand in demands]),
            destinations=np.concatenate([demand.destinations for demand in demands]),
            trips=np.concatenate([demand.trips for demand in demands]),
        )
        self.trips = self.pairs.trips * self.pce[self.pairs.classes]
        means = [self.trips[span].mean() for span in self._spans if span.stop > span.start]
        self.typical_trips = min(means, default=1.0)

    def shortest_routes(
        self, costs: Vector, cutoffs: Vector | None = None, *, with_class_costs: bool = True
    ) -> tuple[Vector, list[Routes]]:
        """Return each pair's least cost, and the shortest routes that cost less than ``cutoffs``.

        The routes come in batches, with zero flow. Without ``cutoffs`` there are none.
        """
        od_costs = np.empty(len(self.trips))
        found = []
        for view, span in zip(self._views, self._spans, strict=True):
            link_costs = costs + view.class_costs * with_class_costs
            if len(bad := np.flatnonzero((link_costs < 0) & ~view.banned)):
                raise ValueError(f"{view.label}: the toll makes the cost of link {bad[0]} negative")
            link_costs[view.banned] = np.inf
            class_cutoffs = 0.0 if cutoffs is None else cutoffs[span]
            try:
                od_costs[span], batches = view.graph.shortest_routes(link_costs, class_cutoffs)
            except NoRouteError as error:
                if not view.label:
                    raise
                allowed = " that it may use" if view.banned.any() else ""
                raise ValueError(f"{view.label}: {error}{allowed}") from None
            for routes in batches:
                routes.pairs += span.start
            found += batches
        return od_costs, found

    def _by_class(self, routes: Routes) -> Iterator[tuple[_ClassView, Routes]]:
        for view, span in zip(self._views, self._spans, strict=True):
            begin, end = np.searchsorted(routes.pairs, [span.start, span.stop])
            yield view, routes.view(begin, end)

    def class_costs(self, routes: Routes) -> Vector:
        """Return the toll and length of each route, under the weights of its class."""
        parts = []
        for view, part in self._by_class(routes):
            if view.class_costs.any():
                parts.append(part.sums(view.class_costs))
            else:
                parts.append(np.zeros(len(part.pairs)))
        return np.concatenate(parts)

    def are_allowed(self, routes: Routes) -> Flags:
        """Flag the routes that use no link from which their class is banned."""
        bans = [part.sums(view.banned.astype(float)) for view, part in self._by_class(routes)]
        return np.asarray(np.concatenate(bans) == 0)

    def class_flows(self, routes: Routes) -> Vector:
        """Return the link flows in vehicles, with a row for each class."""
        flows = [part.link_flows(len(view.banned)) for view, part in self._by_class(routes)]
        return np.array(flows) / self.pce[:, None]


def _class_view(network: Network, vehicles: VehicleClass, position: int) -> _ClassView:
    label = f"class {position if vehicles.name is None else vehicles.name}"
    costs = vehicles.toll_weight * network.toll + vehicles.distance_weight * network.length
    banned = vehicles._banned_links(network, label)
    graph = Graph(network, (vehicles.origins, vehicles.destinations))
    return _ClassView(label, graph, costs, banned)
