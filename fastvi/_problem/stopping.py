"""The stopping test: a function of the problem, the point and the tolerances, and of nothing else.

``docs/stopping-test.md`` states its formulas, and ``sizes.py`` defines the words used here.
Vectors have the variables first and then the rows.
"""

from typing import NamedTuple

import numpy as np
from fastvi_kernels.measures.probes import CANCELLATION, largest_changes, mark_free, note_cancelling
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Flags, Table, Vector

from .._linalg.entries import spread
from .evaluators import AffineEvaluator
from .residual import Residual
from .sizes import ROUNDING, AffineSizes, Sizes

DEFAULT_TOL = 1e-6

# A probe evaluates F near the point. Its move is given as a fraction of each variable.
_DIRECTIONS = 4  # the number of fixed random directions in which probes move
_PROBE = 1e-4  # the move that estimates the terms of F
_WIDE_PROBE = 1e-2  # sees the terms past a jump or heavy noise, which inflate the estimate above
_LEAST_MOVES = 1e-15, 1e-12, 1e-9, 1e-6  # times 1 + |x|, tried in turn until an entry changes

_NOISE_MARGIN = 4.0  # the factor on measured noise, since a few probes miss the worst case
_MOST_NOISE = 1e-4  # the most noise that is allowed, as a fraction of an entry's size
_MOST_DIFFERENCING_ERROR = 3e-5  # likewise for a differenced F; coarser values prove nothing
_HOPELESS = 1e-2  # if even the most noise would leave this relative residual, none is measured
_COARSE_PENALTY = 2.0  # times the tolerance: added to the error so that the point cannot pass


class Judgement(NamedTuple):
    """The outcome of the stopping test at one point."""

    error: float  # the point is solved if this is at most the tolerance on the residual
    relative: Vector  # the largest entry is the relative residual
    noise: Entries  # the noise that each entry was allowed, which is zero unless it was needed


def judge(
    point: Residual, tol: float | None = None, rtol: float | None = None, *, noisy: bool = True
) -> Judgement:
    """Apply the stopping test to the point that ``point`` measured last.

    With ``noisy=False`` no noise is allowed for, which is cheaper and stricter.
    """
    model = point.model
    F = model.F
    absolute_tol, relative_tol = targets(tol, rtol)
    residual = largest(point.entries)

    # Divide each entry by its size.
    sized = None
    if model.units is not None:  # a front end knows the sizes
        point.in_units(model.units)
        relative = np.abs(point.entries)
    else:
        sized = AffineSizes(point, F) if isinstance(F, AffineEvaluator) else _ProbedSizes(point)
        relative = sized.without_noise
    worst = largest(relative)

    # Measure the noise only if it could decide the test.
    noise: Entries = 0.0
    is_failing = worst > DEFAULT_TOL or residual > absolute_tol
    if sized and noisy and is_failing and largest(sized.relative(sized.most_noise)) < _HOPELESS:
        noise = sized.without_sums.level(sized.noise(relative > DEFAULT_TOL))
        relative = np.where(relative > DEFAULT_TOL, sized.relative(noise), relative)
        worst = largest(relative)
        # A projection onto a set other than a box has rounding error too.
        noise[: model.n] += ROUNDING * sized.sizes[0, : model.n] * model.domain.outside_boxes
        if not tol:
            residual = np.max(np.abs(point.entries) - noise)

    # Combine all the conditions into one number, on the scale of the absolute tolerance.
    relative_gap = 0.0
    if rtol:
        least_terms = (sized.sizes[0] * sized.sizes[1]).min() if sized else 1.0
        relative_gap = point.relative_gap(least_terms)
    error = max(worst, relative_gap) * absolute_tol / relative_tol
    if tol or not rtol:
        error = max(error, residual)

    # F may come from differences that are too coarse to prove anything. A finite penalty fails
    # the point, but still ranks better points higher.
    if point.noise is not None and isinstance(sized, _ProbedSizes):
        is_coarse = largest(point.noise) > tol if tol else sized.is_too_coarse(point.noise)
        error += _COARSE_PENALTY * absolute_tol * is_coarse
    return Judgement(float(error), relative, noise)


def targets(tol: float | None, rtol: float | None) -> tuple[float, float]:
    """Return the tolerances on the residual and on the relative residual."""
    return tol or DEFAULT_TOL, rtol or max(tol or 0.0, DEFAULT_TOL)


class _ProbedSizes(Sizes):
    """The sizes for a callable F, whose terms and noise are estimated from its values.

    F is evaluated at fixed random moves from the point, all of which stay in the domain.
    """

    def __init__(self, point: Residual) -> None:
        super().__init__(point)
        self.find_pairs()
        n = self.n
        self._directions = _directions(n)
        self._terms, self._net_terms, self._is_cancelled = self._probe_terms(_PROBE)
        primal_sizes = self.sizes[0]
        dual_sizes = self.sizes[1]
        primal_sizes[:n] = np.abs(point.x)
        dual_sizes[:] = self._net_terms
        if self.domain.families:
            np.maximum(primal_sizes[:n], self.extents, out=primal_sizes[:n])
            self.without_sums.level(primal_sizes[:n])
        if self.transpose:
            primal_sizes[n:] = self._net_terms[n:]
            dual_sizes[n:] = np.abs(point.multipliers)
        self.without_noise = self.relative(0.0)  # the relative residuals

    @property
    def most_noise(self) -> Vector:
        """The most noise that each reduced cost and each row may be allowed."""
        return np.maximum(DEFAULT_TOL, _MOST_NOISE * self._net_terms)

    def _with_row_terms(
        self, terms_of_F: Vector, x: Vector, multipliers: Vector, sum_multipliers: Entries
    ) -> Vector:
        """Return the terms of the reduced costs and of the rows, given those of F."""
        terms = np.zeros(len(self.point.entries))
        terms[: self.n] = terms_of_F
        self.add_row_terms(terms, x, multipliers, sum_multipliers)
        return terms

    def _change(self, step: Vector) -> Vector:
        """Return ``F(x + step) - F(x)``, with the step kept in the domain."""
        return self.model.F(self.model.domain.moved(self.point.x, step)) - self.point.Fx

    def _values(self, steps: Table) -> Table:
        """Return the value of F after each of the steps, as the rows of a table."""
        values = np.empty(steps.shape)
        F = self.model.F
        domain = self.domain
        for k in range(len(steps)):
            F.evaluate(values[k], domain.moved(self.x, steps[k]))
        return values

    def _largest_change(self, steps: Table, share: float = 1.0) -> Vector:
        """Return each entry's largest change over the steps, divided by ``share``."""
        return _largest(self._values(steps), self.point.Fx, share)

    def _second_difference(self, step: Vector) -> Vector:
        """Return the part of the change in F that is not linear in the step."""
        step = self.model.domain.moved(self.point.x, step) - self.point.x
        return self._change(step) - 2.0 * self._change(step / 2.0)

    def _probe_terms(self, share: float) -> tuple[Vector, Vector, Flags]:
        """Estimate the terms t of each entry, by moving each variable by this share of itself.

        Return t, the net terms ``c t`` for the cancellation factor c, and the variables whose
        terms cancel.
        """
        point = self.point
        n = self.n
        x = self.x
        sets = self.without_sums
        moves = share * x
        values = self._values(moves * self._directions)
        terms = _largest(values, point.Fx, share)
        if self.transpose or self.domain.families:
            multipliers = np.abs(point.multipliers)
            terms = self._with_row_terms(terms, np.abs(x), multipliers, self.sum_multipliers)
        is_free = np.empty(n, bool)
        has_group = mark_free(is_free, x, sets.lower, sets.upper, self.extents, terms)

        # Terms that cancel throughout a group of variables come from a diverging x or a fine
        # mesh, and must not loosen the test. The first group is all the free variables, and the
        # second is those whose own terms cancel.
        group = is_free.copy()
        factors = spread(1.0, len(terms))
        least_factor = 1.0
        for _ in range(2):
            if has_group and least_factor > CANCELLATION:
                Jx = self._largest_change((-moves * group)[None], share)
                at_point = Jx, point.Fx, self.reduced_costs
                least_factor, has_group = note_cancelling(factors, group, is_free, at_point, terms)
        if least_factor <= CANCELLATION:
            first_change = (values[0] - point.Fx) / share
            if self._is_scale_free(group, share, first_change):
                factors[:] = 1.0
        net_terms = factors * terms
        if sets.families:
            # On a curved boundary, the normal vector is one more term.
            net_terms[:n] += sets.outside_boxes * np.abs(self.reduced_costs)
        return terms, sets.level(net_terms), factors[:n] <= CANCELLATION

    def _is_scale_free(self, group: Flags, share: float, change: Vector) -> bool:
        """Return whether some entry of the group, and its terms, are the same at half of x.

        Then F is homogeneous of degree zero, as with prices that have no numeraire, and its terms
        cancel at any solution. ``change`` is that of F in the first direction, over ``share``.
        """
        to_half = -self.point.x * group / 2
        at_half = self._change(to_half)
        # A shorter step than before, so that an entry which is merely saturated does not match.
        step = share * (self.point.x + to_half) * self._directions[0] / 2
        mismatch = np.abs(2.0 * self._change(to_half + step) / share - change)
        is_same = mismatch + np.abs(at_half) / share < CANCELLATION * np.abs(change)
        return bool((group & is_same).any())

    def is_too_coarse(self, rounding: Vector) -> bool:
        """Return whether the rounding error of a differenced F could hide a real residual."""
        size = self.sizes[1, : self.n]
        is_zero = self.point.x == 0.0
        if is_zero.any() and (rounding > DEFAULT_TOL).any():
            # Relative moves leave a variable at zero, so a unit step gives its entries a size.
            size = np.maximum(size, self._largest_change(is_zero * self._directions))
        return bool((rounding > np.maximum(DEFAULT_TOL, _MOST_DIFFERENCING_ERROR * size)).any())

    def noise(self, failing: Flags) -> Vector:
        """Measure the noise of each reduced cost and each row.

        ``failing`` marks the entries that do not pass without it.
        """
        point = self.point
        n = self.n
        x = point.x

        # The change in F when x moves by a few roundings of its largest entry.
        least_move = _LEAST_MOVES[0] * (np.abs(x) + min(largest(x), 1.0))
        jitter = self._largest_change(least_move * self._directions)
        # An entry that did not change may be a staircase, as in single precision. Find its jump.
        jumps = np.zeros(n)
        for share in _LEAST_MOVES:
            if not (jitter + jumps)[failing[:n]].all():
                moves = share * (1.0 + np.abs(x)) * self._directions
                jumps += (jitter + jumps == 0.0) * self._largest_change(moves)
        declared = 0.0 if point.noise is None else point.noise
        short_steps = DEFAULT_TOL * x * self._directions
        roughness = _largest(np.array([self._second_difference(step) for step in short_steps]))

        # Absolute noise counts up to the default tolerance, even where the terms vanish. It
        # includes the rounding of x along a ray of solutions.
        zero = 0.0 * point.multipliers
        absolute = self._with_row_terms(jitter + jumps + declared, least_move, zero, 0.0)
        absolute = np.minimum(_NOISE_MARGIN * absolute + ROUNDING * self._terms, DEFAULT_TOL)
        is_cancelled = self._is_cancelled
        if is_cancelled.any():
            # If F is not zero where these variables are, x may have diverged, and gets no noise.
            at_zero = _largest((point.Fx + self._change(-x * is_cancelled))[None])
            absolute[:n] *= ~(is_cancelled & at_zero[is_cancelled].any())

        # Relative noise counts up to a fraction of the entry's size.
        relative = self._with_row_terms(jumps + declared + roughness, 0.0 * x, zero, 0.0)
        _, wide_terms, _ = self._probe_terms(_WIDE_PROBE)
        sizes = np.minimum(wide_terms, self.most_noise / _MOST_NOISE)
        relative = _NOISE_MARGIN * relative + ROUNDING * self._terms
        return np.maximum(absolute, np.minimum(relative, _MOST_NOISE * sizes))


def _largest(values: Table, base: Entries = 0.0, share: float = 1.0) -> Vector:
    """Return the largest ``|values - base| / share`` of each column, skipping any not finite."""
    out = np.empty(values.shape[1])
    largest_changes(out, values, base, share)
    return out


def _draw(count: int) -> Vector:
    return np.random.default_rng(0).uniform(-1.0, 1.0, count)


_FIRST_DRAWS = _draw(4096)  # kept, since seeding a generator takes as long as a Newton step


def _directions(n: int) -> Table:
    """Return the directions of the probes, as rows. They are the same in every call."""
    count = _DIRECTIONS * n
    draws = _FIRST_DRAWS[:count] if count <= len(_FIRST_DRAWS) else _draw(count)
    return draws.reshape(_DIRECTIONS, n)
