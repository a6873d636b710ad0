"""What is timed: a ready call of each kernel, and the problems."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any

import fastvi_kernels
import numpy as np
from fastvi_kernels.anderson import CHUNK
from fastvi_kernels.scalars import Entries

import fastvi as vi

SIZES = [10, 100, 1000, 10_000]
METHODS = ["auto", "adm", "ppdm", "pdpcm", "lqp", "padm"]


def _is_vector_kernel(value: Any) -> bool:
    """Kernels over a few large tasks are timed within solves. Releases mark the others ``twin``."""
    if not callable(value):
        return False
    if hasattr(value, "parallel"):
        return bool(value.cost < fastvi_kernels.compiler.launch.TASK)
    return hasattr(value, "twin")


_MODULES = pkgutil.walk_packages(fastvi_kernels.__path__, "fastvi_kernels.")
KERNELS = {
    name: value
    for module in _MODULES
    for name, value in vars(importlib.import_module(module.name)).items()
    if _is_vector_kernel(value)
}
KERNELS["largest"](np.ones(1))  # starts numba once, not in each process that asv forks


def kernel_arguments(name: str, n: int) -> dict[str, Any]:
    """Arguments with ``n`` entries a vector, told by the names of the kernel's parameters."""
    rng, width = np.random.default_rng(0), min(n, CHUNK)
    chunks, nodes = -(-n // width), max(n // 10, 1)

    def steps(count: int, step: int = 1, first: int = 0) -> Callable[[], Any]:
        return lambda: first + step * np.arange(count, dtype=np.int32)

    special: dict[Callable[[], Any], str] = {
        steps(n // 5, 5): "firsts",
        steps(n // 5, 5, 5): "ends",
        steps(n): "places",
        steps(n + 1, 5): "indptr",
        steps(nodes + 1, 4): "first_out",
        steps(4 * nodes): "links",
        partial(np.zeros, 10, np.int32): "origins",
        partial(np.zeros, (10, nodes), np.int32): "predecessors entering",
        partial(np.zeros, (10, nodes)): "distances",
        partial(np.full, (10, nodes), -1, np.int32): "orders",
        partial(rng.integers, 0, nodes, 4 * nodes, np.int32): "heads",
        partial(rng.integers, 0, n, 5 * n, np.int32): "indices",
        partial(rng.random, 5 * n): "data" + " out" * (name == "scale_entries"),
        partial(rng.random, 4 * nodes): "costs",
        partial(rng.random, (chunks, 10, width)): "f_changes g_changes",
        partial(np.zeros, (chunks, 2, 10)): "products",
        partial(np.full, n, 4.0): "power",
        partial(np.zeros, 2 * n): "out" * (name == "spread_pair") + " x" * (name == "sum_pair"),
        lambda: 0.0: "lower scaled_lower lb",
        lambda: np.inf: "upper scaled_upper ub",
        lambda: 10: "used",
        lambda: 0: "slot first_through",
    }
    makers = {key: make for make, keys in special.items() for key in keys.split()}
    arguments = {}
    for key, parameter in inspect.signature(KERNELS[name]).parameters.items():
        if key in ("start", "stop"):  # in releases; the launch supplies them
            continue
        is_scalar = parameter.annotation in (float, Entries)
        arguments[key] = makers[key]() if key in makers else 0.5 if is_scalar else rng.random(n)
    return arguments


def kernel_call(name: str, n: int) -> Callable[[], Any]:
    """Already compiled. A projection in place first restores its input, or it would be idle."""
    arguments = kernel_arguments(name, n)
    call: Callable[[], Any] = partial(KERNELS[name], *arguments.values())
    if "firsts" in arguments:
        project, original = call, arguments["x"].copy()

        def call() -> None:
            arguments["x"][:] = original
            project()

    for _ in range(2):  # a large kernel runs its parallel form first, then its serial one
        call()
    return call


def grid_network(side: int) -> Any:
    """A square grid of two-way streets, with trips between 30 of its crossings."""
    rng, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    one = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    other = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    zones, links = rng.choice(side * side, 30, replace=False), 2 * len(one)
    return vi.traffic.Network(
        np.concatenate([one, other]),
        np.concatenate([other, one]),
        (np.repeat(zones, 30), np.tile(zones, 30), rng.uniform(0, 60, 900)),
        free_flow_time=rng.uniform(1, 2, links),
        capacity=rng.uniform(300, 900, links),
    )


SMALL_SOLVE = """
import fastvi as vi
assert vi.solve(vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, 5]), vi.NonNegative(2))).success
"""
