"""Jing Liu's alternating direction method, which needs only values of F and projections."""

import math
from dataclasses import dataclass

import numpy as np
from fastvi_kernels import steps, vectors
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries

from .._inputs import compact
from .._maps import AffineMap
from .._model import Model, Point
from .._result import Breakdown, Status
from .base import Method, Scales
from .settings import Settings

# Backtracking watches the strain ‖d - Δ‖/‖Δ‖, which is proportional to β. Below 1 it gives
# φ >= (1 - strain) ‖Δ‖²; unlike φ, it also sees the skew part of F.
_MOST_STRAIN, _AIMED_STRAIN, _SLACK_STRAIN, _IDLE_STRAIN = 0.9, 0.8, 0.6, 0.01
_MOST_GROWTH = 2.0
_MOST_TRIALS = 80
_LONGEST_STEP = 1e60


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

    def _start(self, model: Model, start: Point, scales: Scales) -> Method:
        return Adm(model, start, self, scales)


class Adm(Method):
    """``G = diag(I/β, I/σ)``, for the steps β of ``x`` and σ of the multipliers."""

    backtracks = True

    def __init__(self, model: Model, start: Point, settings: ADM, scales: Scales) -> None:
        super().__init__(model, start, settings.gamma or 1.5, scales)
        self._settings, self._has_rows = settings, model.m > 0
        self._is_affine = isinstance(model.F, AffineMap)
        self._Fx, self._new_Fx, self._d = np.empty((3, model.n))
        self._finite_x = self.x if self._is_affine else self.x.copy()  # where F last had a value
        self._Ax, self._change = np.empty((2, model.m))
        self._pull, self._push = np.empty((2, model.n if model.m else 0))
        self._no_rows: tuple[Entries, np.ndarray] = (0.0, self._Fx)
        self._row_bounds = compact(model.lb), compact(model.ub)
        self._signs = tuple(map(compact, model.multiplier_bounds()))
        self._printed_bound = self._lower_bound() if settings.variant else None
        self.error = math.inf  # ‖d‖/β: without rows, how far the predictor is from solving the VI
        self.configure()

    def configure(self) -> None:
        scales = self.scales
        guess = _AIMED_STRAIN / (scales.slope + scales.balance * scales.rows * self._has_rows or 1)
        self.beta = self._settings.beta or scales.step or guess
        self._growth, self._peak, self._held = 1.0, 0.0, 0  # the strain and steps at this β
        self.revision += 1

    @property
    def sigma(self) -> float:
        settings = self._settings
        return settings.multiplier_step or settings.beta or self.scales.balance**2 * self.beta

    def metric(self) -> tuple[Entries, Entries]:
        return 1.0 / self.beta, 1.0 / self.sigma

    def predict(self) -> None:
        model, x, new_x = self.model, self.x, self.new_x
        model.F.evaluate(self._Fx, x)
        if not self._is_affine and not math.isfinite(vectors.largest(self._Fx)):
            x[:] = self._finite_x
            model.F.evaluate(self._Fx, x)
        c, pull = model.A.T.term(self.multipliers, self._pull) if self._has_rows else self._no_rows
        beta, dual, push = self.beta * self._growth, 0.0, self._no_rows
        for _ in range(_MOST_TRIALS):
            self._backward(c, pull, beta)
            model.F.evaluate(self._new_Fx, new_x)
            if self._has_rows:
                sigma = self.sigma * (1.0 if self._settings.beta else beta / self.beta)
                sigma = self._settings.multiplier_step or sigma
                model.A.apply(self._Ax, new_x)
                dual = (beta / sigma) * steps.multiplier_step(
                    self.new_multipliers,
                    self._change,
                    self.multipliers,
                    self._Ax,
                    sigma,
                    *self._row_bounds,
                )
                push = model.A.T.term(self._change, self._push)
            moved, phi, squares = steps.adm_direction(
                self._d, x, new_x, self._Fx, self._new_Fx, *push, beta
            )
            strain = math.sqrt(abs(squares - 2.0 * phi + moved) / (moved + dual or 1.0))
            if strain <= _MOST_STRAIN or (self._settings.beta and math.isfinite(strain)):
                break
            beta *= max(_AIMED_STRAIN / strain, 0.1) if math.isfinite(strain) else 0.25
        else:
            raise Breakdown(Status.stalled if math.isfinite(strain) else self._failure())
        if not self._is_affine:
            self._finite_x[:] = new_x
        self._adapt(beta, strain)
        phi = self._printed_bound * (moved + dual) if self._printed_bound else phi + dual
        self._set_length(phi, squares + dual, moved + dual, "beta is too large for this problem.")
        self.gap /= beta
        self.error = math.sqrt(squares) / beta

    def correct(self, length: float) -> None:
        domain = self.model.domain
        vectors.descend(self.x, self._d, length, domain.lower, domain.upper)
        domain.finish(self.x)
        if self._has_rows:
            vectors.descend(self.multipliers, self._change, length, *self._signs)

    def restore(self) -> None:
        self.model.domain.project(self.x)
        if self._has_rows:
            project_box(self.multipliers, *self._signs)

    def _backward(self, c: Entries, pull: np.ndarray, beta: float) -> None:
        """``x̃ = P[x - β (F(x) - Aᵀλ)]``."""
        domain = self.model.domain
        steps.forward_step(self.new_x, self.x, self._Fx, c, pull, beta, domain.lower, domain.upper)
        domain.finish(self.new_x)

    def _adapt(self, beta: float, strain: float) -> None:
        if self._settings.beta:
            return
        if beta < self.beta * self._growth:  # each step back makes it slower to grow again
            self.scales.patience *= 2
        if beta != self.beta:
            self.beta = self.scales.step = beta
            self.revision += 1
            self._peak, self._held = 0.0, 0
        self._peak, self._held, self._growth = max(self._peak, strain), self._held + 1, 1.0
        if beta > _LONGEST_STEP:
            return
        if strain < _IDLE_STRAIN:
            self._growth = 3.0
        elif self._peak < _SLACK_STRAIN and (self._held >= self.scales.patience or not self.steady):
            self._growth = min(_AIMED_STRAIN / self._peak, _MOST_GROWTH)
        elif not self.steady:
            self._peak = 0.0

    def _failure(self) -> Status:
        overflowed = self._is_affine or not vectors.largest(self.x) < 1e20
        return Status.diverged if overflowed else Status.not_finite

    def _lower_bound(self) -> float:
        F, beta = self.model.F, self._settings.beta or 0.0
        if self._settings.lipschitz is None and not isinstance(F, AffineMap):
            raise ValueError("variant='printed' needs lipschitz when the operator is a callable")
        L = self._settings.lipschitz or (F.M.norm(100) if isinstance(F, AffineMap) else 0.0)
        limit = L + self.model.A.norm(100) / 2
        if beta * limit >= 1.0:
            raise ValueError(f"beta must be below 2 / (2 L + ‖A‖) = {1 / limit:g}, not {beta:g}")
        return 1.0 - beta * limit
