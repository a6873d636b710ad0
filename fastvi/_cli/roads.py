"""The command ``fastvi traffic``."""

import argparse
import csv
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import traffic
from .._files.plots import require_picture, save_picture
from .._files.writing import replacing, require_writable
from .commands import SOLVED, UNSOLVED


def _require_tables(paths: list[str], inputs: list[str]) -> None:
    """Check before the assignment that each table can be written, and to a file of its own."""
    targets = {require_writable(path, inputs) for path in paths}
    for path in paths:
        if not path.lower().endswith((".csv", ".txt")):
            raise ValueError(f"{path}: the name must end in .csv or .txt")
    if len(targets) < len(paths):
        raise ValueError("two tables cannot go to the same file")


def _write_table(path: str, columns: dict[str, Any]) -> None:
    text = io.StringIO()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def _class_names(files: Sequence[str]) -> list[str]:
    """Name the classes after their trips files, or by position if two names are the same."""
    stems = [Path(file).stem for file in files]
    return stems if len(set(stems)) == len(stems) else [str(k) for k in range(len(stems))]


def _classes(
    networks: list[traffic.Network], names: list[str], pces: list[float] | None
) -> list[traffic.VehicleClass] | None:
    """Make a class of each trips file, or return None for a plain assignment of one file."""
    if pces is not None and len(pces) != len(networks):
        raise ValueError(f"--pce has {len(pces)} values for {len(networks)} trips files")
    if len(networks) == 1 and pces is None:
        return None
    return [
        traffic.VehicleClass(
            (network.origins, network.destinations, network.trips),
            toll_weight=network.toll_weight,
            distance_weight=network.distance_weight,
            pce=pce,
            name=name,
        )
        for network, name, pce in zip(networks, names, pces or [1.0] * len(names), strict=True)
    ]


def _link_between(network: traffic.Network, tail: str, head: str) -> int:
    if not (tail.isdecimal() and head.isdecimal()):
        raise ValueError(f"--select-link needs two node numbers, not {tail!a} and {head!a}")
    found = np.flatnonzero((network.tails == int(tail)) & (network.heads == int(head)))
    if len(found) != 1:
        raise ValueError(f"--select-link: {len(found)} links lead from node {tail} to node {head}")
    return int(found[0])


def _link_columns(result: traffic.Assignment, class_names: list[str] | None) -> dict[str, Any]:
    columns = {
        "from": result.network.tails,
        "to": result.network.heads,
        "flow": result.flows,
        "cost": result.costs,
    }
    if class_names:
        for name, flows in zip(class_names, result.class_flows, strict=True):
            columns[f"flow_{name}"] = flows
    return columns


def _pair_columns(pairs: traffic.Pairs, class_names: list[str] | None) -> dict[str, Any]:
    columns = {"origin": pairs.origins, "destination": pairs.destinations, "trips": pairs.trips}
    if class_names:
        return {"class": np.array(class_names)[pairs.classes], **columns}
    return columns


def run_traffic(arguments: argparse.Namespace) -> int:
    # Check all that can be checked first, since an assignment may take long.
    inputs = [path for path in (arguments.net, *arguments.trips, arguments.nodes) if path]
    if bool(arguments.plot) != bool(arguments.nodes):
        raise ValueError("--plot and --nodes go together")
    tail, head, select_link_path = arguments.select_link or ("", "", None)
    tables = [path for path in (arguments.output, arguments.od_costs, select_link_path) if path]
    _require_tables(tables, inputs)
    weights = {"toll_weight": arguments.toll_weight, "distance_weight": arguments.distance_weight}
    networks = [traffic.read_tntp(arguments.net, trips, **weights) for trips in arguments.trips]
    network = networks[0]
    names = _class_names(arguments.trips)
    classes = _classes(networks, names, arguments.pce)
    if select_link_path:
        link = _link_between(network, tail, head)
    if arguments.plot:
        require_picture(arguments.plot, inputs)
        positions = traffic.read_nodes(arguments.nodes)
        if missing := {*network.tails.tolist(), *network.heads.tolist()} - positions.keys():
            raise ValueError(f"{arguments.nodes}: node {min(missing)} has no position")

    limits = {"gap": arguments.gap, "time_limit": arguments.time_limit}
    result = traffic.assign(network, classes=classes, verbose=sys.stderr.isatty(), **limits)
    print(result)

    class_names = names if classes else None
    if arguments.output:
        _write_table(arguments.output, _link_columns(result, class_names))
    if arguments.od_costs:
        columns = _pair_columns(result.pairs, class_names) | {"cost": result.od_costs}
        _write_table(arguments.od_costs, columns)
    if select_link_path:
        _write_table(select_link_path, _pair_columns(result.select_link(link), class_names))
    if arguments.plot:
        save_picture(arguments.plot, lambda axes: traffic.plot_map(result, positions, ax=axes))
    return SOLVED if result.success else UNSOLVED
