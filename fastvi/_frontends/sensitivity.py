"""The derivatives of a solution with respect to the data, while the active set stays the same."""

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

# A result belongs to a problem if its residual there is at most _RESIDUAL_GROWTH times the one that
# it reports, or is below _SMALL_RESIDUAL. It also does if its relative residual is below _ROUNDING,
# since the residual then depends on the order of the sums.
_RESIDUAL_GROWTH = 100
_SMALL_RESIDUAL = 1e-6
_ROUNDING = 1e-14
# Constants that cancel inside F may round away this fraction of a small change in F.
_CANCELLATION = 1e-3
# A null vector with less than this fraction of its norm in x changes only the multipliers.
_LEAST_SHARE_IN_X = 1e-3


class Sensitivity:
    """The derivatives of a solution with respect to the data of its problem.

    Get one from `sensitivity`, which checks the problem and the solution first. The data that may
    change are a constant vector added to ``F``, and the bounds ``lb`` and ``ub`` on the rows
    ``A @ x``. The derivatives hold for as long as the same constraints stay active.

    The object keeps one factorisation, so each call of `Sensitivity.forward` or
    `Sensitivity.backward` is cheap.

    Parameters
    ----------
    problem : Problem
        The problem, with n variables and m rows.
    x : ndarray of shape (n,)
        Its solution.
    multipliers : ndarray of shape (m,)
        The multipliers of its rows at that solution.

    See Also
    --------
    sensitivity : Which problems can be differentiated, and the warnings that you may get.

    Examples
    --------
    The limit ``x[0] + x[1] <= 2`` is active, and the variables share any increase in it equally.

    >>> import fastvi as vi
    >>> problem = vi.Problem(vi.Affine(1, [-2, -1]), vi.NonNegative(2), ([1, 1], None, 2))
    >>> derivative = vi.sensitivity(problem, vi.solve(problem))
    >>> dx, dmultipliers = derivative.forward(dub=1)
    >>> dx.round(4)
    array([0.5, 0.5])

    The gradients of ``x[0]`` with respect to all the data come from one call.

    >>> grad_F, grad_lb, grad_ub = derivative.backward([1, 0])
    >>> grad_F.round(4), grad_ub.round(4)
    (array([-0.5,  0.5]), array([0.5]))
    """

    def __init__(self, problem: Problem, x: Vector, multipliers: Vector) -> None:
        model = problem._model()
        self._labels = problem._labels
        self._row_labels = problem._row_labels()
        J = _jacobian(model, x)
        F = AffineEvaluator(J, model.F(x) - J @ x, Tally())
        linear = replace(model, F=F, A=_explicit(model.A, "A"))
        kkt = KKT(Equilibration(linear, equilibrate(linear, x)))
        self._n = model.n
        self._m = model.m
        self._w_units, self._Q_units = kkt.units()
        linearisation_error = partial(self._linearisation_error, model, F, x)
        active = ActiveBounds(kkt, kkt.inward((x, multipliers)), linearisation_error)
        self._on_lower = active.sides[self._n : self._n + self._m] < 0
        self._is_free = active.is_free
        self._inverse = active.inverse
        self._warn(model, active)

    def _linearisation_error(
        self, model: Model, linear: AffineEvaluator, x: Vector, w: Vector
    ) -> Vector:
        """Estimate how far F at ``w`` is from its linearisation at ``x``, in equilibrated units."""
        error = np.zeros(len(w))
        if not isinstance(model.F, AffineEvaluator):
            y = (w * self._w_units)[: self._n]
            model.domain.project(y)
            missed = np.nan_to_num(model.F(y) - linear(y), posinf=0.0, neginf=0.0)
            error[: self._n] = np.abs(missed) + _CANCELLATION * np.abs(linear.M @ (y - x))
        return error / self._Q_units

    def _warn(self, model: Model, active: ActiveBounds) -> None:
        if len(degenerate := np.flatnonzero(active.is_degenerate)):
            warnings.warn(
                f"The solution is degenerate: {model.place(degenerate[0])} is at a bound with a "
                f"zero multiplier ({len(degenerate)} in all). It has only one-sided derivatives, "
                "and these are the ones that keep such bounds active.",
                RuntimeWarning,
                stacklevel=4,
            )
        elif len(near := np.flatnonzero(active.is_nearly_degenerate)):
            warnings.warn(
                f"The solution is nearly degenerate: {model.place(near[0])} is about to reach or "
                f"leave a bound ({len(near)} in all). These derivatives may not hold for a change "
                f"of {NEAR:g} of its terms.",
                RuntimeWarning,
                stacklevel=4,
            )
        if self._inverse.is_singular:
            null = self._inverse.null_vector
            free_variables = np.count_nonzero(self._is_free[: self._n])
            in_x = norm(null[:free_variables]) > _LEAST_SHARE_IN_X * norm(null)
            warnings.warn(
                f"The {'solution is' if in_x else 'multipliers are'} not unique. These derivatives "
                "are the least change, in equilibrated units, and ignore any part of a change in "
                "the data that would make the solution jump.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _solve(self, rhs: Vector, *, transposed: bool) -> tuple[Vector, Vector]:
        """Map a change in ``Q`` to one in ``w``, or apply the adjoint, in the user's units."""
        whole, out = np.zeros((2, len(self._is_free)))
        whole[: len(rhs)] = rhs
        before = 1.0 / self._Q_units
        after = self._w_units
        if transposed:
            before, after = after, before
        out[self._is_free] = self._inverse.solve(
            (before * whole)[self._is_free], transposed=transposed
        )
        out *= after
        return out[: self._n], out[self._n : self._n + self._m]

    def forward(
        self, dF: ArrayLike = 0, dlb: ArrayLike = 0, dub: ArrayLike = 0
    ) -> tuple[Vector, Vector]:
        """Return the first-order change in the solution for a given change in the data.

        In each argument a number is repeated, and a pandas Series is matched to the labels of the
        problem's variables or rows.

        Parameters
        ----------
        dF : float or array_like of shape (n,), default 0
            The vector that is added to ``F``. To differentiate with respect to a parameter of
            ``F``, pass the partial derivative of ``F`` in that parameter, at the solution.
        dlb, dub : float or array_like of shape (m,), default 0
            The changes in the lower and upper bounds of the rows. To move an equality, give the
            same change in both. If they differ, it follows ``dlb`` where its multiplier is at
            least 0, and ``dub`` otherwise.

        Returns
        -------
        dx : ndarray of shape (n,)
            The change in ``x``.
        dmultipliers : ndarray of shape (m,)
            The change in the multipliers.

        Raises
        ------
        ValueError
            If an argument has the wrong length.
        """
        dF = aligned(dF, self._labels, "dF")
        dlb, dub, _ = matched_bounds(dlb, dub, self._row_labels, ("dlb", "dub"))
        rows = np.where(self._on_lower, vector(dlb, "dlb", self._m), vector(dub, "dub", self._m))
        return self._solve(np.r_[-vector(dF, "dF", self._n), rows], transposed=False)

    def backward(self, g: ArrayLike) -> tuple[Vector, Vector, Vector]:
        """Return the gradients of ``g @ x`` with respect to the data.

        This is the adjoint of `Sensitivity.forward`. With ``g`` the gradient of a loss in ``x``,
        it gives the gradients of that loss.

        Parameters
        ----------
        g : float or array_like of shape (n,)
            The weight of each variable. A number is repeated, and a pandas Series is matched to
            the labels of the problem's variables.

        Returns
        -------
        grad_F : ndarray of shape (n,)
            The gradient with respect to a constant vector added to ``F``.
        grad_lb : ndarray of shape (m,)
            The gradient with respect to the lower bounds of the rows.
        grad_ub : ndarray of shape (m,)
            The gradient with respect to their upper bounds. For the right-hand side of an
            equality, add ``grad_lb`` and ``grad_ub``.

        Raises
        ------
        ValueError
            If ``g`` has the wrong length.
        """
        g = aligned(g, self._labels, "g")
        adjoint_x, adjoint_rows = self._solve(vector(g, "g", self._n), transposed=True)
        grad_F = 0.0 - adjoint_x  # unlike a negation, this gives no -0.0
        grad_lb = np.where(self._on_lower, adjoint_rows, 0.0)
        grad_ub = np.where(self._on_lower, 0.0, adjoint_rows)
        return grad_F, grad_lb, grad_ub


def _explicit(matrix: Matrix, name: str) -> Matrix:
    if not matrix.explicit and max(matrix.shape) > MAX_DENSE:
        raise ValueError(f"sensitivity needs {name} as a matrix above {MAX_DENSE:,} a side")
    return matrix if matrix.explicit else Dense(matrix.to_dense())


def _jacobian(model: Model, x: Vector) -> Matrix:
    if J := model.F.jacobian(x):
        return _explicit(J, "the Jacobian")
    return refined_jacobian(model, x)


def sensitivity(problem: Problem, result: Result) -> Sensitivity:
    """Differentiate a solution with respect to the data of its problem.

    This finds the active constraints, and factorises the optimality conditions on them once. The
    object that it returns then gives derivatives in forward or reverse mode.

    Parameters
    ----------
    problem : Problem
        Its domain must be a box, a simplex or a product of those, and its constraints must be
        linear. ``F`` must be affine or smooth. If it has no Jacobian, finite differences are used.
        For a game, pass `GameResult.problem`.
    result : Result
        A successful result for that problem.

    Returns
    -------
    Sensitivity
        Call `Sensitivity.forward` for the change in the solution, or `Sensitivity.backward` for
        the gradients of a function of it.

    Raises
    ------
    ValueError
        If the problem has another kind of set, a term such as `L1`, or a nonlinear constraint; if
        ``result`` is not a solution of it; if ``F`` has no finite Jacobian there; or if the
        problem is too large to factorise (see "Limits" in the manual).
    TypeError
        If ``problem`` is not a `Problem`, or ``result`` is not a `Result`.

    Warns
    -----
    RuntimeWarning
        In each of these cases:

        - The solution is *degenerate*: a bound is reached and its multiplier is zero, as far as
          rounding can tell. You get the one-sided derivative that keeps the bound active.
        - It is *nearly degenerate*: a slack and its multiplier are both below 1e-6 of the terms
          that they are computed from. The derivative is right, but only for changes as small.
        - ``x`` or the multipliers are *not unique*, which is taken to be so from a condition
          number of about 1e12. You get the smallest change, in equilibrated units. Any part of a
          change in the data that would make the solution jump is ignored.

    Notes
    -----
    A Newton step first removes the error that the solve has left. Each bound and row is then
    judged active or not on its own scale, so variables may differ in size by a factor of 1e12.

    Finite differences choose a step for each entry of the Jacobian, and form the Jacobian up to
    nine times to do so. They are less accurate within a simplex, where a step must be larger than
    the rounding of the total.

    ``examples/calibrate_costs.py`` uses these derivatives to fit costs to observed solutions.

    Examples
    --------
    The solution is ``[2, 0]``. Raising ``F`` lowers the first variable, and leaves the second at
    its bound.

    >>> import fastvi as vi
    >>> problem = vi.Problem(vi.Affine(2, [-4, 5]), vi.NonNegative(2))
    >>> derivative = vi.sensitivity(problem, vi.solve(problem))
    >>> dx, dmultipliers = derivative.forward(dF=[1, 1])
    >>> dx.round(4)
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
    is_as_reported = residual <= max(_RESIDUAL_GROWTH * result.residual, _SMALL_RESIDUAL)
    if not (is_as_reported or problem.relative_residual(x, multipliers) <= _ROUNDING):
        raise ValueError(f"result does not solve this problem: its residual here is {residual:.1e}")
    return Sensitivity(problem, x, multipliers)
