"""Traffic equilibrium on road networks."""

from ._assign import assign
from ._assignment import Assignment, Path
from ._classes import VehicleClass
from ._map import plot_map
from ._network import Network
from ._tntp import read_nodes, read_tntp

__all__ = [
    "Assignment",
    "Network",
    "Path",
    "VehicleClass",
    "assign",
    "plot_map",
    "read_nodes",
    "read_tntp",
]
