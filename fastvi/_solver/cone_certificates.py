"""Proves that a problem with balls or cones is infeasible, or has no solution.

The interior method solves an auxiliary program that always has a solution, and each of its iterates
is tried as a proof. On a curved set none is exact. So a proof must have a margin so far above its
errors that it rules out every point up to ``_REACH`` times the size of the data.
"""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.situation import Choice, Variant
from .._driver.stage import Budget
from .._linalg.entries import spread
from .._linalg.matrices import Diagonal, Sparse
from .._methods.scaling import Equilibration
from .._newton.affine import AffineStages, Known
from .._newton.congruence import congruent_weights
from .._newton.interior import Interior
from .._problem.equilibration import equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.layout import Layout, product, recession_bounds, support
from .._problem.model import Model, Point
from .._problem.stencils import EPSILON

_REACH = 1e8
_MARGIN = 1e-9  # of the terms of a sum: what counts as positive
_FEASIBLE = 1e-9  # of the data: a violation of the rows that counts as none
_MOST_WORK = 3e8  # of a step, so that a search takes seconds at most
_INTERIOR = Choice("interior", Variant.careful, budget=Budget(work=_MOST_WORK))
_MOST_STEPS = 60
_LAST_MU = 1e-17  # of the first: later iterates differ only by rounding


def _iterates(
    cost: Vector, domain: Layout, A: Any, lb: Vector, ub: Vector, deadline: float
) -> Iterator[Point]:
    """Yield the interior method's points on a linear cost. If it is too expensive, yield none."""
    n = len(cost)
    F = AffineEvaluator(Diagonal(0.0, n), cost, Tally())
    model = Model(F, domain, Sparse.from_scipy(A), lb, ub, (n,))
    start = np.zeros(n), np.zeros(len(lb))
    scaling = Equilibration(model, congruent_weights(model) or equilibrate(model, start[0]))
    stage = AffineStages(scaling, Known()).begin(_INTERIOR, start, 0.0)
    if not isinstance(stage, Interior):
        return
    for _ in itertools.islice(stage.single_steps(_INTERIOR.budget), _MOST_STEPS):
        yield stage.point()
        if not stage.mu > _LAST_MU * stage.first_mu or time.perf_counter() > deadline:
            return


def _length(model: Model) -> float:
    """Return the size of the data: how far the sets and the rows keep a point from the origin."""
    nearest = np.zeros(model.n)
    model.domain.project(nearest)
    return float(max(largest(nearest), largest(np.clip(0.0, model.lb, model.ub)))) or 1.0


def _rounding(B: Any, x: Vector) -> float:
    return float(EPSILON * largest(abs(B) @ np.abs(x)))


def _refutes(y: Vector, model: Model, transpose: Any, length: float) -> bool:
    """Farkas: whether ``y·Ax`` over the domain stays below ``y·s`` for all ``s`` in the rows."""
    direction = transpose @ y
    terms = model.domain.support(direction)
    excess = np.where(np.isinf(terms), direction, 0.0)  # the part along which it is unbounded
    for family in model.domain.families:
        if family.is_cone:
            excess[family.members] = direction[family.members]
            family.project(excess)
    terms = np.concatenate([terms[~np.isinf(terms)], support(-y, model.lb, model.ub)])
    error = np.abs(excess).sum() + _rounding(transpose, y)
    return bool(-terms.sum() > max(_REACH * length * error, _MARGIN * np.abs(terms).sum()))


def infeasibility(model: Model, deadline: float) -> tuple[Vector | None, bool]:
    """Return row weights that prove infeasibility or None, and whether a point was feasible.

    The program moves the rows by the least share of the way that takes them to an inner point.
    """
    A, n, length = model.A.to_sparse(), model.n, _length(model)
    inner = np.zeros(n)
    model.domain.project(inner)
    values = A @ model.domain.inside(inner, spread(length / n**0.5, n), boxes=True)
    shift = (np.clip(values, model.lb, model.ub) - values) / length
    cost = np.append(np.zeros(n), 1.0)
    domain = product([model.domain, Layout(1, lower=0.0)])
    shifted, transpose = sp.hstack([A, shift[:, None]], format="csr"), A.T.tocsr()
    for x, multipliers in _iterates(cost, domain, shifted, model.lb, model.ub, deadline):
        values = A @ x[:n]
        if largest(values - np.clip(values, model.lb, model.ub)) <= _FEASIBLE * length:
            return None, True
        y = np.where(np.isfinite(support(-multipliers, model.lb, model.ub)), multipliers, 0.0)
        if _refutes(y, model, transpose, length):
            return y, False
    return None, False


def _recession_cone(domain: Layout) -> Layout:
    lower, upper = (spread(bound, domain.size) for bound in (domain.lower, domain.upper))
    lower, upper = recession_bounds(lower), recession_bounds(upper)
    for family in domain.families:
        if not family.is_cone:
            lower[family.members] = upper[family.members] = 0.0
    cones = tuple(family for family in domain.families if family.is_cone)
    return Layout(domain.size, lower, upper, cones)


def escape(model: Model, F: AffineEvaluator, deadline: float) -> Vector | None:
    """Return a direction ``d`` that stays feasible, with ``Mᵀ d = 0`` and ``q·d < 0``.

    The program minimises ``q·d`` over those directions, down to -1.
    """
    q, domain = spread(F.q, model.n), _recession_cone(model.domain)
    if not (q.any() and np.any(np.isinf(domain.lower) | np.isinf(domain.upper))):
        return None
    q = q / largest(q)
    curvature = sp.csr_array(F.M.to_sparse().T)
    curvature = curvature[np.flatnonzero(abs(curvature).sum(axis=1))]
    curvature /= largest(curvature.data) or 1.0
    A = sp.vstack([model.A.to_sparse(), curvature], format="csr")
    zeros = np.zeros(curvature.shape[0])
    lb = np.concatenate([recession_bounds(model.lb), zeros])
    ub = np.concatenate([recession_bounds(model.ub), zeros])
    limited = sp.vstack([A, q[None]], format="csr"), np.append(lb, -1.0), np.append(ub, np.inf)
    for d, _ in _iterates(q, domain, *limited, deadline):
        values = A @ d
        error = np.abs(values - np.clip(values, lb, ub)).sum() + EPSILON * largest(d)
        if -(q @ d) > _REACH * (error + _rounding(A, d)):
            return d
    return None
