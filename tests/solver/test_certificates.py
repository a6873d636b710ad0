"""Proofs that a problem is infeasible, or has no solution."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import fastvi as vi
from fastvi._solver import certificates
from fastvi._workloads import sparse_lcp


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


@pytest.mark.parametrize(
    ("limit", "cause"), [("MOST_NONZEROS", "nonzeros"), ("_SIMPLEX_WORK", "pivots")]
)
def test_a_search_that_was_cut_short_says_so(limit, cause, monkeypatch, rng):
    monkeypatch.setattr(certificates, limit, 1)
    B = rng.standard_normal((8, 8)) @ (np.eye(8) - 1 / 8)
    result = vi.solve_lcp(B.T @ B, np.arange(8) - 4.0)
    assert result.status in ("stalled", "diverged")
    assert "cut short" in result.message and cause in result.message


@pytest.mark.parametrize("method", ["auto", "adm"])
def test_a_bound_that_is_zero_but_for_rounding_proves_nothing(method):
    """x₀ + x₁ = 0.3 - 0.1 - 0.2 has no nonnegative solution, by 3e-17."""
    b = [0.3 - 0.1 - 0.2, 10]
    problem = vi.Problem(vi.Affine(0, 1), vi.NonNegative(3), ([[1, 1, 0], [0, 1, 1]], b, b))
    assert vi.solve(problem, method, tol=1e-300, maxiter=5000).status != "infeasible"
