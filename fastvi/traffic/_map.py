"""A map of an assignment, which needs the ``plot`` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector

from .._inputs.extras import require
from ._assignment import Assignment, network_as_solved
from ._network import Network

Positions = Mapping[int, tuple[float, float]]

_SIDEWAYS_SHIFT = 0.04  # of the median length of a link
_MIN_WIDTH = 0.4  # in points, of a link without flow
_WIDTH_RANGE = 2.6  # what the largest flow adds to that
_COLOUR_QUANTILE = 0.98  # the colours end here, so that a few extreme links do not set their scale


def link_segments(network: Network, positions: Positions) -> Vector:
    """Return each link's two ends, moved a little to its right so that both directions show."""
    try:
        pairs = zip(network.tails.tolist(), network.heads.tolist(), strict=True)
        ends = np.array([(positions[tail], positions[head]) for tail, head in pairs], float)
    except KeyError as error:
        raise ValueError(f"node {error} has no position") from None
    along = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(along, axis=1, keepdims=True)
    right = along[:, ::-1] * [1, -1] / np.where(lengths > 0, lengths, 1.0)
    return ends + _SIDEWAYS_SHIFT * np.median(lengths) * right[:, None]


def plot_map(assignment: Assignment, positions: Positions, *, ax: Any = None) -> Any:
    """Draw a map of the link flows of an assignment.

    A link's width shows its flow, and its colour the ratio of flow to capacity, from green to red.
    The two directions of a road are drawn side by side. This needs Matplotlib, which the ``plot``
    extra installs.

    Parameters
    ----------
    assignment : Assignment
        The result of `assign`.
    positions : mapping
        The coordinates of the nodes, as ``{node: (x, y)}``. `read_nodes` reads them from a file.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes. Use ``ax.figure.savefig`` or ``matplotlib.pyplot.show`` to see the map.

    Raises
    ------
    ValueError
        If a node of some link has no position.
    ModuleNotFoundError
        If Matplotlib is not installed.

    Examples
    --------
    >>> from fastvi import traffic
    >>> town = traffic.read_tntp("examples/rivertown/net.tntp", "examples/rivertown/trips.tntp")
    >>> positions = traffic.read_nodes("examples/rivertown/nodes.tntp")
    >>> ax = traffic.plot_map(traffic.assign(town, gap=1e-4), positions)
    >>> ax.figure.savefig("map.png")
    """
    network = network_as_solved(assignment)
    flows = assignment.flows
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    has_capacity = network.capacity > 0
    ratios = np.divide(flows, network.capacity, out=np.zeros(len(flows)), where=has_capacity)
    order = np.argsort(ratios)  # the congested links go on top
    lines = require("matplotlib.collections", "plot").LineCollection(
        link_segments(network, positions)[order],
        array=ratios[order],
        cmap="RdYlGn_r",
        linewidths=_MIN_WIDTH + _WIDTH_RANGE * flows[order] / (flows.max() or 1.0),
    )
    lines.set_clim(0.0, max(float(np.quantile(ratios, _COLOUR_QUANTILE)), 1.0))
    ax.add_collection(lines)
    ax.autoscale()
    ax.set(aspect="equal", xticks=[], yticks=[], facecolor="0.25")
    ax.figure.colorbar(lines, ax=ax, label="flow / capacity", extend="max")
    return ax
