"""Min Sun and Jing Liu's parallel descent-like prediction-correction method, for many blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from fastvi_kernels import corrections, metrics, norms, predictions
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Entries, Indices, Vector, at

from .._inputs.values import flat, number
from .._linalg.assembly import slices
from .._linalg.entries import compact
from .._linalg.factorisation import inverse
from .._linalg.matrices import Diagonal, Matrix
from .._problem.evaluators import Evaluator
from .._problem.model import Model, Point
from .base import Method
from .inexact import ForwardStep
from .restarts import Average
from .settings import Settings, parameter
from .splitting import Splitting, fixed_subproblem, lacks_separability
from .subproblems import Piece, Subproblem, is_diagonal
from .tuning import Tuning

_POWER_ROUNDS = 50
_MOST_LOAD = 4.0  # of β ‖Σ AᵢAᵢᵀ/rᵢ‖


@dataclass(frozen=True, kw_only=True)
class PDPCM(Settings):
    """The parameters of ``pdpcm``, a parallel prediction-correction method for separable blocks.

    There may be any number of blocks. Each has its own operator, and they are linked only by linear
    constraints, as in `Problem.from_blocks`. Each iteration takes one proximal step for each block,
    and then corrects the iterate. Choose it for blocks with diagonal operators, whose steps have
    closed forms, or for hard linear and quadratic programs that are too large to factorise.

    Pass this object to `solve` as the ``method``. Its arguments are keywords, and cannot be changed
    afterwards. If you give none but ``scaling`` and ``acceleration``, the parameters are chosen
    from the problem, and adapt during the solve. If you give any other, those two are off unless
    you turn them on, so that the method runs as "The five methods" in the manual states it.

    Parameters
    ----------
    gamma : float, optional
        The relaxation factor, in (0, 2), which multiplies the length of each correction step. The
        default is 1.4. It has no effect under acceleration.
    scaling : bool, optional
        Whether to equilibrate the problem first. The other parameters then refer to the scaled
        problem. By default it is on only if no parameter of the method is given.
    acceleration : bool, optional
        Whether to use Anderson acceleration, which stores the last 10 to 20 steps, or restarts on
        problems like linear programs. By default it is on only if no parameter is given.
    beta : float, optional
        The step size of the multipliers, which must be positive. The default is chosen to suit
        ``r``, as the Notes require.
    r : float or sequence of float, optional
        The positive proximal weight: one for all blocks, or one for each, like the paper's ``r``,
        ``s`` and ``t``. The default is one weight, chosen from the problem and any given ``beta``.
    H : float, array_like or sparse matrix, optional
        The positive definite matrix of the norm in which the correction step is taken. Its shape is
        (n + m, n + m), for the variables and then the multipliers. The default is diagonal, with
        ``r`` for the variables and ``1 / beta`` for the multipliers.
    ergodic : bool, default False
        Whether to report the weighted average of all the predicted points, rather than the last
        one. The paper's O(1/t) bound after ``t`` iterations is for this average.

    Attributes
    ----------
    name : str
        The name ``"pdpcm"``, which selects this method with its default parameters.

    Raises
    ------
    ValueError
        If a number is out of range, ``H`` is not symmetric and positive definite, or ``ergodic``
        and ``acceleration`` are both true.
    TypeError
        If an argument has the wrong type.

    Notes
    -----
    Convergence needs ``beta * norm(Σ Aᵢ Aᵢᵀ / rᵢ) < 4``, where ``Aᵢ`` is the constraint matrix of
    block ``i``. If you give a ``beta`` and an ``r`` that break this, `solve` raises ``ValueError``.

    A matrix parameter is a number (that multiple of the identity), a vector (a diagonal), or a
    symmetric dense or sparse matrix. Its size is checked when the solve starts.

    References
    ----------
    Min Sun and Jing Liu, "A parallel descent-like prediction-correction method for structured
    variational inequalities with three blocks".

    Examples
    --------
    Three blocks, each with one variable, share the constraint that their sum is 9.

    >>> import fastvi as vi
    >>> blocks = [vi.Block(vi.Affine(1, -k), vi.NonNegative(1), A=1) for k in (1, 2, 3)]
    >>> problem = vi.Problem.from_blocks(blocks, b=9)
    >>> vi.solve(problem, vi.PDPCM(beta=0.5, r=2)).x.round(3)
    array([2., 3., 4.])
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
        return (Pdpcm if self.H is None else PdpcmInNorm)(model, start, self, tuning)


class Pdpcm(Splitting):
    """``G = diag(rᵢ, 1/β)``. Here ``dual_step`` is the paper's β."""

    A: Matrix
    AT: Matrix
    _lb: Entries
    _ub: Entries
    _subproblems: list[Subproblem]
    _firsts: Indices  # of their blocks, and then the end of the last
    _average: Average | None

    _direction: Vector
    _d: Vector
    _change: Vector  # Δλ
    _product: Vector  # with Aᵀ
    _Ax: Vector

    dual_step: float
    _given_dual_step: float  # or zero
    _has_given_r: bool
    _weight: float  # of all blocks, unless r is given
    _given_r: Entries
    _inverse_given_r: Entries

    def __init__(self, model: Model, start: Point, settings: PDPCM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.4, tuning)
        n = model.n
        self.A = model.A
        self.AT = model.A.T
        self._lb = compact(model.lb)
        self._ub = compact(model.ub)
        self._average = Average(self.w) if settings.ergodic else None
        self._direction = np.empty(len(self.w))
        self._d = self._direction[:n]
        self._change = self._direction[n:]
        self._product = np.empty(n)
        self._Ax = np.empty(model.m)

        self.dual_step = self._given_dual_step = settings.beta or 0.0
        self._has_given_r = settings.r is not None
        self._weight = self._given_r = self._inverse_given_r = 0.0
        if settings.r is not None:
            self._take_weights(settings.r)
        # Diagonal blocks share one pass, however many they are.
        sizes = (n,) if is_diagonal(model.F) else model.blocks
        parts = zip(model.F.split(sizes) or (), slices(sizes), strict=True)
        self._subproblems = [self._block_subproblem(f, block) for f, block in parts]
        self._firsts = np.array([0, *accumulate(sizes)], np.int32)
        self.configure()

    def _take_weights(self, r: float | Sequence[float]) -> None:
        model = self.model
        weights = flat(r, "r, which needs one weight a block,", len(model.blocks))
        self._given_r = compact(np.repeat(weights, model.blocks))
        self._inverse_given_r = 1.0 / self._given_r
        weighted = model.A.scaled(np.ones(model.m), np.ones(model.n) / np.sqrt(self._given_r))
        load = weighted.norm(_POWER_ROUNDS) ** 2
        if self.dual_step * load >= _MOST_LOAD:
            most = _MOST_LOAD / load
            raise ValueError(f"beta must be below {most:g} for this r, not {self.dual_step:g}")
        self.dual_step = self.dual_step or 1.0 / (load or 1.0)

    def _block_subproblem(self, f: Evaluator, block: slice) -> Subproblem:
        piece = Piece(f, self.model.domain.part(block), self.x[block], self.new_x[block])
        if self._has_given_r:
            N = Diagonal(compact(at(self._given_r, block)), f.size)
            return fixed_subproblem(piece, N, float(np.min(self._given_r)))
        subproblem = self._subproblem(piece)
        if isinstance(subproblem, ForwardStep):
            subproblem.direction = self._d[block]
        return subproblem

    @jitable
    def _predict_exactly(self) -> None:
        # x̃ᵢ solves the VI of fᵢ(·) - Aᵢᵀλ + rᵢ (· - xᵢ)
        self.AT.apply(self._product, self.multipliers)
        primal = 0.0
        for i in range(len(self._subproblems)):
            own = self._product[self._firsts[i] : self._firsts[i + 1]]
            primal += self._subproblems[i].solve(1.0, own)

        # λ̃ = β (clip(v, lb, ub) - v), with v = A x̃ - λ/β
        beta = self.dual_step
        self.A.apply(self._Ax, self.new_x)
        dual = predictions.multiplier_step(
            self.new_multipliers, self._change, self.multipliers, self._Ax, beta, self._lb, self._ub
        )
        dual /= beta

        # p = (r Δx + AᵀΔλ, Δλ/β), d = G⁻¹p and φ = Δ·p
        c, v = self.AT.term(self._change, self._product)
        r, inverse_r = self._weights()
        phi, direction = corrections.skewed_direction(
            self._d, self.x, self.new_x, c, v, r, inverse_r
        )
        self.phi = phi + dual
        self.direction_squared = direction + dual
        self.step_squared = primal + dual

    @jitable
    def _correct_exactly(self, length: float) -> None:
        # w = w - length d
        corrections.accumulate(self.w, -length, self._direction)

    @jitable
    def _weights(self) -> tuple[Entries, Entries]:
        """Return r and its inverse."""
        if self._has_given_r:
            return self._given_r, self._inverse_given_r
        return self._weight, 1.0 / self._weight

    @jitable
    def _tune(self) -> None:
        if self._has_given_r:
            return
        tuning = self.tuning
        squared_norm = tuning.row_norm * tuning.row_norm
        weight = 0.0
        if self.has_rows or not tuning.lipschitz:
            weight = squared_norm * (
                self._given_dual_step or tuning.primal_weight / tuning.row_norm
            )
        for subproblem in self._subproblems:
            if subproblem.is_inexact or not len(self.inexact):
                weight = max(weight, self._least_weight(subproblem))
        for subproblem in self._subproblems:
            subproblem.tune(0.0, weight)
        self._weight = weight
        self.dual_step = self._given_dual_step or weight / squared_norm

    @jitable
    def write_metric(self, G: Vector) -> None:
        metrics.assign(G[: len(self.x)], self._weights()[0])
        metrics.assign(G[len(self.x) :], 1.0 / self.dual_step)

    @jitable
    def _note_prediction(self) -> None:
        if self._average is not None:
            self._average.add(self)

    def point(self) -> Point:
        if self._average is None:
            return super().point()
        x = self._average.w[: self.model.n].copy()
        self.model.domain.project(x)  # it is inside but for rounding
        return x, self._average.w[self.model.n :]


class PdpcmInNorm(Pdpcm):
    """``G = H``, as the settings give it."""

    def __init__(self, model: Model, start: Point, settings: PDPCM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, tuning)
        self._H = parameter(settings.H, "H", len(self.w))
        self._inverse_H = inverse(self._H)

    def _predict_exactly(self) -> None:
        super()._predict_exactly()
        p = np.concatenate([self._weights()[0] * self._d, self._change / self.dual_step])
        self._direction[:] = self._inverse_H(p)
        self.direction_squared = norms.inner(p, 1.0, self._direction)

    def write_metric(self, G: Vector) -> None:
        G[:] = self._H.row_sizes()
