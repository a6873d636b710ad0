"""One value of F, with every variable moved, which checks steps and differenced Jacobians."""

import math
from functools import lru_cache

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Flags, Vector

from .._linalg.matrices import Matrix, norm
from .._problem.model import Model
from .._problem.probes import Probe

_CHECK_FRACTIONS = 0.5, 1.0  # of the steps; drawn at random, so that effects do not cancel
_STEP_GROWTHS = 1.0, 1e3, 1e6, 1e9, 1e12  # tried in turn, until F changes visibly
_VISIBLE = 1e-3  # of the relative change in F that the usual step should make
_MISMATCH = 0.01  # of the terms of J times a step: more than curvature would explain
_ROUNDING = 1e3  # times the precision of the terms of F: more than rounding would explain
_NOISE = 4.0  # times the noise that F declares: more than it would put in a difference
_LONG_STEP = 1e-2  # of a variable's size
_STRAIGHT = 10.0  # times the precision of the terms of F: the most by which it may seem to bend
_SAME_PLANE = 1e-9  # of the terms of F: what an affine function may miss between two points
STRICT = 0.01  # of the mismatch and the rounding: what a mere guess at a Jacobian is allowed


class Check:
    """A probe whose steps show in F, and the change in F when all the variables move together.

    Where ``x`` is far below its natural size, the usual step is lost in the rounding of F.
    """

    def __init__(
        self, model: Model, x: Vector, sizes: Vector, Fx: Vector | None, *, may_be_constant: bool
    ) -> None:
        self._precision = model.F.precision
        self._fractions = _check_fractions(model.n)
        relative_step = math.sqrt(self._precision)
        for growth in _STEP_GROWTHS[:2] if may_be_constant else _STEP_GROWTHS:
            self.probe = Probe(model.F, model.domain, x, relative_step * growth * sizes, Fx=Fx)
            self._change = self.probe.change(self._fractions)
            is_lost = np.abs(self._change) <= _VISIBLE * relative_step * np.abs(self.probe.Fx)
            if not is_lost.all():
                break
        self.noise = declared_noise(model)

    def straight_probe(self, model: Model, sizes: Vector) -> Probe | None:
        """Return a probe with long steps, if F is affine along them as far as rounding shows."""
        short = self.probe
        if not model.domain.is_box:
            return None
        long = Probe(model.F, model.domain, short.x, _LONG_STEP * sizes, Fx=short.Fx)
        # The same direction as the short steps take together, as far as the long ones reach.
        ratios = short.steps / long.divisors
        shrinkage = largest(ratios)
        if not 0.0 < shrinkage < _LONG_STEP or ratios.min() < 0.0:
            return None
        change = long.change(self._fractions * ratios / shrinkage)
        terms = np.abs(short.Fx) + np.abs(change) / _LONG_STEP
        allowed = _STRAIGHT * self._precision * largest(terms) + self.noise
        return long if (np.abs(shrinkage * change - self._change) <= allowed).all() else None

    def continues(self, J: Matrix, earlier: Probe) -> bool:
        """Say whether the Jacobian from an earlier probe holds on the way from there, and here."""
        x = self.probe.x
        terms = np.abs(earlier.Fx)
        J.add_terms(terms, np.abs(x) + np.abs(earlier.x))
        errors = np.abs(self.probe.Fx - earlier.Fx - J @ (x - earlier.x))
        distance = norm((x - earlier.x) / earlier.divisors)  # in steps, each with the noise of F
        is_on_plane = errors <= _SAME_PLANE * terms + self.noise * (1.0 + distance)
        return bool((is_on_plane & self.passes(J, STRICT)).all())

    def passes(self, J: Matrix, strictness: float = 1.0) -> Flags:
        """Mark the rows of J that predict the change."""
        probe = self.probe
        rounding = _ROUNDING * self._precision
        allowed = rounding * np.abs(probe.Fx)
        J.add_terms(allowed, rounding * np.abs(probe.x) + _MISMATCH * np.abs(probe.steps))
        allowed = strictness * allowed + self.noise
        predicted = J @ (self._fractions * probe.steps)
        return np.isfinite(predicted) & ~(np.abs(self._change - predicted) > allowed)


@lru_cache(maxsize=4)
def _check_fractions(n: int) -> Vector:
    """Seeding a generator costs as much as a small Jacobian."""
    return np.random.default_rng(0).uniform(*_CHECK_FRACTIONS, n)


def declared_noise(model: Model) -> Entries:
    """Return the change that means nothing near the last point, if F is itself differenced."""
    return 0.0 if model.F.noise is None else _NOISE * model.F.noise
