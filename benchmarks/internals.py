"""Measures the kernels, the threads, the growth with n and the start-up, each against a floor."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial, reduce
from itertools import product
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from fastvi_kernels.compiler.signatures import signatures
from fastvi_kernels.linalg import dense
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

import fastvi as vi
from fastvi._linalg.assembly import as_matrix
from fastvi._linalg.factorisation import plan
from fastvi._workloads import cournot, dense_lcp

from .harness import best_time, chosen, duration, header, row
from .suite.cases import KERNELS, SMALL_SOLVE, kernel_arguments, kernel_call

# The vectors that each kernel reads, and those that it writes.
STREAMS = {
    "inner": (2, 0),
    "project_box": (1, 1),
    "move_towards": (2, 1),
    "descend": (2, 1),
    "forward_step": (3, 1),
    "resolvent": (2, 1),
    "adm_direction": (5, 1),
    "lqp_root": (3, 1),
}
LAUNCHED = "product", "dense", "project_cones", "project_balls", "project_simplices", "record"
_LAUNCHED_ENTRIES = 100_000  # in all the calls of one timing
_LAUNCH_ROUNDS = 60
_ROW_ENTRIES = 5  # of the sparse matrices of kernel_arguments
_POOLS = ThreadpoolController()
FLOOR = "import numba, scipy.sparse.linalg; numba.njit(lambda x: x + 1)(1.0)"


def _interleaved(*calls: Callable[[], Any], rounds: int = 5, seconds: float = 0.1) -> list[float]:
    """Each call's best time, taken in turns so that a drift in the machine's speed hits all."""
    return np.min([[best_time(c, seconds) for c in calls] for _ in range(rounds)], axis=0).tolist()


def bandwidth() -> None:
    n, threads = 10**7, numba.get_num_threads()
    pieces = [np.array_split(np.ones(n), threads) for _ in range(2)]
    header("Kernel, n = 10⁷", "GB/s", "Of a copy")
    with ThreadPoolExecutor(threads) as pool:
        for name, streams in STREAMS.items():
            copy, ours = _interleaved(
                lambda: list(pool.map(np.copyto, *pieces)), kernel_call(name, n)
            )
            rate = 8 * n * sum(streams) / ours
            row(f"`{name}`", f"{rate / 1e9:.0f}", f"{rate / (16 * n / copy):.0%}")


def _solve_on(threads: int, problem: vi.Problem) -> None:
    numba.set_num_threads(threads)
    with _POOLS.limit(limits=threads, user_api="blas"):
        assert vi.solve(problem).success


@contextmanager
def _busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            yield
        finally:
            spinner.kill()


def threads() -> None:
    every = numba.get_num_threads()
    header("Problem", "One thread", "Default", "Speed-up", "Slowdown with a core taken")
    cases = [(cournot, 10**k) for k in (3, 4, 5)] + [(dense_lcp, 1000), (dense_lcp, 3000)]
    for make, n in cases:
        problem = make(n).problem()
        solves = [partial(_solve_on, count, problem) for count in (1, every)]
        solves[1]()
        one, default = _interleaved(*solves, rounds=3)
        with _busy_core():
            # Medians, since the best time would be the one that the other process disturbed least.
            times = [
                [best_time(solve, 0) for solve in solves]
                for _ in range(int(np.clip(2 / one, 3, 30)))
            ]
        busy_one, busy_default = np.median(times, axis=0)
        figures = f"{one / default:.2f}", f"{busy_default / busy_one:.2f}"
        row(f"`{make.__name__}({n})`", duration(one), duration(default), *figures)


@cache
def _loop_over(function: Any, is_compiled: bool) -> Any:
    def loop(count: int, arguments: tuple[Any, ...]) -> None:
        for _ in range(count):
            function(*arguments)

    return numba.njit(loop) if is_compiled else loop


def _launch_timers(name: str, n: int) -> list[Callable[[], float]]:
    """Return timers of one call: serial and threaded in a compiled loop, then both from Python."""
    count = max(_LAUNCHED_ENTRIES // n, 2)
    if name == "dense":
        side = round((_ROW_ENTRIES * n) ** 0.5)
        arguments = np.empty(side), np.ones((side, side)), False, np.ones(side), 0.0
        forms = dense.product, dense.product  # BLAS has threads of its own
    else:
        arguments = tuple(kernel_arguments(name, n).values())
        forms = KERNELS[name].serial, KERNELS[name].parallel

    def timer(is_compiled: bool, is_threaded: bool) -> float:
        loop = _loop_over(forms[is_threaded], is_compiled)
        with _POOLS.limit(limits=None if is_threaded else 1, user_api="blas"):
            began = time.perf_counter()
            loop(count, arguments)
            return (time.perf_counter() - began) / count

    return [partial(timer, *choice) for choice in product((True, False), (False, True))]


def launches() -> None:
    """Threaded ÷ serial time. A sparse matrix has 5 n entries, and a dense one as many."""
    kernel_call("inner", 10**6)  # starts the threads with fastvi's settings
    ratios = "In a compiled loop", "From Python"
    header("Kernel", "n", "Serial", *ratios, *(f"{ratio}, a core taken" for ratio in ratios))
    for name, n in product(LAUNCHED, (10**3, 10**4, 3 * 10**4, 10**5)):
        timers = _launch_timers(name, n)
        for timer in timers:
            timer()
        quiet = np.min([[timer() for timer in timers] for _ in range(_LAUNCH_ROUNDS)], axis=0)
        with _busy_core():
            # Means, since the cost of a taken core is in rare long waits.
            busy = np.mean([[timer() for timer in timers] for _ in range(_LAUNCH_ROUNDS)], axis=0)
        figures = [f"{ratio:.2f}" for own in (quiet, busy) for ratio in own[1::2] / own[::2]]
        row(f"`{name}`", n, f"{1e6 * quiet[0]:.3g} µs", *figures)


def growth() -> None:
    header("`cournot`", "An iteration", "Peak memory", "Data")
    for n in (10**5, 10**6):
        work = cournot(n)
        arrays = [
            getattr(m, part) for m in (work.M, work.A) for part in ("data", "indices", "indptr")
        ]
        data = sum(a.nbytes for a in (*arrays, work.q, work.lower, work.upper, work.capacity))
        results = [vi.solve(work.problem()) for _ in range(3)]
        tracemalloc.start()
        vi.solve(work.problem())
        peak = data + tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        step = min(result.time / result.nit for result in results)
        row(f"n = {n}", duration(step), *(f"{size / 1e6:.0f} MB" for size in (peak, data)))


def _run(code: str, cold: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        subprocess.run([sys.executable, "-c", code], check=True, env=env)


def startup() -> None:
    calls = partial(_run, FLOOR), partial(_run, SMALL_SOLVE), partial(_run, SMALL_SOLVE, cold=True)
    floor, *times = _interleaved(*calls)
    header("New process, one small solve", "Time", f"÷ the floor of {duration(floor)}")
    for name, seconds in zip(("Warm cache", "Empty cache"), times, strict=True):
        row(name, duration(seconds), f"{seconds / floor:.2f}")


def vectorisation() -> None:
    """Compiles afresh, since cached code cannot be inspected."""
    found: dict[bool, list[str]] = {True: [], False: []}
    for name, kernel in sorted(KERNELS.items()):
        options = {k: v for k, v in kernel.serial.targetoptions.items() if k != "nopython"}
        fresh = numba.njit(**options)(kernel.serial.py_func)
        fresh.compile(signatures(kernel.serial.py_func)[0])
        code = fresh.inspect_llvm(fresh.signatures[0])
        found[bool(re.search(r"load <\d+ x (double|i64)>", code))].append(f"`{name}`")
    print(f"\n{len(found[True])} kernels use vector instructions. Not: {', '.join(found[False])}.")


def _grid(side: int, dimensions: int) -> Any:
    line = sp.diags_array([-1.1, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(reduce(sp.kronsum, [line] * dimensions))


def factorisation() -> None:
    """PARDISO is phase 22 of pypardiso's solver, which is the numbers alone, as ours is."""
    from pypardiso import PyPardisoSolver

    header("Refactorising", "Ours", "PARDISO", "PARDISO ÷ ours", "SuperLU, our ordering")
    for name, M in (("316² grid", _grid(316, 2)), ("32³ grid", _grid(32, 3))):
        system, size, peer = plan(as_matrix(M, "M"), np.inf), M.shape[0], PyPardisoSolver()
        order, rows = system.analysis.supernodes.pattern[-1], sp.csr_matrix(M)
        peer.factorize(rows)
        peer.set_phase(22)
        times = [
            best_time(call, 1.5)
            for call in (
                partial(system.factor, np.zeros(size), np.ones(size, bool)),
                partial(peer._call_pardiso, rows, np.zeros((size, 1))),
                partial(
                    splu,
                    M[order][:, order].tocsc(),
                    "NATURAL",
                    0.0,
                    options={"SymmetricMode": True},
                ),
            )
        ]
        row(name, *map(duration, times[:2]), f"{times[1] / times[0]:.2f}", duration(times[2]))


PARTS = {
    part.__name__: part
    for part in (bandwidth, launches, threads, growth, startup, vectorisation, factorisation)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}")
    for name in chosen(PARTS, parser.parse_args().parts):
        PARTS[name]()
