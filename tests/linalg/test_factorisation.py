"""The factorisations, against SuperLU."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from fastvi._linalg import factorisation
from fastvi._linalg.assembly import as_matrix
from fastvi._workloads import obstacle, sparse_lcp


def test_fill_is_priced_before_it_is_paid():
    assert factorisation.plan(as_matrix(sparse_lcp(100_000).M, "M"), np.inf) is None
    grid = factorisation.plan(as_matrix(obstacle(10_000).M, "M"), np.inf)
    assert grid.fill < 300_000  # a band would have a million


@pytest.mark.parametrize("seed", range(4))
def test_sparse_factorisation_agrees_with_superlu(seed):
    rng, n = np.random.default_rng(seed), 900
    K = sp.lil_array(obstacle(n).M if seed % 2 else sparse_lcp(n, seed).M)
    K[0, :], K[:, 0] = rng.standard_normal(n), 0
    K = sp.csr_array(K - sp.csr_array(K[[0]].T) @ sp.eye_array(1, n))  # a full skew row and column
    order = factorisation._fill_reducing_order(as_matrix(K, "K"), np.inf)
    assert sorted(order) == list(range(n))
    system, free = factorisation.SparseSystem(as_matrix(K, "K"), order), rng.random(n) < 0.7
    diagonal, rhs = rng.uniform(0.1, 1, n), rng.standard_normal(n)
    system.factor(diagonal, free)
    expected = np.zeros(n)
    expected[free] = spsolve((K + sp.diags_array(diagonal)).tocsr()[free][:, free], rhs[free])
    np.testing.assert_allclose(system.solve(rhs), expected, atol=1e-10)
