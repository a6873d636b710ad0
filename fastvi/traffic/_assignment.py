"""What ``assign`` returns."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from fastvi_kernels.scalars import Vector

from .._driver.result import History, Status
from .._inputs.caching import cached_property
from .._inputs.values import count
from ._classes import Pairs
from ._network import Network
from ._routes import Routes


class Path(NamedTuple):
    """A route that carries flow, as listed in ``Assignment.paths``.

    Attributes
    ----------
    origin, destination : int
        The nodes at which the route starts and ends.
    links : ndarray of int
        The positions of its links in the network's arrays, in the order of travel.
    flow : float
        The number of vehicles on it.

    Examples
    --------
    >>> from fastvi import traffic
    >>> roads = traffic.Network([1, 2], [2, 3], {(1, 3): 50}, free_flow_time=1, capacity=100)
    >>> path = traffic.assign(roads).paths[0]
    >>> path.origin, path.destination, path.links.tolist(), path.flow
    (1, 3, [0, 1], 50.0)
    """

    origin: int
    destination: int
    links: np.ndarray
    flow: float


@dataclass(repr=False, eq=False, kw_only=True)
class Assignment:
    """The flows, costs and routes that `assign` found.

    Link arrays are in the order of the network's links. If ``success`` is false, the result is that
    of the best round. Its routes and its map stay as they were solved, even if you edit the network
    afterwards.

    You can also build one from stored flows, by keyword. It then knows no routes, so ``paths`` is
    empty and ``select_link`` raises an error. As the ``start`` of `assign`, its flows give the
    costs at which the first routes are chosen.

    Parameters
    ----------
    network, flows : object
        See Attributes.
    class_flows : ndarray of shape (classes, links), optional
        By default there is one class, whose flows are ``flows``.
    costs, tolls, gap, objective : object
        See Attributes.
    pairs : Pairs, optional
        By default these are the network's OD pairs, as one class.
    od_costs, status, message, nit, time, history, certificate : object
        See Attributes.
    _routes, _capacity_tolls, _snapshot : object, optional
        Private. Leave them out.

    Attributes
    ----------
    network : Network
        The network that was assigned. It may be the very object that you passed.
    flows : ndarray of shape (links,)
        The flow on each link, in passenger car equivalents.
    class_flows : ndarray of shape (classes, links)
        The number of vehicles of each class on each link. Where two classes see the same costs,
        their shares of a link's flow are not unique.
    costs : ndarray of shape (links,)
        The cost of each link at those flows, without ``tolls``. With ``classes`` it is the travel
        time alone, or the value of your ``cost``, and each class adds its weighted toll and length.
    tolls : ndarray of shape (links,)
        The extra charges, in units of cost, that enforce the ``capacities`` or the system optimum.
        They are 0 in a plain user equilibrium, and do not include the network's own ``toll``.
    gap : float
        The relative gap: 1 minus the ratio of the total cost on shortest routes to the actual
        total cost, both with ``tolls``. With classes, it is the largest of their gaps.
    objective : float or None
        Beckmann's objective, which is the sum of the integrals of the link costs. For the system
        optimum it is the total cost. Both count flows in passenger car equivalents. It is ``None``
        if you gave a ``cost`` function.
    pairs : Pairs
        The origin-destination (OD) pairs that have demand, class by class.
    od_costs : ndarray of shape (pairs,)
        The cost of the shortest route of each of those pairs, with ``tolls``.
    paths : list of Path
        The routes that carry flow, class by class. The list is built when it is first read. Route
        flows are seldom unique, even where link flows are.
    class_paths : list of list of Path
        The same routes, in one list for each class, sorted by origin and destination.
    status : Status
        One of ``solved``, ``max_iterations``, ``time_limit``, ``stalled`` (the gap stopped
        falling) and ``infeasible`` (the ``capacities`` cannot carry the demand).
    message : str
        What the status means, and what to try next.
    nit : int
        The number of rounds.
    time : float
        The seconds that the assignment took, with any compilation.
    history : History
        The relative gap after each round, as ``history.residual``.
    certificate : ndarray of shape (links,) or None
        For the status ``infeasible``, link tolls that prove it: even on the least tolled routes,
        the trips would pay more than the links collect when they are full. The positive entries
        mark the links that cannot carry the demand. For any other status it is ``None``.

    Examples
    --------
    >>> from fastvi import traffic
    >>> roads = traffic.Network(
    ...     [1, 1], [2, 2], {(1, 2): 3}, free_flow_time=[1, 2], capacity=1, b=1, power=1
    ... )
    >>> result = traffic.assign(roads)
    >>> result.success
    True
    >>> result.od_costs.round(3)
    array([3.333])
    >>> sorted((path.links.tolist(), round(path.flow, 3)) for path in result.paths)
    [([0], 2.333), ([1], 0.667)]
    """

    network: Network
    flows: Vector
    class_flows: Vector = cast("Vector", None)  # noqa: RUF009
    costs: Vector
    tolls: Vector
    gap: float
    objective: float | None
    pairs: Pairs = cast("Pairs", None)  # noqa: RUF009
    od_costs: Vector
    status: Status
    message: str
    nit: int
    time: float
    history: History
    certificate: Vector | None
    _routes: Routes | None = None  # with flows in vehicles, not car equivalents
    _capacity_tolls: Vector | None = None
    _snapshot: Network | None = None  # the caller may edit ``network`` afterwards

    def __post_init__(self) -> None:
        if self._snapshot is None and isinstance(self.network, Network):
            self._snapshot = self.network._snapshot()
        if self.class_flows is None:
            self.class_flows = np.array(self.flows, ndmin=2)
        if self.pairs is None:
            self.pairs = _network_pairs(self._snapshot)

    @property
    def success(self) -> bool:
        """Whether the status is ``solved``: the gap was reached, and any capacities are met."""
        return self.status is Status.solved

    @cached_property
    def class_paths(self) -> list[list[Path]]:
        """The routes that carry flow, in one list for each class."""
        by_class: list[list[Path]] = [[] for _ in self.class_flows]
        if self._routes is None:
            return by_class
        routes = self._routes.subset(np.flatnonzero(self._routes.flows))
        classes = self.pairs.classes[routes.pairs].tolist()
        origins = self.pairs.origins[routes.pairs].tolist()
        destinations = self.pairs.destinations[routes.pairs].tolist()
        links = np.split(routes.links.astype(np.int32), routes.starts[1:-1])
        paths = map(Path, origins, destinations, links, routes.flows.tolist())
        for position, path in zip(classes, paths, strict=True):
            by_class[position].append(path)
        return by_class

    @cached_property
    def paths(self) -> list[Path]:
        """The routes that carry flow, class by class."""
        return [path for paths in self.class_paths for path in paths]

    def select_link(self, link: int) -> Pairs:
        """Find the OD pairs whose trips use a link (select link analysis).

        Pairs can often swap routes without changing any link's flow, so the answer is one valid
        split among many.

        Parameters
        ----------
        link : int
            The position of the link in the network's arrays, counted from 0.

        Returns
        -------
        Pairs
            The pairs that use the link. ``trips`` holds the number of their vehicles that do.

        Raises
        ------
        ValueError
            If there is no such link, or if the result was built by hand and so has no routes.
        TypeError
            If ``link`` is not an integer.

        Examples
        --------
        >>> from fastvi import traffic
        >>> demand = {(1, 2): 10, (1, 3): 20, (2, 3): 30}
        >>> roads = traffic.Network([1, 2], [2, 3], demand, free_flow_time=1, capacity=100)
        >>> users = traffic.assign(roads).select_link(1)
        >>> users.origins, users.destinations, users.trips
        (array([1, 2]), array([3, 3]), array([20., 30.]))
        """
        routes = self._routes
        if routes is None:
            raise ValueError("select_link needs routes, which only a result of assign has")
        indicator = np.zeros(len(self.flows))
        indicator[count(link, "link", 0, len(indicator) - 1)] = 1.0
        vehicles_by_route = routes.flows * routes.sums(indicator)
        vehicles = np.bincount(routes.pairs, vehicles_by_route, len(self.od_costs))
        uses_link = vehicles > 0
        columns = self.pairs.classes, self.pairs.origins, self.pairs.destinations, vehicles
        return Pairs._make(column[uses_link] for column in columns)

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.12g}"
        summary = (
            f"{self.status}: gap {self.gap:.2e}{objective}, {self.nit} rounds, {self.time:.3g} s"
        )
        return summary if self.success else f"{summary}\n{self.message}"


def _network_pairs(network: Network | None) -> Pairs:
    """Return the network's OD pairs as one class. A result built by hand may have no network."""
    if network is None:
        nodes = np.empty(0, np.int64)
        return Pairs(nodes, nodes, nodes, np.empty(0))
    classes = np.zeros(len(network.origins), np.int64)
    return Pairs(classes, network.origins, network.destinations, network.trips)


def network_as_solved(assignment: Assignment) -> Network:
    """Return the network as it was before any later edit, if the result has kept a copy."""
    return getattr(assignment, "_snapshot", None) or assignment.network
