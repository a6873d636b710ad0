"""Timing, isolation and tables, shared by the scripts."""

import math
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

# The public road networks, with the weights of their published solutions.
NETWORKS = {
    "SiouxFalls": {},
    "Anaheim": {},
    "Winnipeg": {},
    "Chicago-Sketch": {"toll_weight": 0.02, "distance_weight": 0.04},
    "Berlin-Center": {},
    "Austin": {},
}


def data_folder() -> Path:
    if not os.environ.get("FASTVI_DATA"):
        raise SystemExit("Set FASTVI_DATA to the public test problems; see docs/development.md.")
    return Path(os.environ["FASTVI_DATA"])


def best_time(call: Callable[[], Any], seconds: float = 0.5) -> float:
    """The fastest of as many calls as fit. Noise on a shared machine only adds time."""
    best, deadline = math.inf, time.perf_counter() + seconds
    while True:
        began = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - began)
        if time.perf_counter() > deadline:
            return best


def isolated(task: Callable[[Callable[[Any], None]], None], limit: float) -> Any:
    """The last value that ``task`` reports from a forked child, or None.

    The child is killed when it has been silent for ``limit`` seconds.
    """
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child, last = context.Process(target=task, args=(writer.send,)), None
    child.start()
    writer.close()
    try:
        while reader.poll(limit):
            last = reader.recv()
    except EOFError:
        pass
    finally:
        child.kill()
        child.join()
    return last


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def header(*cells: object) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def chosen(names: Iterable[str], wanted: list[str]) -> list[str]:
    return [name for name in names if not wanted or name in wanted]
