"""Abdellah Bnouhachem and Abdelouahed Hamdi's parallel logarithmic-quadratic proximal method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels import corrections
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Vector

from .._linalg.assembly import slices, weighted_gram
from .._linalg.matrices import Diagonal, Matrix
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.model import Model, Point
from .base import Method
from .lqp_blocks import Inexact, LqpBlock, lqp_block
from .settings import Settings
from .subproblems import is_diagonal, least_share
from .tuning import Tuning
from .two_block import Side, TwoBlock, lacks_two_blocks

_CURVATURE_SHARE = 0.25  # of ‖AᵀHA‖: the default R


@dataclass(frozen=True, kw_only=True)
class LQP(Settings):
    """The parameters of ``lqp``, a parallel logarithmic-quadratic proximal method.

    It takes one or two separable blocks ``x`` and ``y``, linked only by the constraints
    ``A x + B y = b``, as in `Problem.from_blocks`. The domain of each block must be a box or a
    `PSDCone`, and cannot hold a convex term. A logarithmic term turns each block's subproblem into
    a system of equations. Choose this method when the iterates must stay strictly positive.

    Pass this object to `solve` as the ``method``. Its arguments are keywords, and cannot be changed
    afterwards. If you give none but ``scaling`` and ``acceleration``, the parameters are chosen
    from the problem, and adapt during the solve. If you give any other, those two are off unless
    you turn them on, so that the method runs as "The five methods" in the manual states it.

    Parameters
    ----------
    gamma : float, optional
        The relaxation factor, in (0, 2), which multiplies the length of each correction step. The
        default is 1.8. It has no effect under acceleration.
    scaling : bool, optional
        Whether to equilibrate the problem first. The other parameters then refer to the scaled
        problem. By default it is on only if no parameter of the method is given.
    acceleration : bool, optional
        Whether to use Anderson acceleration, which stores the last 10 to 20 steps, or restarts on
        problems like linear programs. By default it is on only if no parameter is given.
    mu : float, optional
        The weight of the logarithmic term, in (0, 1). The default is 0.1.
    sigma : float, optional
        The weight of the corrected point in the next iterate, in (0, 1). The old iterate has the
        remaining weight, which keeps the new one off the bounds. The default is 0.95.
    H : float, array_like or sparse matrix, optional
        The penalty matrix of the constraints, of shape (m, m) and positive definite. The default
        is a multiple of the identity that is chosen from the problem.
    R : float, array_like or sparse matrix, optional
        The proximal matrix of the first block, which must be diagonal and positive definite. The
        default is a multiple of the identity that is chosen from the problem.
    S : float, array_like or sparse matrix, optional
        The proximal matrix of the second block, with the same conditions and default as ``R``.

    Attributes
    ----------
    name : str
        The name ``"lqp"``, which selects this method with its default parameters.

    Raises
    ------
    ValueError
        If a number is out of range, a matrix is not symmetric and positive definite, or ``R`` or
        ``S`` is not diagonal.
    TypeError
        If an argument has the wrong type.

    Notes
    -----
    A matrix parameter is a number (that multiple of the identity), a vector (a diagonal), or a
    symmetric dense or sparse matrix. Its size is checked when the solve starts.

    The logarithm measures the distance to the lower bound, or to the upper bound if there is no
    lower one. Each inequality constraint gets a slack variable, which joins the second block.

    On a `PSDCone`, the block's operator must be an `Affine`, and its matrix, its constraint matrix,
    ``H`` and its proximal matrix must be multiples of the identity. Convergence is not proved there
    unless the iterates commute with the data.

    References
    ----------
    Abdellah Bnouhachem and Abdelouahed Hamdi, "Parallel LQP alternating direction method for
    solving variational inequality problems with separable structure", 2014.

    Examples
    --------
    Two blocks, with ``f(x) = x - 1`` and ``g(y) = y - 3``, share the constraint ``x + y = 3``.

    >>> import fastvi as vi
    >>> x = vi.Block(vi.Affine(1, -1), vi.NonNegative(1), A=1)
    >>> y = vi.Block(vi.Affine(1, -3), vi.NonNegative(1), A=1)
    >>> problem = vi.Problem.from_blocks([x, y], b=3)
    >>> vi.solve(problem, vi.LQP(mu=0.1, H=1, R=1, S=1)).x.round(3)
    array([0.5, 2.5])
    """

    name = "lqp"
    mu: float | None = None
    sigma: float | None = None
    H: Any = None
    R: Any = None
    S: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("mu", "sigma", high=1.0)
        self._check_matrices("H", "R", "S")
        for name, value in (("R", self.R), ("S", self.S)):
            if isinstance(value, Matrix) and not isinstance(value.simplified(), Diagonal):
                raise ValueError(f"{name} must be diagonal for lqp")

    def _lacks(self, model: Model) -> str | None:
        if model.domain.has_terms:
            return "sets, not terms, since its logarithm works from the distance to a bound"
        if lacking := lacks_two_blocks(model, separable=True):
            return lacking
        parts = model.F.split(model.blocks) or ()
        for f, block in zip(parts, slices(model.blocks), strict=True):
            domain = model.domain.part(block)
            if domain.is_psd_cone:
                A = model.A.block(slice(0, model.m), block) if model.m else Diagonal(0.0, 0)
                if not (isinstance(f, AffineEvaluator) and _is_scalar(f.M) and _is_scalar(A)):
                    return "M and A to be multiples of the identity on a PSDCone"
                if block.start and (model.lb < model.ub).any():
                    return "equality rows when the second block is a PSDCone"
            elif not domain.is_box:
                return "each block to be a box or a PSDCone"
        return None

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Lqp(model, start, self, tuning)


def _is_scalar(matrix: Matrix) -> bool:
    return isinstance(matrix, Diagonal) and np.ndim(matrix.entries) == 0


class Lqp(TwoBlock):
    """``G = diag((1 + μ) R + AᵀHA, (1 + μ) S + BᵀHB, H⁻¹)``."""

    _x: LqpBlock
    _y: LqpBlock
    _mu: float
    _sigma: float
    _may_be_inexact: bool

    def __init__(self, model: Model, start: Point, settings: LQP, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.8, tuning)
        self._mu = settings.mu or 0.1
        self._sigma = settings.sigma or 0.95
        f, g = self._separate()
        self._x = self._block(self.first, f, settings.R, "R")
        self._y = self._block(self.second, g, settings.S, "S")
        self.configure()
        self._x.move_inside()
        self._y.move_inside()
        self.predicted[:] = self.w

    def _block(self, side: Side, f: Evaluator, given: Any, name: str) -> LqpBlock:
        if self._may_be_inexact and not is_diagonal(f):
            block = Inexact(side, f, self._mu)
            self._added(block.step)
            return block
        K: Matrix | None = weighted_gram(side.A, self.H.matrix)
        if self._may_be_inexact and not isinstance(K, Diagonal):
            K = None  # a further proximal term in its place decouples the roots
        R = None if given is None else self._proximal(given, name, side)
        assert R is None or isinstance(R, Diagonal)
        r = self._default_weight(side, least_share(f) * self.tuning.lipschitz)
        return lqp_block(side, f, K, R, self._mu, self.H.scale, r)

    @jitable
    def _predict_exactly(self) -> None:
        x, y, H = self.first, self.second, self.H
        # u = λ - H (A x + B y - b)
        Ax, By = x.image(), y.image()
        H.penalise(Ax, By)
        x.AT.apply(x.ATu, H.u)
        y.AT.apply(y.ATu, H.u)
        # x̃ > 0 solves f(x̃) - Aᵀu - AᵀHAΔx + R [(x̃ - x) + μ (x - x²/x̃)] = 0, and ỹ likewise
        proximal = self._x.predict() + self._y.predict()
        # λ̃ = λ - H e
        ee, ep, eq, pp, qq = H.step(1.0, Ax, x.new_image(), By, y.new_image())

        penalised = pp + qq
        if self._may_be_inexact:  # a block's K may then exceed AᵀHA
            penalised = self._x.penalised_step() + self._y.penalised_step()
        self.phi = proximal + penalised + ee + ep + eq
        self.direction_squared = self.step_squared = (1.0 + self._mu) * proximal + penalised + ee

    @jitable
    def _correct_exactly(self, length: float) -> None:
        # w = (1 - σ) w + σ P_G[w - length G⁻¹d], with d = (f(x̃) - Aᵀu, g(ỹ) - Bᵀu, e)
        self._x.correct(length, self._sigma)
        self._y.correct(length, self._sigma)
        corrections.move_towards(self.multipliers, self.new_multipliers, self._sigma * length)

    @jitable
    def _tune(self) -> None:
        self.H.tune(self.tuning)
        for block in (self._x, self._y):
            least = block.least_share * self.tuning.lipschitz
            r = self._default_weight(block.side, 1.0 / self.beta if block.is_inexact else least)
            block.tune(self.H.scale, self._curvature(block.side), r)

    @jitable
    def _default_weight(self, side: Side, least: float) -> float:
        tuning = self.tuning
        weight = max(_CURVATURE_SHARE * self._curvature(side), least)
        return weight or tuning.primal_weight * tuning.row_norm

    @jitable
    def write_metric(self, G: Vector) -> None:
        cut = len(self.first.x)
        self._x.write_metric(G[:cut])
        self._y.write_metric(G[cut : len(self.x)])
        self._complete_metric(G, 1.0)

    @jitable
    def restore(self) -> None:
        self._x.restore()
        self._y.restore()

    def point(self) -> Point:
        x, multipliers = super().point()
        if not self._given.domain.is_box:  # the matrix root is in the cone but for rounding
            x = x.copy()
            self._given.domain.project(x)
        return x, multipliers
