"""How a solution moves with the data, while the same bounds hold it."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.result import Result
from .._inputs.labels import aligned, matched_bounds
from .._inputs.values import vector
from .._linalg.matrices import Dense, Matrix, norm
from .._linalg.system import MAX_DENSE
from .._methods.scaling import Equilibration
from .._newton.kkt import KKT
from .._problem.equilibration import equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.model import Model
from .._problem.problem import Problem
from .active_bounds import NEAR, ActiveBounds
from .refined_jacobian import refined_jacobian

_LAST_BITS = 1e-14  # of its terms: by this much a residual depends on the order of a sum
_UNSEEN = 1e-3  # of a small change in F: constants that cancel inside F may round away as much


class Sensitivity:
    """The derivative of ``(x, multipliers)`` in a vector added to F and in the rows' bounds."""

    def __init__(self, problem: Problem, x: Vector, multipliers: Vector) -> None:
        model = problem._model()
        self._labels = problem._labels
        self._row_labels = problem._row_labels()
        J = _jacobian(model, x)
        F = AffineEvaluator(J, model.F(x) - J @ x, Tally())
        linear = replace(model, F=F, A=_explicit(model.A, "A"))
        kkt = KKT(Equilibration(linear, equilibrate(linear, x)))
        self._n, self._m, (self._of_w, self._of_Q) = model.n, model.m, kkt.units()
        defect = partial(self._defect, model, F, x)
        active = ActiveBounds(kkt, kkt.inward((x, multipliers)), defect)
        self._on_lower = active.sides[self._n : self._n + self._m] < 0
        self._moves = active.moves
        self._inverse = active.inverse
        self._warn(model, active)

    def _defect(self, model: Model, linear: AffineEvaluator, x: Vector, w: Vector) -> Vector:
        """What the linearisation at ``x`` may miss of F at ``w``, in equilibrated units."""
        defect = np.zeros(len(w))
        if not isinstance(model.F, AffineEvaluator):
            y = (w * self._of_w)[: self._n]
            model.domain.project(y)
            missed = np.nan_to_num(model.F(y) - linear(y), posinf=0.0, neginf=0.0)
            defect[: self._n] = np.abs(missed) + _UNSEEN * np.abs(linear.M @ (y - x))
        return defect / self._of_Q

    def _warn(self, model: Model, active: ActiveBounds) -> None:
        if len(degenerate := np.flatnonzero(active.is_degenerate)):
            warnings.warn(
                f"The solution is degenerate: {model.place(degenerate[0])} is at a bound with no "
                f"force ({len(degenerate)} in all). It has only one-sided derivatives, and these "
                "are the ones that keep such bounds active.",
                RuntimeWarning,
                stacklevel=4,
            )
        elif len(near := np.flatnonzero(active.is_near)):
            warnings.warn(
                f"The solution is nearly degenerate: {model.place(near[0])} is about to reach or "
                f"leave a bound ({len(near)} in all). These derivatives may not hold for a change "
                f"of {NEAR:g} of its terms.",
                RuntimeWarning,
                stacklevel=4,
            )
        if self._inverse.is_singular:
            null = self._inverse.null_vector
            in_x = norm(null[: np.count_nonzero(self._moves[: self._n])]) > 1e-3 * norm(null)
            warnings.warn(
                f"The {'solution is' if in_x else 'multipliers are'} not unique. These derivatives "
                "are the least change, in equilibrated units, and ignore any part of a change in "
                "the data that would make the solution jump.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _solve(self, rhs: Vector, *, transposed: bool) -> tuple[Vector, Vector]:
        """Between the caller's units: from a change of Q to one of w, or the adjoint."""
        whole, out = np.zeros((2, len(self._moves)))
        whole[: len(rhs)] = rhs
        before, after = 1.0 / self._of_Q, self._of_w
        before, after = (after, before) if transposed else (before, after)
        out[self._moves] = self._inverse.solve((before * whole)[self._moves], transposed=transposed)
        out *= after
        return out[: self._n], out[self._n : self._n + self._m]

    def forward(
        self, dF: ArrayLike = 0, dlb: ArrayLike = 0, dub: ArrayLike = 0
    ) -> tuple[Vector, Vector]:
        """``(dx, dmultipliers)``. An equality follows the side on which its multiplier leans."""
        dF = aligned(dF, self._labels, "dF")
        dlb, dub, _ = matched_bounds(dlb, dub, self._row_labels, ("dlb", "dub"))
        rows = np.where(self._on_lower, vector(dlb, "dlb", self._m), vector(dub, "dub", self._m))
        return self._solve(np.r_[-vector(dF, "dF", self._n), rows], transposed=False)

    def backward(self, g: ArrayLike) -> tuple[Vector, Vector, Vector]:
        """The gradients of ``g·x`` in the vector added to F, in ``lb`` and in ``ub``."""
        g = aligned(g, self._labels, "g")
        forces, rows = self._solve(vector(g, "g", self._n), transposed=True)
        return (
            0.0 - forces,
            np.where(self._on_lower, rows, 0.0),
            np.where(self._on_lower, 0.0, rows),
        )


def _explicit(matrix: Matrix, name: str) -> Matrix:
    if not matrix.explicit and max(matrix.shape) > MAX_DENSE:
        raise ValueError(f"sensitivity needs {name} as a matrix above {MAX_DENSE:,} a side")
    return matrix if matrix.explicit else Dense(matrix.to_dense())


def _jacobian(model: Model, x: Vector) -> Matrix:
    if J := model.F.jacobian(x):
        return _explicit(J, "the Jacobian")
    return refined_jacobian(model, x)


def sensitivity(problem: Problem, result: Result) -> Sensitivity:
    """The derivatives of a solution, forwards and backwards, from one factorisation.

    It covers boxes, simplices and linear rows, with an affine or smooth F. It warns where the
    solution is degenerate or not unique.

    Example:
        >>> import fastvi as vi
        >>> problem = vi.Problem(vi.Affine(2, [-4, 5]), vi.NonNegative(2))
        >>> sensitivity(problem, vi.solve(problem)).forward(dF=[1, 1])[0].round(6)
        array([-0.5,  0. ])
    """
    for name, value, kind in (("problem", problem, Problem), ("result", result, Result)):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
    if problem._nonlinear:
        raise ValueError("sensitivity takes only linear constraints")
    if problem._layout.has_terms:
        raise ValueError("sensitivity cannot take a term, such as L1")
    if not problem._layout.is_polyhedron:
        raise ValueError("sensitivity takes only boxes, simplices and their products")
    if not result.success:
        raise ValueError(f"sensitivity needs a solved result, not one that is {result.status}")
    x = vector(result.x, "result.x", problem.size)
    multipliers = vector(result.multipliers, "result.multipliers", problem.rows)
    residual = problem.residual(x, multipliers)
    is_as_reported = residual <= max(100 * result.residual, 1e-6)
    if not (is_as_reported or problem.relative_residual(x, multipliers) <= _LAST_BITS):
        raise ValueError(f"result does not solve this problem: its residual here is {residual:.1e}")
    return Sensitivity(problem, x, multipliers)
