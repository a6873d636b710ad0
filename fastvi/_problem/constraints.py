"""The forms in which callers give constraints, as groups of linear or nonlinear rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector

from .._inputs.labels import (
    Labels,
    any_labelled,
    is_labelled,
    joined,
    matched_bounds,
    matched_table,
)
from .._inputs.user_code import warn
from .._inputs.values import bounds
from .._linalg.assembly import as_matrix, assemble, reordered, require_adjoint, sized
from .._linalg.matrices import Matrix, Sparse
from .nonlinear_rows import NonlinearRows

_FORMS = "a LinearConstraint, a NonlinearConstraint or a tuple (A, lb, ub)"


class LinearRows(NamedTuple):
    """One linear constraint, ``lb <= A x <= ub``, whose bounds are not yet checked."""

    prefix: str  # names the group in messages
    A: Matrix | float
    lb: Any
    ub: Any
    labels: Labels = ()  # of the rows
    columns: Labels = ()  # the labels of the variables


Rows = LinearRows | NonlinearRows


def _is_group(item: Any) -> bool:
    """Return whether ``item`` looks like one constraint, in any of its forms."""
    is_triple = isinstance(item, tuple) and len(item) == 3
    return is_triple or hasattr(item, "lb") or isinstance(item, dict)


def _is_tuple_of_groups(constraints: Any) -> bool:
    """Return whether this is a tuple of several constraints, and not one ``(A, lb, ub)``."""
    if not isinstance(constraints, tuple) or not all(map(_is_group, constraints)):
        return False
    return not _is_written_out(constraints)


def _is_written_out(constraints: tuple[Any, ...]) -> bool:
    """Return whether three tuples of three are ``(A, lb, ub)``, and not three constraints."""
    if len(constraints) != 3 or not all(isinstance(item, tuple) for item in constraints):
        return False
    A, lb, ub = constraints
    are_rows = all(np.iterable(row) and all(map(np.isscalar, row)) for row in A)
    return are_rows and all(bound is None or np.isscalar(bound) for bound in lb + ub)


def constraint_groups(constraints: Any) -> list[Rows]:
    """Return a group of rows for each of the caller's constraints."""
    if constraints is None:
        return []
    if not isinstance(constraints, list) and not _is_tuple_of_groups(constraints):
        return [_group(constraints, "constraints", "")]
    return [
        _group(item, f"constraints[{k}]", f"constraints[{k}].")
        for k, item in enumerate(constraints)
    ]


def _group(item: Any, name: str, prefix: str) -> Rows:
    """Convert one constraint. ``name`` and ``prefix`` are for messages."""
    if type(item) is tuple and len(item) == 3:
        return linear_rows(prefix, *item)
    if isinstance(item, LinearRows | NonlinearRows):
        return item
    if isinstance(item, dict):
        return _from_dict(item, name, prefix)
    if _is_group(item) and hasattr(item, "fun"):
        if np.any(getattr(item, "keep_feasible", False)):
            raise ValueError(f"fastvi cannot honour keep_feasible on {name}")
        for key in ("finite_diff_rel_step", "finite_diff_jac_sparsity"):
            if getattr(item, key, None) is not None:
                warn(f"{name}.{key} is not used: fastvi chooses its own differences.")
        jac, hess = (getattr(item, key, None) for key in ("jac", "hess"))
        return _nonlinear(prefix, item.fun, jac, hess, _copied(item.lb), _copied(item.ub))
    if not _is_group(item) or not (isinstance(item, tuple) or hasattr(item, "A")):
        found = f"a tuple of {len(item)}" if isinstance(item, tuple) else type(item).__name__
        raise TypeError(f"{name} must be {_FORMS}, not {found}")
    if hasattr(item, "keep_feasible") and np.any(item.keep_feasible):
        warn(f"{name}.keep_feasible is not honoured: only the solution is sure to meet the rows.")
    A, lb, ub = item if isinstance(item, tuple) else (item.A, item.lb, item.ub)
    return linear_rows(prefix, A, lb, ub)


def linear_rows(
    prefix: str, A: Any, lb: Any, ub: Any, names: tuple[str, str] = ("lb", "ub")
) -> LinearRows:
    """Return the group ``lb <= A x <= ub``, with labelled bounds in the order of the rows."""
    name = f"{prefix}A"
    labels: Labels = ()
    columns: Labels = ()
    if any_labelled(A, lb, ub):
        A, labels, columns = matched_table(A, (), (), name)
        lb, ub, labels = matched_bounds(lb, ub, labels, (prefix + names[0], prefix + names[1]))
    return LinearRows(prefix, as_matrix(A, name, vector_is_row=True), lb, ub, labels, columns)


def _copied(bound: Any) -> Any:
    return bound.copy() if is_labelled(bound) else np.array(bound)


def _nonlinear(prefix: str, fun: Any, jac: Any, hess: Any, lb: Any, ub: Any) -> NonlinearRows:
    """Return a nonlinear group. SciPy's strings and quasi-Newton objects mean no derivative."""
    if not callable(fun):
        raise TypeError(f"{prefix}fun must be callable, not {type(fun).__name__}")
    for key, given in (("jac", jac), ("hess", hess)):
        if isinstance(given, list | tuple) or hasattr(given, "shape"):
            warn(f"{prefix}{key} is not callable, so it is not used. Give a function of x.")
    jac, hess = (given if callable(given) else None for given in (jac, hess))
    return NonlinearRows(prefix, fun, jac, hess, lb, ub)


def _with_args(function: Callable[..., Any], args: tuple[Any, ...], x: Vector) -> Any:
    return function(x, *args)


def _from_dict(item: dict[str, Any], name: str, prefix: str) -> NonlinearRows:
    """Convert one of SciPy's dicts, which means ``fun(x) == 0`` or ``fun(x) >= 0``."""
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq") or not item.keys() <= {"type", "fun", "jac", "args"}:
        raise ValueError(f"{name} needs type 'eq' or 'ineq' and fun, and may have jac and args")
    fun, jac = (
        partial(_with_args, f, tuple(item.get("args", ()))) if callable(f) else f
        for f in (item.get("fun"), item.get("jac"))
    )
    return _nonlinear(prefix, fun, jac, None, 0.0, 0.0 if kind == "eq" else np.inf)


def matched_columns(groups: list[Rows], labels: Labels) -> tuple[list[Rows], Labels]:
    """Put the groups' columns in the order of ``labels``.

    Return the groups, and those labels joined with the groups' own.
    """
    if not groups:
        return groups, labels
    ordered = list(groups)
    for k, group in enumerate(groups):
        if isinstance(group, LinearRows) and group.columns:
            assert isinstance(group.A, Matrix)
            order, labels = joined(group.columns, labels, f"{group.prefix}A")
            ordered[k] = group._replace(A=reordered(group.A, None, order), columns=())
    if not labels:
        return ordered, labels
    for k, group in enumerate(groups):
        if isinstance(group, NonlinearRows) and group.span is None:
            ordered[k] = replace(group, columns=labels)
    return ordered, labels


def columns_of(groups: list[Rows]) -> int | None:
    """Return the number of columns of the first matrix that has a shape, or None."""
    linear = (group.A for group in groups if isinstance(group, LinearRows))
    return next((A.shape[1] for A in linear if isinstance(A, Matrix)), None)


def sized_rows(group: LinearRows, n: int) -> tuple[Matrix, Vector, Vector]:
    """Return the checked matrix and bounds of a group, for ``n`` variables."""
    prefix, A = group.prefix, sized(group.A, n)
    if A.shape[1] != n:
        raise ValueError(f"{prefix}A has {A.shape[1]} columns, but there are {n} variables")
    require_adjoint(A)
    return A, *bounds(group.lb, group.ub, (f"{prefix}lb", f"{prefix}ub"), A.shape[0])


def stacked_rows(
    parts: list[tuple[Matrix, Vector, Vector]], n: int
) -> tuple[Matrix, Vector, Vector]:
    """Stack the matrices and the bounds of the groups, of which there may be none."""
    if len(parts) < 2:
        return parts[0] if parts else (Sparse.zeros(0, n), np.empty(0), np.empty(0))
    matrices, lows, highs = zip(*parts, strict=True)
    whole = assemble([len(low) for low in lows], [n], {(i, 0): A for i, A in enumerate(matrices)})
    return whole, np.concatenate(lows), np.concatenate(highs)
