"""What ``ppdm``, ``lqp`` and ``padm`` share: two blocks, equality rows and the penalty H."""

import math
from typing import Any

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Vector

from .._linalg.assembly import add, block_diagonal, weighted_gram
from .._linalg.matrices import Diagonal, Matrix
from .._problem.evaluators import AffineEvaluator, Evaluator, stack
from .._problem.model import Model, Point
from .base import Method, Term
from .penalties import FullPenalty, Penalty
from .settings import parameter
from .slack_rows import with_slacks
from .splitting import Splitting, fixed_subproblem, lacks_separability
from .subproblems import Piece, Subproblem
from .tuning import Tuning

_NORM_MARGIN = 1.02  # power iteration nears a norm from below
_LEAST_METRIC = 1e-8  # of its largest entry, since a given N may be singular


def lacks_two_blocks(model: Model, *, separable: bool) -> str | None:
    if len(model.blocks) > 2:
        return f"one or two blocks, not {len(model.blocks)}"
    return lacks_separability(model) if separable else None


class Side(State):
    """One block: its views of the iterate and the predictor, and its columns of the rows."""

    x: Vector
    new_x: Vector
    A: Matrix
    AT: Matrix
    norm: float  # of A
    _image: Vector
    _new_image: Vector
    ATu: Vector

    def __init__(self, method: Method, block: slice) -> None:
        model, m = method.model, len(method.multipliers)
        self.block = block
        self.size = block.stop - block.start
        self.x = method.x[block]
        self.new_x = method.new_x[block]
        self.domain = model.domain.part(block)
        self.A = model.A.block(slice(0, m), block)
        self.AT = self.A.T
        self.norm = self.A.norm()
        self._image = np.zeros(m)
        self._new_image = np.zeros(m)
        self.ATu = np.zeros(self.size)

    def piece(self, f: Evaluator) -> Piece:
        return Piece(f, self.domain, self.x, self.new_x)

    @jitable
    def image(self) -> Term:
        """Return ``A x``."""
        return self.A.term(self.x, self._image)

    @jitable
    def new_image(self) -> Term:
        """Return ``A x̃``."""
        return self.A.term(self.new_x, self._new_image)

    @jitable
    def solve(self, subproblem: Subproblem, u: Vector) -> float:
        """Solve the VI of ``f(t) - Aᵀu + N (t - x)``, and return ``‖Δx‖²_N``."""
        c, v = self.AT.term(u, self.ATu)
        return subproblem.solve(c, v)


class TwoBlock(Splitting):
    """For ``A x + B y = b``. The second block holds any slacks, and may be empty."""

    first: Side
    second: Side
    H: Penalty

    def __init__(
        self, model: Model, start: Point, settings: Any, gamma: float, tuning: Tuning
    ) -> None:
        self._given = model
        equalities, start = with_slacks(model, start)
        super().__init__(equalities, start, settings, gamma, tuning)
        self._slacks = len(self.x) - model.n
        cut = model.blocks[0]
        self.first = Side(self, slice(0, cut))
        self.second = Side(self, slice(cut, len(self.x)))
        H = None if settings.H is None else parameter(settings.H, "H", model.m)
        self.H = Penalty(self, H) if H is None or isinstance(H, Diagonal) else FullPenalty(self, H)
        self.H.tune(tuning)

    def point(self) -> Point:
        return self.new_x[: self._given.n], self.new_multipliers

    def _separate(self) -> list[Evaluator]:
        """Return the operators of the two blocks, or none if they are coupled."""
        parts = self._given.F.split(self._given.blocks)
        if parts is None:
            return []
        if self._slacks or len(parts) == 1:
            zero = AffineEvaluator(Diagonal(0.0, self._slacks), 0.0, self.model.F.tally)
            return [parts[0], stack([*parts[1:], zero])]
        return parts

    def _proximal(self, given: Any, name: str, side: Side) -> Matrix:
        """A given proximal matrix need not cover the slacks, whose own columns are definite."""
        slacks = self._slacks if side is self.second else 0
        if not isinstance(given, Matrix) or not slacks or given.shape[0] == side.size:
            return parameter(given, name, side.size)
        own = parameter(given, name, side.size - slacks)
        return block_diagonal([own, Diagonal(own.largest(), slacks)])

    def _side_subproblem(self, side: Side, f: Evaluator, given: Any, name: str) -> Subproblem:
        """``N = AᵀHA + R``. By default ``R = rI - AᵀHA``, so that N is the weight alone."""
        if given is None:
            return self._subproblem(side.piece(f))
        R = self._proximal(given, name, side)
        N = add(R, weighted_gram(side.A, self.H.matrix), self.H.scale)
        return fixed_subproblem(side.piece(f), N, float(R.row_sizes().min(initial=R.largest())))

    @jitable
    def _tune_side(self, side: Side, subproblem: Subproblem, least: float, growth: float) -> None:
        if subproblem.K is None:  # no R was given
            weight = self._curvature(side) + growth * max(least, self._least_weight(subproblem))
            subproblem.tune(0.0, weight or self.tuning.primal_weight * self.tuning.row_norm)

    @jitable
    def _curvature(self, side: Side) -> float:
        """Return about ``‖AᵀHA‖``, from above."""
        return _NORM_MARGIN * self.H.scale * self.H.norm * side.norm * side.norm

    @jitable
    def _complete_metric(self, G: Vector, tau: float) -> None:
        """The variables' entries are written. Keep them positive, and add the multipliers'."""
        primal = G[: len(self.x)]
        project_box(primal, _LEAST_METRIC * norms.largest(primal), math.inf)
        self.H.write_metric(G[len(self.x) :], tau)
