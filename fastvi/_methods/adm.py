"""Jing Liu's alternating direction method, which needs only values of F and projections."""

import math
from dataclasses import dataclass

import numpy as np
from fastvi_kernels import corrections, norms, predictions
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries

from .._inputs.user_code import warn
from .._linalg.entries import compact
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .base import Method, Term, Tuning
from .settings import Settings
from .step_size import Backtracking, StepSize


@dataclass(frozen=True, kw_only=True)
class ADM(Settings):
    """Settings of ``adm``.

    Attributes:
        gamma: Relaxation, in (0, 2).
        beta: A fixed step, safe below ``2 / (2 L + ‖A‖)``. Left out, it backtracks.
        multiplier_step: The step of the multipliers. It defaults to a given ``beta``.
        lipschitz: ``L``, which the printed variant needs for a callable.
        variant: ``"printed"`` steps by the paper's lower bound on φ. It needs ``beta``.
    """

    name = "adm"
    beta: float | None = None
    multiplier_step: float | None = None
    lipschitz: float | None = None
    variant: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("beta", "multiplier_step", "lipschitz")
        self._check_variant("printed")
        if self.variant and (self.beta is None or self.multiplier_step is not None):
            raise ValueError("variant='printed' needs beta, and takes no multiplier_step")
        if self.lipschitz is not None and not self.variant:
            warn("lipschitz is used only by variant='printed'. To fix the step, give beta.")

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return (PrintedAdm if self.variant else Adm)(model, start, self, tuning)


class Adm(Method):
    """``G = diag(I/β, I/σ)``, for the steps β of ``x`` and σ of the multipliers."""

    backtracks = True

    def __init__(self, model: Model, start: Point, settings: ADM, tuning: Tuning) -> None:
        super().__init__(model, start, settings.gamma or 1.5, tuning)
        self._settings, self._has_rows = settings, model.m > 0
        self._is_affine = isinstance(model.F, AffineEvaluator)
        self._Fx, self._new_Fx, self._d = np.empty((3, model.n))
        self._finite_x = self.x if self._is_affine else self.x.copy()  # where F last had a value
        self._Ax, self._change = np.empty((2, model.m))
        self._pull, self._push = np.empty((2, model.n if model.m else 0))
        self._zero: Term = (0.0, self._Fx)
        self._pulled: Term = self._zero
        self._row_bounds = compact(model.lb), compact(model.ub)
        self._signs = tuple(map(compact, model.multiplier_bounds()))
        self.error = math.inf  # ‖d‖/β: without rows, how far the predictor is from solving the VI
        self.configure()

    def configure(self) -> None:
        settings, tuning = self._settings, self.tuning
        self.step_size = (
            StepSize(settings.beta) if settings.beta else Backtracking(tuning, self._has_rows)
        )
        self.revision += 1

    def metric(self) -> tuple[Entries, Entries]:
        beta = self.step_size.beta
        return 1.0 / beta, 1.0 / self._sigma(beta)

    def predict(self) -> None:
        rule = self.step_size
        self._evaluate_at_iterate()
        if self._has_rows:
            self._pulled = self.model.A.T.term(self.multipliers, self._pull)
        beta, strain = rule.search(self._step)
        if not strain <= rule.most_strain:
            raise self._no_step(strain)
        moved, phi, squares, dual = self._sums
        self.revision += rule.accept(beta, strain, self.steady)
        self._accept(phi + dual, squares + dual, moved + dual)
        self.gap /= beta
        self.error = math.sqrt(squares) / beta

    def _step(self, beta: float) -> float:
        """Returns the strain."""
        model, x, new_x, dual, push = self.model, self.x, self.new_x, 0.0, self._zero
        # x̃ = P[x - β (F(x) - Aᵀλ)]
        self._forward_backward(*self._pulled, beta)
        model.F.evaluate(self._new_Fx, new_x)
        if self._has_rows:
            # λ̃ = σ (clip(v, lb, ub) - v), with v = A x̃ - λ/σ
            sigma = self._sigma(beta)
            model.A.apply(self._Ax, new_x)
            multipliers = self.new_multipliers, self._change, self.multipliers
            dual = (beta / sigma) * predictions.multiplier_step(
                *multipliers, self._Ax, sigma, *self._row_bounds
            )
            push = model.A.T.term(self._change, self._push)
        # d = Δx + β (AᵀΔλ - F(x) + F(x̃))
        moved, phi, squares = corrections.adm_direction(
            self._d, x, new_x, self._Fx, self._new_Fx, *push, beta
        )
        # ‖Δx‖², Δx·d and ‖d‖²; and (β/σ) ‖Δλ‖², which adds to all three
        self._sums = moved, phi, squares, dual
        return math.sqrt(abs(squares - 2.0 * phi + moved) / (moved + dual or 1.0))

    def correct(self, length: float) -> None:
        """``w = P[w - length (d, Δλ)]``."""
        domain = self.model.domain
        corrections.descend(self.x, self._d, length, domain.lower, domain.upper)
        domain.project_sets(self.x)
        if self._has_rows:
            corrections.descend(self.multipliers, self._change, length, *self._signs)

    def restore(self) -> None:
        self.model.domain.project(self.x)
        if self._has_rows:
            project_box(self.multipliers, *self._signs)

    def _forward_backward(self, c: Entries, pull: np.ndarray, beta: float) -> None:
        domain = self.model.domain
        predictions.forward_step(
            self.new_x, self.x, self._Fx, c, pull, beta, domain.lower, domain.upper
        )
        domain.project_sets(self.new_x)

    def _sigma(self, beta: float) -> float:
        """Unless it is given, it keeps its ratio to β."""
        settings, held = self._settings, self.step_size.beta
        return (
            settings.multiplier_step
            or settings.beta
            or self.tuning.balance**2 * held * (beta / held)
        )

    def _evaluate_at_iterate(self) -> None:
        """Where the correction has led to no value of F, go back to the last predictor."""
        self.model.F.evaluate(self._Fx, self.x)
        if not self._is_affine and not math.isfinite(norms.largest(self._Fx)):
            self.x[:] = self._finite_x
            self.model.F.evaluate(self._Fx, self.x)

    def _accept(self, phi: float, squares: float, moved: float) -> None:
        if not self._is_affine:
            self._finite_x[:] = self.new_x
        self._set_length(phi, squares, moved, "beta is too large for this problem.")


class PrintedAdm(Adm):
    """The paper's step, which takes the lower bound ``(1 - β (L + ‖A‖/2)) ‖Δ‖²`` for φ."""

    def configure(self) -> None:
        super().configure()
        self._bound = self._lower_bound()

    def _accept(self, phi: float, squares: float, moved: float) -> None:
        super()._accept(self._bound * moved, squares, moved)

    def _lower_bound(self) -> float:
        F, beta = self.model.F, self._settings.beta or 0.0
        if self._settings.lipschitz is None and not isinstance(F, AffineEvaluator):
            raise ValueError("variant='printed' needs lipschitz when the operator is a callable")
        L = self._settings.lipschitz or (F.M.norm(100) if isinstance(F, AffineEvaluator) else 0.0)
        limit = L + self.model.A.norm(100) / 2
        if beta * limit >= 1.0:
            raise ValueError(
                f"beta must be below 2 / (2 L + norm(A)) = {1 / limit:g}, not {beta:g}"
            )
        return 1.0 - beta * limit
