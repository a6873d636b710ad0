"""Min Sun and Jing Liu's parallel descent-like prediction-correction method, for many blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels import corrections, norms, predictions
from fastvi_kernels.scalars import Entries

from .._inputs.values import flat, number
from .._linalg.assembly import slices
from .._linalg.entries import compact
from .._linalg.factorisation import inverse
from .._linalg.matrices import Diagonal
from .._problem.model import Model, Point
from .base import Method, Tuning
from .inexact import ForwardStep, Splitting, Sums
from .restarts import Average
from .settings import Settings, parameter
from .subproblems import Subproblem, is_diagonal, subproblem
from .two_block import lacks_separability


@dataclass(frozen=True, kw_only=True)
class PDPCM(Settings):
    """Settings of ``pdpcm``. They must satisfy ``beta ‖Σ AᵢAᵢᵀ/rᵢ‖ < 4``.

    Attributes:
        gamma: Relaxation, in (0, 2).
        beta: The multipliers' step.
        r: The proximal weight: one for all blocks, or one each (the paper's r, s and t).
        H: The norm of the correction, over the variables and then the multipliers.
        ergodic: Report the weighted average of the predictors, which has the O(1/t) bound.
    """

    name = "pdpcm"
    beta: float | None = None
    r: float | Sequence[float] | None = None
    H: Any = None
    ergodic: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("beta")
        self._check_matrices("H")
        if self.r is not None:
            weights = tuple(number(weight, "r") for weight in flat(self.r, "r"))
            object.__setattr__(self, "r", weights[0] if len(weights) == 1 else weights)
        if self.ergodic and self.acceleration:
            raise ValueError("ergodic needs the plain iterates, so acceleration must be off")

    def _lacks(self, model: Model) -> str | None:
        return lacks_separability(model)

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Pdpcm(model, start, self, tuning)


class Pdpcm(Splitting):
    """``G = H``, by default ``diag(rᵢ, 1/β)``."""

    def __init__(self, model: Model, start: Point, settings: PDPCM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.4, tuning)
        self._settings = settings
        self._direction = np.empty(len(self.w))
        self._d, self._change = self._direction[: model.n], self._direction[model.n :]
        self._pull, self._Ax = np.empty(model.n), np.empty(model.m)
        self._row_bounds = compact(model.lb), compact(model.ub)
        self._average = Average(self.w) if settings.ergodic else None
        self._H = None if settings.H is None else parameter(settings.H, "H", len(self.w))
        self._inverse_H = None if self._H is None else inverse(self._H)
        # Diagonal blocks share one pass, however many they are.
        sizes = (model.n,) if is_diagonal(model.F) else model.blocks
        self._parts = []
        for f, block in zip(model.F.split(sizes) or (), slices(sizes), strict=True):
            domain = model.domain.part(block)
            self._parts.append((f, block, domain, self._is_inexact(f, domain)))
        self.configure()

    def _build(self) -> None:
        model, weights = self.model, self._weights()
        self._r = compact(np.repeat(weights, model.blocks))
        self._inverse_r, self.beta, self._blocks = 1.0 / self._r, self._step(), []
        for f, block, domain, is_inexact in self._parts:
            solver: Subproblem
            if is_inexact:
                solver = ForwardStep(f, weights[0], domain)
                solver.direction = self._d[block]
                self._inexact.append(solver)
            else:
                N = Diagonal(self._r, model.n).block(block, block)
                solver = subproblem(f, N, domain, min(weights))
            self._blocks.append((solver.solve, self.new_x[block], self.x[block], self._pull[block]))

    def _weights(self) -> list[float]:
        settings, tuning, count = self._settings, self.tuning, len(self.model.blocks)
        if settings.r is not None:
            weights = flat(settings.r, "r, which needs one weight a block,", count)
            return [float(weight) for weight in weights]
        penalty = settings.beta or tuning.balance / tuning.rows
        coupling = penalty * tuning.rows**2 if self.model.m or not tuning.slope else 0.0
        least = self._least_weight(self.model.F, any(part[-1] for part in self._parts))
        return [max(coupling, least)] * count

    def _step(self) -> float:
        model, settings = self.model, self._settings
        if settings.r is None:
            return settings.beta or float(np.max(self._r)) / self.tuning.rows**2
        weighted = model.A.scaled(np.ones(model.m), np.ones(model.n) / np.sqrt(self._r))
        load = weighted.norm(50) ** 2
        if settings.beta and settings.beta * load >= 4.0:
            raise ValueError(f"beta must be below {4 / load:g} for this r, not {settings.beta:g}")
        return settings.beta or 1.0 / (load or 1.0)

    def metric(self) -> tuple[Entries, Entries]:
        if self._H is None:
            return self._r, 1.0 / self.beta
        sizes = self._H.row_sizes()
        return sizes[: self.model.n], sizes[self.model.n :]

    def _predict_exactly(self) -> Sums:
        A, beta, moved = self.model.A, self.beta, 0.0
        A.T.apply(self._pull, self.multipliers)
        for solve, new_x, x, pull in self._blocks:
            moved += solve(new_x, x, 1.0, pull)
        A.apply(self._Ax, self.new_x)
        dual = predictions.multiplier_step(
            self.new_multipliers, self._change, self.multipliers, self._Ax, beta, *self._row_bounds
        )
        push = A.T.term(self._change, self._pull)
        phi, squares = corrections.skewed_direction(
            self._d, self.x, self.new_x, *push, self._r, self._inverse_r
        )
        dual /= beta
        squares += dual
        if self._inverse_H is not None:
            p = np.concatenate([self._r * self._d, self._change / beta])
            self._direction[:] = self._inverse_H(p)
            squares = norms.inner(p, 1.0, self._direction)
        return phi + dual, squares, moved + dual

    def predict(self) -> None:
        super().predict()
        if self._average:
            self._average.add(self)

    def _correct_exactly(self, length: float) -> None:
        corrections.accumulate(self.w, -length, self._direction)

    def point(self) -> Point:
        if self._average is None:
            return super().point()
        x = self._average.w[: self.model.n].copy()
        self.model.domain.project(x)  # it is inside but for rounding
        return x, self._average.w[self.model.n :]
