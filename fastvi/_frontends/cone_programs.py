"""States a cone program as a ``Problem``, and maps the result back.

The program minimises ``x·Px/2 + q·x``, with ``b - A x`` in a product of cones and bounds on ``x``.
Its rows come in this order: equations, inequalities, second-order cones, PSD cones. A PSD cone has
the rows of its upper triangle, by columns, with a factor of √2 on the entries off the diagonal.

The duals ``z`` lie in the dual cones, and ``P x + q + Aᵀz`` is the vector of reduced costs.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from numpy.typing import NDArray

from .._driver.result import Result, Status
from .._linalg.assembly import slices
from .._linalg.entries import row_numbers
from .._problem.layout import Layout
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.residual import duality_gap
from .._problem.sets import Box, ConvexSet, Product, PSDCone, SecondOrderCone

Integers = NDArray[np.signedinteger[Any]]

_INACCURATE_GAP = 1e-3  # a relative duality gap above this makes a solution inaccurate
_ROUNDING = 1e-12  # a difference below this fraction of the largest entry is only rounding
_CACHED_SIDES = 16  # a program often has many cones, but of few sizes


class Cones(NamedTuple):
    """The numbers of equations and inequalities, and the size or side of each other cone."""

    zero: int
    nonnegative: int
    second_order: list[int]
    psd: list[int]

    def parts(self) -> list[slice]:
        """Return the rows of the equations, of the inequalities, and then of each other cone."""
        triangles = (side * (side + 1) // 2 for side in self.psd)
        return slices([self.zero, self.nonnegative, *self.second_order, *triangles])


@dataclass(frozen=True)
class ConeProgram:
    P: Any
    q: Vector
    A: Any
    b: Vector
    lower: Vector
    upper: Vector
    cones: Cones

    def is_inaccurate(self, x: Vector, z: Vector) -> bool:
        """Say whether the duality gap is large. Far out on a cone, a small residual allows that."""
        Px = self.P @ x
        reduced_costs = Px + self.q + self.A.T @ z
        gap = duality_gap(Layout(len(x), self.lower, self.upper), x, reduced_costs)
        gap += abs(z @ (self.b - self.A @ x))  # the cones' share
        return bool(gap > _INACCURATE_GAP * max(abs(x @ (Px / 2 + self.q)), 1.0))


class Answer(NamedTuple):
    """A result, with the primal point ``x`` and the duals ``z`` of the cone program.

    If the program is infeasible, ``z`` is the certificate. If it is unbounded, ``x`` is.
    """

    result: Result
    x: Vector
    z: Vector
    is_inaccurate: bool = False


class _SlackEntries(NamedTuple):
    """Where the rows of the second-order and PSD cones lie among the slack variables.

    The slack of a PSD cone is a whole matrix, so row ``r`` is ``weights[r]`` times the sum of the
    two slack variables ``first[r]`` and ``second[r]``. On a diagonal, and in a second-order cone,
    the two are the same.
    """

    first: Integers
    second: Integers
    weights: Vector


@lru_cache(maxsize=_CACHED_SIDES)
def triangle_indices(side: int) -> Integers:
    """Return the row and column indices of an upper triangle by columns, as two rows."""
    return np.array(np.tril_indices(side)[::-1])


@lru_cache(maxsize=_CACHED_SIDES)
def _triangle_entries(side: int) -> _SlackEntries:
    i, j = triangle_indices(side)
    return _SlackEntries(i * side + j, j * side + i, np.where(i == j, 0.5, 0.5**0.5))


def _slack_entries(cones: Cones) -> _SlackEntries:
    count = sum(cones.second_order)
    entries = np.arange(count)
    parts = [_SlackEntries(entries, entries, np.full(count, 0.5))]
    for side in cones.psd:
        first, second, weights = _triangle_entries(side)
        parts.append(_SlackEntries(first + count, second + count, weights))
        count += side**2
    return _SlackEntries(*map(np.concatenate, zip(*parts, strict=True)))


def whole_matrix(triangle: Vector, side: int) -> Vector:
    """Return the symmetric matrix that has this scaled triangle."""
    first, _, weights = _triangle_entries(side)
    half = np.zeros(side**2)
    half[first] = weights * triangle
    return half.reshape(side, side) + half.reshape(side, side).T


@lru_cache(maxsize=_CACHED_SIDES)
def _conjugation_by_J(side: int) -> tuple[Integers, Vector]:
    """Return the order and the signs that take the triangle of X to that of ``J X Jᵀ``.

    J is ``[[0, -I], [I, 0]]``, which stands for the imaginary unit.
    """
    i, j = triangle_indices(side)
    half = side // 2
    low, high = np.sort([(i + half) % side, (j + half) % side], axis=0)
    return high * (high + 1) // 2 + low, np.where((i < half) == (j < half), 1.0, -1.0)


def _with_hermitian_duals(program: ConeProgram, z: Vector) -> Vector:
    """Give the dual of each Hermitian constraint the form ``[[R, -I], [I, R]]``, in place.

    CVXPY states a complex constraint as a real one of that form, and expects it of the dual too.
    The dual is not unique, and averaging it with ``J Z Jᵀ`` gives one that has the form.
    """
    cones = program.cones
    if all(side % 2 for side in cones.psd):
        return z
    # A slack that has this form at one generic point has it at every point.
    point = np.sin(np.arange(1.0, len(program.q) + 1) ** 2)
    images = np.array([program.A @ point, program.b])
    psd_parts = cones.parts()[2 + len(cones.second_order) :]
    for side, part in zip(cones.psd, psd_parts, strict=True):
        if side % 2 == 0:
            order, signs = _conjugation_by_J(side)
            own = images[:, part]
            difference = abs(own[:, order] * signs - own).max(axis=1)
            if (difference <= _ROUNDING * abs(own).max(axis=1)).all():
                z[part] = (z[part] + z[part][order] * signs) / 2
    return z


class ConeFormulation:
    """A cone program as a ``Problem`` in ``v``: the variables that are kept, then the slacks.

    A free variable that is alone in a row of a PSD cone is eliminated, since the slack of that row
    determines it. So the program's variables are ``x = T v + t``.
    """

    def __init__(self, program: ConeProgram) -> None:
        cones = program.cones
        A = sp.csr_array(program.A)
        b = program.b
        A.eliminate_zeros()
        self._program = program
        linear = cones.zero + cones.nonnegative
        self._linear_rows = linear
        entries = _slack_entries(cones)
        self._slack_entries = entries
        defining, replaced = self._defining_rows(A)
        kept = np.delete(np.arange(len(program.q)), replaced)
        self._kept_count = len(kept)
        size = len(kept) + sum(cones.second_order) + sum(side**2 for side in cones.psd)

        # Each variable is a weighted sum of two entries of v, and so is the slack of each row.
        self._x_columns = np.zeros((2, len(program.q)), np.int64)
        self._x_columns[:, kept] = np.arange(len(kept))
        slack_columns = np.array([entries.first, entries.second]) + len(kept)
        self._x_columns[:, replaced] = slack_columns[:, defining - linear]
        pivots = A.data[A.indptr[defining]]
        self._coefficients = np.full(len(program.q), 0.5)
        self._coefficients[replaced] = -entries.weights[defining - linear] / pivots
        self._t = np.zeros(len(program.q))
        self._t[replaced] = b[defining] / pivots

        # Substitute x into A x + slack = b, and drop the rows that define a variable.
        rows = np.concatenate([row_numbers(A.indptr), np.arange(linear, len(b))])
        columns = np.hstack([self._x_columns[:, A.indices], slack_columns])
        values = np.concatenate([A.data * self._coefficients[A.indices], entries.weights])
        remains = np.ones(len(b), bool)
        remains[defining] = False
        new_numbers = np.cumsum(remains) - 1
        used = remains[rows]
        remaining = np.flatnonzero(remains)
        self._rows = _from_pairs(
            new_numbers[rows[used]], columns[:, used], values[used], (len(remaining), size)
        )
        upper = (b - A @ self._t)[remaining]
        is_inequality = (cones.zero <= remaining) & (remaining < linear)
        lower = np.where(is_inequality, -np.inf, upper)

        sets: list[ConvexSet] = [Box(program.lower[kept], program.upper[kept])] if len(kept) else []
        for kind, sizes in ((SecondOrderCone, cones.second_order), (PSDCone, cones.psd)):
            by_size = {size: kind(size) for size in set(sizes)}  # equal cones share one object
            sets += [by_size[size] for size in sizes]
        self._F, constant = self._objective(size)
        self.problem = Problem(
            self._F, Product(*sets), (self._rows, lower, upper), constant=constant
        )

    def _defining_rows(self, A: Any) -> tuple[Integers, Integers]:
        """Return rows of PSD cones that hold one free variable alone, and those variables."""
        program = self._program
        single = np.flatnonzero(np.diff(A.indptr) == 1)
        single = single[single >= self._linear_rows + sum(program.cones.second_order)]
        is_free = np.isinf(program.lower) & np.isinf(program.upper)
        single = single[is_free[A.indices[A.indptr[single]]]]
        replaced, firsts = np.unique(A.indices[A.indptr[single]], return_index=True)
        return single[firsts], replaced

    def _objective(self, size: int) -> tuple[Affine, float]:
        """Return the gradient of the objective with respect to ``v``, and its constant term."""
        P = self._program.P
        q = self._program.q
        n = len(self._t)
        Pt = P @ self._t
        costs = np.bincount(
            self._x_columns.ravel(), np.tile(self._coefficients * (q + Pt), 2), size
        )
        constant = float(self._t @ (q + Pt / 2))
        if not P.count_nonzero():
            return Affine(0.0, costs), constant
        T = _from_pairs(np.arange(n), self._x_columns, self._coefficients, (n, size))
        return Affine(T.T @ P @ T, costs), constant

    def answer(self, result: Result) -> Answer:
        """Map a result back to the program. A cone's dual is the reduced cost of its slack."""
        has_certificate = result.status is Status.infeasible and result.certificate is not None
        y = result.certificate if has_certificate else result.multipliers
        assert y is not None
        gradient = 0.0 if has_certificate else self._F(result.x)
        slack_costs = (gradient - y @ self._rows)[self._kept_count :]
        first, second, weights = self._slack_entries
        cone_duals = weights * (slack_costs[first] + slack_costs[second])
        z = np.concatenate([0.0 - y[: self._linear_rows], cone_duals])
        x = self._coefficients * result.x[self._x_columns].sum(axis=0) + self._t
        return Answer(result, x, _with_hermitian_duals(self._program, z))


def _from_pairs(rows: Integers, columns: Integers, values: Vector, shape: tuple[int, int]) -> Any:
    """Build a matrix that has each value in two columns of its row, or twice in one column."""
    is_apart = columns[0] != columns[1]
    entries = np.concatenate([np.where(is_apart, values, 2.0 * values), values[is_apart]])
    places = np.append(rows, rows[is_apart]), np.append(columns[0], columns[1, is_apart])
    return sp.csr_array((entries, places), shape)
