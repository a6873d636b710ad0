"""Sweeps: many problems on an executor."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor, Future, as_completed
from typing import Any

import numpy as np

from .._driver.progress import counting_bar
from .._driver.result import ADVICE, History, Result, Status
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import NonNegative
from .._solver.solver import Solver, solve

_THREAD_LIMITS = ("NUMBA", "OMP", "OPENBLAS", "MKL")  # each worker has one core to itself


def solve_many(
    problems: Iterable[Problem],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Result]:
    """Solve each problem, and return the results in order.

    A problem that raises gets the status ``failed`` and the exception as ``error``.

    Args:
        problems: What to solve.
        executor: Any ``concurrent.futures.Executor``, which is left running. The default is a
            process for each core; they start once, and take lambdas and notebook functions too.
        progress: Whether to show a bar. By default it shows on a terminal or with ``verbose``.
        **options: Those of ``solve``, for every problem.
    """
    batch = list(problems)
    for k, problem in enumerate(batch):
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{k}] must be a Problem, not {type(problem).__name__}")
    # Options that are wrong for any problem should fail once, here.
    general = {name: options[name] for name in options.keys() - {"x0", "multipliers0"}}
    Solver(Problem(Affine(1, 0), NonNegative(1)), **general)
    if options.pop("verbose", False) and progress is None:
        progress = True
    if not batch:
        return []
    pool: Any = executor or _default_executor()
    futures: list[Future[Result]] = []
    try:
        for problem in batch:
            futures.append(_submitted(pool, problem, options))
        with counting_bar(len(batch), progress) as bar:
            for _ in as_completed(futures):
                bar.update()
    except BaseException:
        if executor is None:
            pool.shutdown(wait=False, kill_workers=True)
        else:
            for future in futures:
                future.cancel()
        raise
    return [_outcome(future, problem) for future, problem in zip(futures, batch, strict=True)]


def _default_executor() -> Any:
    from loky import get_reusable_executor

    return get_reusable_executor(timeout=60, env={f"{n}_NUM_THREADS": "1" for n in _THREAD_LIMITS})


def _submitted(pool: Executor, problem: Problem, options: dict[str, Any]) -> Future[Result]:
    try:
        return pool.submit(solve, problem, **options)
    except Exception as error:  # some executors pickle at once, and a broken one refuses
        refused: Future[Result] = Future()
        refused.set_exception(error)
        return refused


def _outcome(future: Future[Result], problem: Problem) -> Result:
    try:
        return future.result()
    except Exception as error:
        x = np.full(problem.size, np.nan)
        return Result(
            x=x,
            multipliers=np.full(problem.rows, np.nan),
            blocks=tuple(np.split(x, np.cumsum(problem.blocks)[:-1])),
            status=Status.failed,
            message=f"{type(error).__name__}: {error}. {ADVICE[Status.failed]}",
            residual=math.inf,
            nit=0,
            nfev=0,
            time=0.0,
            method="none",
            history=History(np.empty(0, np.int64), np.empty(0), np.empty(0)),
            error=error,
        )
