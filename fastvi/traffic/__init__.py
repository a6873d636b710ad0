"""Static traffic assignment on road networks.

Build a `Network` from arrays, or read one with `read_tntp`. `assign` then finds its user
equilibrium or its system optimum, and returns an `Assignment`.
"""

from ._assign import assign
from ._assignment import Assignment, Path
from ._classes import Pairs, VehicleClass
from ._map import plot_map
from ._network import Network
from ._tntp import read_nodes, read_tntp

__all__ = [
    "Assignment",
    "Network",
    "Pairs",
    "Path",
    "VehicleClass",
    "assign",
    "plot_map",
    "read_nodes",
    "read_tntp",
]
