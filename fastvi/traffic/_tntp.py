"""Reads the text formats of the Transportation Networks collection."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from .._files.text import read_lines
from .._files.writing import PathLike
from ._graph import Graph, NoRouteError
from ._network import LinkError, Network

_COLUMNS = "init_node term_node capacity length free_flow_time b power speed toll link_type"
_TAG = re.compile(r"<([^>]*)>(.*)")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Headers round their total of trips, so it may be off by the larger of these.
_TOTAL_RTOL = 1e-4
_TOTAL_ATOL = 0.5
# A header that declares more nodes than this many for each link, plus the spare ones, is damaged.
_MAX_NODES_PER_LINK = 1000
_SPARE_NODES = 10**6


class _File:
    """The metadata tags and the data lines of a file, each with its line number."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        for line, content in enumerate(read_lines(Path(path), comment="~"), 1):
            if tag := _TAG.match(content):
                name = " ".join(tag[1].upper().split())
                self.tags[name] = line, tag[2].strip(" \t;")
            elif content.strip("; \t"):
                self.lines.append((line, content))

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")

    def number(self, line: int, text: str, name: str) -> float:
        if not _NUMBER.fullmatch(text) or math.isinf(value := float(text)):
            raise self.error(line, f"{name} must be a finite number, not {text[:30]!a}")
        return value

    def integer(self, line: int, text: str, name: str, most: float = 2**31, tag: str = "") -> int:
        """Parse an integer from 1 to ``most``. ``tag`` names the tag that set that limit."""
        value = self.number(line, text, name)
        if value % 1 or not 1 <= value <= most:
            source = f", the <{tag}>" if tag else ""
            raise self.error(line, f"{name} {text} is not a whole number from 1 to {most}{source}")
        return int(value)

    def declared(self, tag: str) -> int:
        """Return the count that a required tag gives."""
        if tag not in self.tags:
            raise self.error(1, f"the header has no <{tag}>")
        return self.integer(*self.tags[tag], f"<{tag}>")


def _read_links(file: _File) -> np.ndarray:
    """Return a table with a row for each link, and all of ``_COLUMNS`` but the last."""
    nodes, links = file.declared("NUMBER OF NODES"), file.declared("NUMBER OF LINKS")
    rows = [(line, content.replace(";", " ").split()) for line, content in file.lines]
    names = _COLUMNS.split()
    # An empty field would shift the later ones, so every row must have the commonest width.
    widths = Counter(len(fields) for _, fields in rows)
    commonest = max(widths, key=widths.__getitem__, default=0)
    width = max(len(names), commonest)
    table = np.empty((len(rows), 9))
    for k, (line, fields) in enumerate(rows):
        if len(fields) != width:
            raise file.error(line, f"{len(fields)} fields, where a link has {width}: {_COLUMNS}")
        table[k, :2] = [file.integer(line, f, "node", nodes, "NUMBER OF NODES") for f in fields[:2]]
        table[k, 2:] = [file.number(line, fields[j], names[j]) for j in range(2, 9)]
    if len(rows) != links:
        line = file.tags["NUMBER OF LINKS"][0]
        raise file.error(line, f"it declares {links} links, but the file has {len(rows)}")
    if nodes > _MAX_NODES_PER_LINK * links + _SPARE_NODES:
        line = file.tags["NUMBER OF NODES"][0]
        raise file.error(line, f"it declares {nodes} nodes, far beyond its {links} links")
    return table


def _read_trips(file: _File, zones: int) -> dict[tuple[int, int], tuple[float, int]]:
    """Return each OD pair's trips, and the number of the line that gives them."""
    if (declared := file.declared("NUMBER OF ZONES")) != zones:
        line = file.tags["NUMBER OF ZONES"][0]
        raise file.error(line, f"it declares {declared} zones, but the network has {zones}")
    entries: dict[tuple[int, int], tuple[float, int]] = {}
    origin = None
    for line, content in file.lines:
        words = content.replace(";", " ").replace(":", " : ").split()
        if words[0].lower() == "origin":
            origin = file.integer(line, "".join(words[1:2]), "origin", zones, "NUMBER OF ZONES")
            words = words[2:]
        if origin is None or len(words) % 3 or set(words[1::3]) - {":"}:
            raise file.error(line, "expected 'Origin n', then entries 'destination : trips;'")
        for zone, text in zip(words[::3], words[2::3], strict=True):
            pair = origin, file.integer(line, zone, "destination", zones, "NUMBER OF ZONES")
            if (trips := file.number(line, text, "trips")) < 0:
                raise file.error(line, f"the trips from {origin} to {zone} are negative")
            if pair in entries:
                cause = f"the trips from {origin} to {zone} are on line {entries[pair][1]} too"
                raise file.error(line, cause)
            entries[pair] = trips, line
    if "TOTAL OD FLOW" in file.tags:
        line, text = file.tags["TOTAL OD FLOW"]
        total = file.number(line, text, "the total")
        found = sum(trips for trips, _ in entries.values())
        if abs(total - found) > max(_TOTAL_RTOL * total, _TOTAL_ATOL):
            cause = f"it declares {text} trips, but they add up to {found:.10g}"
            raise file.error(line, f"{cause}; if the file is complete, correct or remove this line")
    return entries


def _weight(given: float | None, tag: str, *files: _File) -> float:
    """Return the given weight, or else that of the first file with the tag, or else 0."""
    if given is not None:
        return given
    for file in files:
        if tag in file.tags:
            line, text = file.tags[tag]
            if (weight := file.number(line, text, f"<{tag}>")) < 0:
                raise file.error(line, f"<{tag}> must not be negative")
            return weight
    return 0.0


def read_tntp(
    net: PathLike,
    trips: PathLike,
    *,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    """Read a network and its demand from files in the TNTP format.

    This is the format of the Transportation Networks collection, at
    https://github.com/bstabler/TransportationNetworks. A file may be in UTF-8, UTF-16 or a code
    page, with any line ends, spacing and letter case, and may hold up to 1 GiB.

    Parameters
    ----------
    net : str or path-like
        The network file, which lists the links.
    trips : str or path-like
        The trips file, which holds the origin-destination matrix.
    toll_weight : float, optional
        The cost of one unit of toll, in units of travel time. By default it is the
        ``<TOLL FACTOR>`` of the trips file, or else that of the network file, or else 0.
    distance_weight : float, optional
        The cost of one unit of length, in units of travel time. By default it comes from
        ``<DISTANCE FACTOR>`` in the same way.

    Returns
    -------
    Network
        Its links are in the order of the file.

    Raises
    ------
    FileNotFoundError
        If a file does not exist. This error is a ``ValueError`` too.
    ValueError
        If a file is invalid. The message names the file, the line and the cause, such as:

        - a link lacks one of its ten fields, or a field is not a finite number;
        - a node, a zone or the number of links disagrees with the header;
        - the trips miss ``<TOTAL OD FLOW>`` by more than 0.01% and by more than half a trip, as
          those of a truncated file do;
        - a pair is listed twice, or has demand but no route.

    See Also
    --------
    read_nodes : Read the coordinates of the nodes.

    Examples
    --------
    >>> from fastvi import traffic
    >>> town = traffic.read_tntp("examples/rivertown/net.tntp", "examples/rivertown/trips.tntp")
    >>> town
    <Network with 44 links and 12 pairs>
    """
    links = _File(net)
    tails, heads, capacity, length, time, b, power, _, toll = _read_links(links).T
    zones = links.declared("NUMBER OF ZONES")
    if zones > links.declared("NUMBER OF NODES"):
        raise links.error(links.tags["NUMBER OF ZONES"][0], "it declares more zones than nodes")
    through = None
    if "FIRST THRU NODE" in links.tags:
        through = int(links.number(*links.tags["FIRST THRU NODE"], "<FIRST THRU NODE>"))
    demand = _File(trips)
    entries = _read_trips(demand, zones)
    table = np.array([(*pair, amount) for pair, (amount, _) in entries.items()]).reshape(-1, 3)
    try:
        network = Network(
            tails,
            heads,
            tuple(table.T),
            free_flow_time=time,
            capacity=capacity,
            b=b,
            power=power,
            length=length,
            toll=toll,
            toll_weight=_weight(toll_weight, "TOLL FACTOR", demand, links),
            distance_weight=_weight(distance_weight, "DISTANCE FACTOR", demand, links),
            first_thru_node=through,
        )
        # Look for a pair without a route now, while its line is known.
        graph = Graph(network, (network.origins, network.destinations))
        graph.shortest_routes(np.ones(len(tails)))
    except LinkError as error:
        line, _ = links.lines[error.link]
        raise links.error(line, error.cause) from None
    except NoRouteError as error:
        _, line = entries[error.args[:2]]
        raise demand.error(line, str(error)) from None
    return network


def read_nodes(path: PathLike) -> dict[int, tuple[float, float]]:
    """Read the coordinates of the nodes from a TNTP node file.

    Parameters
    ----------
    path : str or path-like
        A text file with a line ``node x y`` for each node. Its first line may name the columns.

    Returns
    -------
    dict
        The coordinates as ``{node: (x, y)}``, which is what `plot_map` takes.

    Raises
    ------
    FileNotFoundError
        If the file does not exist. This error is a ``ValueError`` too.
    ValueError
        If a line is not a node number and two finite numbers, a node is listed twice, or there
        are no nodes. The message names the file and the line.

    Examples
    --------
    >>> from fastvi import traffic
    >>> positions = traffic.read_nodes("examples/rivertown/nodes.tntp")
    >>> positions[1]
    (-1.0, 1.0)
    """
    file = _File(path)
    positions = {}
    for k, (line, content) in enumerate(file.lines):
        fields = content.replace(";", " ").split()
        if k == 0 and not any(map(_NUMBER.fullmatch, fields)):
            continue  # the column names
        if len(fields) != 3:
            raise file.error(line, f"{len(fields)} fields, where a node has 3: node x y")
        if (node := file.integer(line, fields[0], "node")) in positions:
            raise file.error(line, f"node {node} is listed twice")
        positions[node] = file.number(line, fields[1], "x"), file.number(line, fields[2], "y")
    if not positions:
        raise file.error(1, "there are no nodes")
    return positions
