"""Restarts and averaging, and the point that an unsolved result holds."""

import numpy as np
import pytest

import fastvi as vi
from benchmarks.suite.field import electricity


@pytest.mark.parametrize("method", ["adm", "pdpcm"])
@pytest.mark.parametrize("quadratic", [False, True])
def test_dispatch_nears_its_cost(method, quadratic):
    qp = electricity(30, 6, quadratic)
    result = qp.solve(method=method, maxiter=20_000)
    assert result.fun == pytest.approx(qp.solve().fun, rel=0.01)
    served = qp.A @ result.x
    assert np.abs(served - np.clip(served, qp.l, qp.u)).max() < 1


@pytest.mark.parametrize("method", ["adm", "ppdm", "pdpcm", "lqp", "padm"])
def test_a_planted_linear_program_with_columns_in_odd_units(method):
    rng = np.random.default_rng(0)
    A = (
        rng.standard_normal((40, 100))
        * (rng.random((40, 100)) < 0.2)
        * 10 ** rng.uniform(-2, 2, 100)
    )
    is_basic, units = np.arange(100) < 40, np.abs(A).max(axis=0)
    x = is_basic * rng.uniform(1, 2, 100) / units
    cost = A.T @ rng.standard_normal(40) + ~is_basic * units
    result = vi.solve_qp(
        None, cost, A, A @ x, A @ x, lb=0, method=method, rtol=1e-5, maxiter=50_000
    )
    assert result.success and result.fun == pytest.approx(cost @ x, rel=1e-4)


@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
def test_an_unsolved_result_is_far_from_the_start_in_any_currency(money):
    qp = electricity(30, 6)
    qp = qp._replace(q=money * qp.q)
    result = qp.solve(method="adm", maxiter=4000)
    assert result.status == "max_iterations"
    served = qp.A @ result.x
    assert np.abs(served - np.clip(served, qp.l, qp.u)).sum() < 0.1 * qp.l.clip(0).sum()
