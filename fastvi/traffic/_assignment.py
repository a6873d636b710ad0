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
    """A used route. ``links`` are positions in the network's arrays, in the order of travel."""

    origin: int
    destination: int
    links: np.ndarray
    flow: float


@dataclass(repr=False, eq=False, kw_only=True)
class Assignment:
    """Link arrays are in the network's order. Unless ``success``, it is the best one reached.

    One that is built by hand, as from stored flows, has one class with the network's pairs unless
    ``class_flows`` and ``pairs`` are given. It knows no routes.

    Attributes:
        flows: On each link, in car equivalents.
        class_flows: The vehicles on each link, with a row for each class.
        costs: Of each link at those flows, without ``tolls`` or a class's own weights.
        tolls: The charges, in units of cost, that enforce the capacities or the system optimum.
        gap: One less the ratio of the least travel cost to the actual one, both with ``tolls``.
            With classes, the largest of their gaps.
        objective: The sum of the costs' integrals; the total cost for the system optimum; None
            for a cost function of the caller's.
        pairs: The columns ``classes``, ``origins``, ``destinations`` and ``trips``.
        od_costs: The least cost, with ``tolls``, of each of those pairs.
        nit: Rounds of route generation.
        history: The gap, as ``residual``, by round.
        certificate: For ``infeasible``, link tolls under which the cheapest routes would pay
            more than the links can collect at their capacities.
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
    _routes: Routes | None = None  # in vehicles
    _capacity_tolls: Vector | None = None
    _snapshot: Network | None = None  # the caller may edit ``network`` afterwards

    def __post_init__(self) -> None:
        if self._snapshot is None and isinstance(self.network, Network):
            self._snapshot = self.network._snapshot()
        if self.class_flows is None:
            self.class_flows = np.array(self.flows, ndmin=2)
        if self.pairs is None:
            self.pairs = _own_pairs(self._snapshot)

    @property
    def success(self) -> bool:
        return self.status is Status.solved

    @cached_property
    def class_paths(self) -> list[list[Path]]:
        """For each class, the routes that carry vehicles, by origin and destination."""
        found: list[list[Path]] = [[] for _ in self.class_flows]
        if self._routes is None:
            return found
        routes = self._routes.chosen(np.flatnonzero(self._routes.flows))
        owners, origins, destinations = (column[routes.pairs].tolist() for column in self.pairs[:3])
        links = np.split(routes.links.astype(np.int32), routes.starts[1:-1])
        paths = map(Path, origins, destinations, links, routes.flows.tolist())
        for owner, path in zip(owners, paths, strict=True):
            found[owner].append(path)
        return found

    @cached_property
    def paths(self) -> list[Path]:
        """Those of all classes, one after another."""
        return [path for paths in self.class_paths for path in paths]

    def select_link(self, link: int) -> Pairs:
        """The pairs that use the link at this position, with the vehicles that do as ``trips``.

        Pairs can often swap routes without changing any link's flow, so this is one valid split.
        """
        if (routes := self._routes) is None:
            raise ValueError("select_link needs routes, which only a result of assign has")
        chosen = np.zeros(len(self.flows))
        chosen[count(link, "link", 0, len(chosen) - 1)] = 1.0
        vehicles = routes.flows * routes.sums(chosen)
        through = np.bincount(routes.pairs, vehicles, len(self.od_costs))
        return Pairs._make(column[through > 0] for column in (*self.pairs[:3], through))

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.12g}"
        summary = (
            f"{self.status}: gap {self.gap:.2e}{objective}, {self.nit} rounds, {self.time:.3g} s"
        )
        return summary if self.success else f"{summary}\n{self.message}"


def _own_pairs(network: Network | None) -> Pairs:
    """The network's pairs as one class. A stand-in for a result may have no network."""
    if network is None:
        nodes = np.empty(0, np.int64)
        return Pairs(nodes, nodes, nodes, np.empty(0))
    classes = np.zeros(len(network.origins), np.int64)
    return Pairs(classes, network.origins, network.destinations, network.trips)


def network_as_solved(assignment: Assignment) -> Network:
    """The network before any later edit. A stand-in for a result has only its ``network``."""
    return getattr(assignment, "_snapshot", None) or assignment.network
