"""The method for SciPy's minimize, against SLSQP."""

import numpy as np
import pytest
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, minimize

import fastvi as vi

from ..support import assert_solved


def logistic(x, B):
    return np.logaddexp(0, B @ x).sum() + x @ x / 2


def logistic_gradient(x, B):
    return B.T @ (1 / (1 + np.exp(-B @ x))) + x


def logistic_hessian(x, B):
    return B.T / (4 * np.cosh(B @ x / 2) ** 2) @ B + np.eye(len(x))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": logistic_gradient},
        {"jac": logistic_gradient, "hess": logistic_hessian},
        {"jac": logistic_gradient, "hessp": lambda x, p, B: logistic_hessian(x, B) @ p},
        {"fun": lambda x, B: (logistic(x, B), logistic_gradient(x, B)), "jac": True},
    ],
)
@pytest.mark.parametrize("bounds", [Bounds(-0.1, np.inf), [(-0.1, None)] * 4])
def test_minimize_agrees_with_slsqp(given, bounds, rng):
    rows = [LinearConstraint([1, 1, 1, 1], 1, 1), LinearConstraint([1, -1, 0, 0], ub=-0.9)]
    common = dict(
        x0=np.ones(4), args=(rng.standard_normal((20, 4)),), bounds=bounds, constraints=rows
    )
    expected = minimize(logistic, **common, method="SLSQP", tol=1e-12)
    result = minimize(**{"fun": logistic} | given, **common, method=vi.scipy_method, tol=1e-7)
    assert result.success and result.status == 0
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    assert result.fun == pytest.approx(expected.fun)


def test_minimize_callbacks_and_options():
    def run(**given):
        return minimize(lambda x: np.cosh(x - 1).sum(), [4, -2], method=vi.scipy_method, **given)

    def stop(intermediate_result):
        seen.append(intermediate_result.fun)
        raise StopIteration

    seen = []
    assert run(callback=seen.append).nit == len(seen)
    assert not run(callback=stop).success and seen[-1] > 2
    assert run(options={"maxiter": 2}).nit == 2
    for unusable in (
        {"constraints": NonlinearConstraint(np.sum, 0, 1, keep_feasible=True)},
        {"constraints": LinearConstraint([1, 1], 0, 9, keep_feasible=True)},
        {"options": {"gtol": 1}},
        {"hess": BFGS()},
    ):
        with pytest.raises(ValueError, match="fastvi|hess"):  # noqa: RUF043
            run(**unusable)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: zip([0, 0], [1, None], strict=True),
        lambda: [(np.array([0.0]), 1), (0, np.array([None]))],
        lambda: np.array([[0, 1], [None, None]]),
        lambda: Bounds(0, [1, None]),
    ],
)
def test_forms_of_bounds(bounds):
    result = minimize(
        lambda x: ((x - 3) ** 2).sum(), [0, 0], method=vi.scipy_method, bounds=bounds()
    )
    assert_solved(result, [1, 3])


@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_dict_constraints_agree_with_slsqp(derivatives, seed):
    constraints = [
        {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": [0.3]},
        {"type": "ineq", "fun": lambda x: np.log(x[:2] / 0.2), "jac": lambda x: np.eye(2, 4) / x},
    ]
    if not derivatives:
        constraints = [{k: v for k, v in c.items() if k != "jac"} for c in constraints]
    B = np.random.default_rng(seed).standard_normal((20, 4))
    common = dict(x0=np.ones(4), args=(B,), bounds=[(1e-3, None)] * 4, constraints=constraints)
    expected = minimize(logistic, **common, method="SLSQP", tol=1e-12)
    jac = logistic_gradient if derivatives else None
    result = minimize(logistic, **common, jac=jac, method=vi.scipy_method)
    assert_solved(result, expected.x, atol=1e-4)
    assert "not convex" not in result.message
