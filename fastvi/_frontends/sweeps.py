"""Solves many independent problems on an executor, and survives workers that die."""

import math
import multiprocessing
import os
import pickle
import traceback
from collections.abc import Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import cache
from multiprocessing.util import Finalize
from typing import Any

import numpy as np

from .._driver.progress import counting_bar
from .._driver.result import ADVICE, History, Result, Status, described
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import NonNegative
from .._solver.solver import Solver, solve

_THREAD_LIMITS = ("NUMBA", "OMP", "OPENBLAS", "MKL")  # each worker has one core to itself
_MOST_RUNNING = 2 * (os.cpu_count() or 1)  # problems that may have begun when a worker dies
_IDLE_SECONDS = 60  # after which a worker of the default pool exits
_EXIT_PRIORITY = 100  # above those of multiprocessing's own finalisers, so that ours runs first


def require_valid_options(options: dict[str, Any]) -> None:
    """Refuse the options of ``solve`` that are wrong for any problem."""
    general = {name: options[name] for name in options.keys() - {"x0", "multipliers0"}}
    Solver(Problem(Affine(1, 0), NonNegative(1)), **general)


def solve_many(
    problems: Iterable[Problem],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Result]:
    """Solve independent problems in parallel, and return their results in order.

    A problem that raises an exception, or that kills its worker process, does not end the others.
    It gets a result with the status ``failed``.

    Parameters
    ----------
    problems : iterable of Problem
        The problems, which may be of different kinds and sizes.
    executor : concurrent.futures.Executor, optional
        Where to run the solves. Any executor works, such as a ``ThreadPoolExecutor`` or Dask's
        ``client.get_executor()``, and it is left running afterwards.

        The default is a process for each core, with one thread in each. These take a second or two
        to start, and are reused by calls that follow within a minute. They accept lambdas and
        functions that were defined in a notebook.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown on a terminal, or with ``verbose``.
    **options
        The options of `solve`, which apply to each problem separately. ``verbose`` only turns on
        the progress bar.

    Returns
    -------
    list of Result
        One result for each problem. Where the status is ``failed``, ``result.error`` is the
        exception and ``result.x`` is NaN. An exception that cannot be pickled comes back as a
        ``RuntimeError`` with its name and text.

    Raises
    ------
    TypeError
        If an item is not a `Problem`, or an option is unknown.
    ValueError
        If an option has a value that no problem could take, such as a negative ``tol``.

    See Also
    --------
    solve_batch : Much faster for many small, dense, affine problems on boxes.
    Solver : A sequence of nearby problems, with warm starts.

    Notes
    -----
    A worker that dies breaks its whole pool of processes. The problems that are lost in this way
    run again in the default pool, even if you gave an ``executor``.

    Examples
    --------
    Leave out ``executor`` to use a process for each core.

    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import fastvi as vi
    >>> problems = [vi.Problem(vi.Affine(1, [-k]), vi.NonNegative(1)) for k in (1, 2, 3)]
    >>> with ThreadPoolExecutor(2) as pool:
    ...     results = vi.solve_many(problems, executor=pool, progress=False)
    >>> [result.x.round(4).item() for result in results]
    [1.0, 2.0, 3.0]
    """
    batch = list(problems)
    for k, problem in enumerate(batch):
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{k}] must be a Problem, not {type(problem).__name__}")
    require_valid_options(options)  # so that they fail once, here
    if options.pop("verbose", False) and progress is None:
        progress = True
    if not batch:
        return []
    results: dict[int, Result] = {}
    with counting_bar(len(batch), progress) as bar:

        def run(pool: Executor | None, chosen: list[int]) -> list[int]:
            """Solve the chosen problems, and return those that were lost when a worker died."""
            lost = []
            with closing(_outcomes(pool, {k: batch[k] for k in chosen}, options)) as outcomes:
                for k, result, worker_died in outcomes:
                    results[k] = result
                    if worker_died:
                        lost.append(k)
                    is_last_try = pool is None and len(chosen) == 1
                    bar.update(not worker_died or is_last_try)
            return sorted(lost)

        lost = run(executor, list(range(len(batch))))
        while lost:
            # One of the first lost problems killed its worker, so each of those runs alone.
            for k in lost[:_MOST_RUNNING]:
                run(None, [k])
            lost = run(None, lost[_MOST_RUNNING:])
    return [results[k] for k in range(len(batch))]


@cache
def _default_executor(process: int) -> Executor:
    """Return the default pool. It is cached by process id, as a fork cannot use its parent's."""
    if multiprocessing.current_process().daemon:  # a daemon may not start processes
        return ThreadPoolExecutor(1)
    from loky import ProcessPoolExecutor

    limits = {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS}
    pool: Executor = ProcessPoolExecutor(timeout=_IDLE_SECONDS, env=limits)
    if multiprocessing.parent_process():  # a child process would wait at exit for idle workers
        Finalize(None, pool.shutdown, exitpriority=_EXIT_PRIORITY)
    return pool


def _discard(pool: Any) -> None:
    """Kill the default pool, so that the next call starts a new one."""
    _default_executor.cache_clear()
    if not isinstance(pool, ThreadPoolExecutor):
        pool.shutdown(wait=False, kill_workers=True)


def _outcomes(
    executor: Executor | None, problems: dict[int, Problem], options: dict[str, Any]
) -> Generator[tuple[int, Result, bool], None, None]:
    """As each problem ends, yield its index, its result, and whether a dead worker lost it."""
    pool = executor or _default_executor(os.getpid())
    broken = False
    futures: dict[Future[Any], int] = {}
    try:
        for k, problem in problems.items():
            futures[_submitted(pool, problem, options)] = k
        for future in as_completed(futures):
            k = futures[future]
            died = False
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _Raised(error)
                died = isinstance(error, BrokenProcessPool)
            broken = broken or died
            if isinstance(outcome, _Raised):
                outcome = _failure(problems[k], outcome.error)
            yield k, outcome, died
    except BaseException:
        broken = True
        if executor is not None or isinstance(pool, ThreadPoolExecutor):
            for future in futures:
                future.cancel()
        raise
    finally:
        if broken and executor is None:
            _discard(pool)


def _submitted(pool: Executor, problem: Problem, options: dict[str, Any]) -> Future[Any]:
    try:
        return pool.submit(_attempt, problem, options)
    except Exception as error:  # some executors pickle at once, and a broken one refuses
        refused: Future[Any] = Future()
        refused.set_exception(error)
        return refused


class _Raised:
    """An exception on its way from a worker to the parent process.

    It is wrapped because an exception that cannot be unpickled would break the whole pool.
    """

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        from loky.backend.reduction import dumps

        try:
            pickled = bytes(dumps(self.error))
        except Exception:
            pickled = b""
        return _unpickled_error, (
            pickled,
            described(self.error),
            traceback.format_exception(self.error),
        )


def _unpickled_error(pickled: bytes, description: str, trace: list[str]) -> _Raised:
    """Rebuild a worker's exception, or else make a ``RuntimeError`` with the same text."""
    try:
        error = pickle.loads(pickled)
    except Exception:
        error = None
    if error is None or described(error) != description:
        error = RuntimeError(description)
    error.add_note("".join(trace))
    return _Raised(error)


def _attempt(problem: Problem, options: dict[str, Any]) -> Result | _Raised:
    try:
        return solve(problem, **options)
    except (Exception, SystemExit) as error:
        return _Raised(error)


def _failure(problem: Problem, error: BaseException) -> Result:
    x = np.full(problem.size, np.nan)
    return Result(
        x=x,
        multipliers=np.full(_known_rows(problem), np.nan),
        blocks=tuple(np.split(x, np.cumsum(problem.blocks)[:-1])),
        status=Status.failed,
        message=f"{described(error).rstrip('.')}. {ADVICE[Status.failed]}",
        residual=math.inf,
        relative_residual=math.inf,
        nit=0,
        nfev=0,
        time=0.0,
        method="none",
        history=History(np.empty(0, np.int64), np.empty(0), np.empty(0)),
        error=error,
    )


def _known_rows(problem: Problem) -> int:
    """Return the number of rows, or 0 if counting them calls a constraint that raises."""
    try:
        return problem.rows
    except Exception:
        return 0
