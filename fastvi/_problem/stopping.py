"""The stopping test: a function of the problem, the point and the tolerances, and of nothing else.

"What solved means" in ``docs/reference.md`` states its formulas. Vectors have the variables first
and then the rows: *values* are ``(x, A x)``, and *forces* are ``(F(x) - Aᵀλ, λ)``.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from fastvi_kernels.scalars import Entries, Flags, Vector
from fastvi_kernels.stopping import entry_sizes, overall_sizes, relative_entries
from fastvi_kernels.vectors import largest

from .._linalg.entries import spread
from .evaluators import AffineEvaluator
from .residual import Residual
from .stencils import EPSILON

DEFAULT_TOL = 1e-6
_ROUNDING = 512 * EPSILON  # of the terms of a sum
_PROBE = 1e-4  # the share of itself by which a probe moves each variable
_WIDE_PROBE = 1e-2  # sees the terms of F past a jump or heavy noise, which inflate a narrow one
_LEAST_MOVES = 1e-15, 1e-12, 1e-9, 1e-6  # of 1 + |x|, tried in turn until an entry responds
_NOISE_MARGIN = 4.0  # a few probes do not find the worst case
_MOST_NOISE = 1e-4  # of an entry's size
_MOST_AFFINE_NOISE = 1e-8  # the same, where all the terms are known
_MOST_DIFFERENCING = 1e-5  # of an entry's size: differences that are coarser prove nothing
_SLIGHT = 1e-2  # what is left of terms that cancel, or the difference of two that agree
_HOPELESS = 1e-2  # if the most noise would leave this relative residual, none is measured


class Judgement(NamedTuple):
    error: float  # the point is solved if this is at most the tolerance on the residual
    relative: Vector  # the largest entry is the relative residual
    noise: Entries  # zero unless it was needed


def judge(
    point: Residual, tol: float | None = None, rtol: float | None = None, *, noisy: bool = True
) -> Judgement:
    """Judge the point that was measured last. Unless ``noisy``, it is cheaper and stricter."""
    model, residuals = point.model, np.abs(point.entries)
    absolute_tol, relative_tol = targets(tol, rtol)
    noise: Entries = 0.0
    if model.units is not None:  # a front end knows the sizes
        point.in_units(model.units)
        relative = np.abs(point.entries)
        sizes = np.ones((2, len(relative)))
    else:
        sized = _Affine(point) if isinstance(model.F, AffineEvaluator) else _Nonlinear(point)
        relative, sizes = sized.relative(0.0), sized.sizes
        failing = (relative > DEFAULT_TOL) | (residuals > absolute_tol)
        if noisy and failing.any() and largest(sized.relative(sized.most_noise)) < _HOPELESS:
            noise = sized.sets.level(sized.noise(relative > DEFAULT_TOL))
            relative = np.where(relative > DEFAULT_TOL, sized.relative(noise), relative)
            # A projection rounds too.
            noise[: model.n] += _ROUNDING * sizes[0, : model.n] * model.domain.outside_boxes

    gap = point.relative_gap(np.min(sizes[0] * sizes[1])) if rtol else 0.0
    error = max(largest(relative), gap) * absolute_tol / relative_tol
    if tol or not rtol:
        error = max(error, np.max(residuals - (0.0 if tol else noise)))
    if point.noise is not None:  # F came from differences, which may hide a slope
        allowed = tol or np.maximum(DEFAULT_TOL, _MOST_DIFFERENCING * sizes[1, : model.n])
        if (point.noise > allowed).any():
            error += 2.0 * absolute_tol  # it cannot pass, yet better points still rank higher
    return Judgement(float(error), relative, noise)


def targets(tol: float | None, rtol: float | None) -> tuple[float, float]:
    """Return the tolerances on the residual and on the relative residual."""
    return tol or DEFAULT_TOL, rtol or max(tol or 0.0, DEFAULT_TOL)


class _Sized:
    """A simplex is an orthant and a multiplier. Any other set but a box has one size throughout."""

    sizes: Vector  # of the values, and of the forces
    most_noise: Vector

    def __init__(self, point: Residual) -> None:
        self.point, self.model, self.n = point, point.model, point.model.n
        self.sets = self.model.domain.without_sums
        self.extents = self.model.domain.extents(point.x)
        self.price = self.model.domain.simplex_means(point.x, point.force)
        self.pairs = point.pairs(self.sets)
        self.pairs[1, : self.n] -= self.price

    def with_rows(self, terms: Vector, x: Vector, multipliers: Vector, price: Entries) -> Vector:
        """Add the terms of the multipliers to those of F, and append the terms of the rows."""
        A, domain = self.model.A, self.model.domain
        terms = terms + A.T.terms(multipliers) if self.model.m else terms
        terms = terms + domain.simplex_means(self.point.x, terms) + np.abs(price)
        return np.concatenate([terms, A.terms(x)]) if self.model.m else terms

    def relative(self, noise: Entries) -> Vector:
        out, n = np.empty(self.pairs.shape[1]), self.n
        relative_entries(out, self.pairs, self.sizes, noise, n)
        if not self.sets.is_box:
            x, force = self.pairs[:2, :n]
            length, force_size = self.sizes[:, :n]
            curved = self.sets.unabsorbed(x, force, length, force_size, spread(noise, n)[:n])
            np.copyto(out[:n], curved, where=self.sets.outside_boxes)
        return out


class _Affine(_Sized):
    """Its terms are known exactly. The kernels say how the data size them."""

    def __init__(self, point: Residual) -> None:
        super().__init__(point)
        F, n, pairs = self.model.F, self.n, self.pairs
        assert isinstance(F, AffineEvaluator)
        q = spread(F.q, n)
        row_sums = np.concatenate([F.M.row_sums, self.model.A.row_sums])
        if not self.sets.is_box:  # a curved boundary balances any offset
            pairs = pairs.copy()
            pairs[1, :n] *= ~self.sets.outside_boxes
        magnitudes = np.empty(len(row_sums))
        self.sizes = np.empty((2, len(row_sums)))
        overall = overall_sizes(magnitudes, pairs, self.extents, q, row_sums, n)
        x, multipliers = magnitudes[:n], magnitudes[n:]
        self._terms = self.with_rows(F.M.terms(x) + np.abs(q), x, multipliers, self.price)
        entry_sizes(self.sizes, magnitudes, self._terms, row_sums, n, overall)
        value_sizes, force_sizes = map(self.sets.level, self.sizes)
        self.most_noise = _MOST_AFFINE_NOISE * np.concatenate([force_sizes[:n], value_sizes[n:]])

    def noise(self, failing: Flags) -> Vector:
        return np.minimum(_ROUNDING * self._terms, self.most_noise)


class _Nonlinear(_Sized):
    """Values of F at fixed random moves within the set show each entry's terms, and its noise."""

    def __init__(self, point: Residual) -> None:
        super().__init__(point)
        x, n = point.x, self.n
        self._directions = np.random.default_rng(0).uniform(-1.0, 1.0, (4, n))
        self._can_run = (self.sets.lower < x) & (x < self.sets.upper) & (self.extents == 0.0)
        self._terms, own = self._probed(_PROBE)
        lengths = self.sets.level(np.maximum(np.abs(x), self.extents))
        value_sizes = np.concatenate([lengths, own[n:]])
        force_sizes = np.concatenate([own[:n], np.abs(point.multipliers)])
        self.sizes = np.array([value_sizes, force_sizes])
        self.most_noise = np.maximum(DEFAULT_TOL, _MOST_NOISE * own)

    def _change(self, step: Vector) -> Vector:
        return self.model.F(self.model.domain.moved(self.point.x, step)) - self.point.Fx

    def _bend(self, step: Vector) -> Vector:
        step = self.model.domain.moved(self.point.x, step) - self.point.x
        return self._change(step) - 2.0 * self._change(step / 2.0)

    def _probed(self, share: float) -> tuple[Vector, Vector]:
        """Return the terms, and the sizes, of the entries of ``F - Aᵀλ`` and of the rows."""
        point, n, x = self.point, self.n, self.point.x
        changes = [self._change(step) / share for step in share * x * self._directions]
        terms = self.with_rows(_largest(changes), np.abs(x), np.abs(point.multipliers), self.price)
        sizes = terms.copy()
        judged = self._can_run & (terms[:n] > 0.0)
        if judged.any():  # terms that cancel in every entry come from a runaway x or a fine mesh
            net = _largest([self._change(-share * x * self._can_run)]) / share
            net += np.abs(point.Fx - point.force)
            kept = min(np.max(net[judged] / terms[:n][judged]), 1.0)
            if kept > _SLIGHT or not self._is_scale_free(share, changes[0]):
                sizes[:n] *= np.where(self.extents, 1.0, kept)
        sizes[:n] += self.sets.outside_boxes * np.abs(point.force)  # the boundary's own term
        return terms, self.sets.level(sizes)

    def _is_scale_free(self, share: float, change: Vector) -> bool:
        """Whether an entry responds at half of x as at x, as to prices with no numeraire."""
        to_half = -self.point.x * self._can_run / 2
        step = share * self.point.x * self._directions[0] / 2
        again = (self._change(to_half + step) - self._change(to_half)) / share
        return bool((self._can_run & (np.abs(again - change) < _SLIGHT * np.abs(change))).any())

    def noise(self, failing: Flags) -> Vector:
        point, n, x = self.point, self.n, self.point.x
        moves = (1.0 + np.abs(x)) * self._directions
        jitter = _largest(map(self._change, _LEAST_MOVES[0] * moves))
        noise = np.minimum(jitter, DEFAULT_TOL)  # mostly slope, which excuses only vanishing terms
        for share in _LEAST_MOVES[1:]:
            if not jitter[failing[:n]].all():  # F is a staircase here, so find its step
                step = (jitter == 0.0) * _largest(map(self._change, share * moves))
                jitter += step
                noise += step
        roughness = _largest(map(self._bend, DEFAULT_TOL * x * self._directions))
        noise = np.maximum(noise, roughness)
        if point.noise is not None:  # differences know their own
            noise = np.maximum(noise, point.noise)
        noise = self.with_rows(noise, np.full(n, _LEAST_MOVES[0]), 0.0 * point.multipliers, 0.0)
        return self._limited(_NOISE_MARGIN * noise + _ROUNDING * self._terms)

    def _limited(self, noise: Vector) -> Vector:
        """Keep a jump, or the rounding of an x that has run away from an offset, from counting."""
        sizes = self._probed(_WIDE_PROBE)[1]
        offset = self.point.Fx + 2.0 * self._change(-self.point.x * self._can_run / 2)
        has_offset = (np.abs(offset) > _NOISE_MARGIN * EPSILON * self._terms[: self.n]).any()
        is_rounding_of_x = noise < 2.0 * _ROUNDING * self._terms
        floor = np.where(has_offset & is_rounding_of_x, 0.0, DEFAULT_TOL)
        return np.minimum(np.minimum(noise, self.most_noise), np.fmax(floor, _MOST_NOISE * sizes))


def _largest(changes: Iterable[Vector]) -> Vector:
    """A probe at which F has no value says nothing."""
    magnitudes = np.abs(np.array(list(changes)))
    return np.asarray(magnitudes.max(axis=0, initial=0.0, where=magnitudes < np.inf))
