"""Lingling Xu and Deren Han's proximal alternating direction method, for two coupled blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels import corrections, metrics
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Vector

from .._linalg.assembly import weighted_gram
from .._problem.evaluators import Evaluator
from .._problem.model import Model, Point
from .base import Method
from .inexact import ForwardStep
from .inner_iteration import InnerIteration
from .restrictions import Restriction, restricted
from .settings import Settings
from .subproblems import Subproblem, direct_subproblem, may_be_direct
from .tuning import Tuning
from .two_block import TwoBlock, lacks_two_blocks

_LEAST_PHI = 0.1  # of ‖Δ‖²_G; below it a default Q grows
_MOST_GROWTHS = 60
_CURVATURE_SHARE = 0.3  # of ‖AᵀHA‖: the default δ
_COUPLING_SHARE = 0.5  # of the Lipschitz constant: a guess at that of the coupling


@dataclass(frozen=True, kw_only=True)
class PADM(Settings):
    """The parameters of ``padm``, a proximal alternating direction method for two coupled blocks.

    It takes one or two blocks ``x`` and ``y``, with the constraints ``A x + B y = b``. The operator
    of each block may depend on the other block too, even nonlinearly. Each iteration solves a
    subproblem for ``x``, then one for ``y``, and then corrects the iterate. It was not the fastest
    method on any problem that was measured, so it is mainly for studying its paper.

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
    H : float, array_like or sparse matrix, optional
        The penalty matrix of the constraints, of shape (m, m) and positive definite. The default
        is a multiple of the identity that is chosen from the problem.
    Q : float, array_like or sparse matrix, optional
        The proximal matrix of the second block, which must be positive definite. By default it is
        chosen from the problem, and grows whenever it proves too small for the coupling.
    delta : float, optional
        The proximal weight of the first block, which must be positive. The default is 1, as in the
        paper, if ``Q`` is given. Otherwise it is chosen from the problem.
    variant : {None, "printed"}, optional
        ``"printed"`` takes the correction step as the paper prints it. That can diverge even under
        the paper's conditions, since its proof drops a cross term. The default includes the term.

    Attributes
    ----------
    name : str
        The name ``"padm"``, which selects this method with its default parameters.

    Raises
    ------
    ValueError
        If a number is out of range, or a matrix is not symmetric and positive definite.
    TypeError
        If an argument has the wrong type.

    Notes
    -----
    ``4 * delta * Q - CᵀC`` should be positive definite, where ``C`` is the derivative of the first
    block's operator with respect to ``y``. Otherwise the solve may end as ``stalled``.

    A matrix parameter is a number (that multiple of the identity), a vector (a diagonal), or a
    symmetric dense or sparse matrix. Its size is checked when the solve starts.

    Each inequality constraint gets a slack variable, which joins the second block.

    References
    ----------
    Lingling Xu and Deren Han, "A Proximal Alternating Direction Method for Weakly Coupled
    Variational Inequalities".

    Examples
    --------
    The entries of ``M`` off its diagonal couple the two blocks.

    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [-4, -5])
    >>> problem = vi.Problem(F, vi.NonNegative(2), constraints=([1, 1], 2, 2), blocks=[1, 1])
    >>> vi.solve(problem, vi.PADM(H=1, Q=2)).x.round(3)
    array([0.25, 1.75])
    """

    name = "padm"
    H: Any = None
    Q: Any = None
    delta: float | None = None
    variant: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("delta")
        self._check_matrices("H", "Q")
        self._check_variant("printed")

    def _lacks(self, model: Model) -> str | None:
        return lacks_two_blocks(model, separable=False)

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Padm(model, start, self, tuning)


class Padm(TwoBlock):
    """``G = diag(δI, Q + BᵀHB, H⁻¹)``."""

    _for_x: Subproblem
    _for_y: Subproblem
    _restrictions: list[Restriction]  # of F to each block, if it couples them
    _c: Vector
    _d: Vector
    _delta: float
    _given_delta: float  # or zero
    _growth: float  # of a default Q
    _is_printed: bool

    advice = "Q or delta is too small for the coupling."

    def __init__(self, model: Model, start: Point, settings: PADM, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.4, tuning)
        self._c, self._d = np.zeros((2, self.first.size))
        self._delta = self._given_delta = settings.delta or float(settings.Q is not None)
        self._growth = 1.0
        self._is_printed = bool(settings.variant)
        self._restrictions = []
        parts = self._separate()
        if not parts:
            F, x, y = self.model.F, self.first.block, self.second.block
            self._restrictions = [restricted(F, x, y), restricted(F, y, x)]
            parts = [restriction.f for restriction in self._restrictions]
        self._for_x = self._first_subproblem(parts[0])
        self._for_y = self._side_subproblem(self.second, parts[1], settings.Q, "Q")
        self._needs_descent = not self.inexact  # otherwise the search sees to it
        self.configure()

    def _first_subproblem(self, f: Evaluator) -> Subproblem:
        """``N = AᵀHA + δI``. A forward step has the first term in its error."""
        piece, A = self.first.piece(f), self.first.A
        if may_be_direct(piece) or not self._may_be_inexact:
            K = weighted_gram(A, self.H.matrix)
            if direct := direct_subproblem(piece, K, has_weight=True):
                return direct
            if not self._may_be_inexact:
                return InnerIteration(piece, K, 0.0)
        step = ForwardStep(piece, A if self.has_rows else None)
        if self._restrictions:
            step.direction = self._d
        return self._added(step)

    @jitable
    def _predict_exactly(self) -> None:
        """A default Q grows until φ is safely positive."""
        may_grow = len(self._restrictions) > 0 and self._for_y.K is None
        for _ in range(_MOST_GROWTHS):
            self._predict_in_turn()
            if not (may_grow and self.phi < _LEAST_PHI * self.step_squared):
                break
            self._growth *= 2.0
            self.tuning.lipschitz = self.tuning.lipschitz or self._delta
            self._retune(self.beta)

    @jitable
    def _predict_in_turn(self) -> None:
        x, y, H = self.first, self.second, self.H
        # x̃ solves the VI of F₁(·, y) - Aᵀ(λ - H (A· + B y - b)) + δ (· - x)
        Ax, By = x.image(), y.image()
        self._hold(0, y.x)
        H.penalise(Ax, By)
        step_x = x.solve(self._for_x, H.u)
        # ỹ solves that of F₂(x̃, ·) - Bᵀ(λ - H (A x̃ + B· - b)) + Q (· - y)
        new_Ax = x.new_image()
        self._hold(1, x.new_x)
        H.penalise(new_Ax, By)
        step_y = y.solve(self._for_y, H.u)
        # λ̃ = λ - H e
        ee, _, eq, pp, _ = H.step(1.0, Ax, new_Ax, By, y.new_image())

        if not self._for_x.is_inexact:  # δ‖Δx‖², without a pass for it
            step_x = max(step_x - pp, 0.0)
        phi_x = direction_x = step_x
        if len(self._restrictions):
            phi_x, direction_x = self._coupled_direction()
        rest = step_y + ee
        self.phi = phi_x + rest + eq
        self.direction_squared = direction_x + rest
        self.step_squared = step_x + rest
        if self._is_printed:
            cc = direction_x - 2.0 * phi_x + step_x
            self.phi = step_x / 4 - cc / 2 + rest + eq
            self.direction_squared = self.step_squared

    @jitable
    def _coupled_direction(self) -> tuple[float, float]:
        """Set ``d = Δx - c/δ``, with ``c = F₁(x̃, y) - F₁(x̃, ỹ)``. Return δ Δx·d and δ ‖d‖²."""
        x, f, delta = self.first, self._for_x.f, self._delta
        f.evaluate(self._c, x.new_x)
        self._hold(0, self.second.new_x)
        f.evaluate(self._d, x.new_x)
        corrections.accumulate(self._c, -1.0, self._d)
        sums: tuple[float, float] = corrections.skewed_direction(
            self._d, x.x, x.new_x, -1.0, self._c, delta, 1.0 / delta
        )
        return sums

    @jitable
    def _correct_exactly(self, length: float) -> None:
        # w = w - length (d, Δy, Δλ)
        cut = 0
        if len(self._restrictions) and not self._is_printed:
            cut = len(self._d)
            corrections.accumulate(self.first.x, -length, self._d)
        corrections.move_towards(self.w[cut:], self.predicted[cut:], length)

    @jitable
    def _hold(self, block: int, other: Vector) -> None:
        if len(self._restrictions):
            self._restrictions[block].hold(other)

    @jitable
    def _tune(self) -> None:
        self.H.tune(self.tuning)
        coupling = _COUPLING_SHARE * self.tuning.lipschitz if len(self._restrictions) else 0.0
        least = max(self._least_weight(self._for_x), coupling)
        default = max(_CURVATURE_SHARE * self._curvature(self.first), least)
        self._delta = self._given_delta or default or 1.0
        self._for_x.tune(self.H.scale, self._delta)
        self._tune_side(self.second, self._for_y, coupling * coupling / self._delta, self._growth)

    @jitable
    def write_metric(self, G: Vector) -> None:
        cut = len(self.first.x)
        metrics.assign(G[:cut], self._delta)
        self._for_y.write_metric(G[cut : len(self.x)])
        self._complete_metric(G, 1.0)
