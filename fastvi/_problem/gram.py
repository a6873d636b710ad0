"""The public statement of a matrix as a product."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._inputs.labels import Labels, aligned, joined, matched_table
from .._inputs.values import require_not_negative, vector
from .._linalg.assembly import OwnOperator, as_matrix, reordered, require_adjoint
from .._linalg.factored import product_of
from .._linalg.matrices import Matrix


class Gram(OwnOperator):
    """The matrix ``Bᵀ diag(weights) B``, on a private copy of ``B``.

    It stands wherever ``M`` or ``P`` does, and is a SciPy ``LinearOperator``. A solve works from
    ``B``, and forms only parts of the product that take little more room than ``B`` does.

    Args:
        B: A dense or sparse matrix, or a ``LinearOperator``, with a column for each variable.
        weights: One for each row of ``B``, or one for all. None may be negative.

    Example:
        >>> import fastvi as vi
        >>> B, b = np.array([[1.0, 1.0], [0.0, 1.0], [1.0, 0.0]]), np.array([1.0, 2.0, -3.0])
        >>> vi.solve_lcp(vi.Gram(B), -B.T @ b).x.round(6)
        array([0. , 1.5])
    """

    def __init__(self, B: Any, weights: ArrayLike | None = None) -> None:
        if np.ndim(B) != 2:
            raise ValueError(f"B must be a matrix, but has shape {np.shape(B)}")
        B, row_labels, self._labels = matched_table(B, (), (), "B")
        is_by_columns = isinstance(B, np.ndarray) and B.flags.fnc  # turning it round is slow
        factor = as_matrix(B.T if is_by_columns else B, "B.T" if is_by_columns else "B")
        assert isinstance(factor, Matrix)
        factor = factor.T if is_by_columns else factor
        require_adjoint(factor)
        if weights is not None:
            weights = vector(aligned(weights, row_labels, "weights"), "weights", factor.shape[0])
            require_not_negative(weights, "weights")
            factor = factor.scaled(np.sqrt(weights), np.ones(factor.shape[1]))
        super().__init__(product_of(factor))

    def toarray(self) -> Vector:
        """Form the whole matrix, as a dense array."""
        return self._matrix.to_dense().copy()

    def _matched_square(self, axis: Labels, name: str) -> tuple[OwnOperator, Labels]:
        """Return it in the order of the variables, and their labels with those of its columns."""
        order, axis = joined(self._labels, axis, name)
        return self if order is None else OwnOperator(reordered(self._matrix, order, order)), axis
