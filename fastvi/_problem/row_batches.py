"""Evaluates nonlinear rows, a batch of similar groups at a time.

A *group* is the rows of one constraint. A game may have hundreds of groups with a few variables
each. Only the caller's functions then run once for each group, and all our own arithmetic is on
whole arrays.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Entries, Flags, Vector

from .._inputs.user_code import call_user
from .._linalg.assembly import slices
from .._linalg.matrices import Matrix, Sparse
from .nonlinear_rows import NonlinearRows, is_plain
from .stencils import EPSILON, Derivatives, differentiate

_MOST_STACKED = 40_000  # entries in a derivative of a group; a larger one may be sparse
_FEW_GROUPS = 8  # up to this many are not batched, so that Newton's method learns each Hessian
# A step is too long if it changes a derivative by more than this fraction of its row's largest.
_TOO_CURVED = 1e-3


class Batch:
    """Groups with the same shape and the same kinds of derivatives, each of which is held dense.

    ``rows`` and ``columns`` have a row for each group, with the places of its nonlinear rows and of
    its variables. Weights and values are laid out as ``rows`` is.
    """

    def __init__(
        self, groups: list[NonlinearRows], rows: Any, columns: Any, box: tuple[Vector, Vector]
    ) -> None:
        self.groups = groups
        self.rows = rows
        self.columns = columns
        self.has_jac = groups[0].jac is not None
        self.has_hess = groups[0].hess is not None
        self.noise: Entries = 0.0  # the estimated error of the last gradient
        self._n = len(box[0])
        self._lower = box[0][columns]
        self._upper = box[1][columns]

    def values(self, x: Vector) -> Vector:
        """Return the values of the rows, with one row of the array for each group."""
        return call_user(partial(_values, self.groups), x[self.columns])

    def gradient(self, x: Vector, weights: Vector, values: Vector | None = None) -> Vector:
        """Return the gradient of the weighted sum of the rows. Some weight must be nonzero.

        ``values`` are those of the rows at ``x``, if they are known.
        """
        is_wanted = np.abs(weights).sum(axis=1) != 0.0
        if self.has_jac:
            jacobians = self._given_jacobians(x, is_wanted)
        else:
            values = self.values(x) if values is None else values
            jacobians = self._differenced_jacobians(x, is_wanted, values)
            self.noise = self._noise(np.abs(x[self.columns]), weights, values, jacobians)
        return self._summed(np.einsum("gr,grv->gv", weights, jacobians))

    def _noise(self, sizes: Vector, weights: Vector, values: Vector, jacobians: Vector) -> Vector:
        """Estimate the error that the rounding of the rows puts in a differenced gradient."""
        steepest = np.abs(jacobians).max(axis=2)
        terms = np.abs(values) + steepest * sizes.sum(axis=1, keepdims=True)
        rounding = EPSILON ** (2 / 3) * (np.abs(weights) * terms).sum(axis=1, keepdims=True)
        return self._summed(rounding / np.maximum(sizes, 1.0))

    def _summed(self, terms: Vector) -> Vector:
        """Add up, for each variable, terms that are laid out as ``columns`` is."""
        return np.bincount(self.columns.ravel(), terms.ravel(), self._n).astype(float, copy=False)

    def jacobian(self, x: Vector) -> Sparse | None:
        """Return the rows' Jacobian in all the variables, or None if it is not finite."""
        every = np.ones(len(self.groups), bool)
        if self.has_jac:
            jacobians = self._given_jacobians(x, every)
        else:
            jacobians = self._differenced_jacobians(x, every, self.values(x))
        return self._compressed(jacobians) if np.isfinite(jacobians).all() else None

    def hessian(self, x: Vector, weights: Vector) -> Sparse | None:
        """Return the value of ``hess``, with a row for each entry of ``columns``."""
        blocks = call_user(partial(_hessians, self.groups, weights.copy()), x[self.columns])
        return self._compressed(blocks) if np.isfinite(blocks).all() else None

    def _compressed(self, blocks: Vector) -> Sparse:
        """Stack a block for each group, and put each in the columns of its variables."""
        is_stored = blocks != 0.0
        indices = np.broadcast_to(self.columns[:, None], blocks.shape)[is_stored]
        indptr = np.r_[0, np.cumsum(is_stored.sum(axis=2))]
        return Sparse(indptr.astype(np.int32), indices.astype(np.int32), blocks[is_stored], self._n)

    def _given_jacobians(self, x: Vector, is_wanted: Flags) -> Vector:
        """Return a Jacobian for each group, which is zero for those that are not wanted."""
        groups = list(compress(self.groups, is_wanted.tolist()))
        jacobians = np.zeros((*self.rows.shape, self.columns.shape[1]))
        jacobians[is_wanted] = call_user(partial(_jacobians, groups), x[self.columns[is_wanted]])
        return jacobians

    def _differenced_jacobians(self, x: Vector, is_wanted: Flags, values: Vector) -> Vector:
        """Estimate those Jacobians by differences, moving one variable of every group at once."""
        groups = list(compress(self.groups, is_wanted.tolist()))

        def g(by_variable: Vector) -> Vector:
            return call_user(partial(_values, groups), np.ascontiguousarray(by_variable.T))

        points = x[self.columns[is_wanted]].T
        box = self._lower[is_wanted].T, self._upper[is_wanted].T
        found = differentiate(g, points, values[is_wanted], box, _is_too_long)
        jacobians = np.zeros((*self.rows.shape, self.columns.shape[1]))
        jacobians[is_wanted] = found.gradients.transpose(1, 2, 0)
        return jacobians


class _Large(Batch):
    """One large group, whose given derivatives are not made dense."""

    def gradient(self, x: Vector, weights: Vector, values: Vector | None = None) -> Vector:
        if not self.has_jac:
            return super().gradient(x, weights, values)
        J = self.groups[0].jacobian(x)
        return self._summed(np.full(self.columns.size, np.nan) if J is None else J.T @ weights[0])

    def jacobian(self, x: Vector) -> Sparse | None:
        return self._placed(self.groups[0].jacobian(x)) if self.has_jac else super().jacobian(x)

    def hessian(self, x: Vector, weights: Vector) -> Sparse | None:
        return self._placed(self.groups[0].hessian(x, weights[0]))

    def _placed(self, matrix: Matrix | None) -> Sparse | None:
        """Move a derivative from the columns of the group's variables to those of the problem."""
        if matrix is None:
            return None
        own = matrix.compressed()
        return Sparse(own.indptr, own.indices + np.int32(self.columns[0, 0]), own.data, self._n)


def batches(groups: Sequence[NonlinearRows], box: tuple[Vector, Vector]) -> list[Batch]:
    """Sort counted groups into batches. ``box`` holds the bounds of all the variables."""
    n = len(box[0])
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    spans = np.array([group.span or (0, n) for group in groups])
    widths = (spans[:, 1] - spans[:, 0]).tolist()
    for k, (group, width) in enumerate(zip(groups, widths, strict=True)):
        height = len(group.lb)
        entries = width * max(height, width if group.hess else 1)
        is_large = entries > _MOST_STACKED
        own_batch = k if is_large or len(groups) <= _FEW_GROUPS else -1
        if height:
            alike[height, width, is_large, own_batch, group.jac is None, group.hess is None].append(
                k
            )
    first_rows = np.array([part.start for part in slices([len(group.lb) for group in groups])])
    found = []
    for (height, width, is_large, *_), members in alike.items():
        rows = first_rows[members, None] + np.arange(height)
        columns = spans[members, :1] + np.arange(width)
        kind = _Large if is_large else Batch
        found.append(kind([groups[k] for k in members], rows, columns, box))
    return found


# Each result is copied at once, since a function may return the same array every time.


def _values(groups: list[NonlinearRows], points: Vector) -> Vector:
    height = len(groups[0].lb)
    values = np.empty((len(groups), height))
    entries = values.reshape(-1)
    for k, point in enumerate(points):
        value = groups[k].fun(point)
        if height == 1 and isinstance(value, float):
            entries[k] = value
        else:
            values[k] = value if is_plain(value, (height,)) else groups[k].checked_value(value)
    return values


def _jacobians(groups: list[NonlinearRows], points: Vector) -> Vector:
    height = len(groups[0].lb)
    width = points.shape[1]
    shape = height, width
    usual = (width,) if height == 1 else shape
    blocks = np.empty((len(groups), height, width))
    for k, point in enumerate(points):
        jac: Any = groups[k].jac
        given = jac(point)
        if not (is_plain(given, usual) or is_plain(given, shape)):
            given = _dense(groups[k].checked_jacobian(given, width))
        blocks[k] = given
    return blocks


def _hessians(groups: list[NonlinearRows], weights: Vector, points: Vector) -> Vector:
    width = points.shape[1]
    blocks = np.empty((len(groups), width, width))
    for k, point in enumerate(points):
        hess: Any = groups[k].hess
        given = hess(point, weights[k])
        if not is_plain(given, (width, width)):
            given = _dense(groups[k].checked_hessian(given, width))
        blocks[k] = given
    return blocks


def _dense(matrix: Matrix | None) -> Vector | float:
    return np.nan if matrix is None else matrix.to_dense()


def _is_too_long(found: Derivatives) -> Flags:
    """Mark the steps over which a row is too curved for its difference to be accurate.

    A constraint is near zero where it matters, so its gradient sets the scale, not its value.
    """
    allowed = _TOO_CURVED * found.steps[:, :, None] * np.abs(found.gradients).max(axis=0)
    is_straight = np.abs(found.second_differences) <= allowed
    return np.logical_not(is_straight.all(axis=2))
