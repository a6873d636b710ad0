"""What every method offers: predict a point, then correct the iterate."""

import math
from abc import ABC, abstractmethod

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Vector

from .._driver.result import Status, Verdict
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .step_size import StepSize
from .tuning import Tuning

Term = tuple[Entries, Vector]  # a matrix product in two factors; see Matrix.term

_MOST_TRIALS = 80
_HUGE = 1e20
# Why a prediction has failed.
_NO_SAFE_STEP, _NO_VALUE, _OVERFLOW, _NO_DESCENT = range(4)


class Method(State, ABC):
    """The state of a method. ``w`` stacks the variables and the multipliers.

    After ``predict``, ``predicted`` is the predictor, ``length`` is ``φ/‖d‖²``, and ``step_norm``
    is the size of ``Δ = w - predicted``.
    """

    w: Vector
    x: Vector
    multipliers: Vector
    predicted: Vector
    new_x: Vector
    new_multipliers: Vector

    phi: float
    direction_squared: float  # ‖d‖²
    step_squared: float  # ‖Δ‖²
    length: float
    step_norm: float

    gamma: float
    tuning: Tuning
    step_size: StepSize
    beta: float  # of the last trial
    revision: int  # counts the changes to the method's own parameters
    steady: bool  # asks the method to change them only when it must
    has_rows: bool
    _needs_descent: bool  # whether a negative φ is a breakdown
    _failure: int

    backtracks = False  # whether it finds the Lipschitz constant of F by itself
    advice = ""  # for when φ turns negative

    def __init__(
        self, model: Model, start: Point, gamma: float, tuning: Tuning, step_size: StepSize
    ) -> None:
        n = len(start[0])
        self.model = model
        self.w = w = np.concatenate(start)
        self.x = w[:n]
        self.multipliers = w[n:]
        self.predicted = predicted = w.copy()
        self.new_x = predicted[:n]
        self.new_multipliers = predicted[n:]
        self.phi = self.direction_squared = self.step_squared = self.length = self.beta = 0.0
        self.step_norm = math.inf
        self.gamma = gamma
        self.tuning = tuning
        self.step_size = step_size
        self.revision = self._failure = 0
        self.steady = False
        self.has_rows = len(w) > n
        self._needs_descent = False

    @abstractmethod
    @jitable
    def configure(self) -> None:
        """Choose from ``tuning`` the parameters that the settings leave out."""

    @abstractmethod
    @jitable
    def predict(self) -> bool:
        """Return False if the method has broken down. Its ``verdict`` then says why."""

    @abstractmethod
    @jitable
    def correct(self, length: float) -> None:
        """Move the iterate along the direction of the last prediction."""

    @abstractmethod
    @jitable
    def write_metric(self, G: Vector) -> None:
        """Write about the diagonal of G, for the variables and then the multipliers."""

    @abstractmethod
    @jitable
    def restore(self) -> None:
        """Bring ``w`` back to where the method is defined, after someone else has moved it."""

    @abstractmethod
    @jitable
    def _try_step(self, beta: float) -> float:
        """Predict with this step, and return the local Lipschitz ratio."""

    @jitable
    def _backtrack(self, steady: bool) -> bool:
        """Predict with the first step that passes. Return False if none does."""
        rule = self.step_size
        beta = rule.first_trial
        ratio = math.nan
        for _ in range(_MOST_TRIALS):
            ratio = self._try_step(beta)
            if ratio <= rule.most_ratio:
                self.revision += rule.accept(beta, ratio, steady)
                return True
            beta = rule.shortened(beta, ratio)
        self._failure = _NO_SAFE_STEP if math.isfinite(ratio) else _NO_VALUE
        return False

    @jitable
    def _set_length(self) -> bool:
        """Finish a prediction from ``φ``, ``‖d‖²`` and ``‖Δ‖²``. Return False if they forbid it."""
        if not math.isfinite(self.phi + self.direction_squared + self.step_squared):
            self._failure = _OVERFLOW
            return False
        if self.phi < 0.0 and self._needs_descent:
            self._failure = _NO_DESCENT
            return False
        self.step_norm = math.sqrt(abs(self.step_squared))
        is_descent = self.phi > 0.0 and self.direction_squared > 0.0
        self.length = self.phi / self.direction_squared if is_descent else 0.0
        return True

    def point(self) -> Point:
        """Return the best guess at a solution. Its ``x`` is in the domain."""
        return self.new_x, self.new_multipliers

    def verdict(self) -> Verdict:
        """Say why the last prediction has failed."""
        if self._failure == _NO_SAFE_STEP:
            return Verdict(Status.stalled)
        if self._failure == _NO_DESCENT:
            return Verdict(Status.stalled, self.advice)
        may_be_undefined = not isinstance(self.model.F, AffineEvaluator) and largest(self.x) < _HUGE
        if may_be_undefined and (self._failure == _NO_VALUE or math.isnan(self.step_squared)):
            return Verdict(Status.not_finite)
        return Verdict(Status.diverged)
