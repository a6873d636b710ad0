import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest

import fastvi as vi

from ..support import assert_solved, planted


@contextmanager
def dask_executor():
    from distributed import Client, LocalCluster

    local = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=1)
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        yield client.get_executor()


EXECUTORS = {
    "default": nullcontext,
    "threads": ThreadPoolExecutor,
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_executor,
}


@pytest.mark.parametrize("name", EXECUTORS)
def test_results_come_in_order_and_survive_a_failure(name, capsys):
    cases = [planted(seed) for seed in range(5)]
    problems = [case.problem() for case in cases]
    problems.insert(2, vi.Problem(np.linalg.inv, vi.Reals(2)))
    with EXECUTORS[name]() as executor:
        results = vi.solve_many(problems, executor=executor, tol=1e-8, progress=True)
    failed = results.pop(2)
    assert failed.status == "failed" and isinstance(failed.error, np.linalg.LinAlgError)
    for result, case in zip(results, cases, strict=True):
        assert_solved(result, case.x)
    assert "6/6" in capsys.readouterr().err


def test_default_executor_takes_lambdas():
    problems = (vi.Problem(lambda x, k=k: x - k, vi.Reals(1)) for k in range(3))
    assert [r.x[0] for r in vi.solve_many(problems)] == pytest.approx([0, 1, 2], abs=1e-5)
    assert vi.solve_many([]) == []
    with pytest.raises(ValueError, match="tol"):
        vi.solve_many([planted(0).problem()], tol=-1)


class NeedsTwoArguments(Exception):
    def __init__(self, name, value):
        super().__init__(f"{name} is {value}")


def raises_what_cannot_be_rebuilt(x):
    raise NeedsTwoArguments("price", -1)


def raises_what_cannot_be_pickled(x):
    raise ValueError("holds a lock", threading.Lock())


def dies(x):
    os._exit(1)


@pytest.mark.parametrize("name", ["default", "processes"])
def test_one_problem_fails_alone_with_its_own_message(name):
    problems = [planted(seed).problem() for seed in range(12)]
    bad = {1: raises_what_cannot_be_rebuilt, 3: dies, 4: raises_what_cannot_be_pickled}
    for k, f in bad.items():
        problems[k] = vi.Problem(f, vi.Reals(1))
    with EXECUTORS[name]() as executor:
        results = vi.solve_many(problems, executor=executor)
    assert [r.status for r in results] == ["failed" if k in bad else "solved" for k in range(12)]
    assert "NeedsTwoArguments: price is -1" in results[1].message
    assert "terminated" in results[3].message and "holds a lock" in results[4].message


def sweep():
    return all(r.success for r in vi.solve_many([planted(seed).problem() for seed in range(3)]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("daemon", [False, True])
def test_sweep_in_a_forked_child(daemon):
    assert sweep()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(not sweep()), daemon=daemon
    )
    child.start()
    child.join(40)
    child.kill()
    assert child.exitcode == 0
