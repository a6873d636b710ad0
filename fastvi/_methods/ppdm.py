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
    """The parameters of ``ppdm``, a proximal parallel method for one or two separable blocks.

    The blocks ``x`` and ``y`` each have their own operator, and are linked only by the constraints
    ``A x + B y = b``, as in `Problem.from_blocks`. Each iteration solves two independent
    subproblems, one for each block, and then corrects the iterate. It did not clearly beat `PDPCM`
    on any problem that was measured, so it is mainly for studying its paper.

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
    tau : float, optional
        The step size of the multipliers, as a multiple of ``H``. It must lie strictly between
        ``sqrt(2) / 2`` and ``sqrt(2)``. The default is 1.
    H : float, array_like or sparse matrix, optional
        The penalty matrix of the constraints, of shape (m, m) and positive definite. The default
        is a multiple of the identity that is chosen from the problem.
    R : float, array_like or sparse matrix, optional
        The proximal matrix of the first block, which must be positive semidefinite. The default is
        ``r I - AᵀHA``, with ``r`` chosen from the problem, which makes the subproblem cheap.
    S : float, array_like or sparse matrix, optional
        The proximal matrix of the second block, which must be positive semidefinite. The default is
        like that of ``R``, with ``B`` in place of ``A``.
    variant : {None, "printed"}, optional
        ``"printed"`` takes the correction step as the paper prints it, with an inverse matrix that
        the paper's proof does not have. It can diverge. The default is the step of the proof.

    Attributes
    ----------
    name : str
        The name ``"ppdm"``, which selects this method with its default parameters.

    Raises
    ------
    ValueError
        If a number is out of range, or a matrix is not symmetric or not definite as required.
    TypeError
        If an argument has the wrong type.

    Notes
    -----
    A matrix parameter is a number (that multiple of the identity), a vector (a diagonal), or a
    symmetric dense or sparse matrix. Its size is checked when the solve starts.

    Each inequality constraint gets a slack variable, which joins the second block.

    References
    ----------
    Min Sun and Jing Liu, "Proximal Parallel Alternating Direction Method for Monotone Structured
    Variational Inequalities".

    Examples
    --------
    Two blocks, with ``f(x) = x - 1`` and ``g(y) = y - 3``, share the constraint ``x + y = 3``.

    >>> import fastvi as vi
    >>> x = vi.Block(vi.Affine(1, -1), vi.NonNegative(1), A=1)
    >>> y = vi.Block(vi.Affine(1, -3), vi.NonNegative(1), A=1)
    >>> problem = vi.Problem.from_blocks([x, y], b=3)
    >>> vi.solve(problem, vi.PPDM(gamma=1.5, H=1)).x.round(3)
    array([0.5, 2.5])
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
