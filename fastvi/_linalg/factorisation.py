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

ALWAYS_DENSE = 150  # unknowns up to which a matrix is factorised dense, without an analysis
_CG_TOLERANCE = 1e-12  # relative, for a matrix that cannot be factorised


def sparse_system(K: Matrix, budget: float, known: Analysis | None = None) -> SparseSystem | None:
    """Return a sparse system for K, or None if it exceeds the budget or the limit on memory.

    A ``known`` analysis is reused if K has its pattern.
    """
    rows = K.compressed()
    budget = min(budget, MAX_COST)
    analysis = known if known and known.fits(rows) else Analysis.within(rows, budget)
    if analysis and analysis.cost <= budget:
        return SparseSystem(rows, analysis)
    return None


def unpivoted_system(
    K: Matrix, budget: float, known: Analysis | None = None
) -> UnpivotedSystem | None:
    """Like ``sparse_system``, but a narrow band gets a band factorisation, with no analysis."""
    width = K.narrow_width
    return sparse_system(K, budget, known) if width is None else BandSystem(K.compressed(), width)


def plan(
    K: Matrix, budget: float, known: Analysis | None = None, symmetric: int = 0
) -> System | None:
    """Return a dense or a sparse system for K, whichever is cheaper.

    Return None if both exceed the budget or the limit on memory. ``symmetric`` is passed on to
    ``dense_system``.
    """
    if not K.explicit:
        return None
    size = K.shape[0]
    budget = min(budget, MAX_COST)
    dense = dense_cost(size) if size <= MAX_DENSE else math.inf
    if size <= ALWAYS_DENSE or (isinstance(K, Dense) and dense <= budget):
        return dense_system(K, symmetric)
    if not isinstance(K, Dense) and (system := unpivoted_system(K, min(budget, dense), known)):
        return system
    return dense_system(K, symmetric) if dense <= budget else None


def inverse(K: Matrix) -> Callable[[Vector], Vector]:
    """Return the function ``r -> K⁻¹ r``, for a symmetric positive definite matrix."""
    if isinstance(K, Diagonal):
        return lambda rhs: rhs / K.entries
    system = plan(K, MAX_COST)
    if system is None:
        operator = LinearOperator(K.shape, K.__matmul__, dtype=float)
        return lambda rhs: cg(operator, rhs, rtol=_CG_TOLERANCE)[0]
    system.factor(np.zeros(K.shape[0]), np.ones(K.shape[0], bool))
    return system.solve
