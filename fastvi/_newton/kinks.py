"""Finds kinks of F near a point, as ``abs`` or a norm has at zero.

Beside a kink the Jacobian holds only for a tiny distance, and Newton's steps zigzag. The mean of
the Jacobians on both sides is a better element of the generalised Jacobian, as in gradient sampling
(Burke, Lewis and Overton, 2005).
"""

import numpy as np
from fastvi_kernels.scalars import Vector

from .._problem.model import Model

# The sampling radii, of each variable, which are taken in turn. A wider one averages over kinks
# that the steps never meet, and a narrower one is too near the steps of the differences.
_REACHES = 0.03, 0.003, 0.0003
_LINEAR = 0.01  # of the bend across both sides: what one straight side may have
_SHARP = 0.1  # of the change: the least difference between the two sides of a kink
_ROUNDING = 1e3  # times the precision of F
_BLOCKED = 1e-6  # of a step: what the domain may take from it, by rounding


class Kinks:
    """The search costs values of F, so on a polyhedron it waits for a step that fails to gain.

    On a curved set, such a step would cost far more than the search.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._setbacks = 0 if model.domain.is_polyhedron else 1

    def note_setback(self) -> None:
        self._setbacks += 1

    def sides(self, x: Vector, Fx: Vector) -> tuple[Vector, Vector] | None:
        """Return two points of the domain, opposite about ``x``, if a kink lies between them."""
        if not self._setbacks:
            return None
        F, domain = self._model.F, self._model.domain
        step = self._step(x, _REACHES[(self._setbacks - 1) % len(_REACHES)])
        ahead, behind = domain.moved(x, step), domain.moved(x, -step)
        rise, fall = F(ahead) - Fx, F(behind) - Fx
        bend = np.abs(rise + fall)
        rounding = _ROUNDING * F.precision * np.abs(Fx)
        is_sharp = bend > _SHARP * (np.abs(rise) + np.abs(fall)) + rounding
        if not is_sharp.any():
            return None
        # A curve bends all along, and a kink has straight sides.
        halfway = F(domain.moved(x, step / 2.0)) - Fx
        is_straight = np.abs(rise - 2.0 * halfway) < _LINEAR * bend
        return (ahead, behind) if (is_sharp & is_straight).any() else None

    def _step(self, x: Vector, reach: float) -> Vector:
        """Return a random step that can be taken both ways."""
        domain = self._model.domain
        # One factor for each set keeps a cone's part on its ray.
        factors = domain.level(np.random.default_rng(0).uniform(0.0, 2.0, len(x))) - 1.0
        step = reach * factors * x
        for sign in (1.0, -1.0):
            lost = np.abs(domain.moved(x, sign * step) - (x + sign * step))
            is_blocked = lost > _BLOCKED * np.abs(step)
            step *= domain.level(is_blocked.astype(float)) == 0.0
        return step
