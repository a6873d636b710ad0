"""fastvi beside its peers: the time to a residual of 1e-6, with set-up, as a table and a plot."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastvi as vi
from fastvi._workloads import WORKLOADS

from . import formulations
from .harness import best_time, chosen, data_folder, duration, header, isolated, row
from .peers import ACCURACIES

SIZES = {
    "sparse_lcp": (10, 100, 1000, 3000, 10_000),
    "dense_lcp": (10, 100, 1000),
    "obstacle": (10, 100, 1000, 10_000),
    "cournot": (10, 100, 1000, 10_000),
    "two_balls": (10, 100, 1000, 10_000),
    "correlation": (300,),
}
GENERAL = ("OSQP", "SCS", "Clarabel")
PIP_PEERS = (*GENERAL, "PIQP", "DAQP", "Lemke", "statsmodels")
COLUMNS = ("fastvi", *PIP_PEERS, "Siconos")
FAILED = math.inf
_COMPILING = 180.0  # seconds that our first solve may take
Times = dict[str, float]


def _attempts(
    case: formulations.Case, solver: str, limit: float, report: Callable[..., None]
) -> None:
    """Only the run that passes is timed. A kill leaves the limit as the last report."""
    report(limit)
    run = case.solvers[solver]()
    if solver == "fastvi":
        run(1e-6)  # compiles
    for accuracy in ACCURACIES:
        report(limit)
        began = time.perf_counter()
        answer, seconds = run(accuracy), time.perf_counter() - began
        if case.residual(answer) <= 1e-6:
            report(seconds)
            return report(
                min(seconds, best_time(partial(run, accuracy), 0.1) if seconds < 0.3 else limit)
            )
    return report(FAILED)


def measure(
    name: str, n: int, seed: int, limit: float, siconos: str | None, slow: set[str]
) -> Times:
    """Solvers join ``slow`` when they reach the limit, and count at it from then on."""
    if name in WORKLOADS:
        case = formulations.affine_case(work := WORKLOADS[name](n, seed))
    else:
        case = getattr(formulations, f"{name}_case")(n, seed)
    times = {
        s: limit
        if s in slow
        else isolated(partial(_attempts, case, s, limit), _COMPILING if s == "fastvi" else limit)
        for s in case.solvers
    }
    slow |= {s for s, seconds in times.items() if seconds == limit and s != "fastvi"}
    if name in WORKLOADS and siconos and (found := formulations.siconos_time(work, siconos, limit)):
        times["Siconos"] = found
    return times


def _cell(seconds: float | None, limit: float) -> str:
    if seconds is None or seconds == FAILED:
        return "" if seconds is None else "fails"
    return f"> {limit:g} s" if seconds >= limit else duration(seconds)


def _ratio(times: Times, peers: tuple[str, ...], limit: float) -> str:
    best = min(times.get(peer, FAILED) for peer in peers)
    return f"{'> ' * (best >= limit)}{min(best, limit) / times['fastvi']:.3g}"


def draw(table: dict[tuple[str, int], Times], limit: float, path: str) -> None:
    figure = Figure((13, 3.8), layout="constrained")
    panels = figure.subplots(1, len(WORKLOADS), sharey=True)
    ran = {solver for (name, _), times in table.items() if name in WORKLOADS for solver in times}
    for axes, name in zip(panels, WORKLOADS, strict=True):
        for k, solver in enumerate(c for c in COLUMNS if c in ran):
            found = [(n, t.get(solver, FAILED)) for (case, n), t in table.items() if case == name]
            sizes, times = (
                np.array([point for point in found if point[1] < FAILED]).reshape(-1, 2).T
            )
            style: dict[str, Any] = (
                {"color": f"C{k - 1}"} if k else {"color": "k", "linewidth": 2.5}
            )
            axes.loglog(sizes, times, ".-", label=solver, **style)
        axes.axhline(limit, color="0.5", linestyle=":", label="time limit")
        axes.set(title=name, xlabel="n")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("seconds to a residual of 1e-6")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def largest_correlation() -> None:
    C = np.load(data_folder() / "correlation/bccd16.npz")["A"]
    result = vi.nearest_correlation(C)
    outcome = f"{result.status} in {duration(result.time)}, distance {result.fun:.8f}"
    print(f"\nbccd16, {len(C)} by {len(C)}: {outcome}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"some of {', '.join(SIZES)}, or bccd16")
    parser.add_argument("--limit", type=float, default=25.0, help="seconds for one solve")
    parser.add_argument("--largest", type=int, default=10_000, help="leave out larger sizes")
    parser.add_argument("--seeds", type=int, default=3, help="each time is the median over these")
    parser.add_argument("--plot", default="peers.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    formulations.lcp_lemke(np.eye(2), -np.ones(2))  # compiles
    siconos, limit, table = formulations.find_siconos(), options.limit, {}
    header("Problem", "n", *COLUMNS, "Best pip peer ÷ fastvi", "Best of the first three ÷ fastvi")
    for name in chosen(SIZES, options.problems):
        slow = set[str]()
        for n in (size for size in SIZES[name] if size <= options.largest):
            runs = [measure(name, n, seed, limit, siconos, slow) for seed in range(options.seeds)]
            table[name, n] = times = {
                s: float(np.median([r.get(s, FAILED) for r in runs])) for s in runs[0]
            }
            ratios = (_ratio(times, peers, limit) for peers in (PIP_PEERS, GENERAL))
            row(name, n, *(_cell(times.get(solver), limit) for solver in COLUMNS), *ratios)
    if any(name in WORKLOADS for name, _ in table):
        draw(table, limit, options.plot)
    if "bccd16" in options.problems:
        largest_correlation()


if __name__ == "__main__":
    main()
