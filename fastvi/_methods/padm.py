"""Lingling Xu and Deren Han's proximal alternating direction method, for two coupled blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels import steps, vectors
from fastvi_kernels.scalars import Entries, Vector, at

from .._linalg.matrices import Diagonal
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.model import Model, Point
from .base import Method, Tuning
from .settings import Settings
from .subproblems import least_weight, subproblem
from .two_block import TwoBlock, lacks_two_blocks

_LEAST_PHI = 0.1  # of ‖Δ‖²_G; below it a default Q grows
_MOST_GROWTHS = 60


@dataclass(frozen=True, kw_only=True)
class PADM(Settings):
    """Settings of ``padm``. ``4 delta Q`` must exceed the Gram matrix of the coupling.

    Attributes:
        gamma: Relaxation, in (0, 2).
        H: The penalty, positive definite.
        Q: The proximal matrix of the second block. Left out, it grows until φ is safely positive.
        delta: The proximal weight of the first block: 1, as in the paper, when ``Q`` is given.
        variant: ``"printed"`` takes the paper's direction and φ, with which it can diverge.
    """

    name = "padm"
    H: Any = None
    Q: Any = None
    delta: float | None = None
    variant: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("delta")
        self._check_matrices("H", "Q")
        self._check_variant("printed")

    def _lacks(self, model: Model) -> str | None:
        return lacks_two_blocks(model, separable=False)

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Padm(model, start, self, tuning)


class Restricted(Evaluator):
    """One block of F as a function of that block, the other held where ``hold`` put it."""

    def __init__(self, F: Evaluator, own: slice, other: slice) -> None:
        self._F, self._own, self._other = F, own, other
        self.size, self.tally = own.stop - own.start, F.tally
        self._point, self._value = np.zeros((2, F.size))

    def hold(self, other: Vector) -> None:
        self._point[self._other] = other

    def evaluate(self, out: Vector, x: Vector) -> None:
        self._point[self._own] = x
        self._F.evaluate(self._value, self._point)
        out[:] = self._value[self._own]


class RestrictedAffine(AffineEvaluator):
    """The same for an affine F, so that its subproblem can have a closed form or a factor."""

    def __init__(self, F: AffineEvaluator, own: slice, other: slice) -> None:
        self._offset = np.empty(own.stop - own.start)
        super().__init__(F.M.block(own, own), self._offset, F.tally)
        self._coupling, self._own_q = F.M.block(own, other), at(F.q, own)

    def hold(self, other: Vector) -> None:
        self._coupling.apply(self._offset, other, self._own_q)


class Padm(TwoBlock):
    """``G = diag(δI, Q + BᵀHB, H⁻¹)``."""

    def __init__(self, model: Model, start: Point, settings: PADM, tuning: Tuning) -> None:
        super().__init__(model, start, settings.gamma or 1.4, tuning)
        self._settings, self._growth = settings, 1.0
        F, x, y = self.model.F, self.first.block, self.second.block
        self._held: list[Restricted | RestrictedAffine] = []
        parts = self._separate()
        if not parts:
            for own, other in ((x, y), (y, x)):
                if isinstance(F, AffineEvaluator):
                    self._held.append(RestrictedAffine(F, own, other))
                else:
                    self._held.append(Restricted(F, own, other))
        self._f, self._g = parts or list[Evaluator](self._held)
        self._c, self._d = np.zeros((2, self.first.size))
        self.configure()

    def configure(self) -> None:
        settings, slope, x, y = self._settings, self.tuning.slope, self.first, self.second
        self._set_penalty(settings.H)
        coupling = 0.5 * slope if self._held else 0.0
        default = max(0.3 * self._curvature(x), least_weight(self._f, slope), coupling)
        self._delta = settings.delta or (settings.Q is None and default) or 1.0
        Nx, _ = self._full_metric(self._delta, "delta", x, 0.0)
        least = self._growth * max(least_weight(self._g, slope), coupling**2 / self._delta)
        self._Ny, least_y = self._full_metric(settings.Q, "Q", y, least)
        self._solve_x = subproblem(self._f, Nx, x.domain, self._delta).solve
        self._solve_y = subproblem(self._g, self._Ny, y.domain, least_y).solve

    def metric(self) -> tuple[Entries, Entries]:
        return self._stacked(Diagonal(self._delta, self.first.size), self._Ny), self._dual_metric()

    def predict(self) -> None:
        for _ in range(_MOST_GROWTHS):
            phi, squares, moved = self._trial_prediction()
            if not phi < _LEAST_PHI * moved or self._settings.Q is not None or not self._held:
                break
            self._growth *= 2.0
            self.tuning.slope = self.tuning.slope or self._delta
            self.configure()
        self._set_length(phi, squares, moved, "Q or delta is too small for the coupling.")

    def _trial_prediction(self) -> tuple[float, float, float]:
        """Returns ``φ``, ``‖d‖²_G`` and ``‖Δ‖²_G``."""
        x, y, delta, held = self.first, self.second, self._delta, self._held
        Ax, By = x.A.term(x.x, x.image), y.A.term(y.x, y.image)
        if held:
            held[0].hold(y.x)
        trial = self._penalised(self.multipliers, Ax, By, self._b)
        moved_x = self._solve_x(x.new_x, x.x, *x.AT.term(trial, x.pull))
        new_Ax = x.A.term(x.new_x, x.new_image)
        if held:
            held[1].hold(x.new_x)
        trial = self._penalised(self.multipliers, new_Ax, By, self._b)
        moved_y = self._solve_y(y.new_x, y.x, *y.AT.term(trial, y.pull))
        new_By = y.A.term(y.new_x, y.new_image)
        ee, _, ev, uu, _ = self._step_multipliers(1.0, Ax, new_Ax, By, new_By)
        phi_x = squares_x = moved_x = max(moved_x - uu, 0.0)  # δ‖Δx‖², without a pass for it
        if held:  # c = F₁(x̃, y) - F₁(x̃, ỹ)
            self._f.evaluate(self._c, x.new_x)
            held[0].hold(y.new_x)
            self._f.evaluate(self._d, x.new_x)
            self._c -= self._d
            phi_x, squares_x = steps.skewed_direction(
                self._d, x.x, x.new_x, -1.0, self._c, delta, 1.0 / delta
            )
        rest = moved_y + ee
        if self._settings.variant:
            cc = squares_x - 2.0 * phi_x + moved_x
            return moved_x / 4 - cc / 2 + rest + ev, moved_x + rest, moved_x + rest
        return phi_x + rest + ev, squares_x + rest, moved_x + rest

    def correct(self, length: float) -> None:
        if self._settings.variant or not self._held:
            vectors.move_towards(self.w, self.predicted, length)
            return
        cut = self.first.size
        vectors.accumulate(self.first.x, -length, self._d)
        vectors.move_towards(self.w[cut:], self.predicted[cut:], length)
