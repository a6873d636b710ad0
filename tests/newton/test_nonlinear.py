"""Josephy's method, its Jacobians by differences, and the pivots behind it."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastvi as vi
from benchmarks.equilibria import EQUILIBRIA, economy, elastic_transport
from benchmarks.markets import fisher, spatial_price
from fastvi._newton.sparsity import SparsitySearch

from ..support import assert_solved, monotone

KNOWN = {"josephy": [1.5**0.5, 0, 0, 0.5], "billups": [1 + 1.01**0.5], "isoelastic": [1e4, 0.2]}


@pytest.mark.parametrize("name", EQUILIBRIA)
@pytest.mark.parametrize("jac", [True, False])
def test_every_start_of_every_model(name, jac):
    case = EQUILIBRIA[name]()

    def inside(x):
        assert x.dtype == float and (case.lower <= x).all() and (x <= case.upper).all()
        return case.F(x)

    for start in case.starts:
        result = case._replace(F=inside).solve(start, case.jacobian if jac else None)
        assert_solved(result, KNOWN.get(name), atol=1e-3)
        assert case.residual(result.x) <= 1e-6


@pytest.mark.parametrize("seed", range(1, 5))
def test_other_seeds_without_a_jacobian(seed):
    for case in (economy(40, seed), elastic_transport(10, 15, seed)):
        assert case.residual(case.solve(case.starts[0]).x) <= 1e-6


def test_a_large_economy_takes_few_jacobians():
    case, calls = economy(100), []
    assert case.solve(case.starts[0], lambda x: calls.append(x) or case.jacobian(x)).success
    assert len(calls) <= 15


@pytest.mark.filterwarnings("ignore::RuntimeWarning:benchmarks")
@pytest.mark.parametrize("market", [spatial_price(20, 0), spatial_price(30, 0), fisher(40)])
def test_degenerate_markets_without_a_jacobian(market):
    result = vi.solve(market.problem, maxiter=20_000)
    assert result.success and market.error(result.x) < 1e-4


@pytest.mark.parametrize("given", [False, True])
def test_a_sparse_jacobian_takes_far_fewer_values_than_variables(given):
    n = 20_000
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    x = np.maximum(np.sin(np.linspace(0, 9, n)), 0)
    q = 1e-5 * (x == 0) - K @ x - 1e-5 * x**3
    result = vi.solve_mcp(
        lambda v: K @ v + 1e-5 * v**3 + q,
        np.zeros(n),
        None,
        sparsity=K if given else None,
        tol=1e-10,
    )
    assert_solved(result, x)
    assert result.nfev < n / 5


def test_a_pattern_that_changes_is_found_again():
    n = 300
    shuffle = np.random.default_rng(0).permutation(n)

    def F(x):
        return (x - 1 - 3 * np.maximum(np.roll(x, 1) - 0.5, 0) * (np.arange(n) % 2))[shuffle]

    assert_solved(vi.solve_mcp(F, None, None, x0=np.zeros(n)), np.tile([1, 2.5], n // 2))


def test_a_jacobian_that_is_too_large_to_difference():
    """Not monotone, and every entry depends on every variable."""
    n, rng = 20_000, np.random.default_rng(0)
    signs, x = rng.choice([-1.0, 1.0], n), rng.uniform(0.5, 1, n)

    def G(v):
        return signs * (v + 0.1 * v**3) + 0.2 * v.mean()

    b = G(x)
    result = vi.solve_mcp(lambda v: G(v) - b, None, None, x0=np.ones(n))
    assert_solved(result, x)
    assert result.nfev < n / 4


@pytest.mark.parametrize("domain", [vi.Simplex(6), vi.Ball(6, 0.5), vi.SecondOrderCone(6, 0.2)])
def test_differences_stay_in_curved_sets(domain, rng):
    M, q = monotone(rng, 6) * np.outer(*[np.logspace(-1, 3, 6)] * 2), rng.standard_normal(6)

    def F(x):
        np.testing.assert_allclose(domain.project(x), x, atol=1e-13 * (1 + abs(x).max()), rtol=0)
        return M @ x + x**3 + q

    result = vi.solve(vi.Problem(F, domain), tol=1e-9)
    assert result.success and "newton" in result.method


@pytest.mark.parametrize("seed", range(20))
def test_lcps_that_only_pivots_solve(seed):
    """A positive matrix is strictly copositive, so Lemke's path ends in a solution."""
    rng = np.random.default_rng(seed)
    M, q = rng.uniform(0.01, 1, (25, 25)) ** 3, rng.standard_normal(25)
    result = vi.solve_lcp(M, q)
    assert result.success and np.abs(np.minimum(result.x, M @ result.x + q)).max() <= 1e-6


def test_sparse_equations_with_zeros_on_the_diagonal(rng):
    n = 3000
    M = sp.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")[
        rng.permutation(n)
    ]
    x = rng.standard_normal(n)
    assert_solved(vi.solve(vi.Problem(vi.Affine(M, -(M @ x)), vi.Reals(n))), x)


def test_the_message_asks_for_what_would_help():
    def F(x):
        return x**2 + 1

    bare = vi.solve_mcp(F, [None], None, maxiter=500).message
    assert "x0" in bare.split("worst")[1] and "jac" in bare
    assert (
        "would help"
        not in vi.solve_mcp(F, None, None, x0=[1], jac=lambda x: 2 * x, maxiter=500).message
    )
    with pytest.raises(ValueError, match="sparsity"):
        vi.Function(F, sparsity=np.ones((2, 3)))


def test_a_pattern_that_is_hidden_at_the_start_is_found_later():
    """The slopes of a high power vanish in the rounding near zero."""
    n = 300
    x, left = np.random.default_rng(0).uniform(2e3, 4e3, n), np.roll(np.arange(n), 1)

    def cost(v):
        return 1 + (v / 3e3) ** 6 + 0.2 * (v[left] / 3e3) ** 6

    totals = np.kron(np.eye(n // 3), np.ones(3))
    rows, q = (totals, totals @ x, totals @ x), 5 - cost(x)
    problem = vi.Problem(lambda v: cost(v) + q, vi.NonNegative(n), rows)
    assert_solved(vi.solve(problem, tol=1e-9, maxiter=500), x, atol=1e-3)


def test_the_search_for_a_pattern_soon_gives_up_on_full_rows():
    n = 4800
    search = SparsitySearch(n, lambda moved: np.tile(moved.reshape(-1, 24).any(axis=0), n // 24))
    assert len(list(search.advance(np.inf))) < 50 and search.groups is None
