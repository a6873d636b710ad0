"""A problem with nonlinear rows, restated with their multipliers as further variables.

Each finite side of a row gets a price ``μ >= 0``, and an equality one free price. With ``λ`` their
signed sum, the operator is ``(F(x) - g'(x)ᵀλ, the slacks)``, which is monotone for convex rows.
"""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector

from .._linalg.assembly import add, assemble, kkt_matrix, slices
from .._linalg.matrices import Matrix, Sparse
from .evaluators import AffineEvaluator, Evaluator
from .layout import Layout, product
from .model import Model, Point, Restatement
from .nonlinear_rows import NonlinearRows
from .stencils import EPSILON

_NEGLIGIBLE = 1e-8  # noise that the default tolerance cannot feel
_BENT_AWAY = 1e-6  # of a row's terms: more than rounding and differences can explain
_MOST_TWICE_DIFFERENCED = 10  # variables, where the rows' slopes are differences too
_MOST_DIFFERENCED = 200  # variables; the rows' curvature is differenced one variable at a time


class Lagrangian(Evaluator, Restatement):
    """``linear`` has the other rows. ``is_linear`` says which of the caller's rows those are."""

    def __init__(self, linear: Model, groups: list[NonlinearRows], is_linear: Flags) -> None:
        self._linear = linear
        self._groups = groups
        self._is_linear = is_linear
        self.blocks = linear.blocks
        self._box, self._parts = linear.domain.bounding_box(), slices([len(g.lb) for g in groups])
        lb, ub = (
            np.concatenate(side) for side in zip(*((g.lb, g.ub) for g in groups), strict=True)
        )
        lows, highs = np.flatnonzero(np.isfinite(lb)), np.flatnonzero(np.isfinite(ub) & (lb < ub))
        self._rows = np.r_[lows, highs]
        self._signs = np.repeat([1.0, -1.0], [len(lows), len(highs)])
        self._sides, self._count = np.r_[lb[lows], ub[highs]], len(lb)
        self._floors = np.where((lb == ub)[self._rows], -np.inf, 0.0)
        self.size, self.tally = linear.n + len(self._rows), linear.F.tally
        self._is_differenced = not all(g.jac for g in groups)
        most = _MOST_TWICE_DIFFERENCED if self._is_differenced else _MOST_DIFFERENCED
        # The caller's jac is worth completing. An affine F costs next to nothing to difference.
        completes = linear.n <= most and not isinstance(linear.F, AffineEvaluator)
        is_complete = all(g.jac and g.hess for g in groups)
        self.has_jacobian = linear.F.has_jacobian and (is_complete or completes)

    def model(self) -> Model:
        linear, prices = self._linear, len(self._rows)
        domain = product([linear.domain, Layout(prices, self._floors)])
        A = assemble([linear.m], [linear.n, prices], {(0, 0): linear.A})
        return Model(self, domain, A, linear.lb, linear.ub, (self.size,), restates=self)

    def _multipliers(self, z: Vector) -> Vector:
        return np.bincount(self._rows, self._signs * z[self._linear.n :], self._count).astype(float)

    def evaluate(self, out: Vector, x: Vector) -> None:
        F, n, multipliers = self._linear.F, self._linear.n, self._multipliers(x)
        point, values = x[:n], np.empty(self._count)
        F.evaluate(out[:n], point)
        self.precision = max(F.precision, 1e-10 * self._is_differenced)
        noise = np.zeros(self.size)
        for group, part in zip(self._groups, self._parts, strict=True):
            values[part] = value = group(point)
            if multipliers[part].any():
                J = group.jacobian(point, value, self._box)
                out[:n][group.block] -= np.nan if J is None else J.T @ multipliers[part]
                if J is not None and not group.jac:
                    own = point[group.block]
                    terms = np.abs(value) + J.row_sizes() * np.abs(own).sum()
                    rounding = EPSILON ** (2 / 3) * (np.abs(multipliers[part]) @ terms)
                    noise[:n][group.block] += rounding / np.maximum(np.abs(own), 1.0)
        noise[:n] += 0.0 if F.noise is None else F.noise
        self.noise = noise if F.noise is not None or noise.max() > _NEGLIGIBLE else None
        out[n:] = self._signs * (values[self._rows] - self._sides)

    def jacobian(self, x: Vector) -> Matrix | None:
        n, multipliers = self._linear.n, self._multipliers(x)
        point, own = x[:n], self._linear.F.jacobian(x[:n]) if self.has_jacobian else None
        if own is None:
            return None
        is_formed = own.explicit or n <= _MOST_DIFFERENCED
        top = own.to_sparse() if is_formed else sp.csr_array((n, n))
        slopes = []
        for group, part in zip(self._groups, self._parts, strict=True):
            J = group.jacobian(point, group.lb if group.jac else group(point), self._box)
            H = group.hessian(point, -multipliers[part], self._box)
            if J is None or H is None:
                return None
            embed = sp.eye_array(n, format="csr")[group.block]
            top = top + embed.T @ H.to_sparse() @ embed
            slopes.append(J.to_sparse() @ embed)
        left = sp.diags_array(self._signs) @ sp.vstack(slopes, format="csr")[self._rows]
        whole = kkt_matrix(Sparse.from_scipy(top), Sparse.from_scipy(left)).compressed()
        sizes = n, len(self._rows)
        return whole if is_formed else add(whole, assemble(sizes, sizes, {(0, 0): own}))

    def diagonal(self, x: Vector) -> Vector | None:
        """F's, with the rows' curvature. A price has none, and gets what evens out its row."""
        point = x[: self._linear.n]
        own = self._linear.F.diagonal(point)
        if own is None:
            return None
        multipliers = self._multipliers(x)
        for group, part in zip(self._groups, self._parts, strict=True):
            own[group.block] += group.curvature(point, multipliers[part], self._box)
        is_curved = np.isfinite(own) & (own > 0.0)
        if not is_curved.any():
            return None
        typical = float(np.median(own[is_curved]))
        own = np.where(is_curved, own, typical)
        prices = np.zeros(self._count)
        for group, part in zip(self._groups, self._parts, strict=True):
            if J := group.jacobian(point, group(point), self._box):
                even = J.scaled(np.ones(J.shape[0]), own[group.block] ** -0.5)
                prices[part] = even.row_sizes() ** 2
        return np.r_[own, np.where(prices > 0.0, prices, typical)[self._rows]]

    def missing_derivative(self) -> str:
        if not self._linear.F.has_jacobian:
            return super().missing_derivative()
        if self._is_differenced:
            return "A constraint was differenced, so its Jacobian, as jac, would help."
        return "The constraints' second derivatives, as hess, would help."

    def _default_start(self, model: Model, multipliers: Vector) -> Point:
        return self.inward((self._linear.default_start(), multipliers))

    def inward(self, point: Point) -> Point:
        prices = np.maximum(self._signs * point[1][~self._is_linear][self._rows], self._floors)
        return np.r_[point[0], prices], point[1][self._is_linear]

    def outward(self, point: Point) -> Point:
        multipliers = np.empty(len(self._is_linear))
        multipliers[self._is_linear] = point[1]
        multipliers[~self._is_linear] = self._multipliers(point[0])
        return point[0][: self._linear.n], multipliers

    def _direction(self, d: Vector) -> Vector:
        return d[: self._linear.n]

    def _place(self, index: int) -> str:
        rows = np.r_[np.flatnonzero(~self._is_linear)[self._rows], np.flatnonzero(self._is_linear)]
        n = self._linear.n
        return f"variable {index}" if index < n else f"row {rows[index - n]}"

    def _caveat(self, point: Point) -> str:
        """A row that holds the point must lie on one side of its tangent. This looks nearby."""
        n, multipliers = self._linear.n, self._multipliers(point[0])
        x, places = point[0][:n], np.flatnonzero(~self._is_linear)
        nearby = x + 0.01 * np.random.default_rng(0).standard_normal(n) * (np.abs(x).max() or 1.0)
        self._linear.domain.project(nearby)
        for group, part in zip(self._groups, self._parts, strict=True):
            signs = np.sign(multipliers[part]) * (
                np.abs(multipliers[part]) > 1e-6 * np.abs(multipliers).max()
            )
            J = group.jacobian(x, value := group(x), self._box) if signs.any() else None
            if J is not None:
                bend = group(nearby) - value - J @ (nearby - x)[group.block]
                terms = np.abs(value) + J.row_sizes() * np.abs(nearby).sum() / n
                for row in places[part][signs * bend > _BENT_AWAY * terms]:
                    return f" Row {row} is not convex, so this may be only a stationary point."
        return ""
