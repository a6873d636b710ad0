"""The public statement of a problem."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import ArrayLike

from .._inputs.values import bounds, count, number, vector
from .._linalg.assembly import as_matrix, assemble, sized, slices
from .._linalg.matrices import Matrix, Sparse
from .evaluators import AffineEvaluator, Tally, stack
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
        constraints: A SciPy ``LinearConstraint``, a tuple ``(A, lb, ub)``, or a list of them.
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
        groups = _constraint_groups(constraints)
        widths = (A.shape[1] for _, A, _, _ in groups if isinstance(A, Matrix))
        self.domain = _matching_set(domain, self.operator, next(widths, None))
        self._layout = self.domain._layout()
        self.size = self._layout.size
        self._A, self._lb, self._ub = _stacked_rows(groups, self.size)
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
        return len(self._lb)

    def residual(self, x: ArrayLike, multipliers: ArrayLike | None = None) -> float:
        """The largest entry of ``x - P[x - (F(x) - Aᵀλ)]`` and ``Ax - clip(Ax - λ, lb, ub)``."""
        prices = vector(0.0 if multipliers is None else multipliers, "multipliers", self.rows)
        return Residual(self._model())(vector(x, "x", self.size), prices)

    def __repr__(self) -> str:
        return f"<Problem with {self.size} variables and {self.rows} rows>"

    def _model(self) -> Model:
        F = self.operator._bind(self.size, Tally())
        return Model(
            F, self._layout, self._A, self._lb, self._ub, self.blocks, self.constant, self._guards
        )

    def _solved_as(self) -> Model:
        return self._model()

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

    def _updated(self, q: Any, lb: Any, ub: Any, domain: Any) -> Problem:
        """A copy with the arguments that are not None replaced. It shares the matrices."""
        new = copy.copy(self)
        if q is not None:
            if not isinstance(self.operator, Affine):
                raise TypeError("q can be updated only when the operator is Affine")
            new.operator = Affine(self.operator._M, vector(q, "q", self.size))
        if lb is not None or ub is not None:
            if not self.rows:
                raise ValueError("lb and ub bound rows, and there are none; update domain instead")
            lb, ub = self._lb if lb is None else lb, self._ub if ub is None else ub
            new._lb, new._ub = bounds(lb, ub, ("lb", "ub"), self.rows)
        if domain is not None:
            new.domain = as_set(domain, "domain", self.size)
            new._layout = new.domain._layout()
            if new._layout.size != self.size:
                raise ValueError(f"domain has size {new._layout.size}, but {self.size} is needed")
            new._checked_blocks(self.blocks)
        return new


_Group = tuple[str, Matrix | float, Any, Any]


def _constraint_groups(constraints: Any) -> list[_Group]:
    def is_group(item: Any) -> bool:
        return hasattr(item, "lb") or (isinstance(item, tuple) and len(item) == 3)

    if constraints is None:
        return []
    several = isinstance(constraints, list) or (
        isinstance(constraints, tuple) and all(map(is_group, constraints))
    )
    groups = []
    for k, item in enumerate(constraints if several else [constraints]):
        name = f"constraints[{k}]" if several else "constraints"
        if not is_group(item) or not (isinstance(item, tuple) or hasattr(item, "A")):
            kind = type(item).__name__
            raise TypeError(f"{name} must be a LinearConstraint or a tuple (A, lb, ub), not {kind}")
        A, lb, ub = item if isinstance(item, tuple) else (item.A, item.lb, item.ub)
        prefix = f"{name}." if several else ""
        groups.append((prefix, as_matrix(A, f"{prefix}A", vector_is_row=True), lb, ub))
    return groups


def _stacked_rows(groups: list[_Group], n: int) -> tuple[Matrix, Vector, Vector]:
    parts = []
    for prefix, value, lb, ub in groups:
        A = sized(value, n)
        if A.shape[1] != n:
            raise ValueError(f"{prefix}A has {A.shape[1]} columns, but there are {n} variables")
        if not A.explicit:
            A.T @ np.zeros(A.shape[0])  # fails now, by name, if there is no rmatvec
        parts.append((A, *bounds(lb, ub, (f"{prefix}lb", f"{prefix}ub"), A.shape[0])))
    if len(parts) < 2:
        return parts[0] if parts else (Sparse.zeros(0, n), np.empty(0), np.empty(0))
    matrices, lows, highs = zip(*parts, strict=True)
    whole = assemble([len(low) for low in lows], [n], {(i, 0): A for i, A in enumerate(matrices)})
    return whole, np.concatenate(lows), np.concatenate(highs)
