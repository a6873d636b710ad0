"""The interior method on users' families, and on balls and cones."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastvi as vi
from benchmarks.suite.field import Denoising, MatrixGame, electricity, mpc

from ..support import assert_solved, monotone


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", [*range(8), 10, 17, 24, 25, 26, 36])
def test_dispatch(seed, quadratic):
    qp = electricity(quadratic=quadratic, seed=seed)
    result = qp.solve(maxiter=60)
    assert result.success and result.method == "interior"
    assert qp.is_solved_by(result.x, result.multipliers)


def test_control_loop_game_and_image():
    steps = mpc(20, 8)(lambda qp, last: qp.solve(x0=last, maxiter=40))
    assert all(r.success and qp.is_solved_by(r.x, r.multipliers) for qp, r in steps)
    for case in (MatrixGame(300), Denoising(32)):
        result = case.solve(maxiter=300)
        assert result.success and case.is_solved_by(result.x)


@pytest.mark.parametrize("force", [1e-4, 1, 100])
@pytest.mark.parametrize("seed", range(4))
def test_singular_cones_at_any_size_of_force(force, seed):
    rng = np.random.default_rng(seed)
    odd = vi.Ball(2, 0, [1, 2]), vi.SecondOrderCone(3, 0), vi.SecondOrderCone(1), vi.Ball(4, 2, 1)
    domain = vi.Product(*[vi.SecondOrderCone(3, 0.4)] * 30, *odd)
    B, point = (
        rng.standard_normal((40, 100)) * np.logspace(0, -3, 40)[:, None],
        rng.standard_normal(100),
    )
    x = domain.project(point)
    result = vi.solve(
        vi.Problem(vi.Affine(B.T @ B, force * (x - point) - B.T @ (B @ x)), domain), maxiter=1000
    )
    assert result.success and np.abs(B @ (result.x - x)).max() < 1e-3


@pytest.mark.parametrize("kind", [vi.Ball, vi.SecondOrderCone])
def test_one_large_set_makes_no_dense_block(kind, rng):
    n = 30_000
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    domain = kind(n, 50)
    x = domain.project(point := np.sin(np.linspace(0, 9, n)))
    result = vi.solve(
        vi.Problem(vi.Affine(K, 1e-6 * (x - point) - K @ x), domain), tol=1e-9, maxiter=2000
    )
    assert_solved(result, x, atol=1e-3)
    assert "interior" in result.method


def test_rows_of_one_entry_act_as_bounds_and_keep_their_multipliers(rng):
    n, (low, high) = 200, np.array([-0.3, 0.4])
    P, q, gains = monotone(rng, n), rng.standard_normal(n), rng.choice([-2.0, 0.5], n)
    total, P = sp.csr_array(np.ones((1, n))), sp.csr_array((P + P.T) / 2)
    A = sp.vstack([sp.diags_array(gains), sp.eye_array(n), total])
    ends = np.sort([low * gains, high * gains], axis=0)
    result = vi.solve_qp(
        P, q, A, np.r_[ends[0], [-np.inf] * n, 1], np.r_[ends[1], [0.2] * n, 1], lb=-0.35
    )
    assert_solved(result, vi.solve_qp(P, q, total, 1, 1, lb=low, ub=0.2, method="adm", tol=1e-9).x)
    assert "adm" not in result.method


def test_a_repeated_solve_goes_straight_to_what_worked():
    game = MatrixGame(300)
    solver = vi.Solver(vi.Problem(vi.Affine(game._M, 0), vi.Product(*[vi.Simplex(300)] * 2)))
    methods = []
    for seed in range(3):
        solver.update(q=np.random.default_rng(seed).uniform(0, 0.01, 600))
        methods.append(solver.solve().method)
    assert "interior" in methods[0] and all("adm" not in method for method in methods[1:])
