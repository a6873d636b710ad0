"""Turns inequality rows into equalities, for the methods that take no others."""

import numpy as np

from .._linalg.assembly import assemble
from .._linalg.entries import compact
from .._linalg.matrices import Diagonal, Sparse
from .._problem.evaluators import AffineEvaluator, stack
from .._problem.layout import Layout, product
from .._problem.model import Model, Point


def with_slacks(model: Model, start: Point) -> tuple[Model, Point]:
    """Return the problem on equalities, with the slacks last, and the start to match.

    Each slack runs from 0 at the row's bound of smaller magnitude, so ``lqp`` can take it. A row
    with no bounds becomes 0 = 0.
    """
    lb, ub, A = model.lb, model.ub, model.A
    if not np.count_nonzero(lb != ub):
        return model, start
    unbounded = np.isinf(lb) & np.isinf(ub)
    x, multipliers = start[0], np.where(unbounded, 0.0, start[1])
    if unbounded.any():
        A = A.scaled(np.where(unbounded, 0.0, 1.0), np.ones(model.n))
        lb, ub = np.where(unbounded, 0.0, lb), np.where(unbounded, 0.0, ub)
    rows = np.flatnonzero(lb < ub)
    from_lower = np.abs(lb) <= np.abs(ub)
    b, count = np.where(from_lower, lb, ub), len(rows)
    if not count:
        return Model(model.F, model.domain, A, b, b, model.blocks), (x, multipliers)
    signs, widths = np.where(from_lower[rows], -1.0, 1.0), (ub - lb)[rows]
    columns = Sparse(np.arange(count + 1, dtype=np.int32), rows.astype(np.int32), signs, model.m).T
    whole = assemble([model.m], [model.n, count], {(0, 0): A, (0, 1): columns})
    F = stack([model.F, AffineEvaluator(Diagonal(0.0, count), 0.0, model.F.tally)])
    domain = product([model.domain, Layout(count, 0.0, compact(widths))])
    slacks = np.clip(signs * (b - A @ x)[rows], 0.0, widths)
    blocks = model.blocks[0], domain.size - model.blocks[0]
    return Model(F, domain, whole, b, b, blocks), (np.concatenate([x, slacks]), multipliers)
