"""Chooses an equation, and its sign, for each variable that no condition complements.

Every choice has the same solutions, but the methods work best on a monotone F. So a constraint goes
with its multiplier, and any other equation where it gives the Jacobian a large positive diagonal.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.sparse.csgraph import maximum_bipartite_matching

# A matched entry should exceed this fraction of the largest in its row. They are tried in turn.
_THRESHOLDS = (0.5, 1e-3, 0.0)
_MIN_MAGNITUDE = 1e-3  # columns are scaled by their variables' magnitudes, but by no less than this
_TINY = 1e-300
_PARALLEL = 1.0 - 1e-9  # two vectors count as parallel if their cosine exceeds this
_MAX_PRODUCTS = 2 * 10**7  # the limit on multiplications in the search for multipliers
_PASSES = 2  # one finds the multipliers, and the next the free variables of a linear program


def match_equations(
    J: Any,
    x: Vector,
    variables: np.ndarray,
    equations: np.ndarray,
    rows: np.ndarray,
    signs: Vector,
) -> None:
    """Fill in ``rows`` and ``signs`` for these variables, given the Jacobian of all rows at x."""
    J.data = np.nan_to_num(J.data, nan=_TINY)

    # Pair each constraint with its multiplier, so that their block of F is skew-symmetric.
    for _ in range(_PASSES):
        cosines = _skew_cosines(J, variables, equations, rows, signs)
        matched = maximum_bipartite_matching(cosines, "row")
        found = np.flatnonzero(matched >= 0)
        if not len(found):
            break
        rows[variables[found]] = equations[matched[found]]
        signs[variables[found]] = np.sign(cosines[matched[found], found])
        variables = np.delete(variables, found)
        equations = np.delete(equations, matched[found])
        if not len(variables):
            return

    # Pair the rest so that the diagonal is large and positive.
    block = J[equations][:, variables]
    sizes = np.maximum(np.abs(x), _MIN_MAGNITUDE)[variables]
    block.data = np.nan_to_num(block.data * sizes[block.indices])
    matched = _match_large_entries(block)
    rows[variables] = equations[matched]
    signs[variables] = np.where(block[matched, np.arange(len(matched))] < 0.0, -1.0, 1.0)


def _skew_cosines(
    J: Any, variables: np.ndarray, equations: np.ndarray, rows: np.ndarray, signs: Vector
) -> Any:
    """Return a matrix of equations by variables, with ±1 for each constraint and its multiplier.

    The multiplier is not in the constraint, and its column in the entries of F so far is parallel
    to the constraint's row. The sign makes the two opposite.
    """
    paired = np.flatnonzero(rows >= 0)
    gradients = _unit_rows(J[equations][:, paired])
    columns = _unit_rows(sp.csr_array(J[rows[paired]][:, variables].T * signs[paired]))
    counts = [np.bincount(part.indices, minlength=len(paired)) for part in (gradients, columns)]
    if counts[0] @ counts[1] > _MAX_PRODUCTS:
        return sp.csr_array((len(equations), len(variables)))
    cosines = -(gradients @ columns.T)
    cosines.data[~(np.abs(cosines.data) > _PARALLEL)] = 0.0
    cosines = sp.csr_array(cosines - cosines * (J[equations][:, variables] != 0.0))
    cosines.eliminate_zeros()
    return cosines


def _unit_rows(matrix: Any) -> Any:
    lengths = np.sqrt((matrix * matrix).sum(axis=1))
    matrix.data /= np.repeat(np.maximum(lengths, _TINY), np.diff(matrix.indptr))
    return matrix


def _match_large_entries(J: Any) -> np.ndarray:
    """Match each column with a row, preferring entries that are large within their rows."""
    sizes = abs(J).tocoo()
    row_maxima = np.maximum(abs(J).max(axis=1).toarray().ravel(), _TINY)
    fractions = sizes.data / row_maxima[sizes.row]
    for threshold in _THRESHOLDS:
        is_large = fractions > threshold
        graph = sp.csr_array(
            (fractions[is_large], (sizes.row[is_large], sizes.col[is_large])), J.shape
        )
        rows: np.ndarray = maximum_bipartite_matching(graph, "row")
        if rows.min() >= 0:
            return rows
    # The matrix is structurally singular, so the rows that are left go to any free column.
    rows[rows < 0] = np.setdiff1d(np.arange(len(rows)), rows)
    return rows
