"""The sizes against which the stopping test measures each entry of a point.

``docs/stopping-test.md`` has the formulas. Vectors have the variables first and then the rows.
The *values* are ``(x, A x)``, and their *duals* are the reduced costs ``F(x) - Aᵀλ`` and the
multipliers ``λ``. A value is measured against its primal size V, and a dual against its dual size
S. The *terms* of an entry are the sum of the magnitudes of what is added up to compute it.
"""

import math

import numpy as np
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.linalg.rows import add_absolute
from fastvi_kernels.measures import sets
from fastvi_kernels.measures.stopping import (
    entry_sizes,
    overall_sizes,
    relative_entries,
    write_pairs,
)
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Flags, Table, Vector

from .._linalg.matrices import Matrix
from .evaluators import AffineEvaluator
from .layout import Layout
from .residual import Residual
from .stencils import EPSILON

ROUNDING = 512 * EPSILON  # the rounding error of a sum, as a fraction of its terms
_MOST_AFFINE_NOISE = 1e-8  # the most noise that an affine F is allowed, over an entry's size


class Sizes(State):
    """A measured point with its primal and dual sizes, which a subclass fills in.

    A simplex is judged as an orthant, with a multiplier for its sum. Any other set that is not a
    box has one primal size and one dual size for all its entries.
    """

    n: int
    x: Vector
    reduced_costs: Vector
    Ax: Vector
    multipliers: Vector
    lower: Entries
    upper: Entries
    lb: Vector
    ub: Vector
    A: Matrix
    transpose: Matrix | None  # of A, if there are rows
    domain: Layout
    without_sums: Layout  # the domain, with an orthant in place of each simplex
    pairs: Table  # the values, the duals, and the lower and the upper bounds
    sizes: Table  # the primal sizes, and the dual sizes
    extents: Vector  # the size of each entry's ball or simplex, or else zero
    sum_multipliers: Vector  # the multiplier of the sum of each entry's simplex, or else zero

    def __init__(self, point: Residual) -> None:
        self.point = point
        model = point.model
        n = len(point.x)
        self.model = model
        self.n = n
        self.x = point.x
        self.reduced_costs = point.reduced_cost
        self.Ax = point.Ax
        self.multipliers = point.multipliers
        self.domain = model.domain
        self.without_sums = model.domain.without_sums
        self.lower, self.upper = model.absorbing_bounds(self.without_sums)
        self.lb = model.lb
        self.ub = model.ub
        self.A = model.A
        self.transpose = model.A.T if len(model.lb) else None
        self.pairs = np.empty((4, len(point.entries)))
        self.sizes = np.empty((2, len(point.entries)))
        self.extents = np.zeros(n)
        self.sum_multipliers = np.zeros(n)

    @jitable
    def find_pairs(self) -> None:
        """Fill ``extents``, ``sum_multipliers`` and ``pairs``."""
        x = self.x
        pairs = self.pairs
        for family in self.domain.families:
            family.extents(x, self.extents)
            family.means(x, self.reduced_costs, self.sum_multipliers)
        write_pairs(pairs, 0, x, self.reduced_costs, self.sum_multipliers, self.lower, self.upper)
        write_pairs(pairs, self.n, self.Ax, self.multipliers, 0.0, self.lb, self.ub)
        # A curved boundary can cancel any entry of q, so all of them count towards the sizes.
        for family in self.without_sums.families:
            sets.fill(family.firsts, family.ends, pairs[1], 0.0, 0.0)

    @jitable
    def add_row_terms(
        self, terms: Vector, x: Vector, multipliers: Vector, sum_multipliers: Entries
    ) -> None:
        """Complete ``terms``, whose first n entries arrive as the terms of F.

        The variables gain ``|A|ᵀ |λ|`` and the terms of a simplex's multiplier. The rows gain
        ``|A| |x|``.
        """
        own = terms[: self.n]
        transpose = self.transpose
        if transpose is not None:
            transpose.add_terms(own, multipliers)
            self.A.add_terms(terms[self.n :], x)
        if len(self.without_sums.families) < len(self.domain.families):
            means = np.zeros(self.n)
            for family in self.domain.families:
                family.means(self.x, own, means)
            add_absolute(own, means, 1.0)
            add_absolute(own, sum_multipliers, 1.0)

    @jitable
    def write_relative(self, out: Vector, noise: Entries) -> None:
        """Write each entry's relative residual, after allowing for this noise."""
        relative_entries(out, self.pairs, self.sizes, noise, self.n)
        own = out[: self.n]
        for family in self.without_sums.families:
            steps = np.empty(self.n)
            sets.sized_step(
                family.firsts, family.ends, own, steps, self.x, self.reduced_costs, self.sizes
            )
            family.prox(own, steps)
            sets.sized_distance(family.firsts, family.ends, own, self.x, self.sizes, noise)

    def relative(self, noise: Entries) -> Vector:
        """Return each entry's relative residual, after allowing for this noise."""
        out = np.empty(self.pairs.shape[1])
        self.write_relative(out, noise)
        return out


class AffineSizes(Sizes):
    """The sizes for an affine F. Its terms are known exactly, so F need not be probed."""

    work: int
    M: Matrix
    q: Entries
    _most_primal_sizes: Entries
    _row_sums: Vector
    _terms: Vector

    def __init__(self, point: Residual, F: AffineEvaluator) -> None:
        super().__init__(point)
        self.M = F.M
        self.q = F.q
        self._most_primal_sizes = math.inf
        if self.domain.has_terms:
            self._include_subgradients()
        self.work = max(F.M.work, self.A.work, self.n)
        self._row_sums = F.M.row_sums
        if self.transpose:
            self._row_sums = np.concatenate((F.M.row_sums, self.A.row_sums))
        self._terms = np.zeros(len(point.entries))
        self.without_noise = np.empty(len(point.entries))  # the relative residuals
        self._measure(self.without_noise)

    def _include_subgradients(self) -> None:
        """Count the subgradients of nonsmooth terms as data, beside q.

        They raise the dual sizes as q does, but must not make the term's own x look larger.
        """
        subgradients = self.domain.subgradient_sizes(self.x)
        self.q = np.abs(self.q) + subgradients  # only the magnitudes of q matter here
        largest_in_term = self.domain.level(np.abs(self.x))
        self._most_primal_sizes = np.where(subgradients > 0.0, largest_in_term, math.inf)

    @entry
    def _measure(self, relative: Vector) -> None:
        """Fill the pairs, the terms and the sizes, and write the relative residuals."""
        n = self.n
        terms = self._terms
        row_sums = self._row_sums
        self.find_pairs()
        magnitudes = np.empty(len(terms))
        overall = overall_sizes(magnitudes, self.pairs, self.extents, self.q, row_sums, n)
        self.M.add_terms(terms[:n], magnitudes[:n])
        add_absolute(terms[:n], self.q, 1.0)
        self.add_row_terms(terms, magnitudes[:n], magnitudes[n:], self.sum_multipliers)
        entry_sizes(self.sizes, magnitudes, terms, row_sums, n, overall)
        project_box(self.sizes[0, :n], 0.0, self._most_primal_sizes)
        self.without_sums.level(self.sizes[0])
        self.without_sums.level(self.sizes[1])
        self.write_relative(relative, 0.0)

    @property
    def most_noise(self) -> Vector:
        """The most noise that each reduced cost and each row may be allowed."""
        primal_sizes, dual_sizes = self.sizes
        return _MOST_AFFINE_NOISE * np.concatenate([dual_sizes[: self.n], primal_sizes[self.n :]])

    def noise(self, failing: Flags) -> Vector:
        """Return the rounding error of each reduced cost and each row."""
        return np.minimum(ROUNDING * self._terms, self.most_noise)
