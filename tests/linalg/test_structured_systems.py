"""Each way of solving on a subset of the unknowns, against NumPy's dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from fastvi._linalg.assembly import as_matrix
from fastvi._linalg.bordered import BorderedSystem
from fastvi._linalg.dense_systems import dense_system
from fastvi._linalg.factorisation import plan
from fastvi._linalg.krylov import KrylovSystem
from fastvi._linalg.multigrid import MultigridSystem, coarsened, is_mesh
from fastvi._linalg.nearly_symmetric import NearlySymmetricSystem, nearly_symmetric_system
from fastvi._linalg.sparse_systems import BandSystem

from ..support import definite, laplacian, monotone


def assert_solves(system, K, free, rtol=1e-9, shift=0.0):
    K = K.toarray() if sp.issparse(K) else K
    rhs = np.random.default_rng(1).standard_normal(len(K))
    expected = np.zeros(len(K))
    expected[free] = np.linalg.solve((K + shift * np.eye(len(K)))[np.ix_(free, free)], rhs[free])
    system.factor(np.full(len(K), shift), free, True)
    assert np.abs(system.solve(rhs) - expected).max() <= rtol * np.abs(expected).max()


@pytest.mark.parametrize("offsets", [(-1, 0, 1), (0, 2), (-12, -3, 0), (-5, -1, 0, 1, 4)])
def test_a_narrow_band_needs_no_ordering(offsets):
    rng, n = np.random.default_rng(0), 200
    diagonals = [rng.uniform(-1, 1, n - abs(k)) + 5 * (k == 0) for k in offsets]
    K = sp.diags_array(diagonals, offsets=offsets)
    system = plan(as_matrix(K, "K"), np.inf)
    assert isinstance(system, BandSystem)
    for share in (1.0, 0.6):
        assert_solves(system, K, rng.random(n) < share, shift=0.3)


def saddle_point(M, rows):
    A = np.random.default_rng(0).standard_normal((rows, len(M)))
    return np.block([[M, -A.T], [A, np.zeros((rows, rows))]])


@pytest.mark.parametrize("rows", [0, 1, 30])
def test_a_symmetric_block_gets_cholesky_factors(rows):
    rng = np.random.default_rng(0)
    K = saddle_point(definite(rng, 150), rows)
    system = dense_system(as_matrix(K, "K"), symmetric=150)
    for share in (1.0, 0.7):
        assert_solves(system, K, rng.random(len(K)) < share)
    assert system.may_pivot


@pytest.mark.parametrize("last_entry", [0.0, -1.0])
def test_lu_takes_over_where_that_block_is_not_definite(last_entry):
    K = saddle_point(np.diag(np.r_[np.ones(149), last_entry]), 5)
    system = dense_system(as_matrix(K, "K"), symmetric=150)
    assert_solves(system, K, np.ones(len(K), bool), shift=1e-13)
    assert not system.may_pivot


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_few_changes_keep_the_factors(is_dense, monkeypatch):
    rng = np.random.default_rng(0)
    K = saddle_point(monotone(rng, 300), 10) if is_dense else laplacian(20, 20)
    base = plan(as_matrix(K, "K"), np.inf)
    monkeypatch.setattr(type(base), "solves_per_factorisation", 8.0)
    system, size = BorderedSystem(base), K.shape[0]
    first = rng.random(size) < 0.7
    free = first.copy()
    assert_solves(system, K, free, shift=0.1)
    for _ in range(8):
        free[rng.choice(size, 4)] ^= True
        assert_solves(system, K, free, shift=0.1)
    assert np.array_equal(base.free, first)
    assert_solves(system, K, first, shift=0.1)
    assert_solves(system, K, ~first, shift=0.1)
    assert np.array_equal(base.free, ~first)


@pytest.mark.parametrize("sign", [1, -1])
def test_conjugate_gradients_give_way_on_an_indefinite_matrix(sign):
    rng = np.random.default_rng(0)
    K = definite(rng, 40) + np.diag(np.r_[np.full(20, 30 * sign), np.full(20, 30)])
    system = KrylovSystem(as_matrix(K, "K"), 1e-11, 400, is_symmetric=True)
    assert_solves(system, K, rng.random(40) < 0.8, rtol=1e-8)


@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_multigrid_solves_on_a_subset(drift):
    K = laplacian(30, 30) + drift * (sp.eye_array(900, k=1) - sp.eye_array(900, k=-1))
    system = MultigridSystem(coarsened(as_matrix(K, "K")), is_symmetric=not drift)
    free = np.hypot(*(np.indices((30, 30)) - 12)).ravel() > 7
    assert_solves(system, K, free, rtol=0.1)
    assert_solves(system, K, free, rtol=1e-3)  # the same subset again gets more cycles


def test_what_counts_as_a_mesh():
    n, rng = 10_000, np.random.default_rng(0)
    links = sp.random_array((n, n), density=3 / n, rng=rng) + sp.eye_array(n, k=1)
    graph = sp.diags_array((links + links.T).sum(axis=1)) - links - links.T
    plane = laplacian(100, 100)
    meshes = [plane, laplacian(21, 21, 21), 1e-9 * plane]
    others = [graph, plane @ plane, plane + sp.eye_array(n), -plane, laplacian(20, 20)]
    assert [is_mesh(as_matrix(M, "M")) for M in meshes + others] == [True] * 3 + [False] * 5


def lagged(periods, strength):
    """Periods of a small mesh each, in which every unknown also sees its own last value."""
    own = sp.kron(sp.eye_array(periods), laplacian(12, 12))
    return sp.csr_array(own + strength * sp.eye_array(own.shape[0], k=-144))


def test_slight_entries_without_a_mirror_image_stay_out_of_the_factors():
    K = lagged(16, 0.05)
    system = nearly_symmetric_system(as_matrix(K, "K"), np.inf, None)
    assert isinstance(system, NearlySymmetricSystem)
    assert system.cost < plan(as_matrix(K, "K"), np.inf).cost / 4
    assert_solves(system, K, np.arange(K.shape[0]) % 7 > 0, rtol=1e-6)
    for strength in (0.0, 4.0):
        assert nearly_symmetric_system(as_matrix(lagged(16, strength), "K"), np.inf, None) is None
