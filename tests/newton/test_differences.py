"""Differenced Jacobians with dense rows, with patterns that change, and beside nonlinear rows."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import fastvi as vi
from fastvi._newton.differences import Differences

from ..support import assert_solved


def finished(steps):
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def differenced(differences, model, x):
    """The Jacobian as an array, and the values of F that it took."""
    before = model.F.tally.evaluations
    finished(differences.evaluations(model, x, np.ones(len(x)), np.inf))
    J = finished(differences.jacobian(model, x, np.ones(len(x))))
    return J.to_dense(), model.F.tally.evaluations - before


def laplacian(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def bordered(n, prices, seed=0):
    """A chain, and a dense row and column for each price. Returns F, its pattern and a solution."""
    rng = np.random.default_rng(seed)
    K, B = laplacian(n) * n, rng.uniform(0.1, 2, (prices, n))
    solution = np.r_[np.maximum(np.sin(np.linspace(0, 9, n)), 0), rng.uniform(1, 2, prices)]

    def G(z):
        assert (z >= 0).all()
        x, p = z[:n], z[n:]
        return np.r_[K @ x + x**3 - p @ B, B @ (x + 0.2 * x**2) + n * p / 10]

    q = (solution == 0) - G(solution)
    pattern = sp.block_array([[K, B.T], [B, np.eye(prices)]])
    return (lambda z: G(z) + q), pattern, solution


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("prices", [1, 6])
def test_a_few_dense_rows_take_far_fewer_values_than_variables(prices, given):
    n = 2000
    F, pattern, solution = bordered(n, prices)
    x0, sparsity = np.ones(n + prices), pattern if given else None
    result = vi.solve_mcp(F, 0, None, x0=x0, sparsity=sparsity, method="newton")
    assert_solved(result, solution, atol=1e-4)
    assert result.nfev < n / 5


def test_sensitivity_does_not_settle_for_estimated_rows():
    n = 200
    rng = np.random.default_rng(0)
    M = laplacian(n).toarray() + np.eye(n)
    M[0] += rng.uniform(0, 0.1, n)
    q, change = rng.standard_normal((2, n))
    problem = vi.Problem(lambda x: M @ x + q, vi.Reals(n))
    derivative = vi.sensitivity(problem, vi.solve(problem, "newton"))
    np.testing.assert_allclose(
        derivative.forward(change)[0], -np.linalg.solve(M, change), atol=1e-5
    )


class Budget:
    """A chain whose first equation is a sum."""

    def __call__(self, x):
        return np.r_[np.exp(x).mean() - 2, np.diff(x) - 1 / len(x)]


def test_a_solver_with_estimated_rows_pickles():
    solver = vi.Solver(vi.Problem(Budget(), vi.Reals(400)), "newton")
    first = solver.solve()
    assert first.nfev < 400 and np.abs(Budget()(first.x)).max() < 1e-6
    assert_solved(pickle.loads(pickle.dumps(solver)).solve(x0=np.ones(400)), first.x, atol=1e-4)


def test_a_small_model_learns_its_pattern_and_notices_new_entries():
    n = 60
    shift = np.roll(np.eye(n), 1, axis=1)
    model = vi.Problem(lambda x: x * np.roll(x, -1) + x, vi.Reals(n))._model()
    differences = Differences()
    counts = []
    for x in np.zeros(n), *np.random.default_rng(0).uniform(1, 2, (2, n)):
        J, count = differenced(differences, model, x)
        np.testing.assert_allclose(J, np.diag(shift @ x + 1) + x[:, None] * shift, atol=1e-6)
        counts.append(count)
    assert counts[1] > n and counts[2] <= 5


@pytest.mark.parametrize("row_jac", [False, True])
@pytest.mark.parametrize("known", ["nothing", "sparsity", "jac"])
def test_a_nonlinear_row_leaves_the_jacobian_of_f_sparse(known, row_jac):
    n = 300
    K, x = laplacian(n), np.random.default_rng(0).uniform(1, 2, n)
    given = {
        "nothing": {},
        "sparsity": {"sparsity": K},
        "jac": {"jac": lambda v: K + sp.diags_array(3 * v**2)},
    }
    calls = []
    jac = (lambda v: calls.append(v) or np.exp(v)) if row_jac else None
    row = NonlinearConstraint(lambda v: np.exp(v).sum(), -np.inf, 1, jac=jac)
    F = vi.Function(lambda v: K @ v + v**3, **given[known])
    model = vi.Problem(F, vi.Reals(n), row)._solved_as()
    J, count = differenced(Differences(), model, np.r_[x, 0.5])
    slopes = np.exp(x)[None]
    top = K.toarray() + np.diag(3 * x**2 + 0.5 * np.exp(x))
    np.testing.assert_allclose(J, np.block([[top, slopes.T], [-slopes, 0]]), atol=1e-2)
    assert count <= {"nothing": 80, "sparsity": 6, "jac": 0}[known] and len(calls) < 40


def test_an_affine_callable_is_differenced_once_and_accurately(rng):
    n = 20
    M, q = rng.standard_normal((n, n)), 1e3 * rng.standard_normal(n)
    model = vi.Problem(lambda x: M @ x + q + np.maximum(x - 50, 0), vi.Reals(n))._model()
    differences = Differences()
    differenced(differences, model, np.zeros(n))
    J, count = differenced(differences, model, rng.standard_normal(n))
    np.testing.assert_allclose(J, M, atol=1e-9)
    assert count <= 2
    beyond_the_kinks = differenced(differences, model, np.full(n, 60.0))[0]
    np.testing.assert_allclose(beyond_the_kinks, M + np.eye(n), atol=1e-3)


def test_the_curvature_of_a_quadratic_row_is_differenced_once(rng):
    n = 30
    root, calls = rng.standard_normal((n, n)), []
    S = root @ root.T
    row = NonlinearConstraint(lambda v: calls.append(v) or v @ S @ v / 2, -np.inf, 1)
    model = vi.Problem(vi.Affine(1, np.ones(n)), vi.Reals(n), row)._solved_as()
    differences = Differences()
    for price in (0.5, 3.0):
        calls.clear()
        J = differenced(differences, model, np.r_[rng.uniform(1, 2, n), price])[0]
        np.testing.assert_allclose(J[:n, :n], np.eye(n) + price * S, atol=1e-3)
    assert len(calls) < 10 * n
