"""A product of sets and terms as the kernels see it: a box, and a family for each other kind."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.measures import sets
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Entries, Flags, Indices, Vector, at

from .._inputs.caching import cached_property
from .._inputs.labels import Order
from .._linalg.entries import compact, concatenated, divided, spread
from .kinds.family import Family

Kind = TypeVar("Kind", bound=Family)


@dataclass
class Layout(State):
    """A domain, as one box and a ``Family`` for each other kind of set or term.

    ``lower`` and ``upper`` are infinite on the entries of every set that is not a box. Each method
    treats the box itself, and leaves the rest to the families.
    """

    size: int
    lower: Entries = -math.inf
    upper: Entries = math.inf
    families: tuple[Family, ...] = ()

    @staticmethod
    def of(family: Family) -> Layout:
        """Return the layout of a family whose sets cover all the entries."""
        return Layout(family.ends.item(-1), families=(family,))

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
        """Whether the domain is the whole space."""
        return self.is_box and _is_infinite(self.lower) and _is_infinite(self.upper)

    @property
    def has_barrier(self) -> bool:
        """Whether the interior method can take every set."""
        return all(family.has_barrier for family in self.families)

    @property
    def psd_sides(self) -> tuple[int, ...]:
        """The sides of the PSD cones."""
        return tuple(side for family in self.families for side in family.psd_sides)

    @property
    def spectral_sides(self) -> tuple[int, ...]:
        """The sides of the matrices that a proximal map decomposes."""
        return tuple(side for family in self.families for side in family.spectral_sides)

    @property
    def is_psd_cone(self) -> bool:
        """Whether the whole domain is a single PSD cone."""
        return any(side**2 == self.size for side in self.psd_sides)

    @jitable
    def project(self, x: Vector) -> None:
        """Project ``x`` onto the domain, in place."""
        project_box(x, self.lower, self.upper)
        self.project_sets(x)

    @jitable
    def project_sets(self, x: Vector) -> None:
        """Project in place onto the sets other than the box, for an ``x`` already clipped."""
        for family in self.families:
            family.project(x)

    @jitable
    def prox(self, x: Vector, steps: Entries) -> None:
        """Apply the proximal map with these steps, in place. On a set it is the projection."""
        project_box(x, self.lower, self.upper)
        self.prox_sets(x, steps)

    @jitable
    def prox_sets(self, x: Vector, steps: Entries) -> None:
        """Apply in place the proximal maps of the families, for an ``x`` already clipped."""
        for family in self.families:
            family.prox(x, steps)

    @property
    def has_terms(self) -> bool:
        return any(family.is_term for family in self.families)

    def value(self, x: Vector) -> float | None:
        """Return the sum of the terms, or None if one has no known value."""
        total = 0.0
        for family in self.families:
            if (values := family.values(x)) is None:
                return None
            total += float(values.sum())
        return total

    def subgradient_sizes(self, x: Vector) -> Vector:
        """Return the size of the subgradients of each entry's term. Sets get zero."""
        subgradient_sizes = np.zeros(self.size)
        for family in self.families:
            family.subgradient_sizes(x, subgradient_sizes)
        return subgradient_sizes

    def segments(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield, for each family, the indices at which its sets start and end."""
        for family in self.families:
            yield family.firsts, family.ends

    def scaled(self, d: Vector, factor: float = 1.0) -> Layout:
        """Return the domain of ``x / d``, with its terms multiplied by ``factor``.

        The units ``d`` must have been through ``level_units``.
        """
        families = tuple([family.scaled(d).weighted(factor) for family in self.families])
        return Layout(self.size, divided(self.lower, d), divided(self.upper, d), families)

    def reordered(self, order: Order) -> Layout:
        """Return the domain of ``x[order]``. Only boxes and L1 may exchange entries."""
        families = tuple(family.reordered(order) for family in self.families)
        return Layout(self.size, at(self.lower, order), at(self.upper, order), families)

    def is_uniform(self, weights: Entries) -> bool:
        """Return whether the weights are constant on each set that is not a box.

        The projection in the weighted norm is then the ordinary one.
        """
        if not (self.families and isinstance(weights, np.ndarray)):
            return True
        return not np.count_nonzero(self.level(weights.copy()) != weights)

    def splits_at(self, index: int) -> bool:
        """Return whether a block can start at ``index`` without cutting through a set."""
        for family in self.families:
            before = bisect_left(family.firsts, index)
            if before and index < family.ends[before - 1]:
                return False
        return True

    def part(self, block: slice) -> Layout:
        """Return the factor on ``block``, which must not cut through a set."""
        families: tuple[Family, ...] = ()
        for family in self.families:
            if len((part := family.part(block)).firsts):
                families += (part,)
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

    def moved(self, x: Vector, step: Entries) -> Vector:
        """Return a point of the domain near ``x + step``.

        A simplex is rescaled and not projected, so that its tiny entries do not become zero.
        """
        y = x + step
        self.without_sums.project(y)
        for family in self._with_sums:
            family.restore_sums(y)
        return y

    @jitable
    def level(self, values: Vector) -> Vector:
        """Replace each entry of a set that is not a box by the largest in that set.

        This works in place, and returns ``values``.
        """
        for family in self.families:
            sets.level(family.firsts, family.ends, values, 0)
        return values

    @jitable
    def level_units(self, values: Vector) -> None:
        """Level units in place, but only as far as each set needs to keep its kind if scaled."""
        for family in self.families:
            family.level_units(values)

    def inside(self, x: Vector, reach: Vector, *, boxes: bool) -> Vector:
        """Return a point near ``x`` that can move by ``reach`` without leaving any curved set.

        With ``boxes``, it also keeps that distance from the bounds, as far as they leave room.
        """
        margin = np.minimum(reach, (self.upper - self.lower) / 2) * boxes
        x = np.clip(x, self.lower + margin, self.upper - margin)
        for family in self.families:
            family.move_inside(x, reach)
        return x

    def bounding_box(self) -> tuple[Vector, Vector]:
        """Return the lower and the upper bounds of a box that contains the domain."""
        lower, upper = self._new_bounds()
        for family in self.families:
            family.bounding_box(lower, upper)
        return lower, upper

    def _new_bounds(self) -> tuple[Vector, Vector]:
        return spread(self.lower, self.size).copy(), spread(self.upper, self.size).copy()


def _is_infinite(bounds: Entries) -> bool:
    if isinstance(bounds, np.ndarray):
        return not np.count_nonzero(np.isfinite(bounds))
    return math.isinf(bounds)


def recession_bounds(bounds: Vector) -> Vector:
    """Return the bounds of a box's recession cone, in which each finite bound becomes zero."""
    return np.where(np.isfinite(bounds), 0.0, bounds)


def support(direction: Vector, lower: Entries, upper: Entries) -> Vector:
    """Return the terms whose sum is the maximum of ``direction·x`` over a box."""
    return direction * np.where(direction > 0.0, upper, np.where(direction, lower, 0.0))


def product(factors: Sequence[Layout]) -> Layout:
    """Return the Cartesian product, in which all the sets of a kind form one family."""
    if len(factors) == 1:
        return factors[0]
    sizes = []
    lowers = []
    uppers = []
    placed: dict[type[Family], tuple[list[Family], list[int]]] = {}
    size = 0
    for factor in factors:
        for family in factor.families:
            members, begins = placed.setdefault(type(family), ([], []))
            members.append(family)
            begins.append(size)
        sizes.append(factor.size)
        lowers.append(factor.lower)
        uppers.append(factor.upper)
        size += factor.size
    families = tuple([kind.joined(*placed[kind], size) for kind in placed])
    lower = concatenated(lowers, sizes)
    upper = concatenated(uppers, sizes)
    return Layout(size, lower, upper, families)
