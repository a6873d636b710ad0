"""What the four methods with subproblems share: their choice, and the share of their errors."""

import math
from abc import abstractmethod

from fastvi_kernels.compiler.states import jitable

from .._linalg.matrices import Matrix
from .._problem.model import Model, Point
from .base import Method
from .inexact import ForwardStep
from .inner_iteration import InnerIteration
from .settings import Settings
from .step_size import LONGEST_STEP, Backtracking
from .subproblems import Piece, Subproblem, direct_subproblem
from .tuning import Tuning

_LEAST_PHI = 0.05  # of ‖Δ‖²_G
_NEGLIGIBLE = 0.05  # of the rows' own weight: a smaller proximal weight would gain nothing


class Splitting(Method):
    """Subproblems may be inexact if no parameter of the paper is given.

    A subclass predicts and corrects as if they were exact. Their proximal weight is then ``1/β``.
    """

    inexact: list[ForwardStep]

    def __init__(
        self, model: Model, start: Point, settings: Settings, gamma: float, tuning: Tuning
    ) -> None:
        super().__init__(model, start, settings.gamma or gamma, tuning, Backtracking(tuning))
        self._may_be_inexact = settings._untouched
        self.inexact = []

    @abstractmethod
    @jitable
    def _tune(self) -> None:
        """Set the parameters that the settings leave out, and pass them to the subproblems."""

    @abstractmethod
    @jitable
    def _predict_exactly(self) -> None:
        """Fill the predictor, and set ``φ``, ``‖d‖²`` and ``‖Δ‖²`` as if there were no errors."""

    @abstractmethod
    @jitable
    def _correct_exactly(self, length: float) -> None: ...

    def _subproblem(self, piece: Piece, K: Matrix | None = None) -> Subproblem:
        """Return one that has a positive proximal weight."""
        if direct := direct_subproblem(piece, K, has_weight=True):
            return direct
        if self._may_be_inexact:
            return self._added(ForwardStep(piece))
        return InnerIteration(piece, K, 0.0)

    def _added(self, step: ForwardStep) -> ForwardStep:
        self.inexact.append(step)
        self.backtracks = True
        return step

    @jitable
    def _least_weight(self, subproblem: Subproblem) -> float:
        if subproblem.is_inexact:
            return 1.0 / self.beta
        return subproblem.least_share * self.tuning.lipschitz

    @jitable
    def configure(self) -> None:
        coupling = self.tuning.primal_weight * self.tuning.row_norm if self.has_rows else 0.0
        self.step_size.restart(0.0, 1.0 / max(_NEGLIGIBLE * coupling, 1.0 / LONGEST_STEP))
        self._retune(self.step_size.beta)

    @jitable
    def _retune(self, beta: float) -> None:
        self.beta = beta
        self._tune()
        self.revision += 1

    @jitable
    def predict(self) -> bool:
        if not len(self.inexact):
            self._predict_exactly()
        elif not self._backtrack(steady=True):  # the metric must change ever more rarely
            return False
        if not self._set_length():
            return False
        self._note_prediction()
        return True

    @jitable
    def _note_prediction(self) -> None:
        """A subclass may keep something of each prediction that stands."""

    @jitable
    def _try_step(self, beta: float) -> float:
        if beta != self.beta:
            self._retune(beta)
        self._predict_exactly()
        # d += G⁻¹e and φ += Δx·e
        errors = 0.0
        for step in self.inexact:
            self.phi += step.step_times_error
            self.direction_squared += 2.0 * step.direction_times_error() + step.error_squared
            errors += step.error_squared
        ratio = math.sqrt(errors / (self.step_squared or 1.0))
        return max(ratio, 1.0) if self.phi < _LEAST_PHI * self.step_squared else ratio

    @jitable
    def correct(self, length: float) -> None:
        self._correct_exactly(length)
        for step in self.inexact:
            step.correct(length)

    @jitable
    def restore(self) -> None:
        for step in self.inexact:
            step.restore()


def fixed_subproblem(piece: Piece, N: Matrix, least: float) -> Subproblem:
    """Return one with a given N, whose least eigenvalue is about ``least``, or unknown if 0."""
    subproblem = direct_subproblem(piece, N, has_weight=False) or InnerIteration(piece, N, least)
    subproblem.tune(1.0, 0.0)
    return subproblem


def lacks_separability(model: Model) -> str | None:
    if not model.F.is_separable(model.blocks):
        return "an operator that is known to be separable, as in Problem.from_blocks"
    return None
