"""Time and memory on large problems, each in a process of its own. Checkouts can take turns."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from .harness import chosen, duration, header, row

# Only what every release has. A smaller instance compiles first, as `benchmarks` arranges.
WORKLOAD = """
from fastvi._workloads import cournot, dense_lcp, obstacle, sparse_lcp

def make(n):
    work = {family}(n, seed)
    return (work._replace(M=n * work.M, q=n * work.q) if {family} is obstacle else work).problem()

vi.solve(make(min({n}, 60_000)), time_limit=40)
call = partial(vi.solve, make({n}))
"""
PROGRAM = """
import resource, time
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
}


def _measure(checkout: Path, case: str, seed: int) -> list[float]:
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (checkout, checkout / "kernels")))}
    command = [sys.executable, "-c", PROGRAM.format(case=case, seed=seed)]
    return list(map(float, subprocess.check_output(command, env=env, cwd=checkout).split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    checkouts = [Path(__file__).resolve().parents[1]]
    columns = ["Problem", "Time", "Peak memory"]
    if options.against:
        checkouts.append(options.against.resolve())
        columns += ["Other's time", "Other's memory", "Other's time ÷ this"]
    header(*columns)
    for name in chosen(CASES, options.cases):
        seeds = range(options.seeds)
        runs = np.array([[_measure(c, CASES[name], seed) for c in checkouts] for seed in seeds])
        cells = []
        for seconds, megabytes in np.median(runs, axis=0):
            cells += [duration(seconds), f"{megabytes:.0f} MB"]
        if options.against:
            cells.append(f"{np.median(runs[:, 1, 0] / runs[:, 0, 0]):.2g}")
        row(f"`{name}`", *cells)


if __name__ == "__main__":
    main()
