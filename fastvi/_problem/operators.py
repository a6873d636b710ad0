"""The public operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Entries, Vector, at
from numpy.typing import ArrayLike

from .._inputs.attributes import consumed
from .._inputs.caching import cached_property
from .._inputs.labels import Labels, any_labelled, joined, matched, matched_square
from .._inputs.values import as_flat, is_finite_float, real_array, require_finite, vector
from .._linalg.assembly import as_matrix, reordered, sized
from .._linalg.matrices import Matrix
from .._linalg.symmetry import is_indefinite, symmetrised
from .evaluators import (
    AffineEvaluator,
    CallableEvaluator,
    Evaluator,
    NoisyEvaluator,
    SeparableEvaluator,
    Tally,
    UserFunction,
)
from .gram import Gram
from .layout import Layout

_MOST_FACTORISED = 200  # variables; checking a larger M for convexity could cost a whole solve


class Operator:
    """The base class of operators. Call an operator on a vector to get its value."""

    _size: int | None = None
    _labels: Labels = ()

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        """Return an evaluator for one solve, which counts its evaluations in ``tally``.

        ``labels`` are those of the variables, to which the values of a callable are matched.
        """
        raise NotImplementedError

    def _matched(self, labels: Labels) -> tuple[Operator, Labels]:
        """Return the operator in the order of ``labels``, and those labels joined with its own."""
        return self, labels

    @cached_property
    def _may_be_convex(self) -> bool:
        """Whether F may be the gradient of a convex function. It is False if F clearly is not."""
        return True

    def __call__(self, x: ArrayLike) -> Vector:
        """Evaluate the operator.

        Parameters
        ----------
        x : array_like of shape (n,)
            The point.

        Returns
        -------
        ndarray of shape (n,)
            The value ``F(x)``.
        """
        x, labels = matched(x, self._labels, "x")
        point = vector(x, "x", self._size)
        return self._bind(len(point), Tally(), labels)(point)


def _checked_offset(q: Any, size: int | None) -> Entries:
    """Return ``q`` as a finite number, or as a finite vector of that size."""
    if is_finite_float(q):
        return q
    offset = real_array(q, "q")
    require_finite(offset, "q")
    return float(offset) if offset.ndim == 0 else as_flat(offset, "q", size)


class Affine(Operator):
    """The affine operator ``F(x) = M x + q``.

    Prefer this to a callable wherever it applies, since the solver can then factorise ``M`` and run
    in compiled code. ``F`` is monotone if ``M + Mᵀ`` is positive semidefinite; ``M`` need not be
    symmetric. Call the operator on a vector to evaluate it.

    Parameters
    ----------
    M : float, array_like, sparse matrix, Gram or LinearOperator
        The matrix, of shape (n, n). A number is that multiple of the identity, and a vector of
        shape (n,) is a diagonal matrix.
    q : float or array_like of shape (n,)
        The offset. A number is repeated for every variable. If ``M`` is a number too, the operator
        takes its size from the problem.

    Raises
    ------
    ValueError
        If ``M`` is not square, ``q`` has another length, or an entry is NaN or infinite.
    TypeError
        If the entries are not real numbers.

    See Also
    --------
    Function : Any other operator.
    Gram : A matrix that is given as a product ``Bᵀ B``.
    Solver.update : Solve again with a new ``M`` or ``q``.

    Notes
    -----
    The operator keeps private copies of the arrays, in float64, and they cannot be read back or
    changed. Assigning to ``M`` or ``q`` affects no solve, and gives a ``RuntimeWarning``. With
    pandas arguments, ``q`` and the columns of ``M`` are matched by label to the rows of ``M``.

    Examples
    --------
    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [-4, 5])
    >>> F([1, 1])
    array([-1.,  6.])
    >>> vi.solve(vi.Problem(F, vi.NonNegative(2))).x.round(4)
    array([2., 0.])
    """

    M = consumed()
    q = consumed()

    def __init__(self, M: Any, q: ArrayLike) -> None:
        if any_labelled(M, q) or type(M) is Gram:
            M, labels = matched_square(M, (), "M")
            q, self._labels = matched(q, labels, "q")
        self._M = as_matrix(M, "M")
        if isinstance(self._M, Matrix):
            if self._M.shape[0] != self._M.shape[1]:
                raise ValueError(f"M must be square, but has shape {self._M.shape}")
            self._size = self._M.shape[0]
        self._q = _checked_offset(q, self._size)
        if isinstance(self._q, np.ndarray):
            self._size = len(self._q)

    @staticmethod
    def _of(M: Matrix | float, q: Entries, size: int | None) -> Affine:
        """Return an operator on data that are already checked, without copying them."""
        operator = Affine.__new__(Affine)
        operator._M = M
        operator._q = q
        operator._size = size
        return operator

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> AffineEvaluator:
        return AffineEvaluator(sized(self._M, size), self._q, tally)

    def _matched(self, labels: Labels) -> tuple[Operator, Labels]:
        order, labels = joined(self._labels, labels, "operator")
        if order is None:
            return self, labels
        M = reordered(self._M, order, order) if isinstance(self._M, Matrix) else self._M
        moved = Affine(M, at(self._q, order))
        moved._labels = labels
        return moved, labels

    @cached_property
    def _may_be_convex(self) -> bool:
        if not isinstance(self._M, Matrix):
            return self._M >= 0.0
        M = symmetrised(self._M)
        return M is not None and not is_indefinite(M, _MOST_FACTORISED)


class Function(Operator):
    """An operator that is given by a Python function, with what is known of its derivatives.

    A bare callable is accepted wherever an operator is, so you need this class only to add ``jac``,
    ``diagonal`` or ``sparsity``. Call the operator on a vector to evaluate it.

    Parameters
    ----------
    f : callable
        ``f(x)`` takes an array of shape (n,) and returns ``F(x)``, of the same shape. It may be
        plain Python or compiled. With default settings, a solve calls it only at points of the
        domain, which need not meet the constraints. If ``f`` is itself a `Function`, it keeps those
        of the other arguments that you do not give again.
    jac : callable, optional
        ``jac(x)`` returns the Jacobian of shape (n, n), as a dense array, a sparse matrix or a
        ``LinearOperator``. Entry (i, j) is the derivative of ``F(x)[i]`` in ``x[j]``. Without it,
        Newton's method estimates the Jacobian by finite differences.
    diagonal : callable, optional
        ``diagonal(x)`` returns an estimate of the Jacobian's diagonal, of shape (n,). The
        first-order methods use it to give each variable its own step size. With it,
        ``method="auto"`` does not treat the problem as small enough to begin with Newton's method.
    sparsity : array_like or sparse matrix of shape (n, n), optional
        The pattern of nonzeros in the Jacobian, like SciPy's ``jac_sparsity``. Without ``jac``, it
        lets one evaluation of ``f`` estimate many columns. If you leave it out, the solver detects
        the pattern where that is worth the evaluations; see "The rules of auto".

    Raises
    ------
    TypeError
        If ``f``, ``jac`` or ``diagonal`` is not callable.
    ValueError
        If ``sparsity`` is not a square dense or sparse matrix.

    See Also
    --------
    Affine : The operator ``M x + q``, which is solved much faster.
    solve_mcp : State and solve a problem with bounds in one call.

    Notes
    -----
    Each function gets its own copy of ``x`` as a plain array, and what it returns is copied. So it
    may overwrite its argument, or return the same array every time. A pandas object that it returns
    is matched to the problem's labels. An exception that it raises reaches you unchanged.

    Assigning to ``f``, ``jac``, ``diagonal`` or ``sparsity`` affects no solve, and gives a
    ``RuntimeWarning``. Assign a new `Function` to the problem's ``operator`` instead.

    Examples
    --------
    >>> import numpy as np
    >>> import fastvi as vi
    >>> F = vi.Function(lambda x: x**3 - 8, jac=lambda x: np.diag(3 * x**2))
    >>> F([1, 3])
    array([-7., 19.])
    >>> vi.solve(vi.Problem(F, vi.Box([0, 0], [1, 5]))).x.round(4)
    array([1., 2.])
    """

    f = consumed()
    jac = consumed()
    diagonal = consumed()
    sparsity = consumed()

    def __init__(
        self,
        f: UserFunction,
        jac: UserFunction | None = None,
        *,
        diagonal: UserFunction | None = None,
        sparsity: Any = None,
    ) -> None:
        for name, value in (("f", f), ("jac", jac), ("diagonal", diagonal)):
            if not callable(value) and (name == "f" or value is not None):
                raise TypeError(f"{name} must be callable, not {type(value).__name__}")
        sparsity, self._pattern_labels = matched_square(sparsity, (), "sparsity")
        self._pattern: Any = None
        if isinstance(f, Operator):
            self._size = f._size
            self._labels = f._labels
        if type(f) is Function:  # keep whatever derivatives are not given again
            if sparsity is None:
                self._pattern = f._pattern
                self._pattern_labels = f._pattern_labels
            f, own_jac, own_diagonal = f._functions
            jac = own_jac if jac is None else jac
            diagonal = own_diagonal if diagonal is None else diagonal
        if sparsity is not None:
            matrix = as_matrix(sparsity, "sparsity")
            if not (
                isinstance(matrix, Matrix)
                and matrix.explicit
                and matrix.shape[0] == matrix.shape[1]
            ):
                raise ValueError("sparsity must be a square matrix, dense or sparse")
            self._pattern = matrix.to_sparse() != 0
            self._size = matrix.shape[0]
        self._functions: tuple[UserFunction, UserFunction | None, UserFunction | None]
        self._functions = f, jac, diagonal

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        order = joined(self._pattern_labels, labels, "sparsity")[0]
        pattern = self._pattern if order is None else self._pattern[order][:, order]
        return CallableEvaluator(*self._functions, pattern, size, tally, labels)

    def _matched(self, labels: Labels) -> tuple[Operator, Labels]:
        return self, labels or self._labels


class Noisy(Function):
    """A gradient from differences. ``f(x)`` returns it with a bound on each entry's error."""

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        return NoisyEvaluator(*self._functions, self._pattern, size, tally)


class Part(NamedTuple):
    """One block of a separable operator, with the set and the labels of its variables."""

    operator: Operator
    domain: Layout
    labels: Labels


class Separable(Operator):
    """An operator that acts on each block of variables by itself."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._size = sum(part.domain.size for part in parts)

    def _bind(self, size: int, tally: Tally, labels: Labels = ()) -> Evaluator:
        return SeparableEvaluator(self._each(tally), [part.domain for part in self._parts])

    def _each(self, tally: Tally) -> list[Evaluator]:
        """Return an evaluator for each block."""
        return [F._bind(domain.size, tally, labels) for F, domain, labels in self._parts]


def as_operator(value: Any) -> Operator:
    """Return the caller's operator, with a bare callable wrapped in a ``Function``."""
    if isinstance(value, Operator):
        return value
    if callable(value):
        return Function(value)
    raise TypeError(f"operator must be Affine, Function or a callable, not {type(value).__name__}")


def sized_operator(value: Any, size: int) -> Operator:
    """Return ``value`` as an operator, and check that it fits ``size`` variables."""
    operator = as_operator(value)
    if operator._size not in (None, size):
        raise ValueError(f"the operator has size {operator._size}, but {size} is needed")
    return operator
