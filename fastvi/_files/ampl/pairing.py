"""Turns a file's rows into one entry of F for each variable that is left, as an MCP has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from scipy.sparse.csgraph import maximum_bipartite_matching

from .reader import COMPLEMENTARITY, EQUATION, NlFile


@dataclass
class Pairing:
    """Variable ``j`` is paired with ``factors[j]`` times row ``rows[j]``, less its right side.

    A *helper* is a free variable that an equation defines, for the sake of one complementarity
    row. Its partner takes that equation in its place. Pyomo writes one for every condition.
    """

    rows: np.ndarray  # -1 for a fixed variable without a row
    factors: Vector
    helpers: np.ndarray
    guards: Flags  # bounded variables that are paired with an equation


def _require_square(file: NlFile, names: tuple[list[str], list[str]], unpaired: Flags) -> None:
    def error(row: int, cause: str) -> ValueError:
        return ValueError(f"{file.path}, line {file.row_line + row}: {cause}")

    columns, rows = names
    if len(bad := np.flatnonzero(file.kinds < 3)):
        cause = "is an inequality that complements no variable, so the model is not square"
        raise error(bad[0], f"{rows[bad[0]]} {cause}")
    conditions = np.flatnonzero(file.kinds == COMPLEMENTARITY)
    repeats = np.delete(conditions, np.unique(file.partners[conditions], return_index=True)[1])
    if len(repeats):
        raise error(repeats[0], f"{columns[file.partners[repeats[0]]]} complements two rows")
    equations = np.count_nonzero(file.kinds == EQUATION)
    if equations != unpaired.sum():
        listed = ", ".join(columns[j] for j in np.flatnonzero(unpaired)[:3])
        raise ValueError(
            f"{file.path}, line 2: the model is not square: it has {equations} equations for "
            f"{unpaired.sum()} variables that are neither fixed nor complemented"
            + (f", such as {listed}" if listed else "")
            + "; a fixed variable's condition should be deactivated"
            * bool(equations > unpaired.sum())
        )


def _helpers(file: NlFile, unpaired: Flags) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The helpers, the rows that consist of them alone, and the equations that define them."""
    linear, is_free = file.linear.copy(), np.isinf(file.lower) & np.isinf(file.upper)
    linear.eliminate_zeros()
    columns = linear.tocsc()
    is_bare = (
        (file.kinds == COMPLEMENTARITY) & (np.diff(linear.indptr) == 1) & file.trees.zero_rows()
    )
    found = np.flatnonzero(unpaired & is_free & (np.diff(columns.indptr) == 2) & ~file.trees.read())
    one, other = columns.indices[columns.indptr[found]], columns.indices[columns.indptr[found] + 1]
    bare, equation = np.where(is_bare[one], one, other), np.where(is_bare[one], other, one)
    fits = np.flatnonzero(is_bare[bare] & (file.kinds[equation] == EQUATION))
    fits = fits[np.bincount(equation[fits], minlength=len(is_bare))[equation[fits]] == 1]
    return found[fits], bare[fits], equation[fits]


def _matched(J: Any) -> np.ndarray:
    """A row for each column, on entries that are as large within their rows as can be."""
    sizes = abs(J).tocoo()
    shares = sizes.data / np.maximum(abs(J).max(axis=1).toarray().ravel(), 1e-300)[sizes.row]
    for least in (0.5, 1e-3, 0.0):
        strong = shares > least
        graph = sp.csr_array((shares[strong], (sizes.row[strong], sizes.col[strong])), J.shape)
        rows: np.ndarray = maximum_bipartite_matching(graph, "row")
        if rows.min() >= 0:
            return rows
    rows[rows < 0] = np.setdiff1d(np.arange(len(rows)), rows)
    return rows


def _entries(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Vector:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.empty(0)


def completed_start(file: NlFile, start: Vector) -> Vector:
    """Pyomo gives a complemented expression a variable of its own, which has no start.

    That variable stands in one equation, and starts where the equation holds.
    """
    columns, given = file.linear.tocsc(), file.start.copy()
    lone = np.flatnonzero(np.isnan(given) & (np.diff(columns.indptr) == 1) & ~file.trees.read())
    rows, factors = columns.indices[columns.indptr[lone]], columns.data[columns.indptr[lone]]
    misses = (file.linear @ start + file.trees(start) - file.sides)[rows]
    alone = np.bincount(rows, minlength=len(file.kinds))[rows] == 1
    fits = alone & (file.kinds[rows] == EQUATION) & (factors != 0) & np.isfinite(misses)
    given[lone[fits]] = start[lone[fits]] - misses[fits] / factors[fits]
    return given


def pair(file: NlFile, names: tuple[list[str], list[str]], start: Vector) -> Pairing:
    rows, factors = np.full(len(start), -1), np.ones(len(start))
    conditions = np.flatnonzero(file.kinds == COMPLEMENTARITY)
    rows[file.partners[conditions]] = conditions
    unpaired = (rows < 0) & (file.lower < file.upper)
    _require_square(file, names, unpaired)

    helpers, bare, defining = _helpers(file, unpaired)
    own = _entries(file.linear, defining, helpers)
    rows[file.partners[bare]] = defining
    factors[file.partners[bare]] = -_entries(file.linear, bare, helpers) / own
    rows[helpers], factors[helpers], unpaired[helpers] = defining, 1.0 / own, False

    # Any order of the equations has the same solutions. This one gives F a positive diagonal.
    if len(variables := np.flatnonzero(unpaired)):
        equations = np.setdiff1d(np.flatnonzero(file.kinds == EQUATION), defining)
        J = (file.linear + file.trees.jacobian(start))[equations][:, variables]
        J.data = np.nan_to_num(
            J.data * np.maximum(np.abs(start), 1e-3)[variables][J.indices], nan=1e-300
        )
        matched = _matched(J)
        rows[variables] = equations[matched]
        factors[variables] = np.where(_entries(J, matched, np.arange(len(matched))) < 0, -1.0, 1.0)
    guards = unpaired & (np.isfinite(file.lower) | np.isfinite(file.upper))
    return Pairing(rows, factors, helpers, guards)
