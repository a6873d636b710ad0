"""Rescales a cone program in which the slack of a cone has entries of very different sizes.

Two kinds of cone allow more than one scale factor. A matrix ``S`` is in the PSD cone exactly when
``D S D`` is, for a positive diagonal ``D``. A *rotated* second-order cone ``p m >= ‖r‖²`` comes as
the rows ``(p + m, p - m, 2 r)``, and still holds if ``p`` is multiplied and ``m`` divided by one
factor. Where ``m`` is far below ``p``, those rows lose it to rounding. So the rescaling must happen
before the slacks become variables.

The *head* of a second-order cone is its first row.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

from .._linalg.balancing import balance
from .._linalg.entries import offsets
from .cone_programs import Answer, ConeProgram, Integers, triangle_indices


def _sums_and_differences(heads: Integers, size: int) -> Any:
    """Return the matrix that replaces each head and the next row by their sum and difference."""
    diagonal = np.ones(size)
    beside = np.zeros(size - 1)
    diagonal[heads + 1] = -1.0
    beside[heads] = 1.0
    return sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")


def _rotated_heads(program: ConeProgram, heads: Integers) -> Integers:
    """Return the heads of the cones that are rotated.

    They are recognised by cancellation: the sum and the difference of their first two rows have
    fewer nonzeros than the rows themselves.
    """
    if not len(heads):
        return heads
    A = sp.csr_array(program.A)
    b = program.b
    first = A[heads]
    second = A[heads + 1]

    def count(rows: Any, constants: Vector) -> Any:
        return rows.count_nonzero(axis=1) + (constants != 0.0)

    plain = count(first, b[heads]) + count(second, b[heads + 1])
    sums = count(first + second, b[heads] + b[heads + 1])
    differences = count(first - second, b[heads] - b[heads + 1])
    return heads[sums + differences < plain]


class _Factors(NamedTuple):
    """The scale factors. All are powers of two, so that scaling adds no rounding error."""

    rows: Vector  # applied after the rotation, which is then applied again
    columns: Vector  # the units of the variables
    cost: float


class ConeUnits:
    """Rescales a program if some cone needs it. ``program`` is the one to solve in either case."""

    def __init__(self, program: ConeProgram) -> None:
        self.program = program
        self._factors: _Factors | None = None
        cones = program.cones
        sizes = np.array(cones.second_order, int)
        heads = cones.zero + cones.nonnegative + offsets(sizes, np.int64)[:-1]
        self._rotated_heads = _rotated_heads(program, heads[sizes > 2])
        if not (len(self._rotated_heads) or cones.psd):
            return
        self._rotation = None
        if len(self._rotated_heads):
            self._rotation = _sums_and_differences(self._rotated_heads, len(program.b))
        A = self._rotate(program.A)
        b = self._rotate(program.b)
        self._factors = self._scale_factors(A, b)
        if self._factors is None:
            return

        rows, columns, cost = self._factors
        D = sp.diags_array(columns)
        self.program = ConeProgram(
            cost * (D @ program.P @ D),
            cost * columns * program.q,
            self._rotate(sp.diags_array(rows) @ A) @ D,
            self._rotate(rows * b),
            program.lower / columns,
            program.upper / columns,
            cones,
        )

    def restored(self, answer: Answer) -> Answer:
        """Convert an answer to the rescaled program into one to the original program."""
        if self._factors is None:
            return answer
        rows, columns, cost = self._factors
        result = answer.result
        if result.fun is not None:
            result.fun /= cost
        z = self._rotate(rows * self._rotate(answer.z)) / cost
        return answer._replace(x=columns * answer.x, z=z)

    def _rotate(self, rows: Any) -> Any:
        """Replace the first two rows of each rotated cone by their sum and their difference."""
        return rows if self._rotation is None else self._rotation @ rows

    def _factor_numbers(self) -> tuple[Integers, Integers, Integers]:
        """Return the numbers of each row's two factors, and the first row of each row's cone.

        A row is scaled by the product of two factors, as the entry ``(i, j)`` of ``D S D`` is by
        ``dᵢ dⱼ``. In a rotated cone, ``p``, ``m`` and ``r`` are scaled as the entries of
        ``[[p, r], [r, m]]`` would be. Any other row uses its cone's one factor twice. The factors
        of a cone are numbered from its first row.
        """
        cones = self.program.cones
        triangles = [side * (side + 1) // 2 for side in cones.psd]
        sizes = np.array([1] * (cones.zero + cones.nonnegative) + cones.second_order + triangles)
        firsts = np.repeat(offsets(sizes, np.int64)[:-1], sizes)
        left = firsts.copy()
        right = firsts.copy()
        right[np.isin(firsts, self._rotated_heads)] += 1
        right[self._rotated_heads] -= 1
        left[self._rotated_heads + 1] += 1
        if cones.psd:
            down, across = np.hstack([triangle_indices(side) for side in cones.psd])
            left[-len(down) :] += down
            right[-len(down) :] += across
        return left, right, firsts

    def _scale_factors(self, A: Any, b: Vector) -> _Factors | None:
        """Find the factors that bring the entries of ``[[A, b], [qᵀ, 0]]`` closest to 1.

        Return ``None`` if no cone has factors that differ by enough to be worth applying.
        """
        m, n = A.shape
        A = A.tocoo()
        left, right, firsts = self._factor_numbers()
        # A bound counts as one more row, with an entry of 1.
        bounds = np.concatenate([self.program.lower, self.program.upper])
        bounded = np.flatnonzero(np.isfinite(bounds) & (bounds != 0.0))
        extra = np.arange(m + 1, m + 1 + len(bounded))
        height = m + 1 + len(bounded)
        # List the entries of A, b and q, then the 1 and the value of each bound.
        rows = np.concatenate([A.row, np.arange(m), np.full(n, m), extra, extra])
        of_bounds = bounded % n, np.full(len(bounded), n)
        columns = np.concatenate([A.col, np.full(m, n), np.arange(n), *of_bounds])
        parts = A.data, b, self.program.q, np.ones(len(bounded)), bounds[bounded]
        own = np.arange(m, height)  # the rows of q and of the bounds have one factor each
        factor_numbers = np.append(left, own)[rows], np.append(right, own)[rows], height + columns
        logs, least_difference = balance(parts, factor_numbers, height + n + 1)

        starts = np.unique(firsts)
        spreads = np.maximum.reduceat(logs[left], starts) - np.minimum.reduceat(logs[left], starts)
        if not spreads.max() > least_difference:
            return None
        exponents = logs / math.log(2.0)
        b_exponent = exponents[-1]  # b has no unit of its own, so the rows take its factor
        factors = 2.0 ** np.round(exponents[: m + 1] + b_exponent / 2)
        row_factors = factors[left] * factors[right]
        row_factors[self._rotated_heads] /= 2.0  # rotating twice doubles these rows
        row_factors[self._rotated_heads + 1] /= 2.0
        cost = float(factors[m] ** 2) if self.program.q.any() else 1.0
        column_factors = 2.0 ** np.round(exponents[height:-1] - b_exponent)
        return _Factors(row_factors, column_factors, cost)
