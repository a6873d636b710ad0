"""Reorders a saddle-point system so that its factorisation forms the normal equations.

An order chosen for sparsity alone may eliminate an equation, whose pivot is only the shift, before
its variables. That adds the shift's reciprocal to their diagonal entries, and rounding wipes out
the small ones. Eliminating the variables first keeps them, at the price of more fill.
"""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.linalg import symbolic

from .analysis import MAX_FILL, Analysis, Tree
from .matrices import Sparse
from .sparse_systems import SparseSystem
from .system import MAX_COST

_DENSE_COLUMN = 100  # entries; eliminating such a variable first would fill all its rows
_MOST_EXTRA_COST = 2.0  # times the cost in the sparsest order; Netlib's programs need 1.3


def variables_first(system: SparseSystem, n: int) -> SparseSystem | None:
    """Return the system with its uncoupled variables first, or None if that costs too much.

    The variables are the first ``n`` unknowns.
    """
    graph = system.analysis.graph
    size = system.K.shape[0]
    neighbours = graph.neighbours[: graph.starts[size]]
    edges = sp.csr_array((np.ones(len(neighbours)), neighbours, graph.starts), (size, size))
    is_variable = np.arange(size) < n
    is_uncoupled = edges @ is_variable == 0
    is_first = is_variable & is_uncoupled & (np.diff(graph.starts) < _DENSE_COLUMN)
    if is_first.all() or not is_first.any():
        return None

    # Order the others by the pattern of their Schur complement.
    first = np.flatnonzero(is_first)
    others = np.flatnonzero(~is_first)
    border = edges[others][:, first]
    complement = edges[others][:, others] + border @ border.T
    budget = min(_MOST_EXTRA_COST * system.cost, MAX_COST)
    reduced = Analysis.within(Sparse.from_scipy(complement), budget)
    if reduced is None:
        return None

    order = np.concatenate([first, others[reduced.order]]).astype(np.int32)
    parent, counts = np.empty((2, size), np.int32)
    squares = symbolic.count_columns(
        order, parent, counts, graph.starts, graph.neighbours, float(MAX_FILL)
    )
    analysis = Analysis(system.K, graph, Tree(squares, order, parent, counts), system.signs)
    return SparseSystem(system.K, analysis) if analysis.cost <= budget else None
