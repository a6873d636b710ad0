"""The stopping test: whether a point counts as solved. ``docs/reference.md`` states its rules."""

import math
from collections.abc import Callable

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.scalars import Vector
from fastvi_kernels.sizes import BEYOND_DOUBT, EXACT

from .._linalg.matrices import norm
from .._problem.equilibration import Weights
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .._problem.residual import Residual, Units
from .sizes import Sizes

DEFAULT_TOL = 1e-6
_ROUNDING = 2e-14, 1e-12  # of the terms of the residual: during a solve, and once it has stalled
_MOST_NOISE = 1e-5  # of the forces: noisier differences prove nothing
_OPAQUE = 100.0  # times the relative target: what rounding inside a callable may leave

_AT_ROUNDING = (
    "The residual is at the rounding of the data, which is too large or too small for 1e-6."
)
_AT_NOISE = (
    "The residual is at the noise of the differences. Give a gradient, or jac, to go further."
)


class StoppingTest:
    """A point passes when its *error* is at most ``tol``.

    The error is the larger of the residual and of the residual relative to the sizes of its terms.
    Those sizes cost time, so they count only from when a residual first passes: ``is_relative``.
    A front end that knows the sizes gives them as ``known``.
    """

    def __init__(
        self,
        model: Model,
        start: Vector,
        weigh: Callable[[Vector], Weights],
        tol: float | None,
        rtol: float | None = None,
        known: Units | None = None,
    ) -> None:
        self.residual, self.tol, self._rtol = Residual(model), tol or DEFAULT_TOL, rtol
        self._sizes, self._known = Sizes(self.residual, start, weigh), known
        self._is_absolute, self._is_promise = bool(tol) or not rtol, bool(tol)
        self._relative_tol = rtol or max(self.tol, DEFAULT_TOL)
        self.is_relative = bool(rtol)
        self.at_rounding = False  # of the last point that was offered to ``excuse``

    def measure(self, point: Point) -> tuple[float, float]:
        """The residual and the error."""
        plain, self._relative_noise = self.residual(*point), 0.0
        error, noise = plain, self._noise(1.0)
        self.is_relative |= plain <= self.tol
        if self.is_relative and plain < math.inf:
            relative = self._relative(plain)
            error = max(plain * self._is_absolute, relative * self.tol / self._relative_tol)
        if noise * self._is_absolute > self.tol or self._relative_noise > self._relative_tol:
            error += 2.0 * self.tol  # it cannot pass, yet better points still rank higher
        return max(plain, noise), error

    def merit(self) -> float:
        """Ranks the last point measured, whatever the units: the norm of its relative residual."""
        if self.residual.in_units(self._known or self._sizes.weighted(refresh=False)[0]) < math.inf:
            return norm(self.residual.entries)
        return math.inf

    def excuse(self, point: Point, *, stalled: bool) -> str | None:
        """Why a point that fails is solved all the same, if steps can no longer improve it."""
        residual = self.residual
        if residual(*point) == math.inf:
            return None
        sizes, gross = (self._known,) * 2 if self._known else self._sizes.weighted(refresh=True)
        allowed = Units(*(_ROUNDING[stalled] * size for size in gross))
        if (noise := residual.noise) is not None:
            allowed = allowed._replace(force=allowed.force + 4.0 * self._per_set(noise))
        self.at_rounding = residual.in_units(allowed) <= 20.0
        if self._rtol or self._noise(np.maximum(self.tol, _MOST_NOISE * sizes.force)) > 1.0:
            return None
        opaque = stalled and not isinstance(residual.model.F, AffineEvaluator)
        leeway = Units(force=_OPAQUE if opaque else 1.0)
        wanted = (
            np.minimum(self.tol, self._relative_tol * s * k)
            for s, k in zip(sizes, leeway, strict=True)
        )
        if residual.in_units(Units(*map(np.maximum, wanted, allowed))) > 1.0:
            return None
        if self._is_promise and max(residual.in_units(Units()), self._noise(1.0)) > self.tol:
            return None
        return _AT_ROUNDING if noise is None else _AT_NOISE

    def _per_set(self, noise: Vector) -> Vector | float:
        return noise if self.residual.model.domain.is_box else float(noise.max())

    def _noise(self, unit: Vector | float) -> float:
        noise = self.residual.noise
        return 0.0 if noise is None else vectors.largest(noise / unit)

    def _in(self, sizes: Units) -> float:
        relative, self._relative_noise = self.residual.in_units(sizes), self._noise(sizes.force)
        if self._rtol and self.residual.model.constant is not None:
            return max(relative, self._relative_gap(sizes))
        return relative

    def _relative(self, plain: float) -> float:
        if self._known:
            return self._in(self._known)
        is_exact = plain <= EXACT * self.tol and self.residual.noise is None
        if is_exact and self._sizes.weights is None and not self._rtol:
            rough = self._in(self._sizes.unweighted())
            if rough <= BEYOND_DOUBT * self._relative_tol:
                return rough
        sizes = self._sizes.weighted(refresh=plain <= self.tol or not self._is_absolute)[0]
        return self._in(self._within_largest_terms(sizes) if self._rtol else sizes)

    def _within_largest_terms(self, sizes: Units) -> Units:
        """Under ``rtol``, no entry is judged more mildly than other solvers judge them all."""
        point = self.residual
        F, x = point.model.F, point.x
        if not isinstance(F, AffineEvaluator):
            return sizes
        forces = max(map(vectors.largest, (point.Fx, point.Fx - point.force, point.Fx - F.q)))
        caps = vectors.largest(x), forces, vectors.largest(point.Ax), math.inf
        pairs = zip(sizes, caps, strict=True)
        return Units(*(np.minimum(s, max(cap, np.min(s, initial=math.inf))) for s, cap in pairs))

    def _relative_gap(self, sizes: Units) -> float:
        """Against the objective or, where that cancels to nothing, a share of its terms."""
        point, model = self.residual, self.residual.model
        assert isinstance(model.F, AffineEvaluator) and model.constant is not None
        linear = float(np.sum(model.F.q * point.x))
        quadratic = (vectors.inner(point.x, 1.0, point.Fx) - linear) / 2
        terms = max(abs(linear) + abs(quadratic), float(np.min(sizes.x * sizes.force)))
        return point.duality_gap() / max(
            abs(linear + quadratic + model.constant), 1e-4 * terms, 1e-300
        )
