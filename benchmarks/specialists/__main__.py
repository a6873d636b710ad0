"""Times each family beside its specialist, with set-up, and checks every answer."""

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

from ..harness import chosen, duration, header, row
from ..suite.contacts import Pile, RoughContact
from ..suite.fitting import Correlations, Lasso, NonNegativeFit, Projection, RobustPca, Svm
from ..suite.games import GasMarket, Platoon
from ..suite.obstacles import BasketPut, Bearing, MinimalSurface, Put, Torsion
from . import meshes, others

# The family, its size, and its specialist with a name.
CASES = [
    (Put, 10_000, meshes.brennan_schwartz, "Brennan-Schwartz"),
    (BasketPut, 40_000, meshes.projected_sor, "Projected SOR"),
    (Platoon, 300, others.daqp_game, "DAQP"),
    (Svm, 4000, others.libsvm, "LIBSVM"),
    (NonNegativeFit, 1500, others.scipy_nnls, "SciPy's `nnls`"),
    (Lasso, 8000, others.coordinate_descent, "scikit-learn"),
    (RobustPca, 240, others.tuned_admm, "ADMM, tuned"),
    (RoughContact, 4096, others.polonsky_keer, "Polonsky-Keer"),
    (Projection, 20_000, others.daqp_projection, "DAQP"),
    (Pile, 10_000, others.apgd, "Accelerated gradients"),
    (Torsion, 300_000, meshes.nested_active_sets, "Nested active sets"),
    (Bearing, 300_000, meshes.nested_active_sets, "Nested active sets"),
    (MinimalSurface, 40_000, meshes.nested_newton, "Nested Newton"),
    (GasMarket, 50_000, others.iterated_piqp, "PIQP, iterated"),
    (Correlations, 1000, others.qi_sun, "Qi-Sun"),
]
GROWTH = [(Torsion, 10_000), (Torsion, 100_000), (MinimalSurface, 10_000), (MinimalSurface, 40_000)]
_RUNS = 3  # the first may compile


def _best_times(*entries: tuple[Any, Callable[[], Any]]) -> list[float]:
    """The solves take turns, so that a slow spell of the machine hits them alike."""
    times: list[list[float]] = [[] for _ in entries]
    for _ in range(_RUNS):
        for own, (instance, solve) in zip(times, entries, strict=True):
            began = perf_counter()
            answer = solve()
            own.append(perf_counter() - began)
            assert instance.is_solved_by(answer), f"{solve} has failed its check"
    return [min(own) for own in times]


def compare(names: list[str], seeds: list[int]) -> None:
    header("Problem", "fastvi", "Specialist", "Its time", "That ÷ fastvi")
    for family, size, peer, peer_name in CASES:
        if chosen([family.__name__], names):
            instances = (family(size, seed) for seed in seeds)
            pairs = [_best_times((i, i.solve), (i, partial(peer, i))) for i in instances]
            ours, theirs = (duration(median(times)) for times in zip(*pairs, strict=True))
            ratio = median(peer_time / own for own, peer_time in pairs)
            row(f"`{family.__name__}({size})`", ours, peer_name, theirs, f"{ratio:.2g}")


def _peak_bytes(instance: Any) -> int:
    tracemalloc.start()
    instance.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def grow(seed: int) -> None:
    header("Problem", "Time", "At ten times the size", "Ratio", "Peak memory at both")
    for family, size in GROWTH:
        instances = family(size, seed), family(10 * size, seed)
        small, large = _best_times(*((i, i.solve) for i in instances))
        memory = ", ".join(f"{_peak_bytes(i) / 1e6:.3g} MB" for i in instances)
        name = f"`{family.__name__}({size})`"
        row(name, duration(small), duration(large), f"{large / small:.1f}", memory)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="families, or growth; all by default")
    parser.add_argument("--seeds", type=int, nargs="+", default=[5, 6, 7])
    arguments = parser.parse_args()
    compare(arguments.names, arguments.seeds)
    if chosen(["growth"], arguments.names):
        grow(arguments.seeds[0])
