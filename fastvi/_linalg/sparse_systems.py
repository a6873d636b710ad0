"""Sparse systems, by factorisations that do not pivot.

Such factors exist if the symmetric part of the matrix is positive definite. Where they prove
inaccurate, ``pivoted_solve`` falls back on SuperLU.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Vector
from scipy.sparse.linalg import splu

from .._inputs.caching import cached_property
from .analysis import Analysis
from .dense_systems import dense_system
from .factors import BandFactors, Factors, ListedFactors, SupernodalFactors
from .matrices import Sparse
from .system import System

_SURELY_QUICK = 3e6  # the cost of a factorisation up to which SuperLU is sure to be quick too
_QUICKER_THAN_SUPERLU = 250  # unknowns up to which a dense LU beats the overhead of SciPy's call
_WORTH_UPDATING = 1e6  # the cost from which partial updates gain more than ``ListedFactors`` do
_SOLVE_ENTRY = 30  # the work of a solve for each unknown, beside the entries of the factors
_UPDATE_SHARE = 0.4  # the share of a factorisation that is redone after a few unknowns change


def superlu(matrix: Any) -> Callable[[Vector], Vector]:
    """Return the function ``r -> matrix⁻¹ r``, by SuperLU. It gives NaN for a singular matrix."""
    try:
        return cast(Callable[[Vector], Vector], splu(matrix).solve)
    except RuntimeError:
        return lambda rhs: np.full(len(rhs), np.nan)


class UnpivotedSystem(System):
    """A sparse system that is factorised without pivoting.

    Each factorisation reads ``K.data`` afresh, so the values may change, provided that a symmetric
    matrix stays symmetric.
    """

    K: Sparse
    fill: int  # entries of L
    _factors: Factors
    _has_pivoted: bool  # whether SuperLU has factorised the present system

    def __init__(self, K: Sparse, cost: float, fill: int) -> None:
        super().__init__(K, cost)
        self.fill = fill
        self.may_pivot = True
        self._has_pivoted = False

    def lend_factors(self) -> Factors:
        """Return factors for the caller to use, with ``factorise`` but never with ``update``."""
        self.is_reusable = False
        return self._factors

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"is_reusable": False, "_has_pivoted": False, "_pivoted": None}

    @jitable
    def _factor(self, is_update: bool) -> None:
        self._has_pivoted = False
        if is_update:
            self._factors.update(self.diagonal, self.free, self._changed)
        else:
            self._factors.factorise(self.diagonal, self.free)

    @jitable
    def solve_into(self, out: Vector, rhs: Vector) -> None:
        self._factors.substitute(out, rhs)

    def pivoted_solve(self, rhs: Vector) -> Vector:
        free = self.free
        if len(free) <= _QUICKER_THAN_SUPERLU:
            dense = dense_system(self.K)
            dense.factor(self.diagonal, free)
            return dense.solve(rhs)
        if not self._has_pivoted:
            whole = self.K.to_sparse() + sp.diags_array(self.diagonal)
            self._pivoted = superlu(sp.csc_array(whole[free][:, free]))
            self._has_pivoted = True
        out = np.zeros(len(rhs))
        out[free] = self._pivoted(rhs[free])
        return out


class SparseSystem(UnpivotedSystem):
    """A general sparse system, with fastvi's own supernodal factorisation.

    SuperLU can neither estimate the cost of a factorisation beforehand nor reuse its analysis.
    """

    def __init__(self, K: Sparse, analysis: Analysis) -> None:
        super().__init__(K, analysis.cost, analysis.fill)
        self.analysis = analysis
        self.signs = analysis.signs_of(K)
        # SuperLU's cost is not known beforehand. If a large symmetric system fails, it is most
        # likely singular, and pivoting would not help.
        self.may_pivot = self.signs is None or self.cost <= _SURELY_QUICK

    @cached_property
    def _factors(self) -> Factors:
        """The factors. Expensive ones are supernodal, since those can be updated in part."""
        if self.cost <= _WORTH_UPDATING and self._listed:
            return self._listed
        return SupernodalFactors(self.analysis.supernodes, self.K.data, self.signs)

    @cached_property
    def _listed(self) -> ListedFactors | None:
        if self.signs is None or not self.analysis.short_columns:
            return None
        return ListedFactors(self.analysis.short_columns, self.K.data, self.signs)

    def lend_factors(self) -> Factors:
        self.is_reusable = False
        return self._listed or self._factors

    @property
    def solves_per_factorisation(self) -> float:
        return _UPDATE_SHARE * self.cost / (2 * self.fill + _SOLVE_ENTRY * len(self.free))


class BandSystem(UnpivotedSystem):
    """A narrow band, which is factorised in its own order and so needs no analysis."""

    def __init__(self, K: Sparse, width: int) -> None:
        size = K.shape[0]
        super().__init__(K, size * (width + 2.0) ** 2, size * width)
        self.width = width
        self._factors = BandFactors(K, width)
