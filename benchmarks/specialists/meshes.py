"""Our statements of published methods for free boundaries. Unlike fastvi, they know the mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from numba import njit
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from ..suite.obstacles import Membrane, MinimalSurface, Option, natural_residual


def brennan_schwartz(option: Option) -> Vector:
    """One elimination from the right, then a clipped substitution for each time step."""
    return _substitutions(*map(option.M.diagonal, (-1, 0, 1)), option.payoff, option.steps)


@njit
def _substitutions(below, middle, above, payoff, steps):
    size = len(payoff)
    pivots = middle.copy()
    for i in range(size - 1, 0, -1):
        pivots[i - 1] -= below[i - 1] * above[i - 1] / pivots[i]
    values = np.empty((steps, size))
    for step in range(steps):
        new = values[step]
        new[:] = values[step - 1] if step else payoff
        for i in range(size - 1, 0, -1):
            new[i - 1] -= above[i - 1] / pivots[i] * new[i]
        for i in range(size):
            from_left = below[i - 1] * new[i - 1] if i else 0.0
            new[i] = max((new[i] - from_left) / pivots[i], payoff[i])
    return values


def projected_sor(option: Option) -> Vector:
    """Cryer's method, with a relaxation tuned by hand."""
    M = option.M
    return _relaxations(M.indptr, M.indices, M.data, M.diagonal(), option.payoff, option.steps, 1.5)


@njit
def _relaxations(indptr, indices, data, diagonal, payoff, steps, relaxation):
    values = np.empty((steps + 1, len(payoff)))
    values[0] = payoff
    for step in range(steps):
        old, new = values[step], values[step + 1]
        new[:] = old
        worst = np.inf
        while worst > 2e-6:
            worst = 0.0
            for i in range(len(new)):
                force = -old[i]
                for k in range(indptr[i], indptr[i + 1]):
                    force += data[k] * new[indices[k]]
                worst = max(worst, abs(min(force, new[i] - payoff[i])))
                new[i] = max(new[i] - relaxation * force / diagonal[i], payoff[i])
    return values[1:]


def _refined(x: Vector, side: int) -> Vector:
    """Interpolate bilinearly from the inner points of one square grid to those of another."""
    grid = np.pad(x.reshape(round(len(x) ** 0.5), -1), 1)
    old, new = np.linspace(0, 1, len(grid)), np.linspace(0, 1, side + 2)[1:-1]
    for axis in (0, 1):
        grid = make_interp_spline(old, grid, k=1, axis=axis)(new)
    return grid.ravel()


def _nested_start(problem: Any, method: Callable[[Any], Vector], coarsest: int) -> Vector:
    if problem.side <= coarsest:
        return np.zeros(problem.side**2)
    return _refined(method(type(problem)((problem.side // 2) ** 2, problem.seed)), problem.side)


def _solve_definite(A: Any, rhs: Vector) -> Vector:
    settings = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(sp.csc_array(A), "MMD_AT_PLUS_A", **settings).solve(rhs)


def nested_active_sets(problem: Membrane) -> Vector:
    """Primal-dual active sets on ever finer grids, with pyamg's cycles in conjugate gradients."""
    M, q, lower, upper = problem.M, problem.q, problem.lower, problem.upper
    x, diagonal = _nested_start(problem, nested_active_sets, 20), M.diagonal()
    while natural_residual(x, force := M @ x + q, lower, upper) > 1e-6 * np.abs(q).max():
        stepped = x - force / diagonal
        is_free = (lower < stepped) & (stepped < upper)
        x[~is_free] = stepped.clip(lower, upper)[~is_free]
        part, rhs = M[is_free][:, is_free], (M @ x + q)[is_free]
        if len(rhs) < 5000:
            x[is_free] -= _solve_definite(part, rhs)
        else:
            cycles = pyamg.ruge_stuben_solver(part, max_coarse=200)
            x[is_free] -= cycles.solve(rhs, tol=1e-3, accel="cg")
    return x


def nested_newton(film: MinimalSurface) -> Vector:
    """Newton's steps in the free variables, with a projected search, on ever finer grids."""

    def merit(u: Vector) -> float:
        return float(np.linalg.norm(np.minimum(u - film.lower, film.F(u))))

    u = np.maximum(_nested_start(film, nested_newton, 12), film.lower)
    while natural_residual(u, (force := film.F(u)) / film.cell, film.lower) > 1e-6:
        is_free = (u > film.lower) | (force < 0)
        step, to_beat = np.zeros(len(u)), merit(u)
        step[is_free] = -_solve_definite(film.jacobian(u)[is_free][:, is_free], force[is_free])
        trials = (np.maximum(u + step / 2**k, film.lower) for k in range(20))
        u = next(trial for trial in trials if merit(trial) < to_beat)
    return u
