"""What ``assign`` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector

from .._driver.result import History, Status
from .._inputs.caching import cached_property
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

    Attributes:
        flows: On each link.
        costs: Of each link at those flows, without ``tolls``.
        tolls: The charges, in units of cost, that enforce the capacities or the system optimum.
        gap: One less the ratio of the least travel cost to the actual one, both with ``tolls``.
        objective: The sum of the costs' integrals; the total cost for the system optimum; None
            for a cost function of the caller's.
        od_costs: The least cost, with ``tolls``, of each of the network's pairs.
        nit: Rounds of route generation.
        history: The gap, as ``residual``, by round.
        certificate: For ``infeasible``, link tolls under which the cheapest routes would pay
            more than the links can collect at their capacities.
    """

    network: Network
    flows: Vector
    costs: Vector
    tolls: Vector
    gap: float
    objective: float | None
    od_costs: Vector
    status: Status
    message: str
    nit: int
    time: float
    history: History
    certificate: Vector | None
    _routes: Routes
    _capacity_tolls: Vector

    @property
    def success(self) -> bool:
        return self.status is Status.solved

    @cached_property
    def paths(self) -> list[Path]:
        """The routes that carry flow, by origin and destination."""
        network, routes = self.network, self._routes.chosen(np.flatnonzero(self._routes.flows))
        origins, destinations = network.origins[routes.pairs], network.destinations[routes.pairs]
        links = np.split(routes.incidence.indices, routes.incidence.indptr[1:-1])
        return list(
            map(Path, origins.tolist(), destinations.tolist(), links, routes.flows.tolist())
        )

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.12g}"
        summary = (
            f"{self.status}: gap {self.gap:.2e}{objective}, {self.nit} rounds, {self.time:.3g} s"
        )
        return summary if self.success else f"{summary}\n{self.message}"
