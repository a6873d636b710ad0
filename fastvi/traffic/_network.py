"""A road network and its demand."""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike, NDArray

from .._inputs.labels import Labels, aligned, matched, of_length
from .._inputs.values import count, flat, number, real_array, vector

MAX_NODE = 2**53  # node numbers pass through floats
_KEYWORDS = (
    "free_flow_time capacity b power length toll toll_weight distance_weight first_thru_node"
)
_LINK_COLUMNS = ("tails", "heads", "free_flow_time", "capacity", "b", "power", "length", "toll")
Nodes = NDArray[np.int64]


class LinkError(ValueError):
    """An error in the data of one link. The TNTP reader uses ``link`` to name its line."""

    def __init__(self, link: int, cause: str) -> None:
        super().__init__(link, cause)
        self.link = link
        self.cause = cause

    def __str__(self) -> str:
        return f"link {self.link}: {self.cause}"


def _node_numbers(value: Any, name: str, size: int | None = None) -> Nodes:
    numbers = vector(value, name, size)
    if len(bad := np.flatnonzero((numbers % 1 != 0) | (np.abs(numbers) >= MAX_NODE))):
        raise ValueError(f"{name}[{bad[0]}] = {numbers[bad[0]]:g} is not a node number")
    return numbers.astype(np.int64)


class WithDemand:
    """The base of ``Network`` and ``VehicleClass``, which store their demand as three columns."""

    origins: Nodes
    destinations: Nodes
    trips: Vector

    @property
    def demand(self) -> Mapping[tuple[int, int], float]:
        """The demand, as a read-only mapping ``{(origin, destination): trips}``.

        The mapping is built anew each time that it is read. To replace the demand, assign a new
        one, in any form that `Network` takes.
        """
        origins, destinations, trips = _sorted_pairs(self.origins, self.destinations, self.trips)
        pairs = zip(origins.tolist(), destinations.tolist(), strict=True)
        return MappingProxyType(dict(zip(pairs, trips.tolist(), strict=True)))

    @demand.setter
    def demand(self, demand: Any) -> None:
        self.origins, self.destinations, self.trips = _sorted_pairs(*_demand_columns(demand))


class Network(WithDemand):
    """A road network: directed links with BPR cost functions, and the demand between its nodes.

    The generalised cost of a link is::

        free_flow_time * (1 + b * (flow / capacity) ** power)
            + toll_weight * toll + distance_weight * length

    Any consistent units will do. Parallel links and zero times are allowed. Each link argument may
    be an array, a DataFrame column, or one value for all links.

    Parameters
    ----------
    tails : array_like of int, shape (links,)
        The node that each link leaves. Node numbers are any integers, and may have gaps.
    heads : array_like of int, shape (links,)
        The node that each link enters.
    demand : mapping, tuple, DataFrame or array_like
        The trips of the origin-destination (OD) pairs, in one of four forms:

        - a mapping ``{(origin, destination): trips}``;
        - a tuple of three columns ``(origins, destinations, trips)``, in which the trips of a
          repeated pair add up;
        - a DataFrame with the origins as its index and the destinations as its columns;
        - a square OD matrix, whose rows and columns are the nodes 1, 2, and so on.
    free_flow_time : float or array_like of shape (links,)
        The travel time of the empty link.
    capacity : float or array_like of shape (links,)
        The practical capacity in the cost function, in the units of the demand. The flow may
        exceed it; for hard limits, see ``capacities`` in `assign`. It may be 0 only where the
        link's cost does not depend on its flow.
    b : float or array_like of shape (links,), default 0.15
        The BPR coefficient, often called alpha.
    power : float or array_like of shape (links,), default 4
        The BPR exponent, often called beta.
    length : float or array_like of shape (links,), default 0
        The length of the link. It counts only if there is a ``distance_weight``.
    toll : float or array_like of shape (links,), default 0
        The toll on the link. It counts only if there is a ``toll_weight``. It may be negative, as
        long as the link's cost is not.
    toll_weight : float, default 0
        The cost of one unit of toll, in units of travel time.
    distance_weight : float, default 0
        The cost of one unit of length, in units of travel time.
    first_thru_node : int, optional
        Nodes with a lower number are zone centroids: a route may start or end there, but not pass
        through. By default a route may pass through any node.

    Attributes
    ----------
    tails, heads : ndarray of int, shape (links,)
        As given, and read-only.
    free_flow_time, capacity, b, power, length, toll : ndarray of shape (links,)
        As given, with one entry for each link, and read-only.
    toll_weight, distance_weight : float
        As given.
    first_thru_node : int or None
        As given.
    origins, destinations : ndarray of int, shape (pairs,)
        The OD pairs that have positive demand, sorted by origin and then by destination.
    trips : ndarray of shape (pairs,)
        The demand of each of those pairs.

    Raises
    ------
    ValueError
        If there are no links, the lengths of the columns differ, a node number is not whole, a
        value is not finite, a value other than a toll or a node number is negative, a toll makes a
        cost negative, or a cost depends on a capacity of 0.
    TypeError
        If an argument does not hold real numbers, or the keys of ``demand`` are not pairs.

    See Also
    --------
    read_tntp : Read a network from TNTP files.
    assign : Find its equilibrium.

    Notes
    -----
    The arrays cannot be edited in place. For another scenario, replace a whole attribute, or
    ``demand``. `assign` checks the new value.

    Pandas columns that have the same labels are matched by label, and the links are in the order of
    the first such column. That holds for replaced attributes too, and among the three columns of a
    demand. Columns with unrelated labels are matched by position.

    Examples
    --------
    >>> from fastvi import traffic
    >>> roads = traffic.Network(
    ...     tails=[1, 1, 2],
    ...     heads=[2, 3, 3],
    ...     demand={(1, 3): 900},
    ...     free_flow_time=[4, 10, 5],
    ...     capacity=500,
    ... )
    >>> traffic.assign(roads).flows.round()
    array([515., 385., 515.])

    With twice the capacity, all trips go through node 2.

    >>> roads.capacity = 2 * roads.capacity
    >>> traffic.assign(roads).flows.round()
    array([900.,   0., 900.])
    """

    _is_checked = False
    _labels: Labels = ()  # of the links

    def __init__(
        self,
        tails: ArrayLike,
        heads: ArrayLike,
        demand: Any,
        *,
        free_flow_time: ArrayLike,
        capacity: ArrayLike,
        b: ArrayLike = 0.15,
        power: ArrayLike = 4,
        length: ArrayLike = 0,
        toll: ArrayLike = 0,
        toll_weight: float = 0,
        distance_weight: float = 0,
        first_thru_node: int | None = None,
    ) -> None:
        self.tails = _node_numbers(self._labelled(tails, "tails"), "tails")
        size = count(len(self.tails), "the number of links")
        self.heads = _node_numbers(self._labelled(heads, "heads"), "heads", size)

        def column(value: ArrayLike, name: str, least: float = 0.0) -> Vector:
            values = flat(self._labelled(value, name), name, size)
            if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= least)))):
                rule = "finite" if least < 0 else "finite and not negative"
                raise LinkError(int(bad[0]), f"{name} must be {rule}, not {values[bad[0]]:g}")
            return values

        self.free_flow_time = column(free_flow_time, "free_flow_time")
        self.capacity = column(capacity, "capacity")
        self.length = column(length, "length")
        self.b = column(b, "b")
        self.power = column(power, "power")
        self.toll = column(toll, "toll", -np.inf)
        self.toll_weight = number(toll_weight, "toll_weight", or_low=True)
        self.distance_weight = number(distance_weight, "distance_weight", or_low=True)
        depends_on_flow = self.free_flow_time * self.b * self.power > 0
        if len(bad := np.flatnonzero(depends_on_flow & (self.capacity == 0))):
            raise LinkError(int(bad[0]), "capacity is 0, but the cost depends on flow / capacity")
        if len(bad := np.flatnonzero(self._constant_costs() < 0)):
            raise LinkError(int(bad[0]), "its toll makes its cost negative")
        if first_thru_node is not None:
            first_thru_node = count(first_thru_node, "first_thru_node", -MAX_NODE, MAX_NODE)
        self.first_thru_node = first_thru_node
        self.demand = demand
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._is_checked = True

    def _labelled(self, column: Any, name: str) -> Any:
        """Return the column in the order of the links, and record its pandas labels."""
        column, self._labels = matched(column, self._labels, name)
        return column

    def _by_link(self, column: Any, name: str) -> Any:
        """Return the column in the order of the links, if its pandas labels match theirs."""
        return aligned(column, self._labels, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _LINK_COLUMNS:
            value = self._by_link(value, name)
        vars(self)["_is_checked"] = False
        super().__setattr__(name, value)

    def _checked(self) -> "Network":
        """Return this network, or a validated copy if an attribute has been replaced."""
        if self._is_checked:
            return self
        columns = {name: getattr(self, name) for name in _KEYWORDS.split()}
        demand = (self.origins, self.destinations, self.trips)
        checked = Network(self.tails, self.heads, demand, **columns)
        vars(checked)["_labels"] = of_length(self._labels, len(checked.tails)) + checked._labels
        return checked

    def _snapshot(self) -> "Network":
        """Return a copy that later edits cannot change. It shares the read-only arrays."""
        snapshot = copy.copy(self)
        for name, value in vars(self).items():
            if not isinstance(value, np.ndarray) or value.flags.writeable:
                vars(snapshot)[name] = copy.copy(value)
        return snapshot

    def _has_same_graph(self, other: "Network") -> bool:
        """Say whether the two networks allow the same routes."""
        return (
            np.array_equal(self.tails, other.tails)
            and np.array_equal(self.heads, other.heads)
            and self.first_thru_node == other.first_thru_node
        )

    def _constant_costs(self) -> Vector:
        """Return the part of each link's generalised cost that does not depend on its flow."""
        return (
            self.free_flow_time + self.toll_weight * self.toll + self.distance_weight * self.length
        )

    def __repr__(self) -> str:
        return f"<Network with {len(self.tails)} links and {len(self.trips)} pairs>"


def _axis_nodes(axis: Any) -> Nodes:
    """Return the node numbers in the index or the columns of a DataFrame."""
    try:
        numbers = np.asarray(axis, float)  # a CSV file's header is text
    except (TypeError, ValueError):
        raise TypeError(
            "the labels of demand must be node numbers; "
            "give a table with a row for each pair as a tuple (origins, destinations, trips)"
        ) from None
    return _node_numbers(numbers, "the labels of demand")


def _demand_columns(demand: Any) -> tuple[Any, Any, Any]:
    """Return the origins, destinations and trips of a demand in any of its forms, unchecked."""
    if isinstance(demand, Mapping):
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in demand):
            raise TypeError("the keys of demand must be pairs (origin, destination)")
        return [o for o, _ in demand], [d for _, d in demand], list(demand.values())
    if isinstance(demand, tuple) and len(demand) == 3:
        return demand
    matrix = real_array(demand, "demand")
    if hasattr(demand, "columns"):
        rows, columns = map(_axis_nodes, demand.axes)
    elif matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
        rows = columns = np.arange(1, len(matrix) + 1)
    else:
        raise ValueError("demand must be a mapping, a tuple of three columns or a square matrix")
    i, j = np.nonzero(matrix)
    return rows[i], columns[j], matrix[i, j]


def _sorted_pairs(origins: Any, destinations: Any, trips: Any) -> tuple[Nodes, Nodes, Vector]:
    """Check a demand, and return its pairs with positive trips, sorted and with repeats summed."""
    origins, labels = matched(origins, (), "origins")
    destinations, labels = matched(destinations, labels, "destinations")
    trips = aligned(trips, labels, "trips")
    origins = _node_numbers(origins, "origins")
    destinations = _node_numbers(destinations, "destinations", len(origins))
    trips = flat(trips, "trips", len(origins))
    if len(bad := np.flatnonzero(~(np.isfinite(trips) & (trips >= 0)))):
        k = bad[0]
        raise ValueError(
            f"the demand from {origins[k]} to {destinations[k]} cannot be {trips[k]:g}"
        )
    order = np.lexsort((destinations, origins))
    order = order[trips[order] > 0]
    origins = origins[order]
    destinations = destinations[order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (origins[1:] != origins[:-1]) | (destinations[1:] != destinations[:-1])
    totals = np.bincount(np.cumsum(is_first) - 1, trips[order]).astype(np.float64)
    return origins[is_first], destinations[is_first], totals
