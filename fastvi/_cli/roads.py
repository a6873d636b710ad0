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
    """The files' own, unless two are the same."""
    stems = [Path(file).stem for file in files]
    return stems if len(set(stems)) == len(stems) else [str(k) for k in range(len(stems))]


def _classes(
    networks: list[traffic.Network], names: list[str], sizes: list[float] | None
) -> list[traffic.VehicleClass] | None:
    if sizes is not None and len(sizes) != len(networks):
        raise ValueError(f"--pce has {len(sizes)} values for {len(networks)} trips files")
    if len(networks) == 1 and sizes is None:
        return None
    return [
        traffic.VehicleClass(
            (own.origins, own.destinations, own.trips),
            toll_weight=own.toll_weight,
            distance_weight=own.distance_weight,
            pce=pce,
            name=name,
        )
        for own, name, pce in zip(networks, names, sizes or [1.0] * len(names), strict=True)
    ]


def _link_between(network: traffic.Network, tail: str, head: str) -> int:
    if not (tail.isdecimal() and head.isdecimal()):
        raise ValueError(f"--select-link needs two node numbers, not {tail!a} and {head!a}")
    found = np.flatnonzero((network.tails == int(tail)) & (network.heads == int(head)))
    if len(found) != 1:
        raise ValueError(f"--select-link: {len(found)} links lead from node {tail} to node {head}")
    return int(found[0])


def run_traffic(arguments: argparse.Namespace) -> int:
    inputs = [path for path in (arguments.net, *arguments.trips, arguments.nodes) if path]
    if bool(arguments.plot) != bool(arguments.nodes):
        raise ValueError("--plot and --nodes go together")
    *ends, selected = arguments.select_link or [None]
    _require_tables(list(filter(None, (arguments.output, arguments.od_costs, selected))), inputs)
    weights = {"toll_weight": arguments.toll_weight, "distance_weight": arguments.distance_weight}
    networks = [traffic.read_tntp(arguments.net, trips, **weights) for trips in arguments.trips]
    network, names = networks[0], _class_names(arguments.trips)
    classes = _classes(networks, names, arguments.pce)
    link = _link_between(network, *ends) if selected else 0
    if arguments.plot:
        require_picture(arguments.plot, inputs)
        positions = traffic.read_nodes(arguments.nodes)
        if missing := {*network.tails.tolist(), *network.heads.tolist()} - positions.keys():
            raise ValueError(f"{arguments.nodes}: node {min(missing)} has no position")
    limits = {"gap": arguments.gap, "time_limit": arguments.time_limit}
    result = traffic.assign(network, classes=classes, verbose=sys.stderr.isatty(), **limits)
    print(result)

    def by_pair(pairs: Any) -> dict[str, Any]:
        owners = {"class": np.array(names)[pairs.classes]} if classes else {}
        return owners | {
            "origin": pairs.origins,
            "destination": pairs.destinations,
            "trips": pairs.trips,
        }

    if arguments.output:
        links = {
            "from": network.tails,
            "to": network.heads,
            "flow": result.flows,
            "cost": result.costs,
        }
        own = zip((f"flow_{name}" for name in names), result.class_flows, strict=True)
        _write_table(arguments.output, links | dict(own if classes else ()))
    if arguments.od_costs:
        _write_table(arguments.od_costs, by_pair(result.pairs) | {"cost": result.od_costs})
    if selected:
        _write_table(selected, by_pair(result.select_link(link)))
    if arguments.plot:
        save_picture(arguments.plot, lambda axes: traffic.plot_map(result, positions, ax=axes))
    return SOLVED if result.success else UNSOLVED
