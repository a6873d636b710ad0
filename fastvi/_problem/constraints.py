"""The forms in which callers give constraints, as groups of linear or nonlinear rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector

from .._inputs.user_code import call_user
from .._inputs.values import NotFiniteError, bounds, flat
from .._linalg.assembly import as_matrix, assemble, require_adjoint, sized, with_shape
from .._linalg.matrices import Matrix, Sparse
from .stencils import differenced_jacobian

_FORMS = "a LinearConstraint, a NonlinearConstraint or a tuple (A, lb, ub)"


class LinearRows(NamedTuple):
    """As given. ``prefix`` names them in messages."""

    prefix: str
    A: Matrix | float
    lb: Any
    ub: Any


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

    @property
    def block(self) -> slice:
        return slice(*self.span) if self.span else slice(None)

    def counted(self, x: Vector) -> "NonlinearRows":
        """Only a value tells how many rows there are."""
        with np.errstate(all="ignore"):
            count = len(self._value(x[self.block], None))
        lb, ub = bounds(self.lb, self.ub, (f"{self.prefix}lb", f"{self.prefix}ub"), count)
        return replace(self, lb=lb, ub=ub)

    def _value(self, own: Vector, count: int | None) -> Vector:
        value = np.atleast_1d(call_user(self.fun, own.copy()))
        return flat(value, f"the value of {self.prefix}fun", count)

    def __call__(self, x: Vector) -> Vector:
        return self._value(x[self.block], len(self.lb))

    def jacobian(self, x: Vector, value: Vector, box: tuple[Vector, Vector]) -> Matrix | None:
        """In the variables of its block. None where it is not finite."""
        own, name = x[self.block], f"the value of {self.prefix}jac"
        if self.jac:
            given = call_user(self.jac, own.copy())
            given = np.reshape(given, (-1, 1)) if len(own) == 1 and np.ndim(given) < 2 else given
        else:
            g = partial(self._value, count=len(value))
            given = differenced_jacobian(g, own, value, box[0][self.block], box[1][self.block])
        return _checked(given, name, (len(value), len(own)), vector_is_row=True)

    def hessian(self, x: Vector, weights: Vector) -> Matrix | None:
        hess, own = self.hess, x[self.block]
        assert hess
        given = call_user(lambda point: hess(point, weights.copy()), own.copy())
        return _checked(given, f"the value of {self.prefix}hess", (len(own), len(own)))


Rows = LinearRows | NonlinearRows


def _checked(value: Any, name: str, shape: tuple[int, int], **form: bool) -> Matrix | None:
    try:
        return with_shape(value, name, shape, **form)
    except NotFiniteError:
        return None


def _is_group(item: Any) -> bool:
    is_triple = isinstance(item, tuple) and len(item) == 3
    return is_triple or hasattr(item, "lb") or isinstance(item, dict)


def constraint_groups(constraints: Any) -> list[Rows]:
    if constraints is None:
        return []
    if not isinstance(constraints, list) and not (
        isinstance(constraints, tuple) and all(map(_is_group, constraints))
    ):
        return [_group(constraints, "constraints", "")]
    return [
        _group(item, f"constraints[{k}]", f"constraints[{k}].")
        for k, item in enumerate(constraints)
    ]


def _group(item: Any, name: str, prefix: str) -> Rows:
    if isinstance(item, LinearRows | NonlinearRows):
        return item
    if isinstance(item, dict):
        return _from_dict(item, name, prefix)
    if _is_group(item) and hasattr(item, "fun"):
        if np.any(getattr(item, "keep_feasible", False)):
            raise ValueError(f"fastvi cannot honour keep_feasible on {name}")
        jac, hess = (getattr(item, key, None) for key in ("jac", "hess"))
        return _nonlinear(prefix, item.fun, jac, hess, np.array(item.lb), np.array(item.ub))
    if not _is_group(item) or not (isinstance(item, tuple) or hasattr(item, "A")):
        found = f"a tuple of {len(item)}" if isinstance(item, tuple) else type(item).__name__
        raise TypeError(f"{name} must be {_FORMS}, not {found}")
    A, lb, ub = item if isinstance(item, tuple) else (item.A, item.lb, item.ub)
    return LinearRows(prefix, as_matrix(A, f"{prefix}A", vector_is_row=True), lb, ub)


def _nonlinear(prefix: str, fun: Any, jac: Any, hess: Any, lb: Any, ub: Any) -> NonlinearRows:
    """SciPy's strings and quasi-Newton objects all mean that there is no derivative."""
    if not callable(fun):
        raise TypeError(f"{prefix}fun must be callable, not {type(fun).__name__}")
    jac, hess = (given if callable(given) else None for given in (jac, hess))
    return NonlinearRows(prefix, fun, jac, hess, lb, ub)


def _with_args(function: Callable[..., Any], args: tuple[Any, ...], x: Vector) -> Any:
    return function(x, *args)


def _from_dict(item: dict[str, Any], name: str, prefix: str) -> NonlinearRows:
    """SciPy's: ``fun(x) == 0`` or ``fun(x) >= 0``."""
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq") or not item.keys() <= {"type", "fun", "jac", "args"}:
        raise ValueError(f"{name} needs type 'eq' or 'ineq' and fun, and may have jac and args")
    fun, jac = (
        partial(_with_args, f, tuple(item.get("args", ()))) if callable(f) else f
        for f in (item.get("fun"), item.get("jac"))
    )
    return _nonlinear(prefix, fun, jac, None, 0.0, 0.0 if kind == "eq" else np.inf)


def columns_of(groups: list[Rows]) -> int | None:
    linear = (group.A for group in groups if isinstance(group, LinearRows))
    return next((A.shape[1] for A in linear if isinstance(A, Matrix)), None)


def sized_rows(group: LinearRows, n: int) -> tuple[Matrix, Vector, Vector]:
    prefix, A = group.prefix, sized(group.A, n)
    if A.shape[1] != n:
        raise ValueError(f"{prefix}A has {A.shape[1]} columns, but there are {n} variables")
    require_adjoint(A)
    return A, *bounds(group.lb, group.ub, (f"{prefix}lb", f"{prefix}ub"), A.shape[0])


def stacked_rows(
    parts: list[tuple[Matrix, Vector, Vector]], n: int
) -> tuple[Matrix, Vector, Vector]:
    if len(parts) < 2:
        return parts[0] if parts else (Sparse.zeros(0, n), np.empty(0), np.empty(0))
    matrices, lows, highs = zip(*parts, strict=True)
    whole = assemble([len(low) for low in lows], [n], {(i, 0): A for i, A in enumerate(matrices)})
    return whole, np.concatenate(lows), np.concatenate(highs)
