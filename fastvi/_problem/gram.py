"""The public statement of a matrix as a product."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._inputs.labels import Labels, aligned, joined, matched_table
from .._inputs.values import require_not_negative, vector
from .._linalg.assembly import OwnOperator, as_matrix, reordered, require_adjoint
from .._linalg.factored import gram_matrix
from .._linalg.matrices import Matrix


class Gram(OwnOperator):
    """The matrix ``Bᵀ diag(weights) B``, given by its factor ``B``.

    Such matrices arise in least squares, kernels of low rank and contact problems, where the
    product may be far larger or denser than ``B``. A `Gram` can be used wherever a matrix ``M`` or
    ``P`` can, as in `Affine`, `solve_lcp` and `solve_qp`. It is also a SciPy ``LinearOperator``.

    Parameters
    ----------
    B : array_like, sparse matrix or LinearOperator of shape (k, n)
        The factor, with a column for each variable. An array is copied. A ``LinearOperator``
        needs ``rmatvec``.
    weights : float or array_like of shape (k,), optional
        One weight for each row of ``B``, or one for all. No weight may be negative. The default
        is 1.

    Attributes
    ----------
    shape : tuple of int
        The shape of the product, (n, n).

    Raises
    ------
    ValueError
        If ``B`` is not two-dimensional, an entry is not finite, or ``weights`` has the wrong
        length or a negative entry.
    TypeError
        If the entries are not real numbers, or a ``LinearOperator`` has no ``rmatvec``.

    Notes
    -----
    With more than 100 columns, the product is formed only if it takes little more memory than
    ``B``. Otherwise a solve works from ``B``.

    A sum or a multiple of a `Gram` is a plain ``LinearOperator``, which cannot be factorised. So
    put a factor into ``weights``, and add a ridge ``λ I`` by appending the rows ``√λ I`` to ``B``.

    Examples
    --------
    Nonnegative least squares: minimise ``‖B x - b‖`` subject to ``x >= 0``.

    >>> import numpy as np
    >>> import fastvi as vi
    >>> B = np.array([[1.0, 1.0], [0.0, 1.0], [1.0, 0.0]])
    >>> b = np.array([1.0, 2.0, -3.0])
    >>> vi.solve_lcp(vi.Gram(B), -B.T @ b).x.round(6)
    array([0. , 1.5])
    """

    def __init__(self, B: Any, weights: ArrayLike | None = None) -> None:
        if np.ndim(B) != 2:
            raise ValueError(f"B must be a matrix, but has shape {np.shape(B)}")
        B, row_labels, self._labels = matched_table(B, (), (), "B")
        is_by_columns = isinstance(B, np.ndarray) and B.flags.fnc  # transposing it would be slow
        factor = as_matrix(B.T if is_by_columns else B, "B.T" if is_by_columns else "B")
        assert isinstance(factor, Matrix)
        factor = factor.T if is_by_columns else factor
        require_adjoint(factor)
        if weights is not None:
            weights = vector(aligned(weights, row_labels, "weights"), "weights", factor.shape[0])
            require_not_negative(weights, "weights")
            factor = factor.scaled(np.sqrt(weights), np.ones(factor.shape[1]))
        super().__init__(gram_matrix(factor))

    def toarray(self) -> Vector:
        """Form the whole matrix.

        Returns
        -------
        ndarray of shape (n, n)
            The product, as a new dense array.

        Examples
        --------
        >>> import fastvi as vi
        >>> vi.Gram([[1, 2]], weights=10).toarray()
        array([[10., 20.],
               [20., 40.]])
        """
        return self._matrix.to_dense().copy()

    def _matched_square(self, axis: Labels, name: str) -> tuple[OwnOperator, Labels]:
        """Return the matrix in the order of ``axis``, and those labels joined with its own."""
        order, axis = joined(self._labels, axis, name)
        if order is None:
            return self, axis
        return OwnOperator(reordered(self._matrix, order, order)), axis
