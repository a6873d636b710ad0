"""Convex nonlinear constraints, on planted solutions."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import fastvi as vi

from ..support import EVERY_METHOD, assert_solved, monotone


def planted_rows(seed, derivatives=0, n=6, size=1.0, force=1.0, unit=1.0):
    """A ball at its upper bound, a linear row, and two concave rows, of which one is active."""
    rng = np.random.default_rng(seed)
    M, x, a = monotone(rng, n), rng.uniform(0.5, 2, n), rng.standard_normal(n)
    multipliers = np.array([-0.7, 0.4, 1.3, 0])
    slopes = np.vstack([2 * x, a, np.eye(2, n) / x])
    q = slopes.T @ multipliers - M @ x
    ball = {"jac": lambda v: 2 * unit * v / size**2, "hess": lambda v, w: 2 * unit * w[0] / size**2}
    logs = {
        "jac": lambda v: np.eye(2, n) / v,
        "hess": lambda v, w: np.diag(np.r_[-w, np.zeros(n - 2)] / v**2),
    }
    ball, logs = (dict(list(given.items())[:derivatives]) for given in (ball, logs))
    constraints = [
        NonlinearConstraint(lambda v: unit * (v @ v) / size**2, -np.inf, unit * (x @ x), **ball),
        (a, size * (a @ x), None),
        NonlinearConstraint(lambda v: np.log(v[:2] / size), np.log(x[:2]) - [0, 1], np.inf, **logs),
    ]
    F = vi.Affine(force / size * M, force * q)
    problem = vi.Problem(F, vi.Box(np.full(n, 0.01 * size), None), constraints)
    return problem, size * x, force * multipliers * [size / unit, 1, size, size]


@pytest.mark.parametrize("derivatives", range(3))
@pytest.mark.parametrize("seed", range(5))
def test_multipliers_come_in_the_order_given(seed, derivatives):
    problem, x, multipliers = planted_rows(seed, derivatives)
    result = vi.solve(problem)
    assert_solved(result, x)
    np.testing.assert_allclose(result.multipliers, multipliers, atol=1e-4)
    assert problem.rows == 4 and problem.residual(x, multipliers) < 1e-8
    assert problem.residual(x, -multipliers) > 0.1
    assert vi.solve(problem, x0=result).nit == 0 and "not convex" not in result.message


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_every_method(method):
    problem, x, _ = planted_rows(0, 1)
    assert_solved(vi.solve(problem, method), x)


@pytest.mark.parametrize("derivatives", range(3))
@pytest.mark.parametrize("seed", range(8))
def test_other_units(seed, derivatives):
    size, force, unit = 10 ** np.random.default_rng(seed).uniform(-3, 3, 3)
    problem, x, _ = planted_rows(seed, derivatives, size=size, force=force, unit=unit)
    result = vi.solve(problem, maxiter=5000)
    assert result.success
    np.testing.assert_allclose(result.x, x, rtol=1e-3)


def test_a_larger_problem():
    problem, x, _ = planted_rows(0, 1, n=400)
    assert_solved(vi.solve(problem), x, atol=1e-4)


def test_rows_are_counted_at_the_start_that_is_given():
    rows = NonlinearConstraint(lambda x: math.log(x[0]), 1, np.inf)
    result = vi.solve(vi.Problem(vi.Affine(1, [0]), vi.Reals(1), rows, constant=0), x0=[3])
    assert_solved(result, [math.e])
    assert result.fun == pytest.approx(math.e**2 / 2)


def test_a_row_that_is_not_convex_is_named():
    outside = NonlinearConstraint(lambda x: x @ x, 1, np.inf)
    result = vi.solve(vi.Problem(vi.Affine(1, [-0.3, 0]), vi.Reals(2), outside), x0=[2, 0.1])
    assert_solved(result, [1, 0])
    assert "Row 0 is not convex" in result.message


def test_rows_that_cannot_be_met():
    F, X, disc = vi.Affine(1, 0), vi.Reals(2), NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    assert not vi.solve(vi.Problem(F, X, [disc, ([1, 1], 3, None)]), maxiter=3000).success
    result = vi.solve(vi.Problem(F, X, [([1, 1], 1, None), disc, ([1, 1], None, 0)]))
    assert result.status == "infeasible"
    np.testing.assert_allclose(result.certificate, [1, 0, -1])


def test_update_and_save(tmp_path):
    rows = [([1, 0], None, 9), NonlinearConstraint(lambda x: x @ x, -np.inf, 1)]
    solver = vi.Solver(vi.Problem(vi.Affine(1, [-3, -4]), vi.Reals(2), rows))
    assert_solved(solver.solve(), [0.6, 0.8])
    solver.update(ub=[9, 4])
    assert_solved(solver.solve(), [1.2, 1.6])
    solver.update(ub=[1, np.inf])
    assert_solved(solver.solve(), [1, 4])
    with pytest.raises(ValueError, match="nonlinear"):
        vi.save(tmp_path / "a.npz", solver.problem)


@pytest.mark.parametrize("force", [1e5, 1e6, 1e8])
@pytest.mark.parametrize("seed", range(3))
def test_large_forces_end_at_the_noise_of_the_differences(force, seed):
    c = 3 * np.random.default_rng(seed).normal(size=4)
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = vi.solve(vi.Problem(vi.Affine(force, -force * c), vi.Reals(4), disc), maxiter=500)
    assert result.success
    np.testing.assert_allclose(result.x, c / np.linalg.norm(c), atol=1e-6)
