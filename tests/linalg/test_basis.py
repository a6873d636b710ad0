"""The factors of a basis, and their updates, against NumPy's dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from fastvi._linalg.basis import Basis


def basis_of(pool):
    columns = sp.csc_array(pool)
    lines = columns.indptr.astype(np.int64), columns.indices.astype(np.int32), columns.data
    return Basis(lines, len(pool))


def solved(basis, rhs):
    basis.solve(out := np.empty(len(rhs)), rhs.copy())
    return out


@pytest.mark.parametrize(("n", "density"), [(1, 1), (7, 0.3), (60, 1), (200, 0.005), (300, 0.02)])
@pytest.mark.parametrize("seed", range(3))
def test_solves_before_and_after_updates(n, density, seed):
    rng = np.random.default_rng(seed)
    pool = rng.standard_normal((n, 2 * n)) * (rng.random((n, 2 * n)) < density)
    pool[rng.permutation(n), np.arange(n)] += rng.uniform(1, 2, n)  # regular, with no diagonal
    pool[rng.integers(n), :n] += 0.1 * rng.random(n)  # a full row
    pool[:, rng.integers(n, size=2)] += 0.1 * rng.random((n, 2))  # and columns
    basis, chosen, rhs = basis_of(pool), np.arange(n), rng.standard_normal(n)
    assert basis.factorise(chosen)
    for entering in range(n, n + min(n, 10)):
        np.testing.assert_allclose(pool[:, chosen] @ solved(basis, rhs), rhs, atol=1e-8)
        column = solved(basis, pool[:, entering])
        if column.any():
            chosen[place := int(np.abs(column).argmax())] = entering
            basis.replace(place, column)


def test_factors_that_outgrow_their_first_room():
    line = sp.diags_array([-1.0, 2.1, -0.9], offsets=[-1, 0, 1], shape=(12, 12))
    mesh = sp.kronsum(sp.kronsum(line, line), line).toarray()
    basis, rhs = basis_of(mesh), np.ones(len(mesh))
    assert basis.factorise(np.arange(len(mesh)))
    np.testing.assert_allclose(mesh @ solved(basis, rhs), rhs)


@pytest.mark.parametrize(
    "pool", [[[1, 2], [2, 4]], [[1, 0], [1, 0]], [[1, 1], [0, 0]], np.ones((20, 20))]
)
def test_dependent_columns_are_refused(pool):
    assert not basis_of(np.array(pool, float)).factorise(np.arange(len(pool)))


def test_a_shifted_singular_basis_is_factorised_again_only_when_it_turns_regular():
    n, rank = 30, 5
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((n, rank))
    pool = np.hstack([factor @ factor.T + 1e-11 * np.eye(n), np.eye(n)])
    basis, chosen = basis_of(pool), np.arange(n)
    assert basis.factorise(chosen)
    for entering in range(n, 2 * n - rank):  # each unit column removes one null vector
        column = solved(basis, pool[:, entering])
        basis.check(column)
        assert not basis.is_stale
        truth = np.linalg.solve(pool[:, chosen], pool[:, entering])
        assert np.abs(column - truth).max() < 1e-2 * np.abs(truth).max()
        chosen[place := int(np.abs(column).argmax())] = entering
        basis.replace(place, column)
    basis.check(solved(basis, np.ones(n)))
    assert basis.is_stale
