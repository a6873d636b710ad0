"""Every kind of explicit matrix, against NumPy's statement of each operation."""

import numpy as np
import pytest
import scipy.sparse as sp

from fastvi._linalg.assembly import as_matrix, slices
from fastvi._linalg.entries import compact, concatenated
from fastvi._linalg.matrices import Dense, Diagonal, signs
from fastvi._linalg.pairs import DiagonalPair
from fastvi._linalg.symmetry import is_indefinite, is_symmetric, mirrored

_rng = np.random.default_rng(0)
WIDE = _rng.standard_normal((6, 8)) * (_rng.random((6, 8)) < 0.5)
PAIR = DiagonalPair(Diagonal(np.array([1.0, 0.0, -3.0, 2.0]), 4), Diagonal(-2.0, 4))
MATRICES = {
    "dense": Dense(WIDE),
    "transposed": Dense(WIDE).T,
    "sparse": Dense(WIDE).compressed(),
    "diagonal": Diagonal(np.array([1.0, -4.0, 0.0, 2.0]), 4),
    "multiple": Diagonal(-2.0, 4),
    "pair": PAIR,
    "stacked": PAIR.T,
}
every_kind = pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)


@every_kind
@pytest.mark.parametrize("sums", [False, True])
def test_sizes_merge_into_rows_and_columns(matrix, sums, rng):
    rows, left = rng.random((2, matrix.shape[0]))
    columns, right = rng.random((2, matrix.shape[1]))
    entries = 3.0 * np.abs(left[:, None] * matrix.to_dense() * right)
    merge = np.add if sums else np.maximum
    by_row = merge(rows, merge.reduce(entries, axis=1))
    by_column = merge(columns, merge.reduce(entries, axis=0))
    matrix.merge_sizes(rows, columns, left, right, 3.0, sums)
    np.testing.assert_allclose(rows, by_row)
    np.testing.assert_allclose(columns, by_column)


@every_kind
def test_terms_and_norms(matrix, rng):
    array = matrix.to_dense()
    out, x = np.ones(len(array)), rng.random(array.shape[1])
    matrix.add_terms(out, x)
    np.testing.assert_allclose(out, 1.0 + np.abs(array) @ x)
    np.testing.assert_allclose(matrix.row_sums, np.abs(array).sum(axis=1))
    assert matrix.largest() == np.abs(array).max()
    assert matrix.norm(200) == pytest.approx(np.linalg.norm(array, 2))


@every_kind
@pytest.mark.parametrize("rows", [slice(0, 4), slice(1, 3), slice(2, 2)])
@pytest.mark.parametrize("columns", [slice(0, 4), slice(1, 3), slice(3, 4)])
def test_blocks(matrix, rows, columns):
    block = matrix.block(rows, columns)
    np.testing.assert_array_equal(block.to_dense(), matrix.to_dense()[rows, columns])


@pytest.mark.parametrize("place", list(np.ndindex(4, 4)))
def test_one_entry_decides_the_structure(place):
    array = np.diag([2.0, 0.0, 1.0, 3.0])
    array[place] = 5.0
    owners = [0, 1, 1, 2]
    is_inside = owners[place[0]] == owners[place[1]]
    for matrix in (Dense(array), Dense(array).compressed()):
        assert matrix.is_block_diagonal(slices([1, 2, 1])) == is_inside
        assert is_symmetric(matrix) == (place[0] == place[1])
        assert isinstance(matrix.simplified(), Diagonal) == (place[0] == place[1])
        assert (mirrored(matrix) is None) == (place[0] > place[1])


@pytest.mark.parametrize("seed", range(10))
def test_symmetry_and_convexity_of_sparse_matrices(seed):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((12, 12)) * (rng.random((12, 12)) < 0.15)
    P = factor @ factor.T
    whole = mirrored(Dense(np.triu(P)).compressed())
    np.testing.assert_array_equal(whole.to_dense(), P)
    assert is_symmetric(whole) and not is_indefinite(whole, 100)
    bent = P - 0.5 * np.diag(P.diagonal())
    assert is_indefinite(Dense(bent).compressed(), 100) == (np.linalg.eigvalsh(bent)[0] < -1e-3)
    P[tuple(np.argwhere(np.triu(P, 1))[0])] *= 2.0
    assert not is_symmetric(Dense(P).compressed())


def test_entries_stay_one_number_where_they_can():
    assert concatenated([2.0, 2.0], [1, 3]) == compact(np.full(3, 2.0)) == 2.0
    np.testing.assert_array_equal(concatenated([2.0, np.arange(2.0)], [2, 2]), [2, 2, 0, 1])
    np.testing.assert_array_equal(compact(np.array([1.0, 2.0, 1.0])), [1, 2, 1])


def test_short_probes_begin_as_long_ones_do():
    signs(10)[:] = 0.0
    np.testing.assert_array_equal(signs(10), signs(10_000)[:10])


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_unsorted_repeated_and_zero_entries_are_tidied(layout):
    data, indices = [1.0, 2, 3, 0, 4, -4, 5], [2, 0, 2, 1, 1, 1, 0]
    shape = (4, 3) if layout is sp.csr_array else (3, 4)
    given = layout((data, indices, [0, 3, 4, 4, 7]), shape=shape)
    found, wanted = as_matrix(given, "M"), sp.csr_array(given.toarray())
    assert found.shape == shape
    for name in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(found, name), getattr(wanted, name))
