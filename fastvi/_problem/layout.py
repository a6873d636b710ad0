"""A product of sets, laid out for the kernels: a box, and one family for each other kind of set."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Flags, Indices, Vector, at

from .._inputs.caching import cached_property
from .._inputs.labels import Order
from .._linalg.entries import compact, divided, spread
from .kinds.family import Family

Kind = TypeVar("Kind", bound=Family)
_ORIGIN = 1e-8  # the length of the step that tests a set where its part of x is zero


@dataclass
class Layout(State):
    """``lower`` and ``upper`` are infinite on the entries of every set that is not a box.

    Each method treats the box, and leaves the rest to the families.
    """

    size: int
    lower: Entries = -math.inf
    upper: Entries = math.inf
    families: tuple[Family, ...] = ()

    @staticmethod
    def of(family: Family) -> Layout:
        """Return the product of sets that leave no entry between them."""
        return Layout(int(family.ends[-1]), families=(family,))

    def family(self, kind: type[Kind]) -> Kind | None:
        """Return the sets of one kind, for an algorithm that is particular to it."""
        for family in self.families:
            if isinstance(family, kind):
                return family
        return None

    @property
    def is_box(self) -> bool:
        return not self.families

    @property
    def is_polyhedron(self) -> bool:
        return all(family.is_polyhedral for family in self.families)

    @property
    def is_free(self) -> bool:
        return self.is_box and bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @property
    def has_barrier(self) -> bool:
        """Whether the interior method can take every set."""
        return all(family.has_barrier for family in self.families)

    @property
    def psd_sides(self) -> tuple[int, ...]:
        """The sides of the PSD cones."""
        return tuple(side for family in self.families for side in family.psd_sides)

    @property
    def is_psd_cone(self) -> bool:
        return any(side**2 == self.size for side in self.psd_sides)

    @jitable
    def project(self, x: Vector) -> None:
        project_box(x, self.lower, self.upper)
        self.project_sets(x)

    @jitable
    def project_sets(self, x: Vector) -> None:
        """Complete, in place, a projection whose clipping a kernel has done."""
        for family in self.families:
            family.project(x)

    def segments(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield the firsts and the ends of the sets that are not boxes."""
        for family in self.families:
            yield family.firsts, family.ends

    def scaled(self, d: Vector) -> Layout:
        """Return the set of ``x / d``, where ``d`` is constant on each segment."""
        families = tuple(family.scaled(d) for family in self.families)
        return Layout(self.size, divided(self.lower, d), divided(self.upper, d), families)

    def reordered(self, order: Order) -> Layout:
        """Return the set of ``x[order]``, where no entry enters or leaves a segment."""
        families = tuple(family.reordered(order) for family in self.families)
        return Layout(self.size, at(self.lower, order), at(self.upper, order), families)

    def is_uniform(self, weights: Entries) -> bool:
        """Whether the weights are constant on each segment, which leaves projections alone."""
        if not isinstance(weights, np.ndarray):
            return True
        changes = np.concatenate([[0], np.cumsum(weights[1:] != weights[:-1])])
        return all((changes[firsts] == changes[ends - 1]).all() for firsts, ends in self.segments())

    def splits_at(self, index: int) -> bool:
        return not any(((f < index) & (index < e)).any() for f, e in self.segments())

    def part(self, block: slice) -> Layout:
        """Return the factor on ``block``, which must not cut through a set."""
        parts = (family.part(block) for family in self.families)
        families = tuple(family for family in parts if len(family.firsts))
        lower = compact(at(self.lower, block))
        upper = compact(at(self.upper, block))
        return Layout(block.stop - block.start, lower, upper, families)

    def support(self, direction: Vector) -> Vector:
        """Return terms whose sum is at least the maximum of ``direction·x`` over the domain."""
        terms = support(direction, self.lower, self.upper)
        for family in self.families:
            family.support(direction, terms)
        return terms

    @property
    def simplices(self) -> Family | None:
        """The sets whose entries have a fixed sum, and so cannot move alone."""
        return next((family for family in self.families if family.has_sums), None)

    def extents(self, x: Vector) -> Vector:
        """Return the size of each entry's set. Boxes and cones get zero."""
        extents = np.zeros(self.size)
        for family in self.families:
            family.extents(x, extents)
        return extents

    @cached_property
    def outside_boxes(self) -> Flags:
        """Mark the entries of every set that is not a box."""
        return self._members_of(self.families)

    @cached_property
    def lacks_support(self) -> Flags:
        """Mark the entries of the sets whose share of a duality gap is unknown."""
        return self._members_of([family for family in self.families if not family.has_support])

    def _members_of(self, families: Sequence[Family]) -> Flags:
        marked = np.zeros(self.size, bool)
        for family in families:
            marked[family.members] = True
        return marked

    @cached_property
    def _with_sums(self) -> list[Family]:
        return [family for family in self.families if family.has_sums]

    @property
    def without_sums(self) -> Layout:
        """The same sets, with a box in place of each one that has a fixed sum."""
        return self._with_boxes_for_sums if self._with_sums else self

    @cached_property
    def _with_boxes_for_sums(self) -> Layout:
        lower, upper = self._new_bounds()
        for family in self._with_sums:
            family.drop_sums(lower, upper)
        others = tuple(family for family in self.families if not family.has_sums)
        return Layout(self.size, lower, upper, others)

    def simplex_means(self, x: Vector, values: Vector) -> Entries:
        """Return the mean of ``values``, weighted by ``x``, on each set with a sum; else zero."""
        if not self._with_sums:
            return 0.0
        means = np.zeros(self.size)
        for family in self._with_sums:
            family.means(x, values, means)
        return means

    def moved(self, x: Vector, step: Entries) -> Vector:
        """Return a point of the set near ``x + step``. Fixed sums spare their tiny entries."""
        y = x + step
        self.without_sums.project(y)
        for family in self._with_sums:
            family.restore_sums(y)
        return y

    def unabsorbed(
        self, x: Vector, force: Vector, length: Vector, force_size: Vector, noise: Vector
    ) -> Vector:
        """The natural residual of the sets that are no boxes, with each entry over its size.

        The sizes are constant on each set, and the noise of the force is taken off.
        """
        length = np.where(length, length, _ORIGIN)
        force_size = np.where(force_size, force_size, np.inf)
        image = x - self.outside_boxes * length * (force / force_size)
        self.project(image)
        return np.clip(np.abs(x - image) / length - noise / force_size, 0.0, 1.0)

    def level(self, values: Vector) -> Vector:
        """In place, make each entry of a set that is no box the largest one. Returns them."""
        for family in self.families:
            largest = np.maximum.reduceat(values[family.members], family.heads)
            values[family.members] = largest[family.owners]
        return values

    def inside(self, x: Vector, reach: Vector, *, boxes: bool) -> Vector:
        """Return a point near ``x`` that can move by ``reach`` in curved sets, or in boxes too."""
        margin = np.minimum(reach, (self.upper - self.lower) / 2) * boxes
        x = np.clip(x, self.lower + margin, self.upper - margin)
        for family in self.families:
            family.move_inside(x, reach)
        return x

    def bounding_box(self) -> tuple[Vector, Vector]:
        lower, upper = self._new_bounds()
        for family in self.families:
            family.bounding_box(lower, upper)
        return lower, upper

    def _new_bounds(self) -> tuple[Vector, Vector]:
        return spread(self.lower, self.size).copy(), spread(self.upper, self.size).copy()


def support(direction: Vector, lower: Entries, upper: Entries) -> Vector:
    """The terms of the maximum of ``direction·x`` over a box."""
    return direction * np.where(direction > 0.0, upper, np.where(direction, lower, 0.0))


def product(factors: Sequence[Layout]) -> Layout:
    """Return the Cartesian product, in which all the sets of a kind form one family."""
    if len(factors) == 1:
        return factors[0]
    sizes = [factor.size for factor in factors]
    *begins, size = accumulate(sizes, initial=0)
    families_of: dict[type[Family], list[Family]] = defaultdict(list)
    begins_of: dict[type[Family], list[int]] = defaultdict(list)
    for factor, begin in zip(factors, begins, strict=True):
        for family in factor.families:
            families_of[type(family)].append(family)
            begins_of[type(family)].append(begin)
    families = tuple(kind.joined(families_of[kind], begins_of[kind], size) for kind in families_of)
    lower = _concatenated([factor.lower for factor in factors], sizes)
    upper = _concatenated([factor.upper for factor in factors], sizes)
    return Layout(size, lower, upper, families)


def _concatenated(bounds: list[Entries], sizes: list[int]) -> Entries:
    if all(isinstance(bound, float) and bound == bounds[0] for bound in bounds):
        return float(bounds[0])
    return np.concatenate([spread(bound, size) for bound, size in zip(bounds, sizes, strict=True)])
