import pickle

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import fastvi as vi
from fastvi._workloads import cournot, dense_lcp, sparse_lcp

from ..support import EVERY_METHOD, planted

LARGE = sparse_lcp(1000).problem()


def test_residual_is_the_documented_formula(rng):
    case = planted(0, inequalities=True)
    for _ in range(20):
        x, multipliers = rng.standard_normal(9), 5 * rng.standard_normal(3)
        primal = x - np.maximum(x - (case.M @ x + case.q - case.A.T @ multipliers), 0)
        dual = case.A @ x - np.clip(case.A @ x - multipliers, case.lb, case.ub)
        expected = np.abs(np.r_[primal, dual]).max()
        assert case.problem().residual(x, multipliers) == pytest.approx(expected)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_limits_return_the_best_point_with_its_true_residual(method):
    result = vi.solve(LARGE, method, maxiter=7)
    assert (result.status, result.nit, result.success) == ("max_iterations", 7, False)
    assert result.residual == LARGE.residual(result.x) == result.history.residual.min()
    assert "maxiter" in result.message and result.x.min() >= 0
    assert vi.solve(LARGE, method, time_limit=0).status == "time_limit"


def test_callback_stops_and_does_not_steer():
    def stop(iterate):
        raise StopIteration

    assert vi.solve(LARGE, callback=stop).status == "stopped"
    assert vi.solve(LARGE, callback=lambda iterate: iterate.nit == 5).nit == 5
    seen = []
    watched = vi.solve(LARGE, callback=lambda it: seen.append(it.residual) or it.x.fill(np.nan))
    np.testing.assert_array_equal(watched.x, vi.solve(LARGE).x)
    assert len(seen) == watched.nit and seen[-1] == watched.residual


def test_blas_threads_are_restored():
    before = threadpool_info()
    assert vi.solve(dense_lcp(200).problem()).success
    assert threadpool_info() == before


def test_nfev_counts_calls():
    calls = []
    problem = vi.Problem(lambda x: calls.append(1) or x**3 - 8, vi.Reals(2))
    assert vi.solve(problem).nfev == len(calls)


def test_verbose_and_summary(capsys):
    result = vi.solve(LARGE, verbose=True)
    assert "residual" in capsys.readouterr().err
    assert repr(result).startswith("solved by adm") and len(repr(result)) < 300


def test_problems_and_results_pickle():
    problem = pickle.loads(pickle.dumps(cournot(200).problem()))
    result = pickle.loads(pickle.dumps(vi.solve(problem)))
    assert result.success and result.residual == problem.residual(result.x, result.multipliers)
