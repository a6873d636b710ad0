"""Nonsmooth terms, against NumPy statements of their maps and planted solutions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint, linprog
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from benchmarks.suite.fitting import Lasso, RobustPca

from ..support import assert_solved, definite, laplacian, monotone

TAKE_TERMS = ["auto", "adm", "ppdm", "pdpcm", "padm"]


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


class OwnL1(vi.ConvexTerm):
    def __init__(self, size, weight):
        super().__init__(size)
        self.weight = weight

    def prox(self, x, step):
        assert isinstance(step, float) and step > 0
        return soft(x, step * self.weight)


class ValuedL1(OwnL1):
    def value(self, x):
        return np.sum(self.weight * np.abs(x))


class Barrier(vi.ConvexTerm):
    """Minus the sum of the logarithms, which is finite only on the open orthant."""

    def prox(self, x, step):
        root = np.sqrt(x**2 + 4 * step)
        return np.where(x > 0, (x + root) / 2, 2 * step / (root + np.abs(x)))


def with_subgradient(kind, rng, weight=1.0):
    """A term of size 24, a point, and a subgradient there that is strictly inside at the kinks."""
    if kind in ("l1", "own"):
        weights = weight * rng.uniform(0.5, 2, 24)
        x = rng.standard_normal(24) * (np.arange(24) % 3 == 0)
        term = (vi.L1 if kind == "l1" else OwnL1)(24, weights)
        return term, x, weights * np.where(x, np.sign(x), rng.uniform(-0.8, 0.8, 24))
    if kind == "groups":
        x = rng.standard_normal((6, 4))
        units = x / np.linalg.norm(x, axis=1, keepdims=True)
        x[::2] = 0
        units[::2] *= 0.6
        return vi.Product(*[vi.L2Norm(4, weight)] * 6), x.ravel(), weight * units.ravel()
    U, _, V = np.linalg.svd(rng.standard_normal((4, 6)), full_matrices=False)
    x, subgradient = U * [3, 1, 0, 0] @ V, U * [1, 1, 0.7, 0.2] @ V
    return vi.NuclearNorm((4, 6), weight), x.ravel(), weight * subgradient.ravel()


KINDS = "l1", "groups", "nuclear", "own"


# The maps and the values


def test_l1_and_l2():
    x, weights = np.random.default_rng(0).standard_normal((2, 9))
    weights = np.abs(weights)
    np.testing.assert_allclose(vi.L1(9, weights).prox(x, 0.7), soft(x, 0.7 * weights))
    assert vi.L1(9, weights).value(x) == pytest.approx(weights @ np.abs(x))
    length = np.linalg.norm(x)
    np.testing.assert_allclose(vi.L2Norm(9, 2).prox(x, 0.7), x * (1 - 1.4 / length))
    assert not vi.L2Norm(9, 2).prox(x, length).any()
    assert vi.L2Norm(9, 2).value(x) == pytest.approx(2 * length)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (7, 7), (30, 4), (4, 30), (70, 50)])
@pytest.mark.parametrize("step", [0, 1e-7, 0.03, 1, 4, 1e3])
def test_the_nuclear_norm(shape, step):
    X = np.random.default_rng(0).standard_normal(shape)
    U, values, V = np.linalg.svd(X, full_matrices=False)
    term = vi.NuclearNorm(shape, 2)
    expected = U * soft(values, 2 * step) @ V
    np.testing.assert_allclose(term.prox(X.ravel(), step), expected.ravel(), atol=1e-12)
    assert term.value(X) == pytest.approx(2 * values.sum())


def test_many_terms_of_a_kind_are_one_family():
    parts = vi.L1(2), vi.L2Norm(3), vi.NuclearNorm((2, 3)), vi.Ball(2, 1), vi.NuclearNorm((3, 1))
    domain = vi.Product(*parts * 50)
    assert len(domain._layout().families) == 4
    q = np.random.default_rng(0).normal(0, 2, domain.size)
    pieces = np.split(-q, np.cumsum([part.size for part in parts * 50])[:-1])
    expected = [
        part.prox(piece, 1) if isinstance(part, vi.ConvexTerm) else part.project(piece)
        for part, piece in zip(parts * 50, pieces, strict=True)
    ]
    problem = vi.Problem(vi.Affine(1, q), domain)
    assert_solved(vi.solve(problem), np.concatenate(expected), atol=1e-5)
    assert problem.residual(np.zeros(domain.size)) == pytest.approx(
        np.abs(np.concatenate(expected)).max()
    )


# Planted solutions


@pytest.mark.parametrize("method", TAKE_TERMS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["symmetric", "nonsymmetric", "callable", "rows"])
def test_a_planted_solution(form, kind, method):
    rng = np.random.default_rng(1)
    term, x, subgradient = with_subgradient(kind, rng)
    M = definite(rng, 24) if form == "symmetric" else monotone(rng, 24)
    A, multipliers = rng.standard_normal((2, 24)), np.array([0.5, -1]) * (form == "rows")
    q = A.T @ multipliers - M @ x - subgradient
    F = (lambda v: M @ v + q + v**3 - x**3) if form == "callable" else vi.Affine(M, q)
    rows = (A, A @ x - [0, 1], A @ x) if form == "rows" else None
    problem = vi.Problem(F, term, rows)
    result = vi.solve(problem, method)
    assert_solved(result, x, atol=2e-5)
    assert result.relative_residual == problem.relative_residual(result.x, result.multipliers)
    assert kind == "nuclear" or np.array_equal(result.x == 0, x == 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_callable", [False, True])
@pytest.mark.parametrize(("length", "force"), [(1e-7, 1), (1, 1e-7), (1e5, 1e-5), (1e-4, 1e6)])
def test_units_do_not_matter(length, force, is_callable, kind):
    rng = np.random.default_rng(2)
    term, x, subgradient = with_subgradient(kind, rng, force)
    M = monotone(rng, 24) * force / length
    F = vi.Affine(M, -M @ x * length - subgradient)
    problem = vi.Problem((lambda v: F(v)) if is_callable else F, term)
    assert_solved(vi.solve(problem), length * x, atol=1e-4 * length)
    assert problem.relative_residual(length * x * 1.01) > 1e-4


@pytest.mark.parametrize("make", [definite, monotone])
@pytest.mark.parametrize("kind", KINDS)
def test_variables_of_very_different_sizes(kind, make):
    rng = np.random.default_rng(3)
    term, x, subgradient = with_subgradient(kind, rng)
    scales = 10 ** rng.uniform(-1.5, 1.5, 24)
    M = scales[:, None] * make(rng, 24) * scales
    assert_solved(vi.solve(vi.Problem(vi.Affine(M, -M @ x - subgradient), term)), x, atol=1e-2)


@pytest.mark.parametrize(
    "settings", [vi.ADM(gamma=1.5), vi.PPDM(R=1, S=1), vi.PDPCM(r=3), vi.PADM(Q=2)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_the_papers_parameters_on_two_blocks(kind, settings):
    rng = np.random.default_rng(4)
    term, x, subgradient = with_subgradient(kind, rng)
    M = monotone(rng, 24)
    blocks = [
        vi.Block(vi.Affine(0, 0), term, 1),
        vi.Block(vi.Affine(M, -M @ x - subgradient), vi.Reals(24), -1),
    ]
    assert_solved(vi.solve(vi.Problem.from_blocks(blocks, 0), settings), np.r_[x, x], atol=1e-4)


@pytest.mark.parametrize("method", ["active_set", "interior", "pivoting", "newton"])
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_each_second_order_stage_gives_exact_zeros_for_l1(method, storage):
    rng = np.random.default_rng(5)
    term, x, subgradient = with_subgradient("l1", rng)
    x, subgradient = np.r_[0.0, x, 0.25, 0.75], np.r_[-1, subgradient, 0, 0]
    M = monotone(rng, 27, shift=1.0)
    domain = vi.Product(vi.NonNegative(1), term, vi.Simplex(2))
    result = vi.solve(vi.Problem(vi.Affine(storage(M), -M @ x - subgradient), domain), method)
    assert_solved(result, x, atol=1e-6)
    assert np.array_equal(result.x[1:] == 0, x[1:] == 0)


@pytest.mark.parametrize("weight", [1e-8, 1, 1e6])
@pytest.mark.parametrize("make", [vi.L1, ValuedL1])
def test_basis_pursuit_has_no_data_but_its_weight(make, weight):
    rng = np.random.default_rng(6)
    A, b = rng.standard_normal((8, 30)), rng.standard_normal(8)
    least = linprog(np.ones(60), A_eq=np.c_[A, -A], b_eq=b).fun
    problem = vi.Problem(vi.Affine(0, 0), make(30, weight), (A, b, b), constant=0)
    result = vi.solve(problem)
    assert result.success
    assert result.fun == pytest.approx(weight * least, rel=1e-4)
    assert problem.relative_residual(np.linalg.lstsq(A, b)[0]) > 1e-3


def test_a_lasso_goes_by_working_sets_and_a_path_reuses_its_solution():
    lasso = Lasso(1000, seed=1)
    assert lasso.is_solved_by(lasso.solve())
    F = vi.Affine(vi.Gram(lasso.X), -lasso.X.T @ lasso.y)
    solver = vi.Solver(vi.Problem(F, vi.L1(1000, 2 * lasso.penalty)))
    solver.solve()
    solver.update(domain=vi.L1(1000, lasso.penalty))
    result = pickle.loads(pickle.dumps(solver)).solve()
    assert lasso.is_solved_by(result.x)
    assert result.method == "working_sets" and np.count_nonzero(result.x) < 100


def test_an_update_reaches_the_split_problem():
    solver = vi.Solver(vi.Problem(vi.Affine(1, [-3, 0.5]), vi.L1(2)))
    for q in ([-3, 0.5], [0.2, 4], [2, -2]):
        solver.update(q=q)
        assert_solved(solver.solve(), soft(-np.array(q), 1), atol=1e-9)


@pytest.mark.parametrize("storage", [sp.csr_array, aslinearoperator])
def test_sparse_control_on_a_mesh(storage):
    M = laplacian(55, 55) + 0.01 * sp.eye_array(3025)
    wave = np.sin(np.arange(3025) / 200)
    x = soft(wave, 0.7)
    result = vi.solve(
        vi.Problem(vi.Affine(storage(M), -M @ x - np.clip(wave / 0.7, -1, 1)), vi.L1(3025))
    )
    assert_solved(result, x)


def test_robust_pca():
    instance = RobustPca(40, seed=1)
    assert instance.is_solved_by(instance.solve())


def test_f_is_called_only_where_the_term_is_finite():
    def F(x):
        assert x.min() >= 0
        return np.sqrt(x) - [0, 1.75]

    for method in TAKE_TERMS:
        assert_solved(vi.solve(vi.Problem(F, Barrier(2)), method, x0=[-1, 9]), [1, 4])


def test_beside_a_nonlinear_row():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = vi.solve(vi.Problem(vi.Affine(1, [-4, -5, 0.5]), vi.L1(3), disc))
    assert_solved(result, [0.6, 0.8, 0])


def test_a_game_with_trading_costs():
    """With both trading, 2 x₀ + x₁ = 5 and 2 x₁ - x₀ = 5. The third finds trade too dear."""
    gradients = [
        lambda x: 2 * x[0] + x[1] - 6,
        lambda x: 2 * x[1] - x[0] - 6,
        lambda x: x[2] + x[0] / 2,
    ]
    result = vi.solve_game([vi.Player(vi.L1(1), gradient) for gradient in gradients])
    assert_solved(result, [1, 3, 0])
    np.testing.assert_allclose(result.gains(), 0, atol=1e-8)
    assert result.gains([1, 3, 1])[2] == pytest.approx(2.0)
    firms = vi.Population(3, vi.L2Norm(2, 5), lambda X: X - [6, 8])
    assert_solved(vi.solve_game(firms), [3, 4] * 3)


# Results, statuses and errors


def test_fun_includes_the_term_if_its_value_is_known():
    F = vi.Affine(1, [-3, 0.5])
    for term, fun in ((vi.L1(2), 5.0), (ValuedL1(2, 1), 5.0), (OwnL1(2, 1), None)):
        for options in ({}, {"rtol": 1e-9}):
            result = vi.solve(vi.Problem(F, term, constant=7), **options)
            assert result.success
            assert result.fun == (fun and pytest.approx(fun))


@pytest.mark.parametrize("term", [vi.L1(4), vi.L2Norm(4), vi.NuclearNorm((2, 2)), OwnL1(4, 1)])
@pytest.mark.parametrize("curvature", [1e-5, 1e-12])
def test_a_slope_that_nothing_balances_is_no_solution(term, curvature):
    problem = vi.Problem(vi.Affine(curvature, 0), term)
    assert problem.relative_residual(np.ones(4)) > 1e-2
    assert_solved(vi.solve(problem, x0=np.ones(4), rtol=1e-4), np.zeros(4), atol=1e-12)


def test_a_steep_term_does_not_excuse_its_start():
    result = vi.solve(vi.Problem(vi.Affine(1, [-1, 2]), Barrier(2)), rtol=1e-9)
    assert_solved(result, [(1 + 5**0.5) / 2, 2**0.5 - 1], atol=1e-7)


def test_a_linear_cost_below_the_nuclear_norm():
    problem = vi.Problem(vi.Affine(0, -0.9 * np.eye(30)[0]), vi.NuclearNorm((5, 6)))
    assert_solved(vi.solve(problem, x0=np.ones(30)), np.zeros(30))


def test_problems_without_a_solution():
    unbounded = vi.solve(vi.Problem(vi.Affine(0, [0.5, 2]), vi.L1(2)))
    assert unbounded.status == "no_solution" and unbounded.certificate[1] == -1
    rows = [([1, 1], None, 1), ([1, 1], 2, None)]
    for term in (vi.L1(2), vi.L2Norm(2), OwnL1(2, 1)):
        assert vi.solve(vi.Problem(vi.Affine(1, 0), term, rows)).status == "infeasible"
        assert not vi.solve(vi.Problem(vi.Affine(0, [0.5, 2]), term)).success


def test_weights_are_matched_by_label():
    q, weights = pd.Series({"a": -3.0, "b": -3.0}), pd.Series({"b": 2.0, "a": 1.0})
    assert_solved(vi.solve(vi.Problem(vi.Affine(1, q), vi.L1(2, weights))), [2, 1])
    both = vi.Product(vi.L1(2, weights), vi.Box(pd.Series({"c": 0.0}), 1))
    longer = pd.concat([q, pd.Series({"c": -3.0})])
    assert_solved(vi.solve(vi.Problem(vi.Affine(1, longer), both)), [2, 1, 1])
    assert_solved(vi.solve(vi.Problem(vi.Affine(1, longer[::-1]), both)), [1, 1, 2])


def test_a_subclass_with_its_own_map_is_used():
    class Positive(vi.L1):
        def prox(self, x, step):
            return np.maximum(super().prox(x, step), 0)

    assert_solved(vi.solve(vi.Problem(vi.Affine(1, [-3, 3]), Positive(2))), [2, 0])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: vi.L1(2, -1), ValueError, "weight must not be negative"),
        (lambda: vi.L1(2, [1, -2]), ValueError, r"weight\[1\] is -2"),
        (lambda: vi.L1(2, [1, 2, 3]), ValueError, "weight has length 3, but 2 is needed"),
        (lambda: vi.L1(2, np.nan), ValueError, "weight.* is NaN"),
        (lambda: vi.L2Norm(2, -1), ValueError, "weight"),
        (lambda: vi.L2Norm(2, [1, 2]), TypeError, "weight"),
        (lambda: vi.NuclearNorm(4), TypeError, "shape must be a pair"),
        (lambda: vi.NuclearNorm((2, 2, 2)), ValueError, "shape must be a pair"),
        (lambda: vi.NuclearNorm((2, 0)), ValueError, "each side of shape"),
        (lambda: vi.NuclearNorm((20_000, 20_000)), ValueError, "past the limit"),
        (lambda: vi.NuclearNorm((2, 2), -1), ValueError, "weight"),
        (lambda: vi.L1(2).prox([1, 2], -1), ValueError, "step"),
        (lambda: vi.Problem(vi.Affine(np.eye(3), 0), vi.L1(2)), ValueError, "has size 2"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("prox", "message"),
    [
        (lambda x: x[:1], "Broken.prox has length 1, but 2 is needed"),
        (lambda x: 0.0, "Broken.prox has length 1, but 2 is needed"),
        (lambda x: x * np.nan, "Broken.prox is not finite"),
    ],
)
def test_a_broken_map_is_named(prox, message):
    class Broken(vi.ConvexTerm):
        def prox(self, x, step):
            return prox(x)

    with pytest.raises(ValueError, match=message):
        vi.solve(vi.Problem(vi.Affine(1, [1, 2]), Broken(2)))


def test_what_cannot_take_a_term_says_so(tmp_path):
    problem = vi.Problem(vi.Affine(1, [-3, 0.5]), vi.L1(2))
    with pytest.raises(ValueError, match="save cannot store a term"):
        vi.save(tmp_path / "lasso.npz", problem)
    with pytest.raises(ValueError, match="sensitivity cannot take a term"):
        vi.sensitivity(problem, vi.solve(problem))
    with pytest.raises(ValueError, match="lqp needs sets, not terms"):
        vi.solve(problem, "lqp")
    with pytest.raises(ValueError, match="interior needs a domain of"):
        vi.solve(vi.Problem(vi.Affine(1, [1, 2]), vi.L2Norm(2)), "interior")
