"""The command that compiles every kernel ahead of its first use."""

import argparse
import importlib
import pkgutil
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import as_completed
from typing import NamedTuple

import numba
from fastvi_kernels.compiler.compilation import Dispatcher
from fastvi_kernels.compiler.signatures import signatures

from .._driver.progress import counting_bar
from .commands import SOLVED, UNSOLVED

_PACKAGES = "fastvi", "fastvi_kernels"
_SKIPPED_MODULES = "fastvi.__main__", "fastvi.cvxpy", "fastvi.pyomo"  # not safe to import
_MAX_WORKERS = 16  # each takes some 300 MB, and compiles numba's own routines again


class _Task(NamedTuple):
    """One signature of one compiled function, by names that another process can look up."""

    module: str
    name: str
    signature_index: int


def compiled_functions() -> dict[str, Dispatcher]:
    """Return every compiled function by name, with the serial and parallel form of each kernel."""
    for package in map(importlib.import_module, _PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if module.name not in _SKIPPED_MODULES:
                importlib.import_module(module.name)
    return {
        function.name: function
        for function in Dispatcher.instances
        if function.name.split(".")[0] in _PACKAGES
        and not hasattr(function.py_func, "__isabstractmethod__")
    }


def _compile(task: _Task) -> None:
    importlib.import_module(task.module)
    function = next(each for each in Dispatcher.instances if each.name == task.name)
    signature = signatures(function.py_func)[task.signature_index]
    function.compile(signature)
    if not function.is_cached(signature):
        raise OSError(f"could not write to {function.stats.cache_path}")


def _failures(tasks: list[_Task]) -> Iterator[str]:
    """Compile on every core, and yield a message for each function that fails.

    numba holds a lock while it compiles, so this needs processes, not threads.
    """
    from loky import ProcessPoolExecutor, cpu_count

    pool = ProcessPoolExecutor(min(cpu_count(), len(tasks), _MAX_WORKERS))
    # A worker's memory grows with its compiled code, and loky warns when it replaces that worker.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped)", UserWarning)
    try:
        futures = {pool.submit(_compile, task): task for task in tasks}
        with counting_bar(len(tasks), None, unit="kernel") as bar:
            for future in as_completed(futures):
                error = future.exception()
                if isinstance(error, OSError):
                    raise error
                if error:
                    yield f"{futures[future].name} did not compile: {error}"
                bar.update()
    finally:
        pool.shutdown(kill_workers=True)


def run_compile(arguments: argparse.Namespace) -> int:
    if numba.config.DISABLE_JIT:
        raise ValueError("nothing can be compiled while NUMBA_DISABLE_JIT is set")
    began = time.perf_counter()
    total = 0
    missing = []
    for name, function in compiled_functions().items():
        for signature_index, signature in enumerate(signatures(function.py_func)):
            total += 1
            if function.is_cached(signature):
                continue
            if not function.stats.cache_path:
                raise OSError("no cache folder is writable; set NUMBA_CACHE_DIR to one that is")
            missing.append(_Task(function.py_func.__module__, name, signature_index))
    if not missing:
        print(f"All {total} kernels are already in the cache.")
        return SOLVED
    failures = list(_failures(missing))
    for failure in failures:
        print(f"fastvi: error: {failure}", file=sys.stderr)
    done = f"{len(missing) - len(failures)} kernels in {time.perf_counter() - began:.0f} s"
    print(f"Compiled {done}; {total - len(failures)} of {total} are in the cache.")
    return UNSOLVED if failures else SOLVED
