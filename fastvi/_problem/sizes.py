"""The sizes against which the stopping test measures each entry of a point.

Vectors have the variables first and then the rows: *values* are ``(x, A x)``, and *forces* are
``(F(x) - Aᵀλ, λ)``.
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

ROUNDING = 512 * EPSILON  # of the terms of a sum
_MOST_AFFINE_NOISE = 1e-8  # of an entry's size, where all the terms are known


class Sized(State):
    """A simplex is an orthant and a multiplier. Any other set but a box has one size throughout."""

    n: int
    x: Vector
    force: Vector
    Ax: Vector
    multipliers: Vector
    lower: Entries
    upper: Entries
    lb: Vector
    ub: Vector
    A: Matrix
    transpose: Matrix | None  # of A, if there are rows
    domain: Layout
    sets: Layout  # the domain without the sums of its simplices
    pairs: Table  # the values, the forces, and the lower and the upper bounds
    sizes: Table  # of the values, and of the forces
    extents: Vector
    price: Vector  # the multiplier of each entry's simplex

    def __init__(self, point: Residual) -> None:
        self.point = point
        self.model = model = point.model
        self.x, self.force = point.x, point.force
        self.Ax, self.multipliers = point.Ax, point.multipliers
        self.n = n = len(point.x)
        self.domain = model.domain
        self.sets = model.domain.without_sums
        self.lower, self.upper = model.absorbing_bounds(self.sets)
        self.lb, self.ub = model.lb, model.ub
        self.A = model.A
        self.transpose = model.A.T if len(model.lb) else None
        self.pairs = np.empty((4, len(point.entries)))
        self.sizes = np.empty((2, len(point.entries)))
        self.extents = np.zeros(n)
        self.price = np.zeros(n)

    @jitable
    def find_pairs(self) -> None:
        """Fill ``extents``, ``price`` and ``pairs``."""
        x, pairs = self.x, self.pairs
        for family in self.domain.families:
            family.extents(x, self.extents)
            family.means(x, self.force, self.price)
        write_pairs(pairs, 0, x, self.force, self.price, self.lower, self.upper)
        write_pairs(pairs, self.n, self.Ax, self.multipliers, 0.0, self.lb, self.ub)
        for family in self.sets.families:  # a curved boundary balances any offset
            sets.fill(family.firsts, family.ends, pairs[1], 0.0, 0.0)

    @jitable
    def add_rows(self, terms: Vector, x: Vector, multipliers: Vector, price: Entries) -> None:
        """Add the terms of the multipliers to those of F, and those of the rows after them."""
        own = terms[: self.n]
        transpose = self.transpose
        if transpose is not None:
            transpose.add_terms(own, multipliers)
            self.A.add_terms(terms[self.n :], x)
        if len(self.sets.families) < len(self.domain.families):
            means = np.zeros(self.n)
            for family in self.domain.families:
                family.means(self.x, own, means)
            add_absolute(own, means, 1.0)
            add_absolute(own, price, 1.0)

    @jitable
    def write_relative(self, out: Vector, noise: Entries) -> None:
        """Write each entry's residual, less its noise, over its size."""
        relative_entries(out, self.pairs, self.sizes, noise, self.n)
        own = out[: self.n]
        for family in self.sets.families:
            steps = np.empty(self.n)
            sets.sized_step(family.firsts, family.ends, own, steps, self.x, self.force, self.sizes)
            family.prox(own, steps)
            sets.sized_distance(family.firsts, family.ends, own, self.x, self.sizes, noise)

    def relative(self, noise: Entries) -> Vector:
        out = np.empty(self.pairs.shape[1])
        self.write_relative(out, noise)
        return out


class AffineSized(Sized):
    """Its terms are known exactly. The kernels say how the data size them."""

    work: int
    M: Matrix
    q: Entries
    _most_lengths: Entries
    _row_sums: Vector
    _terms: Vector

    def __init__(self, point: Residual, F: AffineEvaluator) -> None:
        super().__init__(point)
        self.M, self.q = F.M, F.q
        self._most_lengths = math.inf
        if self.domain.has_terms:
            self._count_terms()
        self.work = max(F.M.work, self.A.work, self.n)
        self._row_sums = F.M.row_sums
        if self.transpose:
            self._row_sums = np.concatenate((F.M.row_sums, self.A.row_sums))
        self._terms = np.zeros(len(point.entries))
        self.strict = np.empty(len(point.entries))  # the relative residuals without noise
        self._measure(self.strict)

    def _count_terms(self) -> None:
        """A term's slope sizes the forces as q does, but must not make its own x look larger."""
        slopes = self.domain.slopes(self.x)
        self.q = np.abs(self.q) + slopes  # only the magnitudes of q matter here
        self._most_lengths = np.where(slopes > 0.0, self.domain.level(np.abs(self.x)), math.inf)

    @entry
    def _measure(self, relative: Vector) -> None:
        n, terms, row_sums = self.n, self._terms, self._row_sums
        self.find_pairs()
        magnitudes = np.empty(len(terms))
        overall = overall_sizes(magnitudes, self.pairs, self.extents, self.q, row_sums, n)
        self.M.add_terms(terms[:n], magnitudes[:n])
        add_absolute(terms[:n], self.q, 1.0)
        self.add_rows(terms, magnitudes[:n], magnitudes[n:], self.price)
        entry_sizes(self.sizes, magnitudes, terms, row_sums, n, overall)
        project_box(self.sizes[0, :n], 0.0, self._most_lengths)
        self.sets.level(self.sizes[0])
        self.sets.level(self.sizes[1])
        self.write_relative(relative, 0.0)

    @property
    def most_noise(self) -> Vector:
        value_sizes, force_sizes = self.sizes
        return _MOST_AFFINE_NOISE * np.concatenate([force_sizes[: self.n], value_sizes[self.n :]])

    def noise(self, failing: Flags) -> Vector:
        return np.minimum(ROUNDING * self._terms, self.most_noise)
