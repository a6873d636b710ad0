"""Min Sun and Jing Liu's proximal parallel descent method, for two separable blocks."""

from dataclasses import dataclass
from typing import Any

from fastvi_kernels import corrections
from fastvi_kernels.scalars import Entries

from .._linalg.factorisation import inverse
from .._problem.model import Model, Point
from .base import Method, Tuning
from .inexact import Sums
from .settings import Settings
from .two_block import TwoBlock, lacks_two_blocks


@dataclass(frozen=True, kw_only=True)
class PPDM(Settings):
    """Settings of ``ppdm``.

    Attributes:
        gamma: Relaxation, in (0, 2).
        tau: The multipliers' step, in (√2/2, √2).
        H: The penalty, positive definite.
        R: The proximal matrix of the first block, positive semidefinite.
        S: That of the second block.
        variant: ``"printed"`` keeps the paper's stray factor G⁻¹, with which it can diverge.
    """

    name = "ppdm"
    tau: float | None = None
    H: Any = None
    R: Any = None
    S: Any = None
    variant: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("tau", low=0.5**0.5, high=2**0.5)
        self._check_matrices("H")
        self._check_matrices("R", "S", singular=True)
        self._check_variant("printed")

    def _lacks(self, model: Model) -> str | None:
        return lacks_two_blocks(model, separable=True)

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Ppdm(model, start, self, tuning)


class Ppdm(TwoBlock):
    """``G = diag(N, (τH)⁻¹)`` with ``N = diag(AᵀHA + R, BᵀHB + S)``."""

    def __init__(self, model: Model, start: Point, settings: PPDM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.5, tuning)
        self._settings, self._tau = settings, settings.tau or 1.0
        self._f, self._g = self._separate()
        self.configure()

    def _build(self) -> None:
        settings = self._settings
        self._set_penalty(settings.H)
        self._Nx, self._for_x = self._subproblem(self._f, self.first, settings.R, "R")
        self._Ny, self._for_y = self._subproblem(self._g, self.second, settings.S, "S")
        if settings.variant:
            self._inverses = inverse(self._Nx), inverse(self._Ny)

    def metric(self) -> tuple[Entries, Entries]:
        return self._stacked(self._Nx, self._Ny), self._dual_metric() / self._tau

    def _predict_exactly(self) -> Sums:
        x, y = self.first, self.second
        Ax, By = x.A.term(x.x, x.image), y.A.term(y.x, y.image)
        trial = self._penalised(self.multipliers, Ax, By, self._b)
        moved = self._for_x.solve(x.new_x, x.x, *x.AT.term(trial, x.pull))
        moved += self._for_y.solve(y.new_x, y.x, *y.AT.term(trial, y.pull))
        new_Ax, new_By = x.A.term(x.new_x, x.new_image), y.A.term(y.new_x, y.new_image)
        ee, eu, ev, uu, vv = self._step_multipliers(self._tau, Ax, new_Ax, By, new_By)
        # The paper's φ lacks ‖Δx‖²_R/2 + ‖Δy‖²_S/2. With it, exact steps overshoot at its γ.
        phi = (moved if self._inexact else (moved + uu + vv) / 2) + ee + eu + ev
        squares = moved + self._tau * ee
        return phi, squares, squares

    def _correct_exactly(self, length: float) -> None:
        if not self._settings.variant:
            corrections.move_towards(self.w, self.predicted, length)
            return
        for side, solve in zip((self.first, self.second), self._inverses, strict=True):
            side.x -= length * solve(side.x - side.new_x)
        change = self.multipliers - self.new_multipliers
        self.multipliers -= length * self._tau * (self.H @ change)
