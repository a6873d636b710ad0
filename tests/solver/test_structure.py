"""``auto`` finds each structure from the data, and reaches a planted or checked solution by it."""

import logging
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from benchmarks.suite.contacts import Pile, RoughContact
from benchmarks.suite.fitting import Correlations, Projection, Svm
from benchmarks.suite.games import GasMarket, Platoon
from benchmarks.suite.obstacles import BasketPut, Bearing, MinimalSurface, Put, Torsion
from fastvi._linalg.assembly import as_matrix
from fastvi._linalg.dense_systems import DenseSystem
from fastvi._methods.momentum import Momentum, MomentumSettings
from fastvi._methods.tuning import Tuning

from ..support import assert_solved, definite, laplacian, monotone


@pytest.fixture
def decisions(caplog):
    caplog.set_level(logging.DEBUG, "fastvi")
    return lambda: " | ".join(caplog.messages)


def planted(M, sides, seed=0, unit=1.0):
    """A problem on the unit box. ``sides`` are -1 and 1 at its bounds, and 0 inside."""
    rng = np.random.default_rng(seed)
    x = unit * np.where(sides, (sides + 1) / 2, rng.uniform(0.1, 0.9, len(sides)))
    q = -M @ x - unit * sides * rng.uniform(0.1, 1, len(sides))
    return vi.Problem(vi.Affine(M, q), vi.Box(0, unit)), x


@pytest.mark.parametrize(
    ("family", "size", "used", "unused"),
    [
        (Put, 500, "active_set", "interior"),
        (BasketPut, 900, "adm", "certificate"),
        (Platoon, 100, "active_set", "certificate"),
        (Svm, 1000, "working_sets", "adm"),
        (RoughContact, 900, "working_sets", "momentum"),
        (Projection, 5000, "working_sets", "adm"),
        (Pile, 500, "momentum", "pivoting"),
        (Torsion, 10_000, "from coarse", "interior"),
        (Bearing, 10_000, "from coarse", "interior"),
        (MinimalSurface, 22_500, "newton", "interior"),
        (GasMarket, 10_000, "interior", "inexact"),
        (Correlations, 100, "newton", "adm"),
    ],
)
def test_a_family_passes_its_check(family, size, used, unused, decisions):
    instance = family(size, seed=3)
    assert instance.is_solved_by(instance.solve())
    assert used in decisions() and unused not in decisions()


# Bands


@pytest.mark.parametrize("sign", [1, -1])
def test_sweeps_move_every_free_boundary_at_once(sign):
    n = 5000
    M, obstacle = laplacian(n), np.sin(np.linspace(0, 20, n)) + np.linspace(0, 1, n)
    box = vi.Box(obstacle, None) if sign > 0 else vi.Box(None, -obstacle)
    result = vi.solve(vi.Problem(vi.Affine(M * n**2, 0), box))
    x = sign * result.x
    assert result.success and result.method == "active_set" and result.nit <= 20
    assert np.abs(np.minimum(x - obstacle, n**2 * (M @ x))).max() <= 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_a_random_band(seed):
    rng, n = np.random.default_rng(seed), 400
    width, lowest = 1 + seed, -1.0 if seed % 2 else 0.0  # every other one is an M-matrix
    offsets = [k for k in range(-width, width + 1) if k]
    M = -sp.diags_array([rng.uniform(lowest, 1, n - abs(k)) for k in offsets], offsets=offsets)
    M = M + sp.diags_array(np.maximum(abs(M).sum(axis=0), abs(M).sum(axis=1)) + 0.01)
    problem, x = planted(M, np.repeat(rng.integers(-1, 2, n // 20), 20), seed)
    assert_solved(vi.solve(problem), x, atol=1e-6)


def test_a_band_with_negative_couplings_that_is_not_monotone():
    M = laplacian(300) - 0.5 * sp.eye_array(300)
    problem, _ = planted(M, np.arange(300) // 100 - 1)
    result = vi.solve(problem)
    assert result.success and problem.residual(result.x) <= 1e-6


# Sequences


def test_a_sequence_of_dense_problems_comes_to_keep_one_factorisation(monkeypatch):
    rng, n = np.random.default_rng(0), 1600
    A = rng.standard_normal((n, n)) / n**0.5
    M, q = np.eye(n) + 0.9 * A, rng.standard_normal(n)
    counts, factor = [], DenseSystem._factor
    monkeypatch.setattr(DenseSystem, "_factor", lambda *a: (counts.append(1), factor(*a))[1])
    solver = vi.Solver(vi.Problem(vi.Affine(M, q), vi.NonNegative(n)))
    supports = set()
    for step in range(14):
        if step == 4:
            counts.clear()
            supports.clear()
        q = q + rng.normal(0, 1e-3, n)
        solver.update(q=q)
        x = solver.solve().x
        assert np.abs(np.minimum(x, M @ x + q)).max() <= 1e-6
        supports.add(tuple(x > 0))
    assert len(supports) > 1 and not counts
    copy = pickle.loads(pickle.dumps(solver))
    copy.update(q=q + 1e-3)
    assert copy.solve().success


def test_a_failed_guess_does_not_end_the_warm_starts():
    game = Platoon(150, seed=1, steps=20)
    rows = game.A, game.floor, game.ceiling
    solver = vi.Solver(vi.Problem(vi.Affine(game.M, 0), vi.Box(-2, 2), rows))
    methods = []

    def control(*vectors):
        solver.update(*vectors)
        methods.append((result := solver.solve()).method)
        return result.x, result.multipliers

    assert game.is_solved_by(game.drive(control))
    assert methods.count("active_set") >= 14


# Working sets


@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e4])
@pytest.mark.parametrize("make", [definite, monotone])
def test_few_free_variables_in_a_dense_problem(make, unit):
    rng, n = np.random.default_rng(0), 700
    sides = rng.choice([-1, 0, 1], n, p=[0.9, 0.05, 0.05])
    problem, x = planted(make(rng, n), sides, unit=unit)
    result = vi.solve(problem)
    assert_solved(result, x, atol=1e-6 * unit)
    assert result.method == "working_sets"


def test_many_free_variables_go_back_to_the_whole_problem():
    rng, n = np.random.default_rng(0), 700
    problem, x = planted(monotone(rng, n, shift=3.0), rng.choice([-1, 0], n, p=[0.2, 0.8]))
    result = vi.solve(problem)
    assert_solved(result, x)
    assert not result.method.endswith("working_sets")


@pytest.mark.parametrize("as_simplex", [True, False])
def test_a_portfolio_with_few_holdings(as_simplex):
    rng, n = np.random.default_rng(0), 1000
    x = np.where(np.arange(n) % 8 == 0, 8 / n, 0.0)
    P = definite(rng, n)
    q = 0.3 - P @ x + rng.uniform(0.01, 0.1, n) * (x == 0)
    if as_simplex:
        result = vi.solve(vi.Problem(vi.Affine(P, q), vi.Simplex(n)))
    else:  # the cap makes the first working set infeasible
        result = vi.solve_qp(P, q, np.ones((1, n)), 1, 1, lb=0, ub=9 / n)
    assert_solved(result, x, atol=1e-7)
    assert result.method == "working_sets"


def test_a_tall_linear_program_agrees_with_highs():
    points = np.linspace(-1, 1, 2000)
    basis = np.polynomial.chebyshev.chebvander(points, 6)
    A = np.c_[np.r_[basis, -basis], -np.ones(4000)]
    q, u = np.eye(8)[-1], np.r_[np.abs(points), -np.abs(points)]
    result = vi.solve_qp(None, q, A, None, u)
    assert result.success and result.method == "working_sets"
    assert result.fun == pytest.approx(linprog(q, A, u, bounds=(None, None)).fun, abs=1e-6)


def test_a_tall_problem_without_a_solution_is_refuted():
    A = np.random.default_rng(0).standard_normal((1000, 3))
    assert vi.solve_qp(np.eye(3), np.ones(3), A, None, -1).status == "infeasible"


def test_a_borrowed_matrix_is_left_as_it_was():
    rng = np.random.default_rng(0)
    P = definite(rng, 500)
    P = (P + P.T) / 2
    before, q = P.copy(), rng.standard_normal(500) + 1
    for method in ("auto", "interior", "adm"):
        assert vi.solve_qp(P, q, lb=0, method=method).success
        assert vi.solve_lcp(P, q, method=method).success
    assert np.array_equal(P, before)


# Symmetry


def test_momentum_takes_about_the_root_of_the_condition_number():
    rng, n = np.random.default_rng(0), 2000
    M = laplacian(n) + 4e-3 * sp.eye_array(n)
    x = rng.standard_normal(n)
    result = vi.solve(
        vi.Problem(vi.Affine(aslinearoperator(M), -M @ x), vi.Reals(n)), MomentumSettings()
    )
    assert_solved(result, x, atol=1e-3)
    assert result.nit < 20 * 1000**0.5


def test_momentum_finds_a_slope_that_its_first_estimate_missed():
    rng, n = np.random.default_rng(0), 300
    M, x = definite(rng, n), rng.uniform(1, 2, n)
    model = vi.Problem(vi.Affine(M, -M @ x), vi.Reals(n))._model()
    method = Momentum(model, (np.zeros(n), np.empty(0)), Tuning(0.01, 1.0, 1.0))
    for _ in range(300):
        assert method.predict()
        method.correct(1.0)
    np.testing.assert_allclose(method.new_x, x)


def test_a_few_outlying_eigenvalues_are_left_to_anderson():
    rng, n = np.random.default_rng(0), 500
    factors, x = rng.standard_normal((3, n)), rng.standard_normal(n)
    M = np.eye(n) + factors.T @ factors
    result = vi.solve(vi.Problem(vi.Affine(M, -M @ x), vi.Ball(n, 1e3)))
    assert_solved(result, x)
    assert "momentum" not in result.method


@pytest.mark.parametrize("storage", [sp.csr_array, aslinearoperator])
def test_huge_rows_do_not_hide_a_skew_part(storage):
    penalties = sp.diags_array(1 + 1e16 * (np.arange(500) % 100 == 0))
    upper = 3 * sp.eye_array(500, k=20)
    assert as_matrix(storage(penalties + upper + upper.T), "M").looks_symmetric
    assert not as_matrix(storage(penalties + upper - upper.T), "M").looks_symmetric


def test_the_head_of_a_cone_has_its_own_unit():
    rng, count = np.random.default_rng(0), 100
    units = np.tile([1.0, 100, 100], count)
    M = units[:, None] * monotone(rng, 3 * count, shift=1.0) * units
    angles = rng.uniform(0, 7, count)
    rays = np.c_[np.ones(count), 0.01 * np.cos(angles), 0.01 * np.sin(angles)]
    normals = rays * [1, -1e4, -1e4]  # of the cone, along those rays
    cones = vi.Product(*[vi.SecondOrderCone(3, 0.01)] * count)
    result = vi.solve(vi.Problem(vi.Affine(M, normals.ravel() - M @ rays.ravel()), cones), "adm")
    assert_solved(result, rays.ravel(), atol=1e-5)
    assert result.nit < 100


# Meshes


@pytest.mark.parametrize("shape", [(95, 95), (20, 21, 22)])
@pytest.mark.parametrize(("drift", "unit"), [(0.0, 1.0), (0.0, 1e-6), (0.05, 1e3)])
def test_a_free_boundary_on_a_mesh(shape, drift, unit):
    M = laplacian(*shape)
    n = M.shape[0]
    M = M + drift * (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1))
    radius = np.linalg.norm(np.indices(shape).T / shape - 0.45, axis=-1).T.ravel()
    x = unit * np.maximum(radius - 0.25, 0) ** 2
    result = vi.solve_lcp(M, unit * (x == 0) / n - M @ x, method="active_set")
    assert_solved(result, x, atol=1e-6 * unit)
    assert result.nit <= 12


def test_a_warm_mesh_needs_no_coarse_start(decisions, caplog):
    bar = Torsion(10_000)
    solver = vi.Solver(vi.Problem(vi.Affine(bar.M, bar.q), vi.Box(bar.lower, bar.upper)))
    solver.solve()
    caplog.clear()
    bar.q = 1.01 * bar.q
    solver.update(q=bar.q)
    assert bar.is_solved_by(pickle.loads(pickle.dumps(solver)).solve().x)
    assert "multigrid" in decisions() and "coarse" not in decisions()


# A nearly symmetric pattern


def test_a_lag_too_strong_for_refinement_gets_whole_factors(decisions):
    rng, periods = np.random.default_rng(0), 40
    own = sp.kron(sp.eye_array(periods), laplacian(12, 12) - 0.11 * sp.eye_array(144))
    n = own.shape[0]
    x = rng.uniform(1, 2, n)
    M = sp.csr_array(own + 0.5 * (sp.eye_array(n) - sp.eye_array(n, k=-144)))
    result = vi.solve_lcp(M, -M @ x, method="interior")
    assert_solved(result, x, atol=1e-3)
    assert "too inexact" in decisions()


@pytest.mark.parametrize("name", ["band", "dense", "mesh", "momentum"])
def test_slices_add_up_to_one_call(name):
    rng = np.random.default_rng(0)
    M = {
        "band": lambda: laplacian(300),
        "dense": lambda: definite(rng, 500),
        "mesh": lambda: laplacian(95, 95),
        "momentum": lambda: laplacian(30, 30) + sp.eye_array(900),
    }[name]()
    problem, _ = planted(M, rng.choice([-1, 0], M.shape[0], p=[0.9, 0.1]))
    whole, solver = vi.solve(problem), vi.Solver(problem, maxiter=1)
    slices = [solver.solve() for _ in range(whole.nit)]
    assert whole.success and slices[-1].success
    np.testing.assert_allclose(slices[-1].x, whole.x, atol=1e-5)
