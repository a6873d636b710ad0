"""Chooses the cheapest way to factorise a matrix, within a budget."""

import math
from collections.abc import Callable

import numpy as np
from fastvi_kernels.scalars import Vector
from scipy.sparse.linalg import LinearOperator, cg

from .analysis import Analysis
from .dense_systems import dense_cost, dense_system
from .matrices import Dense, Diagonal, Matrix
from .sparse_systems import BandSystem, SparseSystem, UnpivotedSystem
from .system import MAX_COST, MAX_DENSE, System

ALWAYS_DENSE = 150


def sparse_system(K: Matrix, budget: float, known: Analysis | None = None) -> SparseSystem | None:
    """If it costs at most ``budget`` and fits in memory. A ``known`` analysis serves if it fits."""
    rows = K.compressed()
    analysis = known if known and known.fits(rows) else Analysis.within(rows, min(budget, MAX_COST))
    return (
        SparseSystem(rows, analysis)
        if analysis and analysis.cost <= min(budget, MAX_COST)
        else None
    )


def unpivoted_system(
    K: Matrix, budget: float, known: Analysis | None = None
) -> UnpivotedSystem | None:
    """The same, but a narrow band needs no ordering."""
    width = K.narrow_width
    return sparse_system(K, budget, known) if width is None else BandSystem(K.compressed(), width)


def plan(
    K: Matrix, budget: float, known: Analysis | None = None, symmetric: int = 0
) -> System | None:
    """The cheaper way to factorise ``K``, if it costs at most ``budget`` and fits in memory.

    ``symmetric`` is that of ``dense_system``.
    """
    if not K.explicit:
        return None
    size, budget = K.shape[0], min(budget, MAX_COST)
    dense = dense_cost(size) if size <= MAX_DENSE else math.inf
    if size <= ALWAYS_DENSE or (isinstance(K, Dense) and dense <= budget):
        return dense_system(K, symmetric)
    system = None if isinstance(K, Dense) else unpivoted_system(K, min(budget, dense), known)
    return system or (dense_system(K, symmetric) if dense <= budget else None)


def inverse(K: Matrix) -> Callable[[Vector], Vector]:
    """``r -> K⁻¹ r`` for a symmetric positive definite matrix."""
    if isinstance(K, Diagonal):
        return lambda rhs: rhs / K.entries
    system = plan(K, MAX_COST)
    if system is None:
        operator = LinearOperator(K.shape, K.__matmul__, dtype=float)
        return lambda rhs: cg(operator, rhs, rtol=1e-12)[0]
    system.factor(np.zeros(K.shape[0]), np.ones(K.shape[0], bool))
    return system.solve
