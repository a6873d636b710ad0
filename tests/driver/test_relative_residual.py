"""The stopping test is the reference's formula, and a function of the problem and the point."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi
from fastvi._workloads import cournot, dense_lcp, sparse_lcp

from ..support import EVERY_METHOD, monotone, planted
from .mixed_sizes import mixed
from .restated import restated

ROUNDING = 2.0**-43


def largest_pair(v, f, lower, upper, V, S, force_noise=0, value_noise=0):
    def over(error, size):
        with np.errstate(all="ignore"):
            return np.where(error > 0, np.minimum(error / size, 1), 0)

    def pairs(force_noise, value_noise):
        room = np.where(f > 0, v - lower, upper - v) - value_noise
        violation = np.maximum(lower - v, v - upper) - value_noise
        unabsorbed = np.minimum(over(abs(f) - force_noise, S), over(room, V))
        return np.maximum(over(violation, V), unabsorbed)

    plain = pairs(0, 0)
    return np.where(plain > 1e-6, pairs(force_noise, value_noise), plain).max()


def affine_statement(M, q, A, lower, upper, x, multipliers):
    n, a, m = len(x), abs(A).sum(axis=1), abs(M).sum(axis=1)
    g, kappa = M @ x + q - A.T @ multipliers, m.max()
    v, f, unit = np.r_[x, A @ x], np.r_[g, multipliers], np.r_[np.ones(n), a]
    bound = abs(np.where(v - lower <= upper - v, lower, upper))
    counts = (bound > 0) & (bound < np.inf)
    B = (np.minimum(bound, abs(v)) / unit)[counts].max(initial=0)
    Q = abs(q)[(lower[:n] < x) & (x < upper[:n]) & (abs(g) < abs(q) / 10)].max(initial=0)
    l = np.r_[(bound / unit)[counts], abs(q[q != 0]) / kappa].min()
    phi = min(abs(q[q != 0]).min(), kappa * l)
    L, Phi = max(l, min(abs(x).max(), 100 * max(B, Q / kappa))), max(phi, Q, kappa * B)
    r = np.minimum(L, Phi / m)
    least = np.where(q == 0, 1e-5 * r, np.clip(abs(q) / m, 1e-10 * r, 1e-5 * r))
    x_bar = np.maximum(np.maximum(abs(x), l), least)
    lambda_bar = np.maximum(abs(multipliers), max(phi, 1e-5 * Phi) / a)
    t = abs(M) @ x_bar + abs(A).T @ lambda_bar + abs(q)
    V = np.r_[np.minimum(L, 100 * x_bar), np.minimum(a * L, 100 * abs(A) @ x_bar)]
    S = np.r_[np.minimum(Phi, 100 * t), np.minimum(Phi / a, 100 * lambda_bar)]
    force_noise = np.r_[np.minimum(ROUNDING * t, 1e-8 * S[:n]), 0 * a]
    value_noise = np.r_[0 * x, np.minimum(ROUNDING * abs(A) @ x_bar, 1e-8 * V[n:])]
    return largest_pair(v, f, lower, upper, V, S, force_noise, value_noise)


def callable_statement(F, A, lower, upper, x, multipliers):
    n, pull = len(x), A.T @ multipliers
    directions = np.random.default_rng(0).uniform(-1, 1, (4, n))

    def change(step):
        return F(np.clip(x + step, lower[:n], upper[:n])) - F(x)

    def most(changes):
        return np.abs(changes).max(axis=0)

    t = most([change(1e-4 * x * u) for u in directions]) / 1e-4 + abs(A).T @ abs(multipliers)
    free = (lower[:n] < x) & (x < upper[:n])
    c = min(1, ((abs(change(-1e-4 * x * free)) / 1e-4 + abs(pull)) / t)[free].max())
    bend = most([change(1e-6 * x * u) - 2 * change(5e-7 * x * u) for u in directions])
    jitter = most([change(1e-15 * (abs(x) + min(abs(x).max(), 1)) * u) for u in directions])
    small = np.minimum(ROUNDING * t + 4 * jitter, 1e-6)
    noise = np.maximum(small, np.minimum(ROUNDING * t + 4 * bend, 1e-4 * c * t))
    V, S = np.r_[abs(x), abs(A) @ abs(x)], np.r_[c * t, abs(multipliers)]
    v, f = np.r_[x, A @ x], np.r_[F(x) - pull, multipliers]
    return largest_pair(v, f, lower, upper, V, S, np.r_[noise, 0 * multipliers])


def near_a_solution(seed, cubic):
    """Return a planted problem in odd units, its bounds, and a point that is a little off."""
    rng, case = np.random.default_rng(seed), planted(seed, (9,), inequalities=True, cubic=cubic)
    force, rows = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 3, 3)
    scaled = dict(M=force * case.M, q=force * case.q, cubic=force * cubic)
    case = case._replace(**scaled, A=rows[:, None] * case.A, lb=rows * case.lb, ub=rows * case.ub)
    error = 10 ** rng.uniform(-9, -1)
    x = case.x * (1 + error * rng.standard_normal(9)) + error * (seed % 4 == 0)
    multipliers = force * case.multipliers / rows * (1 + error * rng.standard_normal(3))
    return case, (np.r_[np.zeros(9), case.lb], np.r_[np.full(9, np.inf), case.ub]), (x, multipliers)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_the_affine_formula(convert):
    for seed in range(60):
        case, bounds, point = near_a_solution(seed, 0.0)
        expected = affine_statement(case.M, case.q, case.A, *bounds, *point)
        assert case.problem(convert).relative_residual(*point) == pytest.approx(expected, rel=1e-5)


def test_the_formula_for_a_callable():
    for seed in range(60):
        case, bounds, point = near_a_solution(seed, 0.2)
        expected = callable_statement(case.part(slice(None)), case.A, *bounds, *point)
        assert case.problem().relative_residual(*point) == pytest.approx(expected, rel=1e-5)


def test_the_formula_with_noise(rng):
    M, x = monotone(rng, 6), rng.uniform(1, 2, 6)

    def F(y):
        return M @ (y - x) + 2e-6 * np.sin(1e9 * y)

    problem, bounds = vi.Problem(F, vi.NonNegative(6)), (np.zeros(6), np.full(6, np.inf))
    for error, passes in ((0, True), (1e-3, False)):
        expected = callable_statement(F, np.empty((0, 6)), *bounds, x + error, np.empty(0))
        assert problem.relative_residual(x + error) == pytest.approx(expected, rel=1e-5)
        assert (expected <= 1e-6) == passes


def assert_repeatable(make, *arguments, **options):
    with np.errstate(all="ignore"):
        result = vi.solve(make(), *arguments, **options)
        fresh = make().relative_residual(result.x, result.multipliers)
    assert result.relative_residual == pytest.approx(fresh, rel=1e-9, abs=1e-14)
    assert not result.success or fresh <= max(1e-6, options.get("tol", 0), options.get("rtol", 0))


@pytest.mark.parametrize("options", [{}, {"maxiter": 3}, {"tol": 1e-3}, {"rtol": 1e-4}])
@pytest.mark.parametrize("form", ["affine", "cubic"])
@pytest.mark.parametrize("shape", ["box", "ball", "cone"])
def test_a_fresh_problem_gives_the_solves_number(shape, form, options):
    for seed in range(2):
        assert_repeatable(lambda: restated(seed, shape, form).problem, **options)  # noqa: B023


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_with_every_method_and_kind_of_matrix(method):
    for make in (sparse_lcp(300).problem, cournot(40).problem, dense_lcp(10).problem):
        assert_repeatable(make, method)
    M, q = sparse_lcp(50)[:2]
    assert_repeatable(lambda: vi.Problem(vi.Affine(aslinearoperator(M), q), vi.Box(0, 1)), method)
    assert_repeatable(lambda: mixed(1).problem, method, x0=mixed(1).start, maxiter=100)


def test_with_nonlinear_rows_and_a_simplex():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5)
    assert_repeatable(lambda: vi.Problem(lambda x: np.exp(x) - [3, 1, 2], vi.Simplex(3), disc))


def test_in_the_compiled_solves_of_small_problems():
    M, q = map(np.array, zip(*(dense_lcp(8, seed)[:2] for seed in range(20)), strict=True))
    start = vi.solve_batch(M, q).x * (1 + 1e-10)  # which passes as it is
    batch = vi.solve_batch(M, q, x0=start)
    assert not batch.nit.any() and batch.relative_residual.min() > 1e-12
    for k in range(20):
        problem = vi.Problem(vi.Affine(M[k], q[k]), vi.NonNegative(8))
        fresh = pytest.approx(problem.relative_residual(start[k]), rel=1e-4)
        assert batch.relative_residual[k] == fresh
        assert vi.solve(problem, x0=start[k]).relative_residual == fresh


def test_a_point_outside_the_domain_or_without_a_value_fails():
    for domain in (vi.Simplex(2), vi.Ball(2, 1), vi.Box(0, [1, 1])):
        for F in (vi.Affine(1, -2), lambda x: x - 2):
            assert vi.Problem(F, domain).relative_residual([2, 2]) > 0.1
    assert vi.Problem(lambda x: x * np.nan, vi.Reals(1)).relative_residual([1]) == np.inf
    with pytest.raises(ValueError, match="x has length 3"):
        vi.Problem(vi.Affine(1, 0), vi.Reals(2)).relative_residual([1, 2, 3])


def test_the_test_calls_F_only_in_the_domain(rng):
    domain = vi.Product(vi.Simplex(3), vi.Ball(2, 1), vi.SecondOrderCone(3), vi.Box(1, [2, 2]))
    x = domain.project(3 * rng.standard_normal(10))

    def F(y):
        np.testing.assert_allclose(domain.project(y), y, atol=1e-14)
        return np.float32(y - x + 1e-5)

    assert vi.Problem(F, domain).relative_residual(x) < 1e-3
