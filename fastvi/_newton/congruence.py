"""Units in which each row and column of a PSD matrix has its own factor.

``X → D X D`` keeps the cone for any positive diagonal D. It changes the projection, so the weights
that also serve as a metric cannot do this, and give a whole cone one factor.
"""

import numpy as np
from fastvi_kernels.scalars import Indices, Vector

from .._linalg.balancing import balance
from .._linalg.entries import row_numbers, spread
from .._methods.scaling import Equilibration
from .._problem.equilibration import Weights, equilibrate
from .._problem.evaluators import AffineEvaluator
from .._problem.kinds.psd_cone import PSDCones
from .._problem.model import Model


def _factor_numbers(model: Model, cones: PSDCones) -> tuple[Indices, Indices]:
    """Return the two factors of each variable's unit, each named by a variable."""
    left = model.domain.level(np.arange(float(model.n))).astype(np.int32)
    right = left.copy()
    firsts = cones.firsts[cones.owners]
    down, across = cones.matrix_indices()
    left[cones.members] = firsts + down
    right[cones.members] = firsts + across
    return left, right


def _geometric_weights(model: Model, q: Vector, cones: PSDCones) -> Weights | None:
    """Bring the entries of ``[[A, b], [qᵀ, 0]]`` closest to 1. Return None for a uniform D."""
    A, n, m = model.A.compressed(), model.n, model.m
    left, right = (np.append(numbers, n) for numbers in _factor_numbers(model, cones))
    rows = np.concatenate([row_numbers(A.indptr), np.arange(m), np.full(n, m)])
    columns = np.concatenate([A.indices, np.full(m, n), np.arange(n)])
    parts = A.data, np.clip(0.0, model.lb, model.ub), q
    owners = left[columns], right[columns], n + 1 + rows
    logs, least_difference = balance(parts, owners, n + m + 2)

    own = logs[left[cones.members]]
    spans = np.maximum.reduceat(own, cones.heads) - np.minimum.reduceat(own, cones.heads)
    if not spans.max() > least_difference:
        return None
    of_b = 2.0 * logs[n]
    d = np.exp(logs[left[:n]] + logs[right[:n]] - of_b)
    return Weights(d, np.exp(logs[n + 1 : -1] + of_b), 1.0, 0.0)


def congruent_weights(model: Model) -> Weights | None:
    """Return None unless the data show that the entries of a PSD cone differ greatly in size."""
    cones, F = model.domain.family(PSDCones), model.F
    if not (cones and isinstance(F, AffineEvaluator)):
        return None
    first = _geometric_weights(model, spread(F.q, model.n), cones)
    if first is None:
        return None
    rest = equilibrate(Equilibration(model, first).model, np.zeros(model.n))
    return rest._replace(d=first.d * rest.d, e=first.e * rest.e)
