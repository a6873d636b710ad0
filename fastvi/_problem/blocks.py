"""One block of a separable problem, and the check that an operator and a set belong together."""

from typing import Any

from .._inputs.attributes import checked, checked_argument
from .._inputs.labels import Labels, is_frame, is_labelled, joined, matched_table
from .._inputs.values import require_variables
from .._linalg.assembly import as_matrix, reordered, sized
from .._linalg.matrices import Matrix
from .operators import Operator, as_operator, sized_operator
from .sets import Domain, as_set, sized_set


def matching_set(domain: Any, operator: Operator, columns: int | None) -> Domain:
    """Return ``domain`` as a set of the operator's size.

    If the operator has no size, scalar bounds take theirs from the ``columns`` of the constraints.
    """
    require_variables(operator._size, "the operator")
    convex = as_set(domain, "domain", operator._size or columns)
    size = convex._layout().size
    if operator._size not in (None, size):
        raise ValueError(f"the operator has size {operator._size}, but domain has size {size}")
    return convex


class Block:
    """One block of a separable problem: its operator, its domain and its part of the coupling.

    `Problem.from_blocks` joins blocks by the equations ``A₁x₁ + A₂x₂ + ... = b``.

    Parameters
    ----------
    operator : Affine, Function or callable
        The block's operator, which depends only on the block's own n variables.
    domain : ConvexSet, ConvexTerm or scipy.optimize.Bounds
        The set in which those variables lie, or a nonsmooth term of them.
    A : float, array_like, sparse matrix or LinearOperator
        The block's matrix in the equations, of shape (m, n). A number is that multiple of the
        identity. A vector is a diagonal matrix, so write a single row as ``[[1, 1]]``. A
        ``LinearOperator`` needs ``rmatvec``.

    Attributes
    ----------
    operator : Affine or Function
        The block's operator.
    domain : ConvexSet or ConvexTerm
        The block's domain.

    Raises
    ------
    ValueError
        If the three arguments disagree on the number of variables, or ``A`` is not finite.
    TypeError
        If an argument has none of the forms above.

    Notes
    -----
    You may assign to ``operator``, ``domain`` and ``A``, if the number of variables stays the same.
    That affects later calls of `Problem.from_blocks`, but no problem that exists already.

    Examples
    --------
    Denoise a signal by total variation. The first block fits the data, the second penalises the
    jumps ``y``, and the equations say that ``D x - y = 0``.

    >>> import numpy as np
    >>> import fastvi as vi
    >>> signal = np.array([1.0, 1.0, 5.0, 5.0])
    >>> D = np.diff(np.eye(4), axis=0)
    >>> fit = vi.Block(vi.Affine(1, -signal), vi.Reals(4), A=D)
    >>> jumps = vi.Block(vi.Affine(0, 0), vi.L1(3), A=-1)
    >>> x, y = vi.solve(vi.Problem.from_blocks([fit, jumps], b=0)).blocks
    >>> x.round(3)
    array([1.5, 1.5, 4.5, 4.5])
    """

    _labels: Labels = ()

    def __init__(self, operator: Any, domain: Any, A: Any) -> None:
        F, labels = as_operator(operator)._matched(())
        matrix = as_matrix(A, "A")
        columns = matrix.shape[1] if isinstance(matrix, Matrix) else None
        X, self._labels = matching_set(domain, F, columns)._matched(labels)
        vars(self).update(operator=F, domain=X)
        self._set_matrix(A, matrix)
        self._is_built = True

    def _set_matrix(self, given: Any, matrix: Matrix | float) -> None:
        """Store ``matrix``, the checked form of ``given``, with columns matched by any labels."""
        matrix = sized(matrix, self.domain.size)
        if matrix.shape[1] != self.domain.size:
            raise ValueError(
                f"A has {matrix.shape[1]} columns, but domain has size {self.domain.size}"
            )
        self._A = matrix
        self._row_labels: Labels = ()
        if is_labelled(given):
            _, rows, columns = matched_table(given, (), (), "A")
            order, self._labels = joined(columns, self._labels, "A")
            self._A = reordered(matrix, None, order)
            self._row_labels = rows if is_frame(given) else columns  # a Series is a diagonal

    @checked
    def operator(self, value: Any) -> Operator:
        """The block's operator."""
        operator, self._labels = sized_operator(value, self.domain.size)._matched(self._labels)
        return operator

    @checked
    def domain(self, value: Any) -> Domain:
        """The set in which the block's variables lie."""
        domain, self._labels = sized_set(value, self.domain.size)._matched(self._labels)
        return domain

    @checked_argument
    def A(self, value: Any) -> Any:
        """The block's matrix in the coupling equations."""
        self._set_matrix(value, as_matrix(value, "A"))
        return value
