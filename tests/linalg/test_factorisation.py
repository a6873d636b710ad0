"""The sparse factorisation, against SuperLU."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from fastvi._linalg import analysis, factorisation
from fastvi._linalg.assembly import as_matrix
from fastvi._linalg.factors import ListedFactors
from fastvi._workloads import obstacle, sparse_lcp


def with_a_full_skew_row(K, rng):
    K, n = sp.lil_array(K), K.shape[0]
    K[0, :], K[:, 0] = rng.standard_normal(n), 0
    return sp.csr_array(K - sp.csr_array(K[[0]].T) @ sp.eye_array(1, n))


def saddle(P, A):
    return sp.block_array([[P, -A.T], [A, None]], format="csr")


def cube(side):
    line = sp.diags_array([-1.2, 2.2, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


MATRICES = {
    "mesh": lambda rng: with_a_full_skew_row(obstacle(900).M, rng),
    "random": lambda rng: with_a_full_skew_row(sparse_lcp(900, rng.integers(9)).M, rng),
    "signs": lambda rng: saddle(
        cube(8) + cube(8).T, sp.random_array((300, 512), density=0.01, rng=rng)
    ),
    "game": lambda rng: saddle(
        sp.csr_array((450, 450)), sp.csr_array(rng.uniform(-1, 1, (460, 450)))
    ),
    "factors": lambda rng: saddle(
        sp.eye_array(700),
        sp.csr_array(rng.standard_normal((30, 700)) * (rng.random((30, 700)) < 0.9)),
    ),
    "pieces": lambda rng: sp.block_diag(
        [cube(3), [[0.0]], sp.triu(cube(5)), cube(1)], format="csr"
    ),
    "threaded": lambda rng: cube(22),
}


@pytest.mark.parametrize("ordering", ["minimum_degree", "nested_dissection"])
@pytest.mark.parametrize("name", MATRICES)
def test_sparse_factorisation_agrees_with_superlu(name, ordering, rng, monkeypatch):
    chosen = getattr(analysis, ordering)
    monkeypatch.setattr(analysis, "minimum_degree", chosen)
    monkeypatch.setattr(analysis, "nested_dissection", chosen)
    K = MATRICES[name](rng)
    system, n = factorisation.sparse_system(as_matrix(K, "K"), np.inf), K.shape[0]
    assert sorted(system.analysis.supernodes.pattern[-1]) == list(range(n))
    assert (system.signs is not None) == (name in ("signs", "game", "factors"))
    assert name != "threaded" or system.analysis.supernodes.subtrees
    for free in (rng.random(n) < 0.7, np.ones(n, bool)):
        diagonal, rhs, expected = rng.uniform(0.1, 1, n), rng.standard_normal(n), np.zeros(n)
        system.factor(diagonal, free)
        expected[free] = spsolve((K + sp.diags_array(diagonal)).tocsr()[free][:, free], rhs[free])
        np.testing.assert_allclose(system.solve(rhs), expected, atol=1e-10)


def test_fill_is_priced_before_it_is_paid():
    assert factorisation.plan(as_matrix(sparse_lcp(100_000).M, "M"), np.inf) is None
    grid = factorisation.plan(as_matrix(obstacle(10_000).M, "M"), np.inf)
    assert grid.analysis.fill < 300_000  # a band would have a million


def test_meshes_are_dissected_and_diagonal_blocks_go_first(rng):
    def fill(K):
        return factorisation.sparse_system(as_matrix(K, "K"), np.inf).analysis.fill

    assert fill(cube(32)) < 5e6  # minimum degree leaves 8e6
    assert fill(MATRICES["game"](rng)) <= 450 * 460 + 460 * 459 / 2


def test_an_analysis_serves_only_its_own_pattern():
    first = factorisation.sparse_system(as_matrix(cube(4), "K"), np.inf).analysis
    for K, same in ((cube(4) + cube(4).T, True), (sp.triu(cube(4)), False)):
        system = factorisation.sparse_system(as_matrix(K, "K"), np.inf, first)
        system.factor(np.zeros(64), np.ones(64, bool))
        assert (system.analysis is first) == same
        np.testing.assert_allclose(K @ system.solve(np.ones(64)), 1)


@pytest.mark.parametrize("name", MATRICES)
def test_redoing_only_what_changed_gives_the_same_factors(name, rng):
    K = as_matrix(MATRICES[name](rng), "K")
    kept, fresh = (factorisation.sparse_system(K, np.inf) for _ in range(2))
    n = K.shape[0]
    free, diagonal, rhs = rng.random(n) < 0.7, rng.uniform(0.1, 1, n), rng.standard_normal(n)
    for changes in (0, 1, 3, 30, 1):
        free[rng.integers(n, size=changes)] ^= True
        kept.factor(diagonal, free, reuse=True)
        fresh.factor(diagonal, free)
        np.testing.assert_allclose(kept.solve(rhs), fresh.solve(rhs), atol=1e-12)


@pytest.mark.parametrize("side", [3, 30, 130])
def test_short_columns_from_lists_agree_with_superlu(side, rng):
    P = sp.csr_array(obstacle(side**2).M)
    P = P + P.T
    K = saddle(P, sp.eye_array(side**2, format="csr")[::3] @ P)
    system, n = factorisation.sparse_system(as_matrix(K, "K"), np.inf), K.shape[0]
    factors, out = system.lend_factors(), np.empty(n)
    assert isinstance(factors, ListedFactors)
    for free in (rng.random(n) < 0.7, np.ones(n, bool)):
        diagonal, rhs, expected = rng.uniform(0.1, 1, n), rng.standard_normal(n), np.zeros(n)
        factors.factorise(diagonal, free)
        factors.substitute(out, rhs)
        expected[free] = spsolve((K + sp.diags_array(diagonal)).tocsr()[free][:, free], rhs[free])
        np.testing.assert_allclose(out, expected, atol=1e-8)


def test_a_few_long_rows_go_last_though_a_long_column_touches_them(rng):
    A = sp.hstack([np.ones((60, 1)), sp.random_array((60, 600), density=0.2, rng=rng)])
    K = as_matrix(saddle(sp.eye_array(601), A), "K")
    order = analysis.Analysis.within(K, np.inf).order
    assert set(order[-61:]) == {0, *range(601, 661)}
