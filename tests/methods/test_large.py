"""Working sets and single precision, which only large problems get."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastvi as vi
from fastvi._problem.working_set import WorkingSet
from fastvi._workloads import sparse_lcp

from ..support import METHODS, assert_solved


def planted_box(n, size=1.0, rows=0):
    """Two thirds rest on a bound, some with hardly any force."""
    rng, M = np.random.default_rng(0), sparse_lcp(n).M + 0.05 * sp.eye_array(n)
    side = rng.integers(-1, 2, n)
    x, A = np.where(side, side, rng.uniform(-1, 1, n)) + 3, sp.random_array((rows, n), rng=rng)
    q = A.T @ rng.standard_normal(rows) - side * rng.random(n) ** 2 - M @ x
    F, b = vi.Affine(M, size * q), size * (A @ x)
    return vi.Problem(F, vi.Box(2 * size, 4 * size), (A, b, b) if rows else None), size * x


@pytest.fixture
def shares(monkeypatch):
    """Of the variables, in each working set that is chosen."""
    seen, choose = [], WorkingSet.choose

    def watched(self, working, x):
        seen.append(working.mean())
        choose(self, working, x)

    monkeypatch.setattr(WorkingSet, "choose", watched)
    return seen


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [0, 5])
def test_a_working_set_gives_the_whole_solution(method, rows, shares):
    problem, x = planted_box(10_000, rows=rows)
    sizes = set()
    result = vi.solve(problem, method, tol=1e-10, callback=lambda it: sizes.add(len(it.x_step)))
    assert_solved(result, x, atol=1e-7)
    assert min(shares) < 0.7 and sizes == {10_000}


def test_a_variable_that_was_left_out_wrongly_comes_back(shares):
    M, q = sparse_lcp(10_000, 1)[:2]
    x = vi.solve_lcp(M, q, method="adm", maxiter=1500).x
    assert np.abs(np.minimum(x, M @ x + q)).max() <= 1e-6
    assert len(shares) > 1


def test_slices_add_up_across_working_sets():
    problem, _ = planted_box(10_000)
    solver, whole = vi.Solver(problem, "adm", maxiter=7), vi.solve(problem, "adm")
    result = [solver.solve() for _ in range(whole.nit // 7 + 2)][-1]
    assert result.success
    np.testing.assert_allclose(result.x, whole.x, atol=1e-4)


@pytest.mark.parametrize("size", [1e-40, 1e-8, 1, 1e8])
def test_single_precision_limits_no_accuracy(size):
    problem, x = planted_box(40_000, size)
    result = vi.solve(problem, "adm", rtol=1e-12, maxiter=3000)
    assert result.success
    np.testing.assert_allclose(result.x, x, rtol=1e-8)
