"""A group of nonlinear rows: its values and derivatives, given or differenced."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Flags, Vector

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
from .._linalg.matrices import Matrix, signs
from .layout import Layout
from .probes import Probe
from .stencils import Derivatives, differentiate

_PROBE = 1e-4  # of the size of x: a step that shows curvature even in differenced slopes
_TOO_CURVED = 1e-3  # the change of a derivative over one step, over the largest one of its row


@dataclass(frozen=True)
class NonlinearRows:
    """``lb <= fun(x[block]) <= ub``. The bounds are as given, until ``counted``."""

    prefix: str
    fun: Callable[[Vector], Any]
    jac: Callable[[Vector], Any] | None
    hess: Callable[[Vector, Vector], Any] | None
    lb: Any
    ub: Any
    span: tuple[int, int] | None = None
    labels: Labels = ()
    columns: Labels = ()  # the labels of the variables in its block

    @property
    def block(self) -> slice:
        return slice(*self.span) if self.span else slice(None)

    def counted(self, x: Vector) -> "NonlinearRows":
        """Only a value tells how many rows there are, and in what order."""
        with np.errstate(all="ignore"):
            value = call_user(self.fun, x[self.block].copy())
        name = f"the value of {self.prefix}fun"
        value, labels = matched(value, self.labels, name)
        count = len(flat(np.atleast_1d(value), name))
        names = f"{self.prefix}lb", f"{self.prefix}ub"
        lb, ub, labels = matched_bounds(self.lb, self.ub, labels, names)
        lb, ub = bounds(lb, ub, names, count)
        return replace(self, lb=lb, ub=ub, labels=of_length(labels, count))

    def _value(self, own: Vector, count: int | None) -> Vector:
        name = f"the value of {self.prefix}fun"
        value = aligned(call_user(self.fun, own.copy()), self.labels, name)
        return flat(np.atleast_1d(value), name, count)

    def __call__(self, x: Vector) -> Vector:
        return self._value(x[self.block], len(self.lb))

    def jacobian(self, x: Vector, value: Vector, box: tuple[Vector, Vector]) -> Matrix | None:
        """In the variables of its block. None where it is not finite."""
        own, name = x[self.block], f"the value of {self.prefix}jac"
        if self.jac:
            given = call_user(self.jac, own.copy())
            given = matched_table(given, self.labels, self.columns, name)[0]
            given = np.reshape(given, (-1, 1)) if len(own) == 1 and np.ndim(given) < 2 else given
        else:
            g = partial(self._value, count=len(value))
            given = self._differenced(g, own, value, box)
        return _checked(given, name, (len(value), len(own)), vector_is_row=True)

    def hessian(self, x: Vector, weights: Vector, box: tuple[Vector, Vector]) -> Matrix | None:
        """Of the weighted sum of the rows. Without ``hess``, their Jacobian is differenced."""
        hess, own, name = self.hess, x[self.block], f"the value of {self.prefix}hess"
        if hess:
            given = call_user(lambda point: hess(point, weights.copy()), own.copy())
            given = matched_square(given, self.columns, name)[0]
        elif weights.any():
            g = partial(self._gradient, x, weights, box)
            given = self._differenced(g, own, g(own), box)
        else:
            given = 0.0
        return _checked(given, name, (len(own), len(own)))

    def curvature(self, x: Vector, weights: Vector, box: tuple[Vector, Vector]) -> Vector:
        """About the sizes of the rows of ``hessian``, from one difference."""
        own = x[self.block]
        if not weights.any():
            return np.zeros(len(own))
        domain = Layout(len(own), box[0][self.block], box[1][self.block])
        length = _PROBE * (np.abs(own).max() or 1.0)
        g = partial(self._gradient, x, weights, box)
        probe = Probe(g, domain, own, np.full(len(own), length), both_ways=True)
        return np.abs(probe.change(signs(len(own)))) / length

    def _differenced(
        self, g: Callable[[Vector], Vector], own: Vector, value: Vector, box: tuple[Vector, Vector]
    ) -> Vector:
        """Return the Jacobian of ``g``, a function of the variables in the block."""
        own_box = box[0][self.block], box[1][self.block]
        return differentiate(g, own, value, own_box, _is_too_long).gradients.T.copy()

    def _gradient(
        self, x: Vector, weights: Vector, box: tuple[Vector, Vector], own: Vector
    ) -> Vector:
        point = x.copy()
        point[self.block] = own
        J = self.jacobian(point, self.lb if self.jac else self(point), box)
        return np.full(len(own), np.nan) if J is None else J.T @ weights


def _is_too_long(found: Derivatives) -> Flags:
    """A constraint is near zero where it matters, so its gradient sets the steps, not its value."""
    allowed = np.outer(_TOO_CURVED * found.steps, np.abs(found.gradients).max(axis=0))
    is_straight = np.abs(found.second_differences) <= allowed
    return np.logical_not(is_straight.all(axis=1))


def _checked(value: Any, name: str, shape: tuple[int, int], **form: bool) -> Matrix | None:
    try:
        return with_shape(value, name, shape, **form)
    except NotFiniteError:
        return None
