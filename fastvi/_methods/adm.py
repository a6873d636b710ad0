"""Jing Liu's alternating direction method, which needs only values of F and projections."""

import math
from dataclasses import dataclass

import numpy as np
from fastvi_kernels import corrections, metrics, norms, predictions
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Vector

from .._inputs.user_code import warn
from .._linalg.entries import compact
from .._linalg.matrices import Matrix
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.layout import Layout
from .._problem.model import Model, Point
from .base import Method
from .settings import Settings
from .step_size import LONGEST_STEP, Backtracking, StepSize
from .tuning import Tuning

_POWER_ROUNDS = 100


@dataclass(frozen=True, kw_only=True)
class ADM(Settings):
    """The parameters of ``adm``, an alternating direction method for any monotone problem.

    Each iteration predicts a point by a projected step, and then corrects the iterate. That takes
    two evaluations of ``F``, and no factorisation. It is the first-order method that ``"auto"``
    normally uses, and the one to choose when there is no memory for a factorisation.

    Pass this object to `solve` as the ``method``. Its arguments are keywords, and cannot be changed
    afterwards. If you give none but ``scaling`` and ``acceleration``, the parameters are chosen
    from the problem, and adapt during the solve. If you give any other, those two are off unless
    you turn them on, so that the method runs as "The five methods" in the manual states it.

    Parameters
    ----------
    gamma : float, optional
        The relaxation factor, in (0, 2), which multiplies the length of each correction step. The
        default is 1.5. It has no effect under acceleration.
    scaling : bool, optional
        Whether to equilibrate the problem first. The other parameters then refer to the scaled
        problem. By default it is on only if no parameter of the method is given.
    acceleration : bool, optional
        Whether to use Anderson acceleration, which stores the last 10 to 20 steps, or restarts on
        problems like linear programs. By default it is on only if no parameter is given.
    beta : float, optional
        A fixed positive step size for the variables. It is safe below ``2 / (2 L + norm(A))``,
        where ``L`` is the Lipschitz constant of ``F`` and ``A`` is the constraint matrix. By
        default the step size is found by backtracking, and grows again when it can.
    multiplier_step : float, optional
        A fixed positive step size for the multipliers. The default is ``beta`` if that is given,
        and otherwise a multiple of the variables' step size that is chosen from the problem.
    lipschitz : float, optional
        The Lipschitz constant ``L``, which must be positive. Only ``variant="printed"`` uses it. It
        is required for a callable ``F``, and defaults to the norm of ``M`` for an `Affine` one.
    variant : {None, "printed"}, optional
        ``"printed"`` takes the correction step as the paper prints it, from a lower bound on the
        best length. That is usually slower than the default, which computes the length. It needs a
        ``beta`` in the safe range, and takes no ``multiplier_step``.

    Attributes
    ----------
    name : str
        The name ``"adm"``, which selects this method with its default parameters.

    Raises
    ------
    ValueError
        If a parameter is out of range, or ``variant="printed"`` comes without ``beta`` or with
        ``multiplier_step``. Its needs for ``lipschitz`` and a safe ``beta`` are checked by `solve`.
    TypeError
        If an argument has the wrong type.

    Warns
    -----
    RuntimeWarning
        If ``lipschitz`` is given without ``variant="printed"``, since it is then ignored.

    Notes
    -----
    ``ADM(acceleration=False)`` needs the least memory, since Anderson acceleration stores 20 to 40
    vectors of the size of the problem.

    References
    ----------
    Jing Liu, "A New Alternating Direction Method for Structured Variational Inequalities in
    Engineering Modeling".

    Examples
    --------
    >>> import fastvi as vi
    >>> problem = vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, -3]), vi.NonNegative(2))
    >>> result = vi.solve(problem, vi.ADM(gamma=1.8, beta=0.2))
    >>> result.method
    'adm'
    >>> result.x.round(3)
    array([1., 2.])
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
        return Adm(model, start, self, tuning)


class Adm(Method):
    """``G = diag(I/β, I/σ)``, for the steps β of ``x`` and σ of the multipliers."""

    F: Evaluator
    domain: Layout
    A: Matrix
    AT: Matrix
    _lb: Entries
    _ub: Entries
    _least_multipliers: Entries
    _most_multipliers: Entries

    _Fx: Vector
    _new_Fx: Vector
    _Ax: Vector
    _AT_multipliers: Vector
    _AT_change: Vector
    _d: Vector
    _change: Vector  # Δλ
    _finite_x: Vector  # where F last had a value

    _is_affine: bool
    _given_sigma: float  # or zero
    _printed_bound: float  # on φ/‖Δ‖², or zero

    backtracks = True
    advice = "beta is too large for this problem."

    def __init__(self, model: Model, start: Point, settings: ADM, tuning: Tuning) -> None:
        rule = StepSize(settings.beta) if settings.beta else Backtracking(tuning)
        super().__init__(model, start, settings.gamma or 1.5, tuning, rule)
        self._needs_descent = True
        self.F = model.F
        self.domain = model.domain
        self.A = model.A
        self.AT = model.A.T
        self._lb = compact(model.lb)
        self._ub = compact(model.ub)
        self._least_multipliers, self._most_multipliers = model.multiplier_bounds()

        self._Fx, self._new_Fx, self._d = np.empty((3, model.n))
        self._AT_multipliers, self._AT_change = np.zeros((2, model.n))
        self._Ax, self._change = np.empty((2, model.m))
        self._is_affine = isinstance(model.F, AffineEvaluator)
        self._finite_x = self.x if self._is_affine else self.x.copy()
        self._given_sigma = settings.multiplier_step or settings.beta or 0.0
        self._printed_bound = _printed_bound(model, settings) if settings.variant else 0.0
        self.configure()

    @jitable
    def predict(self) -> bool:
        self.F.evaluate(self._Fx, self.x)
        if not self._is_affine and not math.isfinite(norms.largest(self._Fx)):
            metrics.assign(self.x, self._finite_x)  # the correction has led to no value of F
            self.F.evaluate(self._Fx, self.x)
        if self.has_rows:
            self.AT.apply(self._AT_multipliers, self.multipliers)
        if not self._backtrack(self.steady):
            return False
        if not self._is_affine:
            metrics.assign(self._finite_x, self.new_x)
        if self._printed_bound:
            self.phi = self._printed_bound * self.step_squared
        if not self._set_length():
            return False
        self.step_norm /= self.beta
        return True

    @jitable
    def _try_step(self, beta: float) -> float:
        self.beta = beta
        # x̃ = P[x - β (F(x) - Aᵀλ)]
        self._forward_backward(beta)
        self.F.evaluate(self._new_Fx, self.new_x)

        # λ̃ = σ (clip(v, lb, ub) - v), with v = A x̃ - λ/σ
        dual = 0.0  # (β/σ) ‖Δλ‖²
        if self.has_rows:
            sigma = self._sigma(beta)
            self.A.apply(self._Ax, self.new_x)
            dual = (beta / sigma) * predictions.multiplier_step(
                self.new_multipliers,
                self._change,
                self.multipliers,
                self._Ax,
                sigma,
                self._lb,
                self._ub,
            )
            self.AT.apply(self._AT_change, self._change)

        # d = (Δx + β (AᵀΔλ - F(x) + F(x̃)), Δλ), and φ = Δ·d
        step, phi, direction = corrections.adm_direction(
            self._d, self.x, self.new_x, self._Fx, self._new_Fx, 1.0, self._AT_change, beta
        )
        self.phi = phi + dual
        self.direction_squared = direction + dual
        self.step_squared = step + dual
        return math.sqrt(abs(direction - 2.0 * phi + step) / (self.step_squared or 1.0))

    @jitable
    def correct(self, length: float) -> None:
        # w = P[w - length d]. Only a prediction takes the proximal map of a term.
        corrections.descend(self.x, self._d, length, self.domain.lower, self.domain.upper)
        self.domain.project_sets(self.x)
        if self.has_rows:
            least, most = self._least_multipliers, self._most_multipliers
            corrections.descend(self.multipliers, self._change, length, least, most)

    @jitable
    def _forward_backward(self, beta: float) -> None:
        lower, upper = self.domain.lower, self.domain.upper
        predictions.forward_step(
            self.new_x, self.x, self._Fx, 1.0, self._AT_multipliers, beta, lower, upper
        )
        self.domain.prox_sets(self.new_x, beta)

    @jitable
    def _sigma(self, beta: float) -> float:
        """Unless it is given, it keeps its ratio to β."""
        weight = self.tuning.primal_weight
        return self._given_sigma or weight * weight * beta

    @jitable
    def configure(self) -> None:
        coupling = self.tuning.primal_weight * self.tuning.row_norm if self.has_rows else 0.0
        self.step_size.restart(coupling, LONGEST_STEP)
        self.revision += 1

    @jitable
    def write_metric(self, G: Vector) -> None:
        beta, n = self.step_size.beta, len(self.x)
        metrics.assign(G[:n], 1.0 / beta)
        metrics.assign(G[n:], 1.0 / self._sigma(beta))

    @jitable
    def restore(self) -> None:
        self.domain.project(self.x)
        if self.has_rows:
            project_box(self.multipliers, self._least_multipliers, self._most_multipliers)


def _printed_bound(model: Model, settings: ADM) -> float:
    """Return the paper's lower bound on ``φ/‖Δ‖²``, which is ``1 - β (L + ‖A‖/2)``."""
    F, beta = model.F, settings.beta or 0.0
    if settings.lipschitz:
        L = settings.lipschitz
    elif isinstance(F, AffineEvaluator):
        L = F.M.norm(_POWER_ROUNDS)
    else:
        raise ValueError("variant='printed' needs lipschitz when the operator is a callable")
    limit = L + model.A.norm(_POWER_ROUNDS) / 2
    if beta * limit >= 1.0:
        raise ValueError(f"beta must be below 2 / (2 L + norm(A)) = {1 / limit:g}, not {beta:g}")
    return 1.0 - beta * limit
