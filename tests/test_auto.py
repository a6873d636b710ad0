"""The automatic strategy on hard problems."""

import csv

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator, spsolve

import fastvi as vi
from fastvi import _linear
from fastvi._assembly import as_matrix
from fastvi._workloads import WORKLOADS, obstacle, sparse_lcp, two_balls

from .classics import MONOTONE, kojima_shindo
from .support import assert_solved, monotone, planted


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


@pytest.mark.parametrize("seed", range(60))
def test_diagnosis_of_random_linear_programs_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 9, 2)
    A, b, c = rng.integers(-3, 4, (m, n)), rng.integers(-3, 4, m), rng.integers(-2, 4, n)
    result = vi.solve(vi.Problem(vi.Affine(0, c), vi.NonNegative(n), (A, None, b)))
    if not linprog(0 * c, A, b).success:
        y = result.certificate
        assert result.status == "infeasible"
        assert y.max() <= 0 and (A.T @ y).max() <= 1e-12 and y @ b > 0
    elif (reference := linprog(c, A, b)).success:
        assert result.success and c @ result.x == pytest.approx(reference.fun, abs=1e-4)
    else:
        d = result.certificate
        assert result.status == "no_solution"
        assert d.min() >= 0 and (A @ d).max() <= 1e-12 and c @ d < 0


def test_large_problems_are_diagnosed_too():
    M, q = sparse_lcp(3000)[:2]
    rows = sp.csr_array(np.ones((2, 3000))), [5, -np.inf], [np.inf, 4]
    assert vi.solve(vi.Problem(vi.Affine(M, q), vi.NonNegative(3000), rows)).status == "infeasible"
    loose = vi.Affine(sp.block_diag([M, [[0.0]]]), np.r_[q, -1])
    result = vi.solve(vi.Problem(loose, vi.NonNegative(3001)))
    assert result.status == "no_solution" and result.certificate[-1] == 1


def test_infeasible_simplex_ball_and_callable():
    for domain in (vi.Simplex(3), vi.Ball(3, 0.5)):
        result = vi.solve(vi.Problem(np.tanh, domain, ([1, 1, 1], 1.2, None)))
        assert result.status == "infeasible"


@pytest.mark.parametrize("tiny", [1e-5, 1e-8, 1e-11])
def test_a_far_solution_is_not_mistaken_for_none(tiny):
    far = vi.solve(vi.Problem(vi.Affine([1, tiny], [1, -1]), vi.NonNegative(2)))
    assert far.success and far.x[1] == pytest.approx(1 / tiny, rel=1e-5)
    wedge = [[1, -1], [1, -1 + tiny]], [-np.inf, 1], [0, np.inf]
    assert vi.solve(vi.Problem(vi.Affine(1, 0), vi.Reals(2), wedge)).status != "infeasible"


def test_fill_is_priced_before_it_is_paid():
    assert _linear.plan(as_matrix(sparse_lcp(100_000).M, "M"), np.inf) is None
    grid = _linear.plan(as_matrix(obstacle(10_000).M, "M"), np.inf)
    assert grid.fill < 300_000  # a band would have a million


@pytest.mark.parametrize("seed", range(4))
def test_sparse_factorisation_agrees_with_superlu(seed):
    rng, n = np.random.default_rng(seed), 900
    K = sp.lil_array(obstacle(n).M if seed % 2 else sparse_lcp(n, seed).M)
    K[0, :], K[:, 0] = rng.standard_normal(n), 0
    K = sp.csr_array(K - sp.csr_array(K[[0]].T) @ sp.eye_array(1, n))  # a full skew row and column
    order = _linear._fill_reducing_order(as_matrix(K, "K"), np.inf)
    assert sorted(order) == list(range(n))
    system, free = _linear.SparseSystem(as_matrix(K, "K"), order), rng.random(n) < 0.7
    diagonal, rhs = rng.uniform(0.1, 1, n), rng.standard_normal(n)
    system.factor(diagonal, free)
    expected = np.zeros(n)
    expected[free] = spsolve((K + sp.diags_array(diagonal)).tocsr()[free][:, free], rhs[free])
    np.testing.assert_allclose(system.solve(rhs), expected, atol=1e-10)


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
