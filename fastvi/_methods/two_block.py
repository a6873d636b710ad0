"""What ``ppdm``, ``lqp`` and ``padm`` share: two blocks, equality rows and the penalty H."""

from typing import Any

import numpy as np
from fastvi_kernels import norms, predictions, vectors
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.assembly import add, assemble, block_diagonal, gram
from .._linalg.entries import compact
from .._linalg.matrices import Diagonal, Matrix, Sparse
from .._problem.evaluators import AffineEvaluator, Evaluator, stack
from .._problem.layout import Layout, product
from .._problem.model import Model, Point
from .base import Method, Term, Tuning
from .inexact import ForwardStep, Splitting
from .settings import Settings, parameter
from .subproblems import Subproblem, subproblem


def lacks_two_blocks(model: Model, *, separable: bool) -> str | None:
    if len(model.blocks) > 2:
        return f"one or two blocks, not {len(model.blocks)}"
    return lacks_separability(model) if separable else None


def lacks_separability(model: Model) -> str | None:
    if model.F.split(model.blocks) is None:
        return "an operator that is known to be separable, as in Problem.from_blocks"
    return None


def with_slacks(model: Model, x: Vector) -> tuple[Model, Vector]:
    """The problem on equalities, with the slacks last, and the start to match.

    Each slack runs from 0 at the row's bound of smaller magnitude, so ``lqp`` can take it. A row
    with no bounds becomes 0 = 0.
    """
    lb, ub, A = model.lb, model.ub, model.A
    unbounded = np.isinf(lb) & np.isinf(ub)
    if unbounded.any():
        A = A.scaled(np.where(unbounded, 0.0, 1.0), np.ones(model.n))
        lb, ub = np.where(unbounded, 0.0, lb), np.where(unbounded, 0.0, ub)
    rows = np.flatnonzero(lb < ub)
    from_lower = np.abs(lb) <= np.abs(ub)
    b, count = np.where(from_lower, lb, ub), len(rows)
    if not count:
        return Model(model.F, model.domain, A, b, b, model.blocks), x
    signs, widths = np.where(from_lower[rows], -1.0, 1.0), (ub - lb)[rows]
    columns = Sparse(np.arange(count + 1, dtype=np.int32), rows.astype(np.int32), signs, model.m).T
    whole = assemble([model.m], [model.n, count], {(0, 0): A, (0, 1): columns})
    F = stack([model.F, AffineEvaluator(Diagonal(0.0, count), 0.0, model.F.tally)])
    domain = product([model.domain, Layout(count, 0.0, compact(widths))])
    slacks = np.clip(signs * (b - A @ x)[rows], 0.0, widths)
    blocks = model.blocks[0], domain.size - model.blocks[0]
    return Model(F, domain, whole, b, b, blocks), np.concatenate([x, slacks])


class Side:
    """One block: its views of the iterate and the predictor, its set and its columns."""

    def __init__(self, method: Method, block: slice) -> None:
        model = method.model
        self.block, self.size = block, block.stop - block.start
        self.x, self.new_x = method.x[block], method.new_x[block]
        self.domain = model.domain.part(block)
        self.A = model.A.block(slice(0, model.m), block)
        self.AT = self.A.T
        self.image, self.new_image = np.zeros((2, model.m))
        self.pull = np.zeros(self.size)
        self.norm = self.A.norm()


class TwoBlock(Splitting):
    """For ``A x + B y = b``. The second block holds any slacks, and may be empty."""

    def __init__(
        self, model: Model, start: Point, settings: Settings, gamma: float, tuning: Tuning
    ) -> None:
        self._given = model
        equalities, x = with_slacks(model, start[0])
        multipliers = np.where(np.isinf(model.lb) & np.isinf(model.ub), 0.0, start[1])
        super().__init__(equalities, (x, multipliers), settings, gamma, tuning)
        cut = model.blocks[0]
        self.first, self.second = Side(self, slice(0, cut)), Side(self, slice(cut, len(x)))
        self._b = compact(equalities.lb)
        self._trial, self._e = np.empty((2, model.m))

    def point(self) -> Point:
        return self.new_x[: self._given.n], self.new_multipliers

    def _separate(self) -> list[Evaluator]:
        """The operators of the two blocks, or none if they are coupled."""
        parts = self._given.F.split(self._given.blocks)
        if parts is None:
            return []
        slacks = self.model.n - self._given.n
        if slacks or len(parts) == 1:
            zero = AffineEvaluator(Diagonal(0.0, slacks), 0.0, self.model.F.tally)
            return [parts[0], stack([*parts[1:], zero])]
        return parts

    def _set_penalty(self, given: Any) -> None:
        default = self.tuning.balance / self.tuning.rows
        self.H = parameter(default if given is None else given, "H", self.model.m)
        self._H_norm = self.H.norm()

    def _curvature(self, side: Side) -> float:
        """About ``‖AᵀHA‖``, from above."""
        return 1.02 * self._H_norm * side.norm**2

    def _proximal(self, given: Any, name: str, side: Side) -> Matrix:
        """A given proximal matrix. It need not cover the slacks, whose own columns are definite."""
        slacks = self.model.n - self._given.n if side is self.second else 0
        if not isinstance(given, Matrix) or not slacks or given.shape[0] == side.size:
            return parameter(given, name, side.size)
        own = parameter(given, name, side.size - slacks)
        return block_diagonal([own, Diagonal(own.largest(), slacks)])

    def _subproblem(
        self,
        f: Evaluator,
        side: Side,
        given: Any,
        name: str,
        least: float = 0.0,
        growth: float = 1.0,
    ) -> tuple[Matrix, Subproblem]:
        """``N = AᵀHA + R``, and its subproblem. By default ``R = rI - AᵀHA``."""
        if given is not None:
            R = self._proximal(given, name, side)
            N = add(gram(side.A, self.H), R)
            return N, subproblem(f, N, side.domain, float(R.row_sizes().min(initial=R.largest())))
        is_inexact = self._is_inexact(f, side.domain)
        least = growth * max(least, self._least_weight(f, is_inexact))
        r = self._curvature(side) + least or self.tuning.balance * self.tuning.rows
        N = Diagonal(r, side.size)
        if not is_inexact:
            return N, subproblem(f, N, side.domain, r)
        self._inexact.append(ForwardStep(f, r, side.domain))
        return N, self._inexact[-1]

    def _dual_metric(self) -> Entries:
        return 1.0 / (self.H.entries if isinstance(self.H, Diagonal) else self._H_norm)

    def _penalised(self, base: Entries, Ax: Term, By: Term, rhs: Entries) -> Vector:
        """``base - H (Ax + By - rhs)``."""
        if isinstance(self.H, Diagonal):
            predictions.penalised_multipliers(self._trial, base, self.H.entries, *Ax, *By, rhs)
        else:
            predictions.penalised_multipliers(self._e, 0.0, 1.0, *Ax, *By, rhs)
            self.H.apply(self._trial, self._e, base)
        return self._trial

    def _step_multipliers(
        self, tau: float, Ax: Term, new_Ax: Term, By: Term, new_By: Term
    ) -> tuple[float, ...]:
        """``λ̃ = λ - τ H e``. Returns the H-products ee, eu, ev, uu, vv of e, u = AΔx, v = BΔy."""
        if isinstance(self.H, Diagonal):
            products: tuple[float, ...] = predictions.coupled_multipliers(
                self.new_multipliers,
                self.multipliers,
                self.H.entries,
                tau,
                *Ax,
                new_Ax[1],
                *By,
                new_By[1],
                self._b,
            )
            return products
        e = new_Ax[0] * new_Ax[1] + new_By[0] * new_By[1] - self._b
        u, v = Ax[0] * (Ax[1] - new_Ax[1]), By[0] * (By[1] - new_By[1])
        He = self.H @ e
        vectors.weighted_sum(self.new_multipliers, 1.0, self.multipliers, -tau, He)
        pairs = (e, He), (u, He), (v, He), (u, self.H @ u), (v, self.H @ v)
        return tuple(norms.inner(left, 1.0, right) for left, right in pairs)

    def _stacked(self, first: Matrix, second: Matrix) -> Vector:
        """About the diagonal of a metric with these two blocks."""
        sizes = np.concatenate([first.row_sizes(), second.row_sizes()])
        return np.maximum(sizes, 1e-8 * sizes.max())
