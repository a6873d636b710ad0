"""What solved means: in any units, with a given tol, with rtol, at rounding and under noise."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import fastvi as vi

from ..support import EVERY_METHOD, METHODS, assert_solved, definite, monotone
from .restated import restated, unsolvable

shapes = pytest.mark.parametrize("shape", ["orthant", "box", "ball", "cone"])
forms = pytest.mark.parametrize("form", ["affine", "linear", "cubic"])


@shapes
@forms
def test_auto_solves_in_any_units(shape, form):
    for seed in range(20):
        case = restated(seed, shape, form)
        result = vi.solve(case.problem, maxiter=5000)
        assert result.success and case.error(result) < 1e-3, seed


@shapes
@forms
@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_wrongly_solved_in_any_units(method, shape, form):
    if method == "lqp" and shape in ("ball", "cone"):
        pytest.skip("lqp needs a box")
    solved = 0
    for seed in range(4):
        case = restated(seed, shape, form)
        result = vi.solve(case.problem, method, maxiter=150)
        assert result.certificate is None and (not result.success or case.error(result) < 1e-3)
        solved += result.success
    assert solved


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("form", ["affine", "linear"])
def test_no_solution_is_never_solved_in_any_units(method, form):
    for seed in range(16 if method in ("auto", "adm") else 4):
        problem = unsolvable(seed, form).problem
        assert not vi.solve(problem, method, maxiter=500 if method == "auto" else 100).success, seed


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}])
def test_small_solution_beside_a_large_force(method, options):
    result = vi.solve_lcp(
        [[2, 1, 0], [1, 2, 0], [0, 0, 1]], [-4e-7, -5e-7, 1], method=method, **options
    )
    assert_solved(result, [1e-7, 2e-7, 0], atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "adm", "padm"])
@pytest.mark.parametrize("factor", [1e-8, 1, 1e8])
def test_a_solution_at_zero(method, factor, rng):
    M = factor * monotone(rng, 5)
    for F in (vi.Affine(M, 0), lambda x: M @ x, lambda x: M @ np.expm1(x) + factor * x):
        assert_solved(vi.solve(vi.Problem(F, vi.Reals(5)), method, x0=0.3), np.zeros(5))


@pytest.mark.parametrize("method", ["auto", "adm"])
def test_rounding_excuses_only_the_default_tolerance(method, rng):
    M, x = monotone(rng, 30), rng.standard_normal(30)
    problem = vi.Problem(vi.Affine(1e13 * M, -1e13 * (M @ x)), vi.Reals(30))
    result = vi.solve(problem, method)
    assert_solved(result, x, atol=1e-11)
    assert result.residual > 1e-6 and "rounding" in result.message
    assert vi.solve(problem, method, tol=1e-6).status == "stalled"


@pytest.mark.parametrize("x0", [1e9, 1e12, 1e15])
def test_a_huge_point_earns_no_allowance(x0):
    M, q = np.array([[1.0, -1], [-1, 1]]), np.array([-1, 0.999])
    for F in (vi.Affine(M, q), lambda x: M @ x + q):
        for options in ({}, {"rtol": 1e-6}):
            assert not vi.solve(
                vi.Problem(F, vi.NonNegative(2)), x0=x0, maxiter=500, **options
            ).success


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
@pytest.mark.parametrize("method", ["auto", "adm"])
def test_rtol_bounds_the_residual_and_the_gap(rtol, method, rng):
    c, A, b = -1e5 * rng.random(30), rng.random((20, 30)), np.full(20, 1e4)
    result = vi.solve_qp(None, c, A, u=b, lb=0, rtol=rtol, method=method)
    assert result.success and result.fun == pytest.approx(linprog(c, A, b).fun, rel=2 * rtol)
    assert (A @ result.x - b).max() <= 1.01 * rtol * 1e4
    assert (A.T @ result.multipliers - c).max() <= rtol * np.abs(A.T @ result.multipliers).max()


def test_rtol_stops_early_but_a_given_tol_still_holds(rng):
    problem = vi.Problem(
        vi.Affine(1e4 * definite(rng, 40), 1e4 * rng.standard_normal(40)), vi.Ball(40, 2)
    )
    loose, both = (vi.solve(problem, "adm", rtol=1e-3, tol=tol) for tol in (None, 1e-8))
    assert loose.success and both.success and both.residual <= 1e-8 < 1e-6 < loose.residual
    with pytest.raises(ValueError, match="rtol"):
        vi.solve(problem, rtol=0)


@pytest.mark.parametrize("rounded", [np.float32, lambda cost: float(np.float32(cost))])
@pytest.mark.parametrize("offset", [0, 10, 1000])
def test_a_cost_in_single_precision(rounded, offset):
    result = minimize(
        lambda x: rounded(((x - [1, 2]) ** 2).sum() + offset), [0, 0], method=vi.scipy_method
    )
    error = np.abs(2 * (result.x - [1, 2])).max()
    assert error <= 1e-4 if result.success else "double precision" in result.message
    assert error <= 2 * result.residual + 1e-7 and result.success == (offset == 0)


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1, 1e4, 1e8])
@pytest.mark.parametrize("money", [1e-8, 1, 1e12])
def test_differenced_costs_in_any_units(unit, money):
    def firm(i):
        def cost(x):
            y = x / unit
            return money * (y[i] * (y.sum() - 12) + y[i] ** 4 / 36)

        return vi.Player(vi.NonNegative(1), cost=cost)

    assert_solved(vi.solve_game([firm(0), firm(1)], x0=unit), [3 * unit] * 2, atol=1e-4 * unit)


def test_a_loose_box_gives_no_size_to_a_start_at_zero():
    assert_solved(vi.solve_qp(np.eye(2), [-1e-7, -1e-7], lb=0, ub=1), [1e-7, 1e-7], atol=1e-11)
    stiff = vi.Problem(vi.Affine(1e4, [-1, 0.5]), vi.Box(-0.5, 0.5))
    assert_solved(vi.solve(stiff, rtol=1e-3), [1e-4, -5e-5], atol=1e-7)


def test_a_solution_at_zero_can_be_solved_again_and_again():
    solver = vi.Solver(
        vi.Problem(vi.Affine([[2, 1], [1, 3]], 0), vi.Reals(2), constant=0), rtol=1e-4, x0=[1, 2]
    )
    counts = [solver.solve().nit for _ in range(20)]
    assert counts[0] and not any(counts[2:])
    assert vi.solve_qp(np.eye(2), [0, 0], lb=1e-300, rtol=1e-4).success
