"""``Gram`` against the same matrix formed by NumPy, wherever ``M`` or ``P`` can stand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from fastvi._linalg.factored import Factored

from ..support import METHODS, assert_solved

N = 120


def factor(kind, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "sparse":
        return sp.vstack([sp.random_array((150, N), density=0.1, rng=rng), sp.eye_array(N)])
    B = rng.standard_normal((20 if kind == "wide" else 200, N))
    return aslinearoperator(B) if kind == "operator" else B


def planted(B, seed=0):
    """Weights, the formed matrix, ``q`` and a solution of the LCP, with few positive entries."""
    rng = np.random.default_rng(seed)
    dense, weights = B @ np.eye(N), rng.uniform(0.5, 2, B.shape[0])
    weights[0] = 0.0
    M = dense.T @ (weights[:, None] * dense)
    x = rng.uniform(1, 2, N) * (np.arange(N) % 12 == 0)
    return weights, M, rng.uniform(1, 2, N) * (x == 0) - M @ x, x


KINDS = "tall", "wide", "sparse", "operator"


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_product(kind):
    weights, M, q, _ = planted(B := factor(kind))
    G = vi.Gram(B, weights)
    assert G.shape == (N, N)
    for formed in (G.toarray(), G @ np.eye(N), G.T @ np.eye(N)):
        np.testing.assert_allclose(formed, M, atol=1e-10)
    np.testing.assert_allclose(vi.Affine(G, q)(q), M @ q + q)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("kind", KINDS)
def test_first_order_methods_take_it(kind, method):
    weights, _, q, x = planted(B := factor(kind))
    assert_solved(vi.solve_lcp(vi.Gram(B, weights), q, method=method), x)


@pytest.mark.parametrize("method", ["interior", "active_set", "pivoting", "newton"])
@pytest.mark.parametrize("kind", ["tall", "wide", "sparse"])
def test_second_order_stages_take_it(kind, method):
    weights, _, q, x = planted(B := factor(kind))
    start = x + 1e-3 * (x > 0)
    assert_solved(vi.solve_lcp(vi.Gram(B, weights), q, method=method, x0=start), x)


@pytest.mark.parametrize("kind", KINDS)
def test_as_the_matrix_of_a_program_with_rows(kind):
    weights, M, q, _ = planted(B := factor(kind))
    data = q, np.ones((1, N)), 5, 5
    result, formed = (vi.solve_qp(P, *data, lb=0) for P in (vi.Gram(B, weights), M))
    assert_solved(result, formed.x)
    assert result.fun == pytest.approx(formed.fun, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_on_cones(method):
    weights, M, q, _ = planted(B := factor("sparse"))
    cones = vi.Product(*[vi.SecondOrderCone(3, 0.5)] * (N // 3))
    result = vi.solve(vi.Problem(vi.Affine(vi.Gram(B, weights), q), cones), method)
    assert result.success
    assert vi.Problem(vi.Affine(M, q), cones).residual(result.x) <= 2e-6


def test_a_product_too_large_for_memory_is_never_formed(monkeypatch):
    monkeypatch.setattr(Factored, "formed", None)
    n = 200_000
    B = sp.vstack([np.full((1, n), n**-0.5), sp.eye_array(n)])
    x = np.arange(n) % 2.0
    for method in ("auto", "interior"):
        assert_solved(vi.solve_lcp(vi.Gram(B), 1 - x - B.T @ (B @ x), method=method), x)


def test_least_squares_agree_with_scipy():
    rng = np.random.default_rng(0)
    B = rng.standard_normal((900, 500)).cumsum(axis=1)
    b = B @ (rng.random(500) < 0.03) + rng.standard_normal(900)
    result = vi.solve_lcp(vi.Gram(B), -B.T @ b)
    assert_solved(result, nnls(B, b)[0], atol=1e-6)
    assert result.method == "working_sets"


def test_an_unbounded_direction_is_proved():
    B = factor("wide")
    B[:, 0] = 0.0
    result = vi.solve_lcp(vi.Gram(B), np.r_[-1.0, np.ones(N - 1)])
    assert result.status == "no_solution" and result.certificate.argmax() == 0


def test_in_updates_pickles_batches_jacobians_blocks_and_derivatives():
    weights, M, q, x = planted(B := factor("sparse"))
    G = vi.Gram(B, weights)
    solver = vi.Solver(vi.Problem(vi.Affine(vi.Gram(factor("tall")), q), vi.NonNegative(N)))
    solver.solve()
    solver.update(M=G)
    result = pickle.loads(pickle.dumps(solver)).solve()
    assert_solved(result, x)
    np.testing.assert_allclose(vi.solve_batch(G, q[None]).x[0], x, atol=1e-4)
    assert_solved(vi.solve_mcp(lambda v: M @ v + q, 0, None, jac=lambda v: G, x0=np.ones(N)), x)
    blocks = (
        vi.Block(vi.Affine(G, q), vi.NonNegative(N), 1),
        vi.Block(vi.Affine(0, 0), vi.Reals(N), -1),
    )
    assert_solved(vi.solve(vi.Problem.from_blocks(blocks, 0)), np.r_[x, x])
    free = x > 0
    dx, _ = vi.sensitivity(solver.problem, result).forward(dF=1)
    np.testing.assert_allclose(M[free] @ dx, -1)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("kind", ["tall", "sparse", "row"])
def test_a_file_keeps_the_factor(kind, suffix, tmp_path):
    B = factor("wide")[:1] if kind == "row" else factor(kind)
    path, q = tmp_path / f"problem{suffix}", np.arange(N, dtype=float)
    vi.save(path, vi.Problem(vi.Affine(vi.Gram(B, 2), q), vi.NonNegative(N)))
    operator = vi.load(path).operator
    assert isinstance(operator._M, Factored)
    np.testing.assert_allclose(operator(q), 2 * B.T @ (B @ q) + q)


@pytest.mark.parametrize("n", [3, N])
def test_labels_are_matched(n):
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(n)]
    B = pd.DataFrame(rng.standard_normal((200, n)), np.arange(200) + 5, names)
    weights, x = pd.Series(rng.uniform(1, 2, 200), B.index), pd.Series(np.arange(n) + 1.0, names)
    q = -B.T @ (weights * (B @ x))
    G = vi.Gram(B, weights[::-1])
    assert_solved(vi.solve_qp(G, q[::-1]), x.to_numpy())
    solver = vi.Solver(vi.Problem(vi.Affine(1, q[::-1]), vi.Reals(n)))
    solver.update(M=G)
    assert_solved(solver.solve(), x.to_numpy()[::-1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_holds_the_factor_once(kind):
    G = vi.Gram(factor(kind))
    saved = pickle.dumps(G)
    np.testing.assert_allclose(pickle.loads(saved).toarray(), G.toarray())
    assert len(saved) < 8 * 200 * N + 2000 or kind in ("sparse", "operator")


def test_a_tall_sparse_factor_with_a_small_product_is_formed():
    B = BSpline.design_matrix(np.linspace(0, 1, 5000), np.linspace(-0.03, 1.03, 300), 5)
    assert vi.Gram(B)._matrix.narrow_width == 5


def test_the_callers_factor_is_copied():
    B = factor("tall")
    G, formed = vi.Gram(B), B.T @ B
    B[:] = 0
    np.testing.assert_allclose(G.toarray(), formed)


@pytest.mark.parametrize(
    ("B", "weights", "message"),
    [
        ([1.0, 2.0], None, r"B must be a matrix, but has shape \(2,\)"),
        ([[1.0, np.nan]], None, r"B\[0, 1\] is NaN"),
        (np.eye(2), [1, -2], r"weights\[1\] is -2"),
        (np.eye(2), [1, np.inf], r"weights\[1\] is infinite"),
        (np.ones((3, 2)), [1, 1], "weights has length 2, but 3 is needed"),
    ],
)
def test_bad_input_is_named(B, weights, message):
    with pytest.raises(ValueError, match=message):
        vi.Gram(B, weights)


def test_a_factor_without_rows_is_zero():
    assert_solved(vi.solve_lcp(vi.Gram(np.empty((0, 2))), [1, 2]), [0, 0])
