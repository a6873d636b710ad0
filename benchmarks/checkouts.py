"""This checkout beside another, taking turns, each solve in a process of its own."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from .harness import NETWORKS, chosen, duration, header, row

# Only what every release has. A smaller instance compiles first, as `benchmarks` arranges.
WORKLOAD = """
from fastvi._workloads import cournot, dense_lcp, obstacle, sparse_lcp

def make(n):
    work = {family}(n, seed)
    return (work._replace(M=n * work.M, q=n * work.q) if {family} is obstacle else work).problem()

vi.solve(make(min({n}, 60_000)), time_limit=40)
call = partial(vi.solve, make({n}))
"""
NETWORK = """
from pathlib import Path

def read(name, **weights):
    folder = Path(os.environ["FASTVI_DATA"], "tntp", name)
    files = (next(folder.glob("*_" + kind + ".tntp")) for kind in ("net", "trips"))
    return vi.traffic.read_tntp(*files, **weights)

vi.traffic.assign(read("Winnipeg"))
call = partial(vi.traffic.assign, read({name!r}, **{weights}), gap={gap})
"""
PROGRAM = """
import os, resource, time
from functools import partial
import benchmarks, fastvi as vi

seed, times = {seed}, []
{case}
while sum(times) < 0.5:
    began = time.perf_counter()
    assert call().success
    times.append(time.perf_counter() - began)
print(min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
"""
SIZES = {
    "sparse_lcp": (3000, 10**5),
    "dense_lcp": (1000,),
    "cournot": (10**4, 10**6),
    "obstacle": (10**4, 10**6),
}
CASES = {
    f"{family}({n})": WORKLOAD.format(family=family, n=n)
    for family, sizes in SIZES.items()
    for n in sizes
} | {
    name: NETWORK.format(name=name, weights=weights, gap=1e-6 if name == "Austin" else 1e-10)
    for name, weights in NETWORKS.items()
}


def _measure(checkout: Path, case: str, seed: int) -> list[float]:
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (checkout, checkout / "kernels")))}
    command = [sys.executable, "-c", PROGRAM.format(case=case, seed=seed)]
    return list(map(float, subprocess.check_output(command, env=env, cwd=checkout).split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    both = Path(__file__).resolve().parents[1], options.other.resolve()
    header("Problem", "This", "Other", "Other ÷ this", "Peak memory, this and other")
    for name in chosen(CASES, options.cases):
        runs = np.array(
            [[_measure(c, CASES[name], seed) for c in both] for seed in range(options.seeds)]
        )
        times, memory = np.median(runs, axis=0).T
        ratio = np.median(runs[:, 1, 0] / runs[:, 0, 0])
        row(
            f"`{name}`",
            *map(duration, times),
            f"{ratio:.2g}",
            "{:.0f} MB, {:.0f} MB".format(*memory),
        )


if __name__ == "__main__":
    main()
