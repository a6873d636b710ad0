"""Ordinary input in awkward forms, and problems that have no solution."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import fastvi as vi
from fastvi._workloads import cournot, sparse_lcp

from ..support import EVERY_METHOD, assert_solved, planted, run_python

M = np.array([[4, 1, 0], [2, 5, 1], [0, 3, 6]])
Q, X = np.array([-4, 1, -6]), [1, 0, 1]
ORTHANT = vi.NonNegative(3)
every_method = pytest.mark.parametrize("method", EVERY_METHOD)


def read_only(array):
    array = np.array(array, float)
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.float32,
        np.asmatrix,
        np.asfortranarray,
        read_only,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype("Int64"),
        lambda a: a.reshape(3, -1),
        lambda a: np.repeat(a.astype(float), 2, axis=0)[::2],
        lambda a: a.astype(">f8"),
    ],
)
def test_dense_forms(convert):
    assert_solved(vi.solve(vi.Problem(vi.Affine(convert(M), convert(Q)), ORTHANT)), X)


def test_unsigned_integers_do_not_wrap():
    F = vi.Affine(np.uint8([[2]]), np.uint8([200]))
    assert_solved(vi.solve(vi.Problem(F, vi.Reals(1))), [-100])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_sparse_forms(layout, kind):
    matrix = getattr(sp, f"{layout}_{kind}")(M.astype(np.int8))
    assert_solved(vi.solve(vi.Problem(vi.Affine(matrix, Q), ORTHANT)), X)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, sp.coo_array])
def test_untidy_sparse_data_is_summed_and_left_untouched(layout):
    data, indices = np.int8([0, 100, 100, 50]), np.int64([1, 0, 0, 1])
    last = (np.int64([0, 0, 0, 1]), indices)
    parts = (data, last) if layout is sp.coo_array else (data, indices, np.int64([0, 3, 4]))
    matrix = layout(parts, shape=(2, 2))
    assert_solved(vi.solve(vi.Problem(vi.Affine(matrix, [-200, -100]), vi.Reals(2))), [1, 2])
    assert matrix.data.tolist() == [0, 100, 100, 50] and indices.tolist() == [1, 0, 0, 1]


@every_method
def test_callers_arrays_never_change(method):
    case = planted(0, inequalities=True)
    x0, multipliers0 = np.full(9, -1.0), np.ones(3)
    before = [array.copy() for array in (*case[:5], x0, multipliers0)]
    assert_solved(vi.solve(case.problem(), method, x0=x0, multipliers0=multipliers0), case.x)
    for old, new in zip(before, (*case[:5], x0, multipliers0), strict=True):
        np.testing.assert_array_equal(old, new)


@every_method
@pytest.mark.parametrize(
    ("rows", "x"),
    [
        ((np.empty((0, 3)), [], []), X),
        ([], X),
        (([0, 0, 0], -1, 1), X),
        (([0, 0, 0], 0, 0), X),
        (([1, 1, 1], -1e20, 1e30), X),
        (([1, 1, 1], -np.inf, np.inf), X),
        (([[1, 0, 0], [1, 0, 0], [2, 0, 0]], [2, 2, 4], [2, 2, 4]), [2, 0, 1]),
        ([LinearConstraint([1, 0, 0], 2, 2), ([0, 0, 1], None, 0.5)], [2, 0, 0.5]),
        ((np.eye(3), [2, None, None], (None, None, 0.5)), [2, 0, 0.5]),
        (([1, 1, 1], None, 0), [0, 0, 0]),
        ((1, [1, 2, 3], [1, 2, 3]), [1, 2, 3]),
    ],
)
def test_degenerate_rows(method, rows, x):
    assert_solved(vi.solve(vi.Problem(vi.Affine(M, Q), ORTHANT, rows), method), x)


@every_method
def test_one_variable_and_a_tie(method):
    assert_solved(vi.solve(vi.Problem(vi.Affine(1, -9.8), vi.NonNegative(1)), method), [9.8])
    tie = vi.Affine([[2.5, -0.5], [-0.5, 2.5]], [-1, -1])
    assert_solved(vi.solve(vi.Problem(tie, vi.NonNegative(2)), method), [0.5, 0.5])


@pytest.mark.parametrize("method", ["auto", "adm", "ppdm", "pdpcm", "padm"])
def test_nothing_active_and_purely_skew(method):
    assert_solved(vi.solve(vi.Problem(vi.Affine(1, [-3, -4]), vi.Box(-2, 10)), method), [3, 4])
    payoff = np.array([[3.0, -1], [-2, 1]])
    F = vi.Affine(np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]]), 0)
    game = vi.Problem(F, vi.Product(vi.Simplex(2), vi.Simplex(2)))
    assert_solved(vi.solve(game, method), np.array([3, 4, 2, 5]) / 7)


@every_method
@pytest.mark.parametrize("factor", [1e-8, 1e6])
@pytest.mark.parametrize("cubic", [0.0, 0.2])
def test_units_of_F_do_not_matter(method, factor, cubic):
    case = planted(1, (9,), inequalities=True, cubic=cubic)
    scaled = case._replace(M=factor * case.M, q=factor * case.q, cubic=factor * cubic)
    assert_solved(vi.solve(scaled.problem(), method), case.x)


@every_method
def test_units_of_rows_do_not_matter(method):
    case, units = planted(1, (9,), inequalities=True), np.array([1e-6, 1e6, 1.0])
    scaled = case._replace(A=units[:, None] * case.A, lb=units * case.lb, ub=units * case.ub)
    assert_solved(vi.solve(scaled.problem(), method), case.x)


BUFFER = np.empty(3)


def into_buffer(x):
    return np.add(M @ x, Q, out=BUFFER)


def into_argument(x):
    x[:] = M @ x + Q
    return x


@numba.njit
def compiled(x):
    return (M * x).sum(axis=1) + Q


@every_method
@pytest.mark.parametrize("f", [lambda x: list(M @ x + Q), into_buffer, into_argument, compiled])
def test_awkward_callables(method, f):
    assert_solved(vi.solve(vi.Problem(f, ORTHANT), method), X)


@every_method
def test_callable_that_returns_its_argument(method):
    assert_solved(vi.solve(vi.Problem(lambda x: x, ORTHANT, ([1, 1, 1], 3, 3)), method), [1, 1, 1])


@pytest.mark.parametrize("method", ["auto", "adm"])
@pytest.mark.parametrize("x0", [None, 50, 0.3 + 1e-9])
def test_callable_is_only_called_inside_the_domain(method, x0):
    def F(x):
        assert (x >= 0.3).all()
        with np.errstate(divide="ignore"):
            return np.log(x - 0.3) + np.sqrt(x - 0.3) - [1, np.log(1e-4) + 1e-2]

    result = vi.solve(vi.Problem(F, vi.Box([0.3, 0.3], None)), method, x0=x0)
    assert_solved(result, [1.3, 0.3001], atol=1e-5)


@every_method
@pytest.mark.parametrize("x0", [[-5, -5, 9], [0, 0, 0]])
def test_start_outside_or_on_the_boundary(method, x0):
    assert_solved(vi.solve(vi.Problem(vi.Affine(M, Q), ORTHANT), method, x0=x0), X)


@every_method
def test_start_at_the_solution_returns_at_once(method):
    problem = planted(0).problem()
    assert vi.solve(problem, method, x0=vi.solve(problem, method)).nit == 0
    assert vi.solve(vi.Problem(lambda x: M @ x + Q, ORTHANT), method, x0=X).nit == 0


def solve_large(_=None):
    return vi.solve(cournot(60_000).problem(), maxiter=12).x


def test_repeats_threads_and_forks_give_identical_results():
    first = solve_large()
    with ThreadPoolExecutor(3) as pool:
        others = list(pool.map(solve_large, range(3)))
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(1) as children:
            others.append(children.apply_async(solve_large).get(timeout=100))
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_workqueue_layer_survives_python_threads():
    code = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from fastvi_kernels.norms import largest
x = np.ones(2_000_000)
print(sum(ThreadPoolExecutor(4).map(lambda _: largest(x), range(200))))
"""
    assert run_python(code, env=os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}) == "200.0"


@every_method
def test_conflicting_rows_are_infeasible(method):
    rows = ([[1], [1]], [-np.inf, 1e-4], [0, np.inf])
    result = vi.solve(vi.Problem(vi.Affine(1, 0), vi.NonNegative(1), rows), method)
    assert result.status == "infeasible"
    assert result.certificate[1] > 0 and result.certificate.sum() <= 0


@every_method
def test_constant_push_has_no_solution(method):
    result = vi.solve(vi.Problem(vi.Affine(0, -1), vi.NonNegative(1)), method)
    assert result.status == "no_solution" and result.certificate.tolist() == [1]
    opaque = vi.solve(vi.Problem(lambda x: -np.ones(1), vi.NonNegative(1)), method)
    assert opaque.status in ("diverged", "stalled")


@pytest.mark.parametrize("domain", [vi.NonNegative(2), vi.SecondOrderCone(2), vi.Ball(2, 1e19)])
def test_huge_x_does_not_round_the_residual_away(domain):
    problem = vi.Problem(vi.Affine(0, [-1, 0]), domain)
    assert problem.residual([1e18, 1]) == pytest.approx(1)
    assert not vi.solve(problem, x0=[1e18, 1], maxiter=1).success


@every_method
@pytest.mark.parametrize("F", [vi.Affine(-1, -1), lambda x: -x - 1])
def test_decreasing_operator_is_called_not_monotone(method, F):
    result = vi.solve(vi.Problem(F, vi.NonNegative(1)), method)
    assert not result.success and "not monotone" in result.message


@every_method
def test_nan_at_the_start(method):
    result = vi.solve(vi.Problem(lambda x: np.full(3, np.nan), ORTHANT), method)
    assert result.status == "not_finite" and result.nit == 0


@every_method
def test_unreachable_tolerance_stalls_soon_at_the_best_point(method):
    result = vi.solve(sparse_lcp(30).problem(), method, tol=1e-30)
    assert result.status == "stalled" and result.nit < 2000
    assert result.residual == result.history.residual.min() < 1e-12
    assert (
        "not monotone" not in result.message and "worst residual is at variable" in result.message
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_tiny_multiplier_on_a_large_row_does_not_pass_for_zero(seed):
    rng = np.random.default_rng(seed)
    q, A, b = 3 * rng.standard_normal(5), rng.standard_normal((8, 5)), rng.random(8)
    assert_solved(vi.solve_qp(1, q, 1e6 * A, u=1e6 * b), vi.solve_qp(1, q, A, u=b).x)
    solver = vi.Solver(vi.Problem(vi.Affine(1, q), vi.Reals(5), (1e6 * A, None, 1e6 * b)))
    solver.solve()
    solver.update(ub=1e9)
    assert_solved(solver.solve(), -q)


@pytest.mark.parametrize("method", ["auto", "adm"])
@pytest.mark.parametrize("n", [1, 300])
@pytest.mark.parametrize(
    ("f", "x0", "x"),
    [
        (lambda x: x**3 - 8, None, 2),
        (lambda x: 1e-8 * (x**3 - 8), 1e4, 2),
        (lambda x: 1e-8 * (np.exp(np.minimum(x, 99)) - 2), 25, np.log(2)),
    ],
)
def test_steeply_curved_operators(method, n, f, x0, x):
    assert_solved(vi.solve(vi.Problem(f, vi.Reals(n)), method, x0=x0), np.full(n, x))
