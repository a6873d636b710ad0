"""Traffic assignment on public networks, beside AequilibraE's bi-conjugate Frank-Wolfe."""

import argparse
import os
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from fastvi.traffic import Network, assign, read_tntp

from .harness import NETWORKS, chosen, data_folder, duration, header, isolated, row

WITH_PEER = ("Winnipeg", "Chicago-Sketch")
LIMIT = 900.0


def _read(name: str) -> Network:
    files = (next((data_folder() / "tntp" / name).glob(f"*_{k}.tntp")) for k in ("net", "trips"))
    return read_tntp(*files, **NETWORKS[name])


def _ours(name: str, report: Callable[..., None]) -> None:
    network = _read(name)
    assign(network)  # compiles
    times = []
    for gap in (1e-6, 1e-10):
        result = assign(network, gap=gap)
        assert result.success
        times.append(result.time)
        objective = result.objective
        del result  # or its routes would count in the next one's memory
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    report((len(network.tails), *times, objective, peak))


def _aequilibrae(name: str, report: Callable[..., None]) -> None:
    """Its input is not timed. It refuses zero times and powers, so those get equivalents."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    warnings.simplefilter("ignore")
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network as PeerNetwork
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    net = _read(name)
    zones = np.arange(1, max(net.origins.max(), net.destinations.max()) + 1)
    constant = np.maximum(net._constant_costs(), 1e-9)
    links = pd.DataFrame(
        {
            "link_id": np.arange(1, len(net.tails) + 1),
            "a_node": net.tails,
            "b_node": net.heads,
            "direction": 1,
            "modes": "c",
            "time": constant,
            "capacity": net.capacity,
            "b": net.b * net.free_flow_time / constant,
            "power": np.maximum(net.power, 1.0),
        }
    )
    trips = np.zeros((len(zones), len(zones)))
    trips[net.origins - 1, net.destinations - 1] = net.trips
    demand = AequilibraeMatrix(index=zones)
    demand["trips"] = trips
    routing = {"block_centroid_flows": net.first_thru_node > 1}
    run = TrafficAssignment(
        network=PeerNetwork(links, centroids=zones),
        classes=[TrafficClass(mode="c", cost="time", demand=demand, graph_options=routing)],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    began = time.perf_counter()
    run.execute(max_iterations=10**5, rgap=1e-6, cores=os.cpu_count(), log_specification=False)
    assert run.assignment.rgap <= 1e-6
    report(time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help=f"some of {', '.join(NETWORKS)}")
    columns = "To 1e-6", "To 1e-10", "Objective", "Peak memory", "AequilibraE to 1e-6"
    header("Network", "Links", *columns, "That ÷ fastvi")
    for name in chosen(NETWORKS, parser.parse_args().networks):
        links, rough, exact, objective, peak = isolated(partial(_ours, name), LIMIT)
        peer = isolated(partial(_aequilibrae, name), LIMIT) if name in WITH_PEER else None
        versus = (duration(peer), f"{peer / rough:.0f}") if peer else ("", "")
        figures = duration(rough), duration(exact), f"{objective:.13g}", f"{peak / 1e6:.0f} MB"
        row(name, links, *figures, *versus)


if __name__ == "__main__":
    main()
