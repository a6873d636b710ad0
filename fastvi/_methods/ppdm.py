"""Min Sun and Jing Liu's proximal parallel descent method, for two separable blocks."""

from dataclasses import dataclass
from typing import Any

from fastvi_kernels import corrections
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Vector

from .._linalg.factorisation import inverse
from .._problem.model import Model, Point
from .base import Method
from .settings import Settings
from .subproblems import Subproblem
from .tuning import Tuning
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
        return (PrintedPpdm if self.variant else Ppdm)(model, start, self, tuning)


class Ppdm(TwoBlock):
    """``G = diag(N, (τH)⁻¹)`` with ``N = diag(AᵀHA + R, BᵀHB + S)``."""

    _for_x: Subproblem
    _for_y: Subproblem
    _tau: float

    def __init__(self, model: Model, start: Point, settings: PPDM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.5, tuning)
        f, g = self._separate()
        self._for_x = self._side_subproblem(self.first, f, settings.R, "R")
        self._for_y = self._side_subproblem(self.second, g, settings.S, "S")
        self._tau = settings.tau or 1.0
        self.configure()

    @jitable
    def _predict_exactly(self) -> None:
        x, y, H = self.first, self.second, self.H
        # u = λ - H (A x + B y - b)
        Ax, By = x.image(), y.image()
        H.penalise(Ax, By)
        # x̃ solves the VI of f(·) - Aᵀu + N (· - x), and ỹ likewise
        primal = x.solve(self._for_x, H.u) + y.solve(self._for_y, H.u)
        # λ̃ = λ - τ H e
        ee, ep, eq, pp, qq = H.step(self._tau, Ax, x.new_image(), By, y.new_image())

        # The paper's φ lacks ‖Δx‖²_R/2 + ‖Δy‖²_S/2. With it, exact steps overshoot at its γ.
        self.phi = (primal if len(self.inexact) else (primal + pp + qq) / 2) + ee + ep + eq
        self.direction_squared = self.step_squared = primal + self._tau * ee

    @jitable
    def _correct_exactly(self, length: float) -> None:
        # w = w - length Δ
        corrections.move_towards(self.w, self.predicted, length)

    @jitable
    def _tune(self) -> None:
        self.H.tune(self.tuning)
        self._tune_side(self.first, self._for_x, 0.0, 1.0)
        self._tune_side(self.second, self._for_y, 0.0, 1.0)

    @jitable
    def write_metric(self, G: Vector) -> None:
        cut = len(self.first.x)
        self._for_x.write_metric(G[:cut])
        self._for_y.write_metric(G[cut : len(self.x)])
        self._complete_metric(G, self._tau)


class PrintedPpdm(Ppdm):
    """The paper's correction, ``w - length G⁻¹Δ``."""

    def __init__(self, model: Model, start: Point, settings: PPDM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, tuning)
        self._inverses = inverse(self._for_x.matrix()), inverse(self._for_y.matrix())

    def _correct_exactly(self, length: float) -> None:
        for side, solve in zip((self.first, self.second), self._inverses, strict=True):
            side.x -= length * solve(side.x - side.new_x)
        change = self.multipliers - self.new_multipliers
        self.multipliers -= length * self._tau * self.H.scale * (self.H.matrix @ change)
