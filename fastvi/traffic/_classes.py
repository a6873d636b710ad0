"""Classes of vehicle, and the demand of all of them as one list of pairs."""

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

    _banned_column: Any = None  # a pandas one, whose labels only a network can match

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
        self.pce, self.name = number(pce, "pce"), name
        self.banned = banned

    @property
    def banned(self) -> np.ndarray:
        """The links that the class may not use, as positions or as one flag for each link."""
        banned: np.ndarray = vars(self)["banned"]
        return banned

    @banned.setter
    def banned(self, banned: Any) -> None:
        entries = np.array(
            sorted(banned) if isinstance(banned, set) else () if banned is None else banned
        )
        real_array(entries, "banned")
        vars(self)["banned"] = entries
        self._banned_column = banned.copy() if is_labelled(banned) else None

    def _checked(self) -> "VehicleClass":
        """A copy that has passed the checks, since any attribute may have been replaced."""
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
        links = len(network.tails)
        given, flags = self.banned, np.zeros(links, bool)
        if given.dtype == bool and given.shape != (links,):
            raise ValueError(f"{label}: banned has {given.size} flags for {links} links")
        if given.shape == (links,) and np.isin(given, (0, 1)).all():  # flags, as a table has them
            if (column := self._banned_column) is not None:
                column = column.copy()
                column[:] = given  # which may have been edited in place
                given = np.asarray(network._by_link(column, f"{label}: banned"))
            return given.astype(bool)
        if len(bad := np.flatnonzero(~np.isin(given.ravel(), np.arange(links)))):
            cause = f"{given.flat[bad[0]]} is not the position of a link, from 0 to {links - 1}"
            raise ValueError(f"{label}: in banned, {cause}")
        flags[given.astype(int)] = True
        return flags


class Pairs(NamedTuple):
    """A table of origin-destination (OD) pairs, as a named tuple of columns.

    ``Assignment.pairs`` is one, and `Assignment.select_link` returns one.
    ``pandas.DataFrame(pairs._asdict())`` turns it into a DataFrame.

    Parameters
    ----------
    classes, origins, destinations, trips : ndarray
        The columns, which are described under Attributes.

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


class _Member(NamedTuple):
    """``extra`` is what each link costs this class beyond what it costs all."""

    label: str
    graph: Graph
    extra: Vector
    banned: Flags


class Demand:
    """``trips`` are in car equivalents, in which the classes' costs are one monotone operator.

    ``typical_trips`` are the mean for a pair, in the class where that is least.
    """

    def __init__(self, network: Network, classes: Sequence[VehicleClass] | None) -> None:
        links, own = len(network.tails), (network.origins, network.destinations)
        if classes is None:
            self._members = [
                _Member("", Graph(network, own), np.zeros(links), np.zeros(links, bool))
            ]
            columns, self.pce = [(*own, network.trips)], np.ones(1)
        else:
            classes = list(classes) if np.iterable(classes) else []
            if not classes or not all(isinstance(member, VehicleClass) for member in classes):
                raise TypeError("classes must be a non-empty sequence of VehicleClass")
            classes = [vehicles._checked() for vehicles in classes]
            self._members = [_member(network, vehicles, k) for k, vehicles in enumerate(classes)]
            columns = [(c.origins, c.destinations, c.trips) for c in classes]
            self.pce = np.array([vehicles.pce for vehicles in classes])
        counts = [len(trips) for _, _, trips in columns]
        self._spans, owners = slices(counts), np.repeat(np.arange(len(counts)), counts)
        self.pairs = Pairs(owners, *map(np.concatenate, zip(*columns, strict=True)))
        self.trips = self.pairs.trips * self.pce[owners]
        self.typical_trips = min(
            (self.trips[s].mean() for s in self._spans if s.stop > s.start), default=1.0
        )

    def search(
        self, costs: Vector, to_beat: Vector | None = None, *, with_extras: bool = True
    ) -> tuple[Vector, list[Routes]]:
        """Each pair's least cost, and its route, without flow, if that is below ``to_beat``."""
        least, found = np.empty(len(self.trips)), []
        for member, span in zip(self._members, self._spans, strict=True):
            own = costs + member.extra * with_extras
            if len(bad := np.flatnonzero((own < 0) & ~member.banned)):
                raise ValueError(
                    f"{member.label}: the toll makes the cost of link {bad[0]} negative"
                )
            own[member.banned] = np.inf
            try:
                least[span], batches = member.graph.search(
                    own, 0.0 if to_beat is None else to_beat[span]
                )
            except NoRouteError as error:
                if not member.label:
                    raise
                allowed = " that it may use" if member.banned.any() else ""
                raise ValueError(f"{member.label}: {error}{allowed}") from None
            for routes in batches:
                routes.pairs += span.start
            found += batches
        return least, found

    def _by_class(self, routes: Routes) -> Iterator[tuple[_Member, Routes]]:
        for member, span in zip(self._members, self._spans, strict=True):
            yield member, routes.view(*np.searchsorted(routes.pairs, [span.start, span.stop]))

    def extras(self, routes: Routes) -> Vector:
        """What each route costs its class beyond what it costs all."""
        return np.concatenate(
            [
                own.sums(member.extra) if member.extra.any() else np.zeros(len(own.pairs))
                for member, own in self._by_class(routes)
            ]
        )

    def are_allowed(self, routes: Routes) -> Flags:
        bans = [own.sums(member.banned.astype(float)) for member, own in self._by_class(routes)]
        return np.asarray(np.concatenate(bans) == 0)

    def class_flows(self, routes: Routes) -> Vector:
        """In vehicles."""
        flows = [own.link_flows(len(member.extra)) for member, own in self._by_class(routes)]
        return np.array(flows) / self.pce[:, None]


def _member(network: Network, vehicles: VehicleClass, position: int) -> _Member:
    label = f"class {position if vehicles.name is None else vehicles.name}"
    extra = vehicles.toll_weight * network.toll + vehicles.distance_weight * network.length
    banned = vehicles._banned_links(network, label)
    return _Member(label, Graph(network, (vehicles.origins, vehicles.destinations)), extra, banned)
