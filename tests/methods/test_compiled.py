"""The compiled and the interpreted runs of a method take the same steps, bit for bit."""

import numpy as np
import pytest
import scipy.sparse as sp
from fastvi_kernels.compiler import states

import fastvi as vi
from benchmarks.suite.field import electricity
from fastvi._methods.iteration import Iteration
from fastvi._workloads import cournot, supply_chain, two_balls

from ..support import METHODS, planted


def cones_and_simplices():
    case = planted(3)
    domain = vi.Product(vi.Simplex(2), vi.SecondOrderCone(3), vi.Ball(4, 3.0))
    return vi.Problem(vi.Affine(case.M, case.q), domain, (case.A, None, 5), case.sizes)


PROBLEMS = {
    "sparse": lambda: supply_chain(60, 4),
    "inequalities": lambda: cournot(50, 1).problem(),
    "dense": lambda: planted(1, inequalities=True).problem(),
    "coupled": lambda: planted(2, coupled=True).problem(sp.csr_array),
    "free": lambda: vi.Problem(vi.Affine(planted(4).M, 1), vi.Reals(9), blocks=(5, 4)),
    "balls": lambda: two_balls(np.linspace(0.1, 2, 12)),
    "sets": cones_and_simplices,
}
# padm factorises a free first block in Python.
UNFIT = {
    "free": ("padm",),
    "coupled": ("ppdm", "pdpcm", "lqp"),
    "balls": ("lqp",),
    "sets": ("lqp",),
}
GIVEN = [
    vi.ADM(beta=0.05, variant="printed"),
    vi.PPDM(H=1, R=2, S=2),
    vi.PDPCM(r=[9, 11], ergodic=True),
    vi.LQP(H=1, R=1, S=1),
    vi.PADM(H=1, Q=2),
]


def assert_same_both_ways(monkeypatch, solve):
    calls, call_on_mirror = [], states.call_on_mirror

    def counted(code, state, arguments):
        result = call_on_mirror(code, state, arguments)
        if isinstance(state, Iteration):
            calls.append(result)
        return result

    monkeypatch.setattr(states, "PATIENCE", 0.0)
    monkeypatch.setattr(states, "call_on_mirror", counted)
    compiled = solve()
    assert sum(calls) == compiled.nit > 2 * len(calls)  # all of them, and several in a call
    monkeypatch.setattr(states, "call_on_mirror", lambda *_: NotImplemented)
    interpreted = solve()
    assert (compiled.nit, compiled.nfev) == (interpreted.nit, interpreted.nfev)
    np.testing.assert_array_equal(compiled.x, interpreted.x)
    np.testing.assert_array_equal(compiled.multipliers, interpreted.multipliers)
    np.testing.assert_array_equal(compiled.history.residual, interpreted.history.residual)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, m) for name in PROBLEMS for m in METHODS if m not in UNFIT.get(name, ())],
)
def test_default_settings(monkeypatch, name, method):
    assert_same_both_ways(monkeypatch, lambda: vi.solve(PROBLEMS[name](), method, maxiter=300))


@pytest.mark.parametrize("settings", GIVEN, ids=METHODS)
def test_the_papers_parameters(monkeypatch, settings):
    problem = planted(6).problem()
    assert_same_both_ways(monkeypatch, lambda: vi.solve(problem, settings, maxiter=200))


@pytest.mark.parametrize("method", METHODS)
def test_a_long_run_with_restarts(monkeypatch, method):
    program = electricity(10, 3)
    assert_same_both_ways(monkeypatch, lambda: program.solve(method=method, maxiter=2000))


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_every_step_of_the_same_solve(monkeypatch, method):
    monkeypatch.setattr(states, "PATIENCE", 0.0)
    problem, seen = supply_chain(60, 4), []
    watched = vi.solve(problem, method, callback=lambda it: seen.append(it.nit))
    plain = vi.solve(problem, method)
    assert seen == list(range(1, plain.nit + 1))
    np.testing.assert_array_equal(watched.x, plain.x)
    np.testing.assert_array_equal(watched.history.iteration, plain.history.iteration)
