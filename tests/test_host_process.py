"""A solve leaves the process as it found it. Each case runs in a new one."""

import os

import pytest

from .support import run_python

SETUP = """
import multiprocessing, os, threading, time
import numba, numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
import fastvi as vi

def blas():
    return [i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"]

problem, before = vi.Problem(vi.Affine(np.eye(300) + 1, -1), vi.NonNegative(300)), blas()
inside, leave = threading.Event(), threading.Event()
pause = {"callback": lambda _: (inside.set(), leave.wait())}
other = threading.Thread(target=vi.solve, args=(problem,), kwargs=pause)
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def test_blas_threads_after_solves_that_overlap():
    code = """
vi.solve(problem, callback=lambda _: inside.is_set() or other.start() or inside.wait())
leave.set(), other.join()
def limited():
    with threadpool_limits(1, "blas"):
        print(max(blas()))
(third := threading.Thread(target=limited)).start(), third.join()
print(blas() == before)
"""
    assert run_python(SETUP + code).split() == ["1", "True"]


@needs_fork
def test_a_child_forked_during_a_solve_has_its_blas_threads():
    code = """
other.start(), inside.wait()
if not os.fork():
    print(blas() == before, vi.solve(problem).success, blas() == before, flush=True)
    os._exit(0)
leave.set(), os.wait()
"""
    assert run_python(SETUP + code) == "True True True"


@needs_fork
def test_a_child_forked_while_a_thread_loads_kernels():
    code = """
leave.set(), other.start(), time.sleep(0.05)
if not os.fork():
    __import__("signal").alarm(100)
    print(vi.solve(problem).success, flush=True)
    os._exit(0)
os.wait()
"""
    assert run_python(SETUP + code) == "True"


def test_start_method_threads_and_environment_stay():
    code = """
environment = dict(os.environ)
vi.solve_lcp(np.ones(200_000), -1.0, verbose=True)
print(threading.active_count(), numba.get_num_threads() == numba.config.NUMBA_NUM_THREADS)
vi.solve_many([problem], progress=True)
print(multiprocessing.get_start_method(allow_none=True), dict(os.environ) == environment)
"""
    assert run_python(SETUP + code).split() == ["1", "True", "None", "True"]


@needs_fork
def test_a_child_forked_while_a_thread_builds_its_workspace():
    code = """
def F(x):
    calls.append(x)
    if len(calls) == 2:  # the first probe of the scaling
        inside.set(), leave.wait()
    return x - 1
calls, other = [], threading.Thread(target=lambda: vi.solve(vi.Problem(F, vi.Reals(3)), "adm"))
other.start(), inside.wait()
if not os.fork():
    __import__("signal").alarm(100)
    print(vi.solve(problem, "adm").success, flush=True)
    os._exit(0)
os.wait(), leave.set()
"""
    assert run_python(SETUP + code) == "True"
