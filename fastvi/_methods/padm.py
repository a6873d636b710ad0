"""Lingling Xu and Deren Han's proximal alternating direction method, for two coupled blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels import corrections
from fastvi_kernels.scalars import Entries, Vector, at

from .._linalg.assembly import add, gram
from .._linalg.matrices import Diagonal
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.model import Model, Point
from .base import Method, Tuning
from .inexact import ForwardStep, Sums
from .settings import Settings
from .subproblems import Subproblem, subproblem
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

    advice = "Q or delta is too small for the coupling."

    def __init__(self, model: Model, start: Point, settings: PADM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.4, tuning)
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
        self._set_penalty(self._settings.H)
        self._K = gram(self.first.A, self.H)
        super().configure()

    def _build(self) -> None:
        settings, x = self._settings, self.first
        coupling = 0.5 * self.tuning.slope if self._held else 0.0
        is_inexact = self._is_inexact(self._f, x.domain, self._K)
        default = max(0.3 * self._curvature(x), self._least_weight(self._f, is_inexact), coupling)
        self._delta = delta = settings.delta or (settings.Q is None and default) or 1.0
        self._for_x: Subproblem
        if is_inexact:
            self._for_x = ForwardStep(self._f, delta, x.domain, self._K if self.model.m else None)
            self._for_x.direction = self._d if self._held else None
            self._inexact.append(self._for_x)
        else:
            self._for_x = subproblem(
                self._f, add(self._K, Diagonal(delta, x.size)), x.domain, delta
            )
        self._Ny, self._for_y = self._subproblem(
            self._g, self.second, settings.Q, "Q", coupling**2 / delta, self._growth
        )

    def metric(self) -> tuple[Entries, Entries]:
        return self._stacked(Diagonal(self._delta, self.first.size), self._Ny), self._dual_metric()

    def _predict_exactly(self) -> Sums:
        for _ in range(_MOST_GROWTHS):
            phi, squares, moved = self._trial_prediction()
            if not phi < _LEAST_PHI * moved or self._settings.Q is not None or not self._held:
                break
            self._growth *= 2.0
            self.tuning.slope = self.tuning.slope or self._delta
            self._rebuild(self._beta)
        return phi, squares, moved

    def _trial_prediction(self) -> Sums:
        x, y, delta, held = self.first, self.second, self._delta, self._held
        Ax, By = x.A.term(x.x, x.image), y.A.term(y.x, y.image)
        if held:
            held[0].hold(y.x)
        trial = self._penalised(self.multipliers, Ax, By, self._b)
        moved_x = self._for_x.solve(x.new_x, x.x, *x.AT.term(trial, x.pull))
        new_Ax = x.A.term(x.new_x, x.new_image)
        if held:
            held[1].hold(x.new_x)
        trial = self._penalised(self.multipliers, new_Ax, By, self._b)
        moved_y = self._for_y.solve(y.new_x, y.x, *y.AT.term(trial, y.pull))
        new_By = y.A.term(y.new_x, y.new_image)
        ee, _, ev, uu, _ = self._step_multipliers(1.0, Ax, new_Ax, By, new_By)
        if not isinstance(self._for_x, ForwardStep):  # δ‖Δx‖², without a pass for it
            moved_x = max(moved_x - uu, 0.0)
        phi_x = squares_x = moved_x
        if held:  # c = F₁(x̃, y) - F₁(x̃, ỹ)
            self._f.evaluate(self._c, x.new_x)
            held[0].hold(y.new_x)
            self._f.evaluate(self._d, x.new_x)
            self._c -= self._d
            phi_x, squares_x = corrections.skewed_direction(
                self._d, x.x, x.new_x, -1.0, self._c, delta, 1.0 / delta
            )
        rest = moved_y + ee
        if self._settings.variant:
            cc = squares_x - 2.0 * phi_x + moved_x
            return moved_x / 4 - cc / 2 + rest + ev, moved_x + rest, moved_x + rest
        return phi_x + rest + ev, squares_x + rest, moved_x + rest

    def _correct_exactly(self, length: float) -> None:
        if self._settings.variant or not self._held:
            corrections.move_towards(self.w, self.predicted, length)
            return
        cut = self.first.size
        corrections.accumulate(self.first.x, -length, self._d)
        corrections.move_towards(self.w[cut:], self.predicted[cut:], length)
