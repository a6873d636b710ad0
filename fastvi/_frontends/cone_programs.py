"""Minimise ``x·Px/2 + q·x`` with ``b - A x`` in a product of cones, and bounds on ``x``.

The rows come as zeros, nonnegatives, second-order cones and then PSD cones. Each of the last is its
upper triangle by columns, with √2 on the entries off the diagonal. The duals ``z`` lie in the dual
cones, with ``P x + q + Aᵀz`` the force on the bounds.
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
from .._problem.layout import Layout
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.residual import duality_gap
from .._problem.sets import Box, ConvexSet, Product, PSDCone, SecondOrderCone

Numbers = NDArray[np.signedinteger[Any]]

_ROUGH_GAP = 1e-3  # of the objective
_SAME = 1e-12  # of the largest entry: a difference that is only rounding
_REMEMBERED_SIDES = 16  # a program often has many cones of few sizes


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: list[int]
    psd: list[int]

    def parts(self) -> list[slice]:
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

    def is_rough(self, x: Vector, z: Vector) -> bool:
        """Far out on a cone, a small residual can go with a large duality gap."""
        Px = self.P @ x
        reduced_costs = Px + self.q + self.A.T @ z
        gap = duality_gap(Layout(len(x), self.lower, self.upper), x, reduced_costs)
        gap += abs(z @ (self.b - self.A @ x))  # the cones' share
        return bool(gap > _ROUGH_GAP * max(abs(x @ (Px / 2 + self.q)), 1.0))


class Answer(NamedTuple):
    """``z`` is the certificate of an infeasible program, and ``x`` that of an unbounded one."""

    result: Result
    x: Vector
    z: Vector
    is_rough: bool = False


class _Slots(NamedTuple):
    """For each row of the cones, the two entries of the slacks whose weighted sum it is."""

    first: Numbers
    second: Numbers
    weights: Vector


@lru_cache(maxsize=_REMEMBERED_SIDES)
def triangle_places(side: int) -> Numbers:
    """Return the row of each entry of a triangle, and below that its column."""
    return np.array(np.tril_indices(side)[::-1])


@lru_cache(maxsize=_REMEMBERED_SIDES)
def _triangle_slots(side: int) -> _Slots:
    i, j = triangle_places(side)
    return _Slots(i * side + j, j * side + i, np.where(i == j, 0.5, 0.5**0.5))


def _slots(cones: Cones) -> _Slots:
    count = sum(cones.second_order)
    entries = np.arange(count)
    parts = [_Slots(entries, entries, np.full(count, 0.5))]
    for side in cones.psd:
        first, second, weights = _triangle_slots(side)
        parts.append(_Slots(first + count, second + count, weights))
        count += side**2
    return _Slots(*map(np.concatenate, zip(*parts, strict=True)))


def whole_matrix(triangle: Vector, side: int) -> Vector:
    """Return the symmetric matrix that has this scaled triangle."""
    first, _, weights = _triangle_slots(side)
    half = np.zeros(side**2)
    half[first] = weights * triangle
    return half.reshape(side, side) + half.reshape(side, side).T


@lru_cache(maxsize=_REMEMBERED_SIDES)
def _quarter_turn(side: int) -> tuple[Numbers, Vector]:
    """Return the order and the signs that take the triangle of X to that of ``J X Jᵀ``.

    J is ``[[0, -I], [I, 0]]``, which stands for the imaginary unit.
    """
    i, j = triangle_places(side)
    half = side // 2
    low, high = np.sort([(i + half) % side, (j + half) % side], axis=0)
    return high * (high + 1) // 2 + low, np.where((i < half) == (j < half), 1.0, -1.0)


def _with_symmetry(program: ConeProgram, z: Vector) -> Vector:
    """A Hermitian constraint comes as ``[[R, -I], [I, R]]``. One of its duals has that form."""
    cones = program.cones
    if all(side % 2 for side in cones.psd):
        return z
    # If its slack has that form at a point with no pattern, then it has at every point.
    point = np.sin(np.arange(1.0, len(program.q) + 1) ** 2)
    images = np.array([program.A @ point, program.b])
    for side, part in zip(cones.psd, cones.parts()[2 + len(cones.second_order) :], strict=True):
        if side % 2 == 0:
            order, signs = _quarter_turn(side)
            own = images[:, part]
            if (abs(own[:, order] * signs - own).max(axis=1) <= _SAME * abs(own).max(axis=1)).all():
                z[part] = (z[part] + z[part][order] * signs) / 2
    return z


class Statement:
    """The program as a ``Problem`` in ``v``: the variables that are kept, then the cones' slacks.

    A free variable that is an entry of a PSD matrix is replaced by that entry, so ``x = T v + t``.
    """

    def __init__(self, program: ConeProgram) -> None:
        cones, A, b = program.cones, sp.csr_array(program.A), program.b
        A.eliminate_zeros()
        self._program = program
        self._linear = linear = cones.zero + cones.nonnegative
        self._slots = slots = _slots(cones)
        defining, replaced = self._definitions(A)
        kept = np.delete(np.arange(len(program.q)), replaced)
        self._kept = len(kept)
        size = len(kept) + sum(cones.second_order) + sum(side**2 for side in cones.psd)

        # Each variable is a weighted sum of two entries of v, and so is the slack of each row.
        self._of_x = np.zeros((2, len(program.q)), np.int64)
        self._of_x[:, kept] = np.arange(len(kept))
        of_slacks = np.array([slots.first, slots.second]) + len(kept)
        self._of_x[:, replaced] = of_slacks[:, defining - linear]
        pivots = A.data[A.indptr[defining]]
        self._gains = np.full(len(program.q), 0.5)
        self._gains[replaced] = -slots.weights[defining - linear] / pivots
        self._t = np.zeros(len(program.q))
        self._t[replaced] = b[defining] / pivots

        rows = np.concatenate([_row_numbers(A), np.arange(linear, len(b))])
        columns = np.hstack([self._of_x[:, A.indices], of_slacks])
        values = np.concatenate([A.data * self._gains[A.indices], slots.weights])
        remains = np.ones(len(b), bool)
        remains[defining] = False
        numbers, used = np.cumsum(remains) - 1, remains[rows]
        remaining = np.flatnonzero(remains)
        self._rows = _from_pairs(
            numbers[rows[used]], columns[:, used], values[used], (len(remaining), size)
        )
        upper = (b - A @ self._t)[remaining]
        lower = np.where((cones.zero <= remaining) & (remaining < linear), -np.inf, upper)

        sets: list[ConvexSet] = [Box(program.lower[kept], program.upper[kept])] if len(kept) else []
        for kind, sizes in ((SecondOrderCone, cones.second_order), (PSDCone, cones.psd)):
            shapes = {size: kind(size) for size in set(sizes)}
            sets += map(shapes.__getitem__, sizes)
        self._F, constant = self._objective(size)
        self.problem = Problem(
            self._F, Product(*sets), (self._rows, lower, upper), constant=constant
        )

    def _definitions(self, A: Any) -> tuple[Numbers, Numbers]:
        """Return rows of PSD cones that hold one free variable alone, and those variables."""
        program = self._program
        single = np.flatnonzero(np.diff(A.indptr) == 1)
        single = single[single >= self._linear + sum(program.cones.second_order)]
        is_free = np.isinf(program.lower) & np.isinf(program.upper)
        single = single[is_free[A.indices[A.indptr[single]]]]
        replaced, firsts = np.unique(A.indices[A.indptr[single]], return_index=True)
        return single[firsts], replaced

    def _objective(self, size: int) -> tuple[Affine, float]:
        """Return its gradient in ``v``, and its constant."""
        P, q, n = self._program.P, self._program.q, len(self._t)
        Pt = P @ self._t
        costs = np.bincount(self._of_x.ravel(), np.tile(self._gains * (q + Pt), 2), size)
        constant = float(self._t @ (q + Pt / 2))
        if not P.count_nonzero():
            return Affine(0.0, costs), constant
        T = _from_pairs(np.arange(n), self._of_x, self._gains, (n, size))
        return Affine(T.T @ P @ T, costs), constant

    def answer(self, result: Result) -> Answer:
        """A cone's dual is the force on its slack."""
        proves = result.status is Status.infeasible and result.certificate is not None
        y = result.certificate if proves else result.multipliers
        assert y is not None
        forces = ((0.0 if proves else self._F(result.x)) - y @ self._rows)[self._kept :]
        first, second, weights = self._slots
        z = np.concatenate([0.0 - y[: self._linear], weights * (forces[first] + forces[second])])
        x = self._gains * result.x[self._of_x].sum(axis=0) + self._t
        return Answer(result, x, _with_symmetry(self._program, z))


def _row_numbers(A: Any) -> Numbers:
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))


def _from_pairs(rows: Numbers, columns: Numbers, values: Vector, shape: tuple[int, int]) -> Any:
    """Return the matrix with each value in two columns of its row. They may be the same one."""
    is_apart = columns[0] != columns[1]
    entries = np.concatenate([np.where(is_apart, values, 2.0 * values), values[is_apart]])
    places = np.append(rows, rows[is_apart]), np.append(columns[0], columns[1, is_apart])
    return sp.csr_array((entries, places), shape)
