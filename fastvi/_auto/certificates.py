"""Proves that a problem is infeasible or has no solution. HiGHS proposes; we verify."""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastvi_kernels.scalars import Vector

from .._maps import AffineMap, Tally
from .._matrices import Diagonal
from .._model import Model
from .._result import Status, Verdict
from .kkt import KKT
from .scaling import Frame

MOST_NONZEROS = 300_000  # beyond this the linear programs could outlast the solve
_SIMPLEX_WORK = 3e8  # pivots times nonzeros
_ROUNDING = 1e-12  # of the terms of a sum: what counts as zero
_MARGIN = 1e-9  # of the terms of a sum: what counts as positive

Bounds = tuple[Vector, Vector]


def _support(direction: Vector, bounds: Bounds) -> Vector:
    """The terms of the maximum of ``direction·z`` over a box."""
    return direction * np.where(direction > 0.0, bounds[1], np.where(direction, bounds[0], 0.0))


def _separates(y: Vector, B: Any, box: Bounds, rows: Bounds) -> bool:
    """Farkas: whether ``y·Bz`` over the box stays below ``y·s`` for all ``s`` within the rows."""
    pull = B.T @ y
    pull[np.abs(pull) <= _ROUNDING * (abs(B).T @ np.abs(y))] = 0.0
    terms = np.concatenate([_support(pull, box), _support(-y, rows)])
    return bool(terms.sum() < -_MARGIN * np.abs(terms).sum())


def _farkas(B: Any, box: Bounds, rows: Bounds, deadline: float) -> Vector | bool:
    """A verified proof that no ``z`` in the box has ``B z`` within the rows.

    Without one: whether such a ``z`` was found.
    """
    from scipy.optimize import linprog

    m, n = B.shape
    if not m:
        return True
    # Minimise the violation a + b, where B z - s + a - b = 0.
    identity = sp.eye_array(m)
    lower, upper = (
        np.concatenate([box[k], rows[k], np.full(2 * m, limit)])
        for k, limit in enumerate((0.0, np.inf))
    )
    answer = linprog(
        np.concatenate([np.zeros(n + m), np.ones(2 * m)]),
        A_eq=sp.hstack([B, -identity, identity, -identity]),
        b_eq=np.zeros(m),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
        options={
            "maxiter": int(_SIMPLEX_WORK / (B.nnz + 4 * m)),
            "time_limit": max(deadline - time.perf_counter(), 1e-3),
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    )
    if answer.status != 0:
        return False
    y = answer.eqlin.marginals
    y[(np.abs(y) < _ROUNDING) | np.isinf(_support(-y, rows))] = 0.0
    if _separates(y, B, box, rows):
        return np.asarray(y)
    z = np.clip(answer.x[:n], *box)
    Bz = B @ z
    return bool((np.abs(Bz - np.clip(Bz, *rows)) <= _MARGIN * (1.0 + abs(B) @ np.abs(z))).all())


def diagnose(frame: Frame, deadline: float) -> Verdict | None:
    """Sets other than boxes and simplices count as their bounding boxes, for infeasibility only."""
    model = frame.model
    if not model.A.explicit or model.A.work > MOST_NONZEROS:
        return None
    n, m, F = model.n, model.m, model.F
    zero = AffineMap(Diagonal(0.0, n), 0.0, Tally())
    lifted = KKT(Frame(Model(zero, model.domain, model.A, model.lb, model.ub, model.blocks)))
    A, box, rows = lifted.A.to_sparse(), model.domain.bounding_box(), tuple(lifted.bounds[:, n:])
    found = _farkas(A, box, (rows[0], rows[1]), deadline)
    if isinstance(found, np.ndarray):
        y = frame.outward((np.zeros(n), found[:m]), clip=False)[1]
        return Verdict(Status.infeasible, certificate=y / np.abs(y).max())
    if not (found and model.domain.is_polyhedron and isinstance(F, AffineMap)):
        return None
    if not F.M.explicit or F.M.work > MOST_NONZEROS:
        return None
    # Any solution is feasible and has forces and multipliers of the right signs. That much is
    # linear, and for a monotone M it is also enough.
    kkt = KKT(frame)
    signs = (
        np.where(np.isfinite(kkt.upper), -np.inf, 0.0),
        np.where(np.isfinite(kkt.lower), np.inf, 0.0),
    )
    unknowns, images = (
        [np.concatenate([first[k][:n], second[k][n:]]) for k in range(2)]
        for first, second in ((kkt.bounds, signs), (signs, kkt.bounds))
    )
    shifted = images[0] - kkt.p, images[1] - kkt.p
    found = _farkas(kkt.K.to_sparse(), (unknowns[0], unknowns[1]), shifted, deadline)
    if not isinstance(found, np.ndarray) or not found[:n].any():
        return None
    d = found[:n]
    bends = d @ (F.M @ d) < -_MARGIN * (np.abs(d) @ (abs(F.M.to_sparse()) @ np.abs(d)))
    direction = frame.outward((d, np.zeros(m)), clip=False)[0]
    detail = "F is not monotone along the certificate." if bends else ""
    return Verdict(Status.no_solution, detail, direction / np.abs(direction).max())
