"""Overflow, underflow and NaN end in a status; the caller's own errors still arrive."""

import numpy as np
import pytest

import fastvi as vi

from ..support import EVERY_METHOD

OPERATORS = {
    "undefined below": lambda x: np.sqrt(x) + 1,
    "jump": lambda x: np.where(x > 0, 1.0, -1.0),
    "undefined nearby": lambda x: np.where(x == np.round(x), 1.0, np.nan),
    "overflow": lambda x: np.exp(400 * x) + 1,
    "huge": lambda x: 1e300 * (x + 1e5),
    "tiny": lambda x: 1e-310 * (x + 1),
    "pole": lambda x: 1 / x,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("name", [*OPERATORS, 1e300, 1e-300, 1e160])
@pytest.mark.parametrize("rows", [None, ([1, 1], None, -1e10)])
def test_ends_in_a_true_status(name, method, rows):
    if isinstance(name, str):
        F = np.errstate(all="ignore")(OPERATORS[name])
    else:
        F = vi.Affine([[name, 1], [-1, 0]], [1 / name, -name])
    problem = vi.Problem(F, vi.NonNegative(2) if method == "lqp" else vi.Reals(2), rows)
    result = vi.solve(problem, method, x0=[1, 2], maxiter=30)
    assert np.isfinite(result.x).all() and result.message
    assert not result.success or result.residual <= 1e-6 or "rounding" in result.message


def test_the_callers_arithmetic_is_left_alone():
    problem = vi.Problem(lambda x: x - 3 + 0 * np.log(2 - x), vi.Reals(1))
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        vi.solve(problem)
    with pytest.raises(ZeroDivisionError):
        vi.solve(vi.Problem(lambda x: x - 3 + 0 / (float(x[0]) < 2), vi.Reals(1)))
    with pytest.raises(OverflowError):
        vi.solve(vi.Problem(vi.Affine(1, -1), vi.Reals(1)), callback=lambda it: 9.0**999)


def test_an_inner_iteration_that_meets_nan_says_so():
    problem = vi.Problem(lambda x: x - 3 + np.where(x > 1.01, np.nan, 0), vi.NonNegative(2))
    assert vi.solve(problem, vi.LQP(gamma=1.3), maxiter=30).status == "not_finite"
