"""The public statement of a problem."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import ArrayLike

from .._inputs.values import bounds, count, number, vector
from .._linalg.assembly import as_matrix, assemble, require_adjoint, sized, slices, with_shape
from .._linalg.matrices import Matrix
from .constraints import (
    LinearRows,
    NonlinearRows,
    columns_of,
    constraint_groups,
    sized_rows,
    stacked_rows,
)
from .evaluators import AffineEvaluator, Tally, stack
from .lagrangian import Lagrangian
from .model import Model
from .operators import Affine, Operator, Separable, as_operator
from .residual import Residual
from .sets import ConvexSet, Product, as_set


def _matching_set(domain: Any, operator: Operator, columns: int | None) -> ConvexSet:
    convex = as_set(domain, "domain", operator._size or columns)
    size = convex._layout().size
    if operator._size not in (None, size):
        raise ValueError(f"the operator has size {operator._size}, but domain has size {size}")
    return convex


class Block:
    """One block of a separable problem: its operator, its set and its columns of the rows."""

    def __init__(self, operator: Any, domain: Any, A: Any) -> None:
        self.operator = as_operator(operator)
        matrix = as_matrix(A, "A")
        columns = matrix.shape[1] if isinstance(matrix, Matrix) else None
        self.domain = _matching_set(domain, self.operator, columns)
        self._A = sized(matrix, self.domain.size)
        if columns not in (None, self.domain.size):
            raise ValueError(f"A has {columns} columns, but domain has size {self.domain.size}")


class Problem:
    """Find ``x`` in ``domain`` with ``lb <= A x <= ub`` and ``(y - x)·F(x) >= 0`` for all such y.

    Args:
        operator: ``F``, as an ``Affine``, a ``Function`` or a bare callable. It should be monotone.
        domain: A ``ConvexSet`` or SciPy ``Bounds``.
        constraints: A SciPy ``LinearConstraint``, a tuple ``(A, lb, ub)``, a convex
            ``NonlinearConstraint``, or a list of them.
        blocks: The sizes of the blocks, for the methods that split ``x``.
        constant: Marks ``F`` as the gradient of ``x·Mx/2 + q·x + constant``, which results then
            report as ``fun``.

    Example:
        >>> import fastvi as vi
        >>> problem = vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, 5]), vi.NonNegative(2))
        >>> problem.residual([2, 0])
        0.0
    """

    _guards: Flags | None = None
    _nonlinear: Sequence[NonlinearRows] = ()
    _is_linear: Flags | None = None  # of each row, once the nonlinear ones have been counted

    def __init__(
        self,
        operator: Any,
        domain: Any,
        constraints: Any = None,
        blocks: Sequence[int] | None = None,
        *,
        constant: float | None = None,
    ) -> None:
        self.operator = as_operator(operator)
        groups = constraint_groups(constraints)
        self.domain = _matching_set(domain, self.operator, columns_of(groups))
        self._layout = self.domain._layout()
        self.size = self._layout.size
        linear = [sized_rows(g, self.size) for g in groups if isinstance(g, LinearRows)]
        self._A, self._lb, self._ub = stacked_rows(linear, self.size)
        heights = (len(rows[1]) for rows in linear)
        self._heights = [next(heights) if isinstance(g, LinearRows) else None for g in groups]
        self._nonlinear = [g for g in groups if isinstance(g, NonlinearRows)]
        self.blocks = (self.size,) if blocks is None else self._checked_blocks(blocks)
        if constant is not None and not isinstance(self.operator, Affine):
            raise TypeError("constant needs an Affine operator")
        self.constant = None if constant is None else number(constant, "constant", -np.inf)

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block], b: ArrayLike) -> Problem:
        """The separable problem whose blocks meet only in ``A₁x₁ + A₂x₂ + ... = b``."""
        blocks = list(blocks)
        if not blocks or not all(isinstance(block, Block) for block in blocks):
            raise TypeError("blocks must be a non-empty sequence of Block")
        heights = [block._A.shape[0] for block in blocks]
        if len(set(heights)) > 1:
            raise ValueError(f"the blocks' matrices A have different numbers of rows: {heights}")
        rhs, sizes = vector(b, "b", heights[0]), [block.domain.size for block in blocks]
        A = assemble(heights[:1], sizes, {(0, j): block._A for j, block in enumerate(blocks)})
        F = stack([block.operator._bind(block.domain.size, Tally()) for block in blocks])
        operator: Operator = Separable([block.operator for block in blocks], sizes)
        if isinstance(F, AffineEvaluator):
            operator = Affine(F.M, F.q)
        return cls(operator, Product(*(block.domain for block in blocks)), (A, rhs, rhs), sizes)

    @property
    def rows(self) -> int:
        """The number of constraint rows, and so of multipliers."""
        return len(self._linear_rows()) if self._nonlinear else len(self._lb)

    def _linear_rows(self, x: Vector | None = None) -> Flags:
        """The first call counts the nonlinear rows, by their values at or near ``x``."""
        if self._is_linear is None:
            point = self._model().default_start() if x is None else x.copy()
            self._layout.project(point)
            self._nonlinear = [group.counted(point) for group in self._nonlinear]
            kinds = [height is not None for height in self._heights]
            self._is_linear = np.repeat(kinds, self._group_heights())
        return self._is_linear

    def _group_heights(self) -> list[int]:
        counts = (len(group.lb) for group in self._nonlinear)
        return [next(counts) if height is None else height for height in self._heights]

    def residual(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> float:
        """The largest entry of ``x - P[x - (F(x) - Aᵀλ)]`` and ``Ax - clip(Ax - λ, lb, ub)``."""
        point = vector(x, "x", self.size)
        rows = len(self._linear_rows(point)) if self._nonlinear else self.rows
        prices = vector(0.0 if multipliers is None else multipliers, "multipliers", rows)
        if not self._nonlinear:
            return Residual(self._model())(point, prices)
        lifted = self._lagrangian()
        inner = lifted._inward((point, prices))
        wrong_signs = float(np.abs(lifted._outward(inner)[1] - prices).max(initial=0.0))
        return max(Residual(lifted.model())(*inner), wrong_signs)

    def __repr__(self) -> str:
        return f"<Problem with {self.size} variables and {self.rows} rows>"

    def _model(self) -> Model:
        """Without any nonlinear rows."""
        F = self.operator._bind(self.size, Tally())
        return Model(
            F, self._layout, self._A, self._lb, self._ub, self.blocks, self.constant, self._guards
        )

    def _solved_as(self) -> Model:
        return self._lagrangian().model() if self._nonlinear else self._model()

    def _lagrangian(self) -> Lagrangian:
        is_linear = self._linear_rows()
        return Lagrangian(self._model(), list(self._nonlinear), is_linear)

    def _checked_blocks(self, blocks: Sequence[int]) -> tuple[int, ...]:
        if not np.iterable(blocks):
            raise TypeError(f"blocks must be a sequence of sizes, not {blocks!r}")
        sizes = tuple(count(size, "each size in blocks") for size in blocks)
        if sum(sizes) != self.size:
            raise ValueError(f"blocks add up to {sum(sizes)}, but there are {self.size} variables")
        for block in slices(sizes)[1:]:
            if not self._layout.splits_at(block.start):
                raise ValueError(f"blocks cut through a set of the domain at {block.start}")
        return sizes

    def _updated(self, q: Any, lb: Any, ub: Any, domain: Any, M: Any, A: Any) -> Problem:
        """A copy with the arguments that are not None replaced. It shares the rest."""
        new, operator = copy.copy(self), self.operator
        if q is not None or M is not None:
            if not isinstance(operator, Affine):
                name = "M" if q is None else "q"
                raise TypeError(f"{name} can be updated only when the operator is Affine")
            new.operator = Affine(
                operator._M if M is None else with_shape(M, "M", (self.size, self.size)),
                operator._q if q is None else vector(q, "q", self.size),
            )
        if A is not None:
            new._A = with_shape(A, "A", self._A.shape, vector_is_row=True)
            require_adjoint(new._A)
        if lb is not None or ub is not None:
            if not self.rows:
                raise ValueError("lb and ub bound rows, and there are none; update domain instead")
            new._set_row_bounds(lb, ub)
        if domain is not None:
            new.domain = as_set(domain, "domain", self.size)
            new._layout = new.domain._layout()
            if new._layout.size != self.size:
                raise ValueError(f"domain has size {new._layout.size}, but {self.size} is needed")
            new._checked_blocks(self.blocks)
        return new

    def _set_row_bounds(self, lb: Any, ub: Any) -> None:
        if not self._nonlinear:
            given = self._lb if lb is None else lb, self._ub if ub is None else ub
            self._lb, self._ub = bounds(*given, ("lb", "ub"), self.rows)
            return
        is_linear, old = self._linear_rows(), np.empty((2, self.rows))
        old[:, is_linear] = self._lb, self._ub
        old[:, ~is_linear] = np.hstack([(group.lb, group.ub) for group in self._nonlinear])
        given = old[0] if lb is None else lb, old[1] if ub is None else ub
        lower, upper = bounds(*given, ("lb", "ub"), self.rows)
        self._lb, self._ub = lower[is_linear], upper[is_linear]
        parts = slices([len(group.lb) for group in self._nonlinear])
        self._nonlinear = [
            replace(group, lb=lower[~is_linear][part], ub=upper[~is_linear][part])
            for group, part in zip(self._nonlinear, parts, strict=True)
        ]
