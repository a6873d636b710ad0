"""The automatic strategy on hard problems."""

import csv

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from fastvi._workloads import WORKLOADS, two_balls

from ..classics import MONOTONE, kojima_shindo
from ..support import assert_solved, monotone, planted


@pytest.mark.parametrize("name", MONOTONE)
@pytest.mark.parametrize("x0", [None, 1, 100])
def test_classics_from_a_bare_callable(name, x0):
    *statement, x = MONOTONE[name]
    assert_solved(vi.solve(vi.Problem(*statement), x0=x0, tol=1e-9), x, atol=1e-6)


def test_kojima_shindo_is_solved_or_says_not():
    result = vi.solve(vi.Problem(kojima_shindo, vi.NonNegative(4)))
    distance = np.abs(result.x - [[6**0.5 / 2, 0, 0, 0.5], [1, 0, 3, 0]]).max(axis=1).min()
    assert result.success == (distance < 1e-4)


CEILINGS = {"sparse_lcp": 300, "dense_lcp": 10, "obstacle": 135, "cournot": 130}


@pytest.mark.parametrize("name", WORKLOADS)
def test_iteration_ceilings(name):
    """The guard against slowdowns that a noisy machine cannot trip."""
    result = vi.solve(WORKLOADS[name](1000).problem())
    assert result.success and result.nit <= CEILINGS[name]


@pytest.mark.parametrize("method", ["auto", "ppdm", "pdpcm", "padm"])
def test_two_balls_ceiling(method, rng):
    c = rng.uniform(0, 2, 1000)
    result = vi.solve(two_balls(c), method)
    assert result.success and result.nit <= 35


@pytest.mark.parametrize("form", ["dense", "matrix-free", "callable", "jacobian"])
@pytest.mark.parametrize("n", [20, 300])
def test_badly_scaled_variables(form, n):
    case = planted(0, (n,), inequalities=True)
    d = 10 ** np.random.default_rng(0).uniform(-2, 2, n)
    M, q = d[:, None] * case.M * d, d * case.q
    F = {
        "dense": vi.Affine(M, q),
        "matrix-free": vi.Affine(aslinearoperator(M), q),
        "callable": lambda x: M @ x + q,
        "jacobian": vi.Function(lambda x: M @ x + q, lambda x: M),
    }[form]
    result = vi.solve(vi.Problem(F, vi.NonNegative(n), (case.A * d, case.lb, case.ub)), tol=1e-8)
    assert result.success and result.nit < 3000
    np.testing.assert_allclose(d * result.x, case.x, atol=1e-4)


def test_newton_finishes_a_stiff_nonlinear_problem():
    n = 2000
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    x = np.maximum(np.sin(np.linspace(0, 9, n)), 0)
    q = 1e-5 * (x == 0) - K @ x - 1e-6 * x**3
    F = vi.Function(lambda v: K @ v + 1e-6 * v**3 + q, lambda v: K + sp.diags_array(3e-6 * v**2))
    result = vi.solve(vi.Problem(F, vi.NonNegative(n)), tol=1e-12)
    assert_solved(result, x)
    assert "newton" in result.method


@pytest.mark.parametrize("seed", range(5))
def test_singular_problem_on_cones_and_balls(seed):
    rng = np.random.default_rng(seed)
    sets = [vi.SecondOrderCone(3, 0.4)] * 30 + [vi.Ball(4, 1.0, [1, 0, 0, 2]), vi.Simplex(6)]
    domain = vi.Product(*sets)
    B = rng.standard_normal((40, 100)) * np.logspace(0, -3, 40)[:, None]
    point = rng.standard_normal(100)
    x, A = domain.project(point), rng.standard_normal((2, 100))
    F = vi.Affine(B.T @ B, (x - point) - B.T @ (B @ x))
    result = vi.solve(vi.Problem(F, domain, (A, A @ x - [0, 1], A @ x + [0, 1])), tol=1e-9)
    assert result.success and result.nit < 1500


def test_large_matrix_game(rng):
    payoff = monotone(rng, 150)
    F = vi.Affine(np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]]), 0)
    result = vi.solve(vi.Problem(F, vi.Product(vi.Simplex(150), vi.Simplex(150))), tol=1e-9)
    x, y = np.split(result.x, 2)
    assert result.success and (x @ payoff).max() - (payoff @ y).min() < 1e-7


def test_public_lcps(data):
    for row in csv.DictReader((data / "lcp/index.csv").read_text().splitlines()):
        arrays = np.load(path := data / f"lcp/{row['name']}.npz")
        result = vi.solve(vi.load(path), tol=1e-9)
        residual = np.abs(np.minimum(result.x, arrays["M"] @ result.x + arrays["q"])).max()
        assert result.success == (residual <= 1e-9), row
        assert result.success or row["monotone"] == "no", row
        assert (result.status == "no_solution") == (row["name"] == "Pang_isolated_sol_perturbed")


def test_public_friction_problems(data):
    for path in (data / "friction").glob("*.npz"):
        arrays = np.load(path)
        cones = vi.Product(*(vi.SecondOrderCone(3, mu) for mu in arrays["mu"]))
        assert vi.solve(vi.Problem(vi.Affine(arrays["M"], arrays["q"]), cones)).success, path


def test_public_quadratic_programs(data):
    missed = []
    for row in csv.DictReader((data / "qp/optimal_values.csv").read_text().splitlines()):
        result = vi.solve(vi.load(data / f"qp/{row['name']}.mat"), maxiter=3000)
        assert result.status not in ("infeasible", "no_solution")
        optimum = pytest.approx(float(row["optimal_value"]), rel=1e-4, abs=1e-4)
        if not (result.success and result.fun == optimum):
            missed.append(row["name"])
    assert len(missed) <= 2, missed  # the hardest few depend on the processor's rounding
