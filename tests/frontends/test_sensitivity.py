"""Sensitivities, against central differences of whole solves."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi

from ..support import planted


def shifted(case, form, domain, dF=0.0, dlb=0.0, dub=0.0):
    def f(x):
        return case.M @ x + case.cubic * x**3 + case.q + dF

    F = {"function": f, "jac": vi.Function(f, lambda x: case.M + np.diag(3 * case.cubic * x**2))}
    convert = aslinearoperator if form == "operator" else sp.csr_array
    rows = convert(case.A), case.lb + dlb, case.ub + dub
    return vi.Problem(F.get(form) or vi.Affine(convert(case.M), case.q + dF), domain, rows)


@pytest.mark.parametrize("form", ["sparse", "operator", "function", "jac"])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("inequalities", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_against_central_differences(form, simplex, inequalities, seed):
    cubic, rng = 0.2 * (form in ("function", "jac")), np.random.default_rng(seed)
    case = planted(seed, coupled=True, inequalities=inequalities, cubic=cubic)
    head = vi.Simplex(5, case.x[:5].sum()) if simplex else vi.NonNegative(5)
    domain, h = vi.Product(head, vi.Box(np.zeros(4), 9)), 1e-4
    problem = shifted(case, form, domain)
    derivative = vi.sensitivity(problem, vi.solve(problem))
    dF, dlb, g = rng.standard_normal(9), rng.standard_normal(3), rng.standard_normal(9)
    changes = dF, dlb, rng.standard_normal(3) if inequalities else dlb
    ahead, behind = (
        vi.solve(shifted(case, form, domain, *(t * d for d in changes)), tol=1e-11) for t in (h, -h)
    )
    dx, dmultipliers = derivative.forward(*changes)
    np.testing.assert_allclose(dx, (ahead.x - behind.x) / (2 * h), atol=1e-4)
    expected = (ahead.multipliers - behind.multipliers) / (2 * h)
    np.testing.assert_allclose(dmultipliers, expected, atol=1e-4)
    assert sum(map(np.dot, derivative.backward(g), changes)) == pytest.approx(g @ dx, abs=1e-9)


def test_odd_units(rng):
    case, own = planted(0, coupled=True, inequalities=True), 1e5 * 10 ** rng.uniform(-2, 2, 9)
    F = vi.Affine(1e3 * case.M / np.outer(own, own), 1e3 * case.q / own)
    problem = vi.Problem(F, vi.NonNegative(9), (case.A / own, case.lb, case.ub))
    plain = vi.sensitivity(case.problem(), vi.solve(case.problem())).forward(1, 1, 1)[0]
    dx = vi.sensitivity(problem, vi.solve(problem)).forward(1e3 / own, 1, 1)[0]
    np.testing.assert_allclose(dx / own, plain, atol=1e-7)


def derive(F, domain, rows=None):
    problem = vi.Problem(F, domain, rows)
    return vi.sensitivity(problem, vi.solve(problem))


def test_a_degenerate_solution_keeps_its_bounds():
    with pytest.warns(RuntimeWarning, match="degenerate: variable 1"):
        derivative = derive(vi.Affine(1, [-1, 0]), vi.NonNegative(2))
    np.testing.assert_allclose(derivative.forward([-1, -1])[0], [1, 0])


def test_a_solution_that_is_not_unique_moves_least():
    with pytest.warns(RuntimeWarning, match="solution is not unique"):
        derivative = derive(vi.Affine(np.ones((2, 2)), -2), vi.Reals(2))
    least = np.linalg.pinv(np.ones((2, 2))) @ [2, 0]
    np.testing.assert_allclose(derivative.forward([-2, 0])[0], least, atol=1e-9)


def test_repeated_rows_share_their_multiplier():
    with pytest.warns(RuntimeWarning, match="multipliers are not unique"):
        derivative = derive(vi.Affine(1, 0), vi.Reals(2), (np.ones((2, 2)), 2, 2))
    np.testing.assert_allclose(derivative.forward(0, 1, 1), [[0.5, 0.5], [0.25, 0.25]], atol=1e-4)


def test_nothing_moves_at_a_corner():
    assert not derive(vi.Affine(1, 1), vi.NonNegative(2)).forward(1)[0].any()


def test_the_price_of_a_game():
    firms = vi.Population(2, vi.NonNegative(1), lambda X: X.sum() + X - 12)
    result = vi.solve_game(firms, ([1, 1], None, 6))
    dx, dmultipliers = vi.sensitivity(result.problem, result).forward(dub=1)
    np.testing.assert_allclose([*dx, *dmultipliers], [0.5, 0.5, 1.5], atol=1e-6)


def test_refusals():
    F, X = vi.Affine(1, [-3, -4]), vi.NonNegative(2)
    with pytest.raises(ValueError, match="only boxes"):
        derive(F, vi.Ball(2, 1))
    with pytest.raises(ValueError, match="only linear"):
        derive(F, X, NonlinearConstraint(lambda x: x @ x, 0, 1))
    problem = vi.Problem(F, X)
    with pytest.raises(ValueError, match="max_iterations"):
        vi.sensitivity(problem, vi.solve(problem, maxiter=0))
    with pytest.raises(ValueError, match="does not solve"):
        vi.sensitivity(problem, vi.solve_lcp(1, [-1, -1]))
    with pytest.raises(ValueError, match="dF has length 3"):
        derive(F, X).forward([1, 2, 3])


def test_a_badly_conditioned_beam_is_not_taken_for_singular():
    n = 1000
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    dx = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    dF = -((2 * np.sin(np.pi / (2 * n + 2))) ** 4) * dx
    with warnings.catch_warnings(action="error"):
        derivative = derive(vi.Affine(second @ second, 0), vi.Reals(n))
    np.testing.assert_allclose(derivative.forward(dF)[0], dx, atol=1e-4)


HUGE = [1.0, 1e3, 1e6, 1e9, 1e12]
quiet = pytest.mark.filterwarnings("error")


def in_form(form, M, q):
    M, q = np.array(M, float), np.array(q, float)
    jac = (lambda x: M) if form == "jac" else None
    return vi.Affine(M, q) if form == "affine" else vi.Function(lambda x: M @ x + q, jac)


def derive_at(problem, x, multipliers=()):
    """From a given point, so that the test does not rest on how close a solve comes."""
    x, multipliers = np.array(x, float), np.array(multipliers, float)
    point = {"x": x, "multipliers": multipliers, "residual": problem.residual(x, multipliers)}
    return vi.sensitivity(problem, replace(vi.solve_lcp(1, [1]), **point))


@quiet
@pytest.mark.parametrize("form", ["affine", "jac", "function"])
@pytest.mark.parametrize("huge", HUGE)
def test_bounds_of_mixed_sizes(huge, form):
    """Huge and small values between their bounds, and huge and small reduced costs on them."""
    F = in_form(form, np.eye(6), [-huge, -0.5, huge, 0.5, -1.5, -0.75])
    problem = vi.Problem(F, vi.Box(0, [np.inf, np.inf, 1, 1, 1, 1]))
    dx = derive_at(problem, [huge, 0.5, 0, 0, 1, 0.75]).forward(-1)[0]
    np.testing.assert_allclose(dx, [1, 1, 0, 0, 0, 1], atol=1e-6)


@quiet
@pytest.mark.parametrize("huge", HUGE)
def test_rows_and_multipliers_of_mixed_sizes(huge):
    A = np.kron(np.eye(3), [1, 1])
    F = vi.Affine(1, [-2 * huge, -2 * huge, -1, -1, -0.25, -0.25])
    derivative = derive(F, vi.Reals(6), (A, None, [2 * huge, 1, 1]))
    dx, dmultipliers = derivative.forward(dub=1)
    np.testing.assert_allclose(dx, [0.5, 0.5, 0.5, 0.5, 0, 0], atol=1e-9)
    np.testing.assert_allclose(dmultipliers, [0.5, 0.5, 0], atol=1e-9)
    np.testing.assert_allclose(derivative.backward(1)[2], [1, 1, 0], atol=1e-9)


@quiet
@pytest.mark.parametrize("huge", HUGE)
def test_a_linear_program_of_mixed_sizes(huge):
    rows = [[1, 1, 0, 0], [0, 0, 1, 1]], None, [huge, 0.5]
    derivative = derive(vi.Affine(0, [-2, -1, -huge, 1 - huge / 2]), vi.NonNegative(4), rows)
    np.testing.assert_allclose(derivative.forward(dub=1)[0], [1, 0, 1, 0], atol=1e-9)


@quiet
@pytest.mark.parametrize("form", ["affine", "jac", "function"])
@pytest.mark.parametrize("huge", HUGE)
def test_simplices_of_mixed_sizes(huge, form):
    domain = vi.Product(vi.Simplex(3, huge + 0.5), vi.Simplex(3))
    F = in_form(form, np.eye(6), [-huge, -0.5, 0.5, -0.75, -0.25, 0.25])
    derivative = derive_at(vi.Problem(F, domain), [huge, 0.5, 0, 0.75, 0.25, 0])
    dx = derivative.forward([0, -1, -1, 0, -1, -1])[0]
    np.testing.assert_allclose(dx, [-0.5, 0.5, 0, -0.5, 0.5, 0], atol=1e-5)


@quiet
@pytest.mark.parametrize("huge", HUGE)
def test_differences_of_mixed_sizes(huge):
    """The small variables are curved, and also stand in the huge one's row."""

    def f(x):
        return np.array(
            [x[0] - huge + x[1] - 0.5, np.log(2 * x[1]), np.tanh(x[2]), np.exp(x[3]) - 1]
        )

    problem = vi.Problem(f, vi.Box([0, 0.1, -np.inf, -1], [np.inf, np.inf, np.inf, 1]))
    dx = derive_at(problem, [huge, 0.5, 0, 1e-17]).forward(-1)[0]
    np.testing.assert_allclose(dx, [0.5, 0.5, 1, 1], rtol=1e-5)


@quiet
@pytest.mark.parametrize("huge", HUGE)
def test_differences_of_a_steep_small_variable(huge):
    def f(x):
        return np.array([x[0] - huge, np.exp(x[1] - 0.5) - 1])

    in_box = derive_at(vi.Problem(f, vi.NonNegative(2)), [huge, 0.5])
    np.testing.assert_allclose(in_box.forward(-1)[0], [1, 1], rtol=1e-5)
    # On a simplex, the step must outlast the rounding of the total.
    on_simplex = derive_at(vi.Problem(f, vi.Simplex(2, huge + 0.5)), [huge, 0.5])
    accuracy = np.sqrt(np.spacing(huge)) + 1e-6
    np.testing.assert_allclose(on_simplex.forward([0, -1])[0], [-0.5, 0.5], rtol=accuracy)


@quiet
@pytest.mark.parametrize("tiny", [1e-3, 1e-9, 1e-12])
def test_differences_of_a_tiny_variable(tiny):
    problem = vi.Problem(lambda x: np.log(x / [1, tiny]), vi.Box(1e-20, [9, 9]))
    np.testing.assert_allclose(derive_at(problem, [1, tiny]).forward(-1)[0], [1, tiny], rtol=1e-5)


@quiet
def test_the_error_of_a_solve_does_not_decide_what_is_active():
    problem = vi.Problem(vi.Affine(1, [-1, -1e-8, 1e-8]), vi.NonNegative(3))
    np.testing.assert_allclose(derive_at(problem, [1, 0, 1e-7]).forward(-1)[0], [1, 1, 0])


@pytest.mark.parametrize("form", ["affine", "jac", "function"])
@pytest.mark.parametrize("error", [0, 1e-9])
@pytest.mark.parametrize("huge", HUGE)
def test_degenerate_bounds_and_rows_warn_at_any_size(huge, error, form):
    F = in_form(form, np.eye(3), [-huge, 0, -0.3])
    for domain, rows, place, moved in (
        (vi.NonNegative(3), None, "variable 1", [1, 0, 1]),
        (vi.Reals(3), ([0, 0, 3], None, 0.9), "row 0", [1, 1, 0]),
        (vi.Box(-1, [huge, 1, 1]), None, "variable 0", [0, 1, 1]),
    ):
        problem = vi.Problem(F, domain, rows)
        with pytest.warns(RuntimeWarning, match=f"is degenerate: {place} .*1 in all"):
            derivative = derive_at(problem, [huge, error, 0.3 - error], [0] * problem.rows)
        np.testing.assert_allclose(derivative.forward(-1)[0], moved, atol=1e-6)


def test_rounding_from_another_equation_is_no_reduced_cost():
    F = vi.Affine([[1, 0, 0], [3, 1, 0], [0, 1, 1]], [-0.1, -0.3, 0])
    with pytest.warns(RuntimeWarning, match="is degenerate: variable 2"):
        derive(F, vi.Box([-9, -9, 0], 9))


@pytest.mark.parametrize("f", [np.square, np.sinh, lambda x: np.exp(x) - 1])
@pytest.mark.parametrize("error", [0, 1e-7, 1e-10])
def test_a_curved_degenerate_solution_warns(f, error):
    problem = vi.Problem(lambda x: [x[0] - 1, f(x[1])], vi.NonNegative(2))
    with pytest.warns(RuntimeWarning, match="is degenerate: variable 1"):
        derive_at(problem, [1, error])


def test_a_nearly_degenerate_solution_warns_and_is_exact():
    with pytest.warns(RuntimeWarning, match="nearly degenerate: variable 0"):
        derivative = derive(vi.Affine(1, [-1e7 - 0.5, -1e7 + 0.5]), vi.Box(1e7, [2e7, 2e7]))
    np.testing.assert_allclose(derivative.forward(-1)[0], [1, 0])


def test_series_are_matched_by_label():
    goods, limits = ["tea", "rice", "salt"], ["ship", "dock"]
    A = pd.DataFrame([[1, 0, 0], [0, 2, 0]], limits, goods)
    derivative = derive(vi.Affine(1, pd.Series(-9, goods)), vi.Reals(3), (A, [20, None], [None, 2]))
    dF = pd.Series([1, 2, 3], goods).sort_index()
    change = pd.Series([4, 10], limits).sort_index()
    np.testing.assert_allclose(derivative.forward(dF, change, change)[0], [4, 5, -3])
    np.testing.assert_allclose(
        np.concatenate(derivative.backward(dF)), [0, 0, -3, 1, 0, 0, 1], atol=1e-12
    )
    unrelated = pd.Series([1, 2, 3], ["z", "y", "x"])
    np.testing.assert_allclose(derivative.forward(unrelated)[0], [0, 0, -3], atol=1e-12)
