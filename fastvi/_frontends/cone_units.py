"""Rescales a cone program in which the slack of a cone has entries of very different sizes.

A PSD cone holds ``D S D`` as well as S. A second-order cone that stands for ``p m >= ‖r‖²``, with
the rows ``(p + m, p - m, 2 r)``, holds ``p`` times any factor and ``m`` over it. Where ``m`` is far
below ``p``, those rows round it away, so this has to be done before the slacks become variables.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

from .._linalg.balancing import balance
from .._linalg.entries import offsets
from .cone_programs import Answer, ConeProgram, Numbers, triangle_places


def _sums_and_differences(heads: Numbers, size: int) -> Any:
    """Return the matrix that replaces each head and the next row by their sum and difference."""
    diagonal, beside = np.ones(size), np.zeros(size - 1)
    diagonal[heads + 1] = -1.0
    beside[heads] = 1.0
    return sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")


def _rotated_heads(program: ConeProgram, heads: Numbers) -> Numbers:
    """Return the heads of the cones whose first two rows have terms that cancel."""
    if not len(heads):
        return heads
    A, b = sp.csr_array(program.A), program.b
    first, second = A[heads], A[heads + 1]

    def count(rows: Any, constants: Vector) -> Any:
        return rows.count_nonzero(axis=1) + (constants != 0.0)

    plain = count(first, b[heads]) + count(second, b[heads + 1])
    sums = count(first + second, b[heads] + b[heads + 1])
    differences = count(first - second, b[heads] - b[heads + 1])
    return heads[sums + differences < plain]


class _Factors(NamedTuple):
    """All are powers of two, which round nothing."""

    rows: Vector  # between two turns
    columns: Vector  # the units of the variables
    cost: float


class ConeUnits:
    """``program`` is the given one, or if a cone is uneven, the same in units that suit it."""

    def __init__(self, program: ConeProgram) -> None:
        self.program = program
        self._factors: _Factors | None = None
        cones = program.cones
        sizes = np.array(cones.second_order, int)
        heads = cones.zero + cones.nonnegative + offsets(sizes, np.int64)[:-1]
        self._rotated = _rotated_heads(program, heads[sizes > 2])
        if not (len(self._rotated) or cones.psd):
            return
        self._turn = None
        if len(self._rotated):
            self._turn = _sums_and_differences(self._rotated, len(program.b))
        A, b = self._turned(program.A), self._turned(program.b)
        self._factors = self._balanced(A, b)
        if self._factors is None:
            return

        rows, columns, cost = self._factors
        D = sp.diags_array(columns)
        self.program = ConeProgram(
            cost * (D @ program.P @ D),
            cost * columns * program.q,
            self._turned(sp.diags_array(rows) @ A) @ D,
            self._turned(rows * b),
            program.lower / columns,
            program.upper / columns,
            cones,
        )

    def restored(self, answer: Answer) -> Answer:
        """Take an answer to ``program`` to one for the given program."""
        if self._factors is None:
            return answer
        rows, columns, cost = self._factors
        result = answer.result
        if result.fun is not None:
            result.fun /= cost
        z = self._turned(rows * self._turned(answer.z)) / cost
        return answer._replace(x=columns * answer.x, z=z)

    def _turned(self, rows: Any) -> Any:
        return rows if self._turn is None else self._turn @ rows

    def _factor_numbers(self) -> tuple[Numbers, Numbers, Numbers]:
        """Return for each row its two factors, each named by a row, and the first of its cone."""
        cones = self.program.cones
        triangles = [side * (side + 1) // 2 for side in cones.psd]
        sizes = np.array([1] * (cones.zero + cones.nonnegative) + cones.second_order + triangles)
        firsts = np.repeat(offsets(sizes, np.int64)[:-1], sizes)
        left, right = firsts.copy(), firsts.copy()
        right[np.isin(firsts, self._rotated)] += 1
        right[self._rotated] -= 1
        left[self._rotated + 1] += 1
        if cones.psd:
            down, across = np.hstack([triangle_places(side) for side in cones.psd])
            left[-len(down) :] += down
            right[-len(down) :] += across
        return left, right, firsts

    def _balanced(self, A: Any, b: Vector) -> _Factors | None:
        """Bring the entries of ``[[A, b], [qᵀ, 0]]`` closest to 1, unless all cones are even."""
        A, (m, n) = A.tocoo(), A.shape
        left, right, firsts = self._factor_numbers()
        # A bound counts as one more row, with an entry of 1.
        bounds = np.concatenate([self.program.lower, self.program.upper])
        bounded = np.flatnonzero(np.isfinite(bounds) & (bounds != 0.0))
        extra = np.arange(m + 1, m + 1 + len(bounded))
        height = m + 1 + len(bounded)
        rows = np.concatenate([A.row, np.arange(m), np.full(n, m), extra, extra])
        of_bounds = bounded % n, np.full(len(bounded), n)
        columns = np.concatenate([A.col, np.full(m, n), np.arange(n), *of_bounds])
        parts = A.data, b, self.program.q, np.ones(len(bounded)), bounds[bounded]
        own = np.arange(m, height)
        owners = np.append(left, own)[rows], np.append(right, own)[rows], height + columns
        logs, least_difference = balance(parts, owners, height + n + 1)

        starts = np.unique(firsts)
        spans = np.maximum.reduceat(logs[left], starts) - np.minimum.reduceat(logs[left], starts)
        if not spans.max() > least_difference:
            return None
        exponents = logs / math.log(2.0)
        of_b = exponents[-1]  # b has no unit of its own, so the rows take its factor
        halves = 2.0 ** np.round(exponents[: m + 1] + of_b / 2)
        of_rows = halves[left] * halves[right]
        of_rows[self._rotated] /= 2.0  # two turns double these rows
        of_rows[self._rotated + 1] /= 2.0
        cost = float(halves[m] ** 2) if self.program.q.any() else 1.0
        return _Factors(of_rows, 2.0 ** np.round(exponents[height:-1] - of_b), cost)
