"""The stopping test: a function of the problem, the point and the tolerances, and of nothing else.

"What solved means" in ``docs/reference.md`` states its formulas. Vectors have the variables first
and then the rows: *values* are ``(x, A x)``, and *forces* are ``(F(x) - Aᵀλ, λ)``.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Flags, Vector

from .evaluators import AffineEvaluator
from .residual import Residual
from .sizes import ROUNDING, AffineSized, Sized

DEFAULT_TOL = 1e-6
_PROBE = 1e-4  # the share of itself by which a probe moves each variable
_WIDE_PROBE = 1e-2  # sees the terms of F past a jump or heavy noise, which inflate a narrow one
_LEAST_MOVES = 1e-15, 1e-12, 1e-9, 1e-6  # of 1 + |x|, tried in turn until an entry responds
_NOISE_MARGIN = 4.0  # a few probes do not find the worst case
_MOST_NOISE = 1e-4  # of an entry's size
_MOST_DIFFERENCING = 3e-5  # of an entry's size: differences that are coarser prove nothing
_SLIGHT = 1e-2  # what is left of terms that cancel
_HOPELESS = 1e-2  # if the most noise would leave this relative residual, none is measured


class Judgement(NamedTuple):
    error: float  # the point is solved if this is at most the tolerance on the residual
    relative: Vector  # the largest entry is the relative residual
    noise: Entries  # zero unless it was needed


def judge(
    point: Residual, tol: float | None = None, rtol: float | None = None, *, noisy: bool = True
) -> Judgement:
    """Judge the point that was measured last. Unless ``noisy``, it is cheaper and stricter."""
    model, F = point.model, point.model.F
    absolute_tol, relative_tol = targets(tol, rtol)
    residual = largest(point.entries)
    noise: Entries = 0.0
    sized = None
    if model.units is not None:  # a front end knows the sizes
        point.in_units(model.units)
        relative = np.abs(point.entries)
    else:
        sized = AffineSized(point, F) if isinstance(F, AffineEvaluator) else _Nonlinear(point)
        relative = sized.strict
    worst = largest(relative)
    is_failing = worst > DEFAULT_TOL or residual > absolute_tol
    if sized and noisy and is_failing and largest(sized.relative(sized.most_noise)) < _HOPELESS:
        noise = sized.sets.level(sized.noise(relative > DEFAULT_TOL))
        relative = np.where(relative > DEFAULT_TOL, sized.relative(noise), relative)
        worst = largest(relative)
        # A projection rounds too.
        noise[: model.n] += ROUNDING * sized.sizes[0, : model.n] * model.domain.outside_boxes
        if not tol:
            residual = np.max(np.abs(point.entries) - noise)

    gap = 0.0
    if rtol:
        gap = point.relative_gap((sized.sizes[0] * sized.sizes[1]).min() if sized else 1.0)
    error = max(worst, gap) * absolute_tol / relative_tol
    if tol or not rtol:
        error = max(error, residual)
    # F may have come from differences. If they are too coarse, better points still rank higher.
    if point.noise is not None and isinstance(sized, _Nonlinear):
        is_coarse = largest(point.noise) > tol if tol else sized.hides_slope(point.noise)
        error += 2.0 * absolute_tol * is_coarse
    return Judgement(float(error), relative, noise)


def targets(tol: float | None, rtol: float | None) -> tuple[float, float]:
    """Return the tolerances on the residual and on the relative residual."""
    return tol or DEFAULT_TOL, rtol or max(tol or 0.0, DEFAULT_TOL)


class _Nonlinear(Sized):
    """Values of F at fixed random moves within the set show each entry's terms, and its noise."""

    def __init__(self, point: Residual) -> None:
        super().__init__(point)
        self.find_pairs()
        x, n = point.x, self.n
        self._directions = np.random.default_rng(0).uniform(-1.0, 1.0, (4, n))
        self._terms, own, self._cancelled = self._probed(_PROBE)
        lengths = self.sets.level(np.maximum(np.abs(x), self.extents))
        value_sizes = np.concatenate([lengths, own[n:]])
        force_sizes = np.concatenate([own[:n], np.abs(point.multipliers)])
        self.sizes = np.array([value_sizes, force_sizes])
        self.most_noise = np.maximum(DEFAULT_TOL, _MOST_NOISE * own)
        self.strict = self.relative(0.0)

    def with_rows(self, own: Vector, x: Vector, multipliers: Vector, price: Entries) -> Vector:
        """Return what ``add_rows`` makes of these terms of F."""
        terms = np.zeros(len(self.point.entries))
        terms[: self.n] = own
        self.add_rows(terms, x, multipliers, price)
        return terms

    def _change(self, step: Vector) -> Vector:
        return self.model.F(self.model.domain.moved(self.point.x, step)) - self.point.Fx

    def _bend(self, step: Vector) -> Vector:
        step = self.model.domain.moved(self.point.x, step) - self.point.x
        return self._change(step) - 2.0 * self._change(step / 2.0)

    def _probed(self, share: float) -> tuple[Vector, Vector, Flags]:
        """Return the terms and sizes of the forces and rows, and where the terms only cancel."""
        point, n, x = self.point, self.n, self.point.x
        changes = [self._change(step) / share for step in share * x * self._directions]
        terms = self.with_rows(_largest(changes), np.abs(x), np.abs(point.multipliers), self.price)
        is_free = (self.sets.lower < x) & (x < self.sets.upper) & (terms[:n] > 0.0)
        group = is_free = is_free & (self.extents <= _SLIGHT * np.abs(x))
        # Terms that cancel throughout a group come from a runaway x or a fine mesh, and earn
        # nothing. The group is all free variables, and then those whose own entries cancel.
        kept = np.ones(len(terms))
        for _ in range(2):
            if group.any() and kept.min() > _SLIGHT:
                net = _largest([self._change(-share * x * group)]) / share
                ratios = (net + group * np.abs(point.Fx - point.force)) / terms[:n]
                kept[:n][group] = min(ratios[is_free].max(), kept.min())
                group = group & (ratios < _SLIGHT)
        if kept.min() <= _SLIGHT and self._is_scale_free(group, share, changes[0]):
            kept[:] = 1.0
        sizes = kept * terms
        sizes[:n] += self.sets.outside_boxes * np.abs(point.force)  # the boundary's own term
        return terms, self.sets.level(sizes), kept[:n] <= _SLIGHT

    def _is_scale_free(self, group: Flags, share: float, change: Vector) -> bool:
        """Whether an entry is the same at half of x, as with prices that have no numeraire."""
        to_half = -self.point.x * group / 2
        at_half = self._change(to_half)
        # A shorter step than before, so that an entry which is merely saturated does not match.
        step = share * (self.point.x + to_half) * self._directions[0] / 2
        mismatch = np.abs(2.0 * self._change(to_half + step) / share - change)
        return bool((group & (mismatch + np.abs(at_half) / share < _SLIGHT * np.abs(change))).any())

    def hides_slope(self, rounding: Vector) -> bool:
        """Whether differences are too coarse. For a variable at zero, a unit step gives a size."""
        size, is_zero = self.sizes[1, : self.n], self.point.x == 0.0
        if is_zero.any() and (rounding > DEFAULT_TOL).any():
            size = np.maximum(size, _largest(map(self._change, is_zero * self._directions)))
        return bool((rounding > np.maximum(DEFAULT_TOL, _MOST_DIFFERENCING * size)).any())

    def noise(self, failing: Flags) -> Vector:
        point, n, x = self.point, self.n, self.point.x
        # What a few roundings of the largest variable change, or else the step of a staircase.
        least_x = _LEAST_MOVES[0] * (np.abs(x) + min(largest(x), 1.0))
        jitter = _largest(map(self._change, least_x * self._directions))
        steps = np.zeros(n)
        for share in _LEAST_MOVES:
            if not (jitter + steps)[failing[:n]].all():
                moves = share * (1.0 + np.abs(x)) * self._directions
                steps += (jitter + steps == 0.0) * _largest(map(self._change, moves))
        declared = 0.0 if point.noise is None else point.noise
        roughness = _largest(map(self._bend, DEFAULT_TOL * x * self._directions))

        # Where the terms vanish, the small moves count up to 1e-6, and so does the rounding of a
        # ray of solutions. Neither does for an x that has run away from an offset.
        zero = 0.0 * point.multipliers
        small = _NOISE_MARGIN * self.with_rows(jitter + steps + declared, least_x, zero, 0.0)
        small = np.minimum(small + ROUNDING * self._terms, DEFAULT_TOL)
        if self._cancelled.any():
            offset = _largest([point.Fx + self._change(-x * self._cancelled)])
            small[:n] *= ~(self._cancelled & offset[self._cancelled].any())
        large = _NOISE_MARGIN * self.with_rows(steps + declared + roughness, 0.0 * x, zero, 0.0)
        sizes = np.minimum(self._probed(_WIDE_PROBE)[1], self.most_noise / _MOST_NOISE)
        return np.maximum(small, np.minimum(large + ROUNDING * self._terms, _MOST_NOISE * sizes))


def _largest(changes: Iterable[Vector]) -> Vector:
    """A probe at which F has no value says nothing."""
    magnitudes = np.abs(np.array(list(changes)))
    return np.asarray(magnitudes.max(axis=0, initial=0.0, where=magnitudes < np.inf))
