"""The stopping test: a function of the problem, the point and the tolerances, and of nothing else.

"What solved means" in ``docs/reference.md`` states its formulas. Vectors have the variables first
and then the rows: *values* are ``(x, A x)``, and *forces* are ``(F(x) - Aᵀλ, λ)``.
"""

from typing import NamedTuple

import numpy as np
from fastvi_kernels.measures.probes import SLIGHT, largest_changes, mark_free, note_cancelling
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Flags, Table, Vector

from .._linalg.entries import spread
from .evaluators import AffineEvaluator
from .residual import Residual
from .sizes import ROUNDING, AffineSized, Sized

DEFAULT_TOL = 1e-6
_DIRECTIONS = 4
_PROBE = 1e-4  # the share of itself by which a probe moves each variable
_WIDE_PROBE = 1e-2  # sees the terms of F past a jump or heavy noise, which inflate a narrow one
_LEAST_MOVES = 1e-15, 1e-12, 1e-9, 1e-6  # of 1 + |x|, tried in turn until an entry responds
_NOISE_MARGIN = 4.0  # a few probes do not find the worst case
_MOST_NOISE = 1e-4  # of an entry's size
_MOST_DIFFERENCING = 3e-5  # of an entry's size: differences that are coarser prove nothing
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
        self._directions = _directions(n)
        self._terms, self._own, self._cancelled = self._probed(_PROBE)
        value_sizes, force_sizes = self.sizes[0], self.sizes[1]
        value_sizes[:n] = np.abs(x)
        force_sizes[:] = self._own
        if self.domain.families:
            self.sets.level(np.maximum(value_sizes[:n], self.extents, out=value_sizes[:n]))
        if self.transpose:
            value_sizes[n:] = self._own[n:]
            force_sizes[n:] = np.abs(point.multipliers)
        self.strict = self.relative(0.0)

    @property
    def most_noise(self) -> Vector:
        return np.maximum(DEFAULT_TOL, _MOST_NOISE * self._own)

    def with_rows(self, own: Vector, x: Vector, multipliers: Vector, price: Entries) -> Vector:
        """Return what ``add_rows`` makes of these terms of F."""
        terms = np.zeros(len(self.point.entries))
        terms[: self.n] = own
        self.add_rows(terms, x, multipliers, price)
        return terms

    def _change(self, step: Vector) -> Vector:
        return self.model.F(self.model.domain.moved(self.point.x, step)) - self.point.Fx

    def _values(self, steps: Table) -> Table:
        values = np.empty(steps.shape)
        F, domain = self.model.F, self.domain
        for k in range(len(steps)):
            F.evaluate(values[k], domain.moved(self.x, steps[k]))
        return values

    def _largest_change(self, steps: Table, share: float = 1.0) -> Vector:
        return _largest(self._values(steps), self.point.Fx, share)

    def _bend(self, step: Vector) -> Vector:
        step = self.model.domain.moved(self.point.x, step) - self.point.x
        return self._change(step) - 2.0 * self._change(step / 2.0)

    def _probed(self, share: float) -> tuple[Vector, Vector, Flags]:
        """Return the terms and sizes of the forces and rows, and where the terms only cancel."""
        point, n, x, sets = self.point, self.n, self.x, self.sets
        moves = share * x
        values = self._values(moves * self._directions)
        terms = _largest(values, point.Fx, share)
        if self.transpose or self.domain.families:
            terms = self.with_rows(terms, np.abs(x), np.abs(point.multipliers), self.price)
        is_free = np.empty(n, bool)
        has_group = mark_free(is_free, x, sets.lower, sets.upper, self.extents, terms)

        # Terms that cancel throughout a group come from a runaway x or a fine mesh, and earn
        # nothing. The group is all free variables, and then those whose own entries cancel.
        group = is_free.copy()
        kept, least = spread(1.0, len(terms)), 1.0
        for _ in range(2):
            if has_group and least > SLIGHT:
                net = self._largest_change((-moves * group)[None], share)
                forces = net, point.Fx, point.force
                least, has_group = note_cancelling(kept, group, is_free, forces, terms)
        if least <= SLIGHT and self._is_scale_free(group, share, (values[0] - point.Fx) / share):
            kept[:] = 1.0
        sizes = kept * terms
        if sets.families:
            sizes[:n] += sets.outside_boxes * np.abs(point.force)  # the boundary's own term
        return terms, sets.level(sizes), kept[:n] <= SLIGHT

    def _is_scale_free(self, group: Flags, share: float, change: Vector) -> bool:
        """Whether an entry is the same at half of x, as with prices that have no numeraire."""
        to_half = -self.point.x * group / 2
        at_half = self._change(to_half)
        # A shorter step than before, so that an entry which is merely saturated does not match.
        step = share * (self.point.x + to_half) * self._directions[0] / 2
        mismatch = np.abs(2.0 * self._change(to_half + step) / share - change)
        return bool((group & (mismatch + np.abs(at_half) / share < SLIGHT * np.abs(change))).any())

    def hides_slope(self, rounding: Vector) -> bool:
        """Whether differences are too coarse. For a variable at zero, a unit step gives a size."""
        size, is_zero = self.sizes[1, : self.n], self.point.x == 0.0
        if is_zero.any() and (rounding > DEFAULT_TOL).any():
            size = np.maximum(size, self._largest_change(is_zero * self._directions))
        return bool((rounding > np.maximum(DEFAULT_TOL, _MOST_DIFFERENCING * size)).any())

    def noise(self, failing: Flags) -> Vector:
        point, n, x = self.point, self.n, self.point.x
        # What a few roundings of the largest variable change, or else the step of a staircase.
        least_x = _LEAST_MOVES[0] * (np.abs(x) + min(largest(x), 1.0))
        jitter = self._largest_change(least_x * self._directions)
        steps = np.zeros(n)
        for share in _LEAST_MOVES:
            if not (jitter + steps)[failing[:n]].all():
                moves = share * (1.0 + np.abs(x)) * self._directions
                steps += (jitter + steps == 0.0) * self._largest_change(moves)
        declared = 0.0 if point.noise is None else point.noise
        roughness = _largest(np.array([self._bend(d) for d in DEFAULT_TOL * x * self._directions]))

        # Where the terms vanish, the small moves count up to 1e-6, and so does the rounding of a
        # ray of solutions. Neither does for an x that has run away from an offset.
        zero = 0.0 * point.multipliers
        small = _NOISE_MARGIN * self.with_rows(jitter + steps + declared, least_x, zero, 0.0)
        small = np.minimum(small + ROUNDING * self._terms, DEFAULT_TOL)
        if self._cancelled.any():
            offset = _largest((point.Fx + self._change(-x * self._cancelled))[None])
            small[:n] *= ~(self._cancelled & offset[self._cancelled].any())
        large = _NOISE_MARGIN * self.with_rows(steps + declared + roughness, 0.0 * x, zero, 0.0)
        sizes = np.minimum(self._probed(_WIDE_PROBE)[1], self.most_noise / _MOST_NOISE)
        return np.maximum(small, np.minimum(large + ROUNDING * self._terms, _MOST_NOISE * sizes))


def _largest(values: Table, base: Entries = 0.0, share: float = 1.0) -> Vector:
    """A probe at which F has no value says nothing."""
    out = np.empty(values.shape[1])
    largest_changes(out, values, base, share)
    return out


def _draw(count: int) -> Vector:
    return np.random.default_rng(0).uniform(-1.0, 1.0, count)


_FIRST_DRAWS = _draw(4096)  # seeding a generator takes as long as a Newton step


def _directions(n: int) -> Table:
    count = _DIRECTIONS * n
    draws = _FIRST_DRAWS[:count] if count <= len(_FIRST_DRAWS) else _draw(count)
    return draws.reshape(_DIRECTIONS, n)
