"""A group of nonlinear rows: the caller's functions, and checks of what they return."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector

from .._inputs.labels import (
    Labels,
    aligned,
    matched,
    matched_bounds,
    matched_square,
    matched_table,
    of_length,
)
from .._inputs.user_code import call_user
from .._inputs.values import NotFiniteError, bounds, flat
from .._linalg.assembly import with_shape
from .._linalg.matrices import Matrix

_DOUBLE = np.dtype(np.float64)


@dataclass(frozen=True)
class NonlinearRows:
    """The rows ``lb <= fun(x[block]) <= ub``.

    The bounds stay as the caller gave them until ``counted`` checks them.
    """

    prefix: str  # names the group in messages
    fun: Callable[[Vector], Any]
    jac: Callable[[Vector], Any] | None
    hess: Callable[[Vector, Vector], Any] | None
    lb: Any
    ub: Any
    span: tuple[int, int] | None = None  # the start and the end of its block, if not all of x
    labels: Labels = ()  # of the rows
    columns: Labels = ()  # the labels of the variables in its block

    @property
    def block(self) -> slice:
        return slice(*self.span) if self.span else slice(None)

    def counted(self, x: Vector) -> "NonlinearRows":
        """Return a copy with a checked bound and any label for each row.

        It evaluates ``fun`` at ``x``, since only a value tells the rows' number and order.
        """
        with np.errstate(all="ignore"):
            value = call_user(self.fun, x[self.block].copy())
        name = f"the value of {self.prefix}fun"
        value, labels = matched(value, self.labels, name)
        count = len(flat(np.atleast_1d(value), name))
        names = f"{self.prefix}lb", f"{self.prefix}ub"
        lb, ub, labels = matched_bounds(self.lb, self.ub, labels, names)
        lb, ub = bounds(lb, ub, names, count)
        return replace(self, lb=lb, ub=ub, labels=of_length(labels, count))

    def checked_value(self, value: Any) -> Vector:
        """Return what ``fun`` gave as a vector of our own."""
        if is_plain(value, self.lb.shape):
            return np.array(value, ndmin=1)
        name = f"the value of {self.prefix}fun"
        return flat(np.atleast_1d(aligned(value, self.labels, name)), name, len(self.lb))

    def checked_jacobian(self, given: Any, width: int) -> Matrix | None:
        """Return what ``jac`` gave as a matrix, or None if it is not finite."""
        name = f"the value of {self.prefix}jac"
        given = matched_table(given, self.labels, self.columns, name)[0]
        if width == 1 and np.ndim(given) < 2:
            given = np.reshape(given, (-1, 1))
        return _checked(given, name, (len(self.lb), width), vector_is_row=True)

    def checked_hessian(self, given: Any, width: int) -> Matrix | None:
        """Return what ``hess`` gave as a matrix, or None if it is not finite."""
        name = f"the value of {self.prefix}hess"
        return _checked(matched_square(given, self.columns, name)[0], name, (width, width))

    def __call__(self, x: Vector) -> Vector:
        return self.checked_value(call_user(self.fun, x[self.block].copy()))

    def jacobian(self, x: Vector) -> Matrix | None:
        """Return the value of ``jac``, in the variables of the block."""
        assert self.jac
        own = x[self.block].copy()
        return self.checked_jacobian(call_user(self.jac, own), len(own))

    def hessian(self, x: Vector, weights: Vector) -> Matrix | None:
        """Return the value of ``hess``, for the weighted sum of the rows."""
        hess = self.hess
        assert hess
        own = x[self.block].copy()
        given = call_user(lambda point: hess(point, weights.copy()), own)
        return self.checked_hessian(given, len(own))


def is_plain(value: Any, shape: tuple[int, ...]) -> bool:
    """Say whether a caller's function gave doubles of this shape, which need no conversion."""
    if type(value) is np.ndarray:
        return value.shape == shape and value.dtype is _DOUBLE
    return shape == (1,) and isinstance(value, float)


def _checked(value: Any, name: str, shape: tuple[int, int], **form: bool) -> Matrix | None:
    try:
        return with_shape(value, name, shape, **form)
    except NotFiniteError:
        return None
