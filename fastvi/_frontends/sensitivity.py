"""How a solution moves with the data, while the same bounds hold it."""

import warnings
from dataclasses import replace

import numpy as np
from fastvi_kernels.scalars import Flags, Vector
from fastvi_kernels.vectors import largest
from numpy.typing import ArrayLike

from .._driver.result import Result
from .._inputs.values import vector
from .._linalg.factorisation import MAX_COST, MAX_DENSE, plan
from .._linalg.matrices import Dense, Matrix, norm
from .._linalg.pseudoinverse import Pseudoinverse
from .._methods.scaling import Equilibration
from .._newton.differences import Differences
from .._newton.kkt import KKT
from .._problem.equilibration import equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.model import Model
from .._problem.problem import Problem

_UNCLEAR = 1e-6  # of the sizes of x and of the forces: a smaller slack or force may be zero


class Sensitivity:
    """The derivative of ``(x, multipliers)`` in a vector added to F and in the rows' bounds."""

    def __init__(self, model: Model, x: Vector, multipliers: Vector) -> None:
        J = _jacobian(model, x)
        F = AffineEvaluator(J, model.F(x) - J @ x, Tally())
        linear = replace(model, F=F, A=_explicit(model.A, "A"))
        kkt = KKT(Equilibration(linear, equilibrate(linear, x)))
        self._n, self._m, (self._of_w, self._of_Q) = model.n, model.m, kkt.units()
        w = kkt.inward((x, multipliers))
        sides, is_degenerate = _sides(kkt, w)
        self._on_lower = sides[self._n : self._n + self._m] < 0
        self._moves = moves = (sides == 0) == (np.arange(kkt.size) < kkt.n)
        K = kkt.K.to_sparse()[moves][:, moves]
        if K.shape[0] > MAX_DENSE and not plan(kkt.K, MAX_COST):
            raise ValueError("this problem is past the limits of a factorisation")
        self._inverse = Pseudoinverse(K)
        self._warn(model, np.flatnonzero(is_degenerate))

    def _warn(self, model: Model, degenerate: np.ndarray) -> None:
        if len(degenerate):
            warnings.warn(
                f"The solution is degenerate: {model.place(degenerate[0])} is at a bound with no "
                f"force ({len(degenerate)} in all). It has only one-sided derivatives, and these "
                "are the ones that keep such bounds active.",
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
        rows = np.where(self._on_lower, vector(dlb, "dlb", self._m), vector(dub, "dub", self._m))
        return self._solve(np.r_[-vector(dF, "dF", self._n), rows], transposed=False)

    def backward(self, g: ArrayLike) -> tuple[Vector, Vector, Vector]:
        """The gradients of ``g·x`` in the vector added to F, in ``lb`` and in ``ub``."""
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
    differences, sizes = Differences(), np.maximum(np.abs(x), 0.01 * (largest(x) or 1.0))
    for _ in differences.evaluations(model, x, sizes, np.inf):
        pass
    steps = differences.jacobian(model, x, sizes)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        J = end.value
    if J is None:
        raise ValueError(
            "F has no finite Jacobian at the solution, or too large a one to difference"
        )
    return J


def _sides(kkt: KKT, w: Vector) -> tuple[Vector, Flags]:
    """-1 at a lower bound, 1 at an upper one, 0 inside; and where that is a matter of doubt."""
    Q, is_variable = kkt.K @ w + kkt.p, np.arange(kkt.size) < kkt.n
    values, forces = np.where(is_variable, w, Q), np.where(is_variable, Q, w)
    below, above = values - kkt.lower, kkt.upper - values
    is_fixed = kkt.lower == kkt.upper
    slack = np.minimum(below, above) / (largest(values) or 1.0)
    pressure = np.abs(forces) / (max(largest(forces), largest(kkt.p)) or 1.0)
    holds = is_fixed | (slack <= np.maximum(pressure, _UNCLEAR))
    is_lower = np.where(is_fixed, forces >= 0.0, below <= above)
    return holds * np.where(is_lower, -1.0, 1.0), holds & ~is_fixed & (pressure <= _UNCLEAR)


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
    if not problem._layout.is_polyhedron:
        raise ValueError("sensitivity takes only boxes, simplices and their products")
    if not result.success:
        raise ValueError(f"sensitivity needs a solved result, not one that is {result.status}")
    x = vector(result.x, "result.x", problem.size)
    multipliers = vector(result.multipliers, "result.multipliers", problem.rows)
    if not (residual := problem.residual(x, multipliers)) <= max(100 * result.residual, 1e-6):
        raise ValueError(f"result does not solve this problem: its residual here is {residual:.1e}")
    return Sensitivity(problem._model(), x, multipliers)
