"""No wrong answer is solved, and no right one is refused, whatever the sizes of the entries."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq, linear_sum_assignment
from scipy.special import softmax

import fastvi as vi

from ..support import EVERY_METHOD, assert_solved, monotone
from .mixed_sizes import TAILS, mixed

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:tests")


def test_planted_solutions_of_mixed_sizes_are_found():
    for seed in range(100):
        model = mixed(seed)
        result = model.solve(maxiter=1500)
        assert result.success and model.error(result) < 1e-4, seed


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_no_method_is_wrongly_solved_at_mixed_sizes(method):
    for seed in range(2 * len(TAILS)):
        model = mixed(seed)
        result = model.solve(method, maxiter=150)
        assert not result.success or model.error(result) < 1e-4, seed
        assert not mixed(seed, tail=True).solve(method, maxiter=150).success, seed


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("x0", [0.1, 5])
def test_a_flat_tail_ends_as_diverged(tail, x0):
    result = vi.solve_mcp(tail, [0], None, x0=[x0])
    assert result.status == "diverged" and "flat tail" in result.message


@pytest.mark.parametrize(
    "F", [lambda x: np.maximum(x - 1, 0), lambda x: -np.sqrt(np.maximum(3 - x, 0)), lambda x: 0 * x]
)
@pytest.mark.parametrize("x0", [-4.0, 9.0])
@pytest.mark.parametrize("method", ["auto", "adm"])
def test_an_entry_that_is_truly_zero_on_one_side_is_no_tail(F, x0, method):
    result = vi.solve(vi.Problem(F, vi.Reals(1)), method, x0=x0)
    assert result.success and abs(F(result.x)) <= 1e-6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("start", [0.05, 1, 4])
def test_newton_goes_back_from_a_flat_tail(seed, start):
    """Bertrand's game under logit demand. A firm that prices itself out has no gradient left."""
    rng, firms = np.random.default_rng(seed), 3 + seed
    cost, slope = rng.uniform(10, 30, firms), rng.uniform(0.2, 0.6)
    appeal = slope * cost + rng.standard_normal(firms)

    def shares(prices):
        return softmax(np.r_[appeal - slope * prices, 0])[:-1]

    def markup_gaps(prices):
        return slope * (prices - cost) * (1 - shares(prices)) - 1

    result = vi.solve_mcp(lambda p: shares(p) * markup_gaps(p), 0, None, x0=start * cost)
    assert result.success and np.abs(markup_gaps(result.x)).max() < 1e-3


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_jump_across_zero_is_no_solution(unit):
    problem = vi.Problem(lambda x: np.where(x > unit, 1.0, -1.0), vi.Reals(1))
    for x in (unit, unit * (1 + 1e-9), unit * (1 - 1e-7)):
        assert problem.relative_residual([x]) > 1e-6
    assert not vi.solve(problem, maxiter=500).success


@pytest.mark.parametrize("base", [1e-3, 1e-2, 1e-1])
def test_trace_species_are_right_to_their_own_size(base):
    """Acetic acid and its salt, in mol/l."""
    acidity, water, total = 1.8e-5, 1e-14, 0.05

    def F(amounts):
        h, oh, acid, salt = amounts
        charge = h + base - oh - salt
        return np.array([charge, h * oh - water, acid + salt - total, h * salt - acidity * acid])

    pH = brentq(lambda p: 10**-p + base - water * 10**p - total / (1 + 10**-p / acidity), 0, 14)
    result = vi.solve_mcp(F, 0, None, x0=[1e-7, 1e-7, total / 2, total / 2])
    assert result.success
    np.testing.assert_allclose(result.x[:2], [10**-pH, water * 10**pH], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8, 1e12])
@pytest.mark.parametrize("numeraire", [False, True])
def test_every_market_clears_in_any_units(unit, numeraire, rng):
    """Three traders with constant elasticity of substitution. Only relative prices matter."""
    n, sigma = 30, 2.5
    tastes, owned = rng.dirichlet(np.ones(n), 3), unit * rng.uniform(1, 10, (3, n))

    def excess_supply(p):
        return owned.sum(axis=0) - (owned @ p / (tastes @ p ** (1 - sigma))) @ tastes * p**-sigma

    lower, upper = np.full(n, 1e-5), np.full(n, np.inf)
    if numeraire:
        lower[0] = upper[0] = 1
    result = vi.solve_mcp(excess_supply, lower, upper, x0=np.ones(n))
    assert result.success and np.abs(excess_supply(result.x) / owned.sum(axis=0)).max() < 1e-5


@pytest.mark.parametrize("method", ["auto", "adm"])
def test_a_callable_with_a_ray_of_solutions(method, rng):
    weights = rng.random((5, 5))
    laplacian = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
    result = vi.solve(vi.Problem(lambda x: laplacian @ x, vi.Reals(5)), method, x0=np.arange(5))
    assert result.success and np.ptp(result.x) < 1e-6


class Orthant(vi.ConvexSet):
    def project(self, x):
        return np.maximum(x, 0)


RUNAWAYS = {  # in each, a sum of entries is a constant other than zero
    "flows": lambda x: np.array([x[0] - x[1] - 1, x[1] - x[0] + 0.5, x[2] - 1]),
    "cubic flows": lambda x: np.array([(x[0] - x[1]) ** 3 - 1, (x[1] - x[0]) ** 3 + 0.5, x[2] - 1]),
    "shares": lambda x: softmax(x) - [0.51, 0.3, 0.2],
}


@pytest.mark.parametrize("name", RUNAWAYS)
@pytest.mark.parametrize("domain", [vi.Reals(3), Orthant(3)])
@pytest.mark.parametrize(("unit", "rtol"), [(1, None), (1e-4, None), (1e-8, None), (1, 1e-4)])
def test_a_runaway_earns_nothing_beside_other_variables(name, domain, unit, rtol):
    problem = vi.Problem(lambda x: unit * RUNAWAYS[name](x), domain)
    assert not vi.solve(problem, rtol=rtol, maxiter=300).success
    for far in (1e6, 1e12, 1e18):
        assert problem.relative_residual([far, far, far if name == "shares" else 1]) > 1e-4


def test_an_affine_runaway_on_a_set_of_the_callers():
    problem = vi.Problem(vi.Affine([[1, -1], [-1, 1]], [-1, 0.5]), Orthant(2))
    assert not vi.solve(problem, x0=1e15, maxiter=100).success


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("sigma", [0.3, 0.6])
def test_prices_without_a_numeraire_in_small_units(seed, sigma):
    rng = np.random.default_rng(seed)
    tastes, owned = rng.random((3, 5)), 1e-6 * rng.random((3, 5)) * 10 ** rng.uniform(-2, 2, 5)

    def excess_supply(p):
        wanted = tastes * p**-sigma
        return owned.sum(axis=0) - (owned @ p / (wanted @ p)) @ wanted

    result = vi.solve(vi.Problem(excess_supply, vi.NonNegative(5)), maxiter=500)
    assert not result.success or np.abs(excess_supply(result.x) / owned.sum(axis=0)).max() < 1e-4


def test_an_update_of_a_small_offset_beside_a_large_one_is_solved_again():
    solver = vi.Solver(vi.Problem(vi.Affine(1e-6, [-1e-6, -100]), vi.Reals(2)))
    solver.solve()
    solver.update(q=[-1.05e-6, -100])
    np.testing.assert_allclose(solver.solve().x, [1.05, 1e8], rtol=1e-4)


def test_prices_that_collapse_towards_zero_earn_no_noise():
    problem = vi.Problem(lambda p: 1e3 * np.log(p / p[::-1]), vi.NonNegative(2))
    assert problem.relative_residual([3e-11, 3.001e-11]) > 1e-6


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("faint", [1e-7, 1e-30])
def test_a_faint_offset_that_nothing_balances(method, faint):
    assert not vi.solve_lcp(np.diag([1.0, 0]), [-1, -faint], method=method, maxiter=300).success


@pytest.mark.parametrize("n", [2, 300])
def test_a_faint_offset_at_every_door(n):
    M, q = np.diag(np.r_[np.ones(n - 1), 0]), -np.r_[np.ones(n - 1), 1e-7]
    assert vi.solve_lcp(M, q).status == "no_solution"
    assert vi.solve_lcp(sp.csr_array(M), q).status == "no_solution"
    assert vi.solve_qp(M, q, lb=0).status == "no_solution"
    assert vi.solve_batch(M, [q]).status[0] == "no_solution"


@pytest.mark.parametrize("method", ["auto", "adm"])
@pytest.mark.parametrize(("budget", "unit"), [(1e6, 1e-8), (1e9, 1), (1e15, 1)])
def test_a_huge_row_excuses_no_other(method, budget, unit):
    rows = [[1, 1, 0, 0], [0, 0, 1, 1]]
    for demand, is_feasible in ((1.01, False), (0.9, True)):
        b, upper = unit * np.array([budget, demand]), unit * np.array([np.inf, np.inf, 0.5, 0.5])
        options = dict(lb=0, ub=upper, method=method, maxiter=3000)
        result = vi.solve_qp(None, [1, 2, 1, 2], rows, b, b, **options)
        assert not result.success or result.x[2:].sum() == pytest.approx(unit * demand, rel=1e-4)
        assert result.success == is_feasible or (is_feasible and method == "adm")


@pytest.mark.parametrize("forbidden", [1e8, 1e12, 1e20])
@pytest.mark.parametrize("money", [1e-8, 1])
def test_a_huge_cost_excuses_no_other(forbidden, money, rng):
    n = 6
    costs = np.where(rng.random((n, n)) < 0.3 * (1 - np.eye(n)), forbidden, rng.random((n, n)))
    rows = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    result = vi.solve_qp(None, money * costs.ravel(), rows, 1, 1, lb=0, maxiter=3000)
    least = money * costs[linear_sum_assignment(costs)].sum()
    assert not result.success or result.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "adm"])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("zeros", [3, 6])
def test_constants_that_cancel_at_a_solution_of_zero(method, precision, zeros, rng):
    A = (monotone(rng, 6) + np.eye(6)).astype(precision)
    x = np.r_[np.zeros(zeros), rng.uniform(0.1, 0.3, 6 - zeros)]
    b = np.nextafter((A @ np.exp(x)).astype(precision), np.inf)
    problem = vi.Problem(lambda y: A @ np.exp(y.astype(precision)) - b, vi.Reals(6))
    assert_solved(vi.solve(problem, method, x0=0.5), x, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_degenerate_solution_in_single_precision_is_no_tail(seed):
    rng = np.random.default_rng(seed)
    M, x = np.float32(monotone(rng, 8, shift=1)), np.maximum(rng.standard_normal(8), 0)
    b = np.float32(M @ x + np.tanh(x))

    def F(y):
        return M @ np.float32(y) + np.tanh(np.float32(y)) - b

    result = vi.solve(vi.Problem(F, vi.Simplex(8, x.sum())))
    assert_solved(result, x, atol=1e-5)
    assert result.nit <= 12


@pytest.mark.parametrize("power", [2, 3, 5])
def test_a_multiple_root_at_zero_is_made_exact(power):
    result = vi.solve_mcp(lambda x: [x[0] ** power, x[1] - 2], [0, 0], None, x0=[1, 1])
    assert result.success and result.x[0] == 0


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("weight", [0.1, 0.01, 0.003])
def test_entries_far_below_rounding_on_a_simplex_and_a_box(n, weight, rng):
    value = rng.random(n)
    shares = vi.solve(vi.Problem(lambda x: weight * np.log(x) - value, vi.Simplex(n)))
    assert_solved(shares, softmax(value / weight))
    amounts = vi.solve_mcp(lambda x: weight * np.log(x) + value / 4, np.zeros(n), None)
    assert amounts.success
    np.testing.assert_allclose(amounts.x, np.exp(-value / 4 / weight), rtol=1e-3)


class HalfSpace(vi.ConvexSet):
    def project(self, x):
        return x - max(x.sum() - 1, 0) / self.size


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("target", [[2, 1, 3], [0.1, 0.2, -1], [0, 0, 0]])
def test_rtol_on_a_set_of_the_callers(rtol, target):
    target, domain = np.array(target, float), HalfSpace(3)
    for F, constant in ((vi.Affine(1, -target), 0), (lambda x: x - target, None)):
        result = vi.solve(vi.Problem(F, domain, constant=constant), rtol=rtol, x0=[-1, 0, 1])
        assert_solved(result, domain.project(target), atol=10 * rtol)


@pytest.mark.parametrize("rows", [None, ([[0, 1, 0], [0, 0, 1]], 0, 0), ([0, 1, 1], 0, None)])
def test_a_cone_program_with_its_solution_at_the_apex(rows):
    problem = vi.Problem(vi.Affine(0, [1, 0, 0]), vi.SecondOrderCone(3), rows, constant=0)
    for x0 in (None, [2, 1, 1]):
        assert_solved(vi.solve(problem, x0=x0), np.zeros(3), atol=1e-9)
