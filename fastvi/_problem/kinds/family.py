"""What the solver asks of a kind of set or term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.measures.sets import level
from fastvi_kernels.scalars import Entries, Flags, Indices, Vector

from ..._inputs.caching import cached_property
from ..._inputs.labels import Order
from ..._linalg.entries import offsets
from ..._linalg.matrices import Sparse


class ConicForm(NamedTuple):
    """Sets stated as second-order cones.

    The vector ``gain * x[columns] + shift`` is cut into pieces of the given ``sizes``, and each
    piece lies in a cone: its first entry, the *head*, is at least the norm of the others.
    """

    sizes: Indices  # of the cones
    columns: Indices  # the variable behind each entry of the cones
    gain: Vector
    shift: Vector


@dataclass(eq=False)
class Family(State, ABC):
    """All the sets of one kind in a product. Set ``k`` holds ``x[firsts[k]:ends[k]]``.

    A kind is a subclass, and must write ``project`` and ``scaled``. The other defaults claim
    nothing about the sets, so they are safe, and each override lets the solver do more.

    A set is the term that is zero on it and infinite elsewhere. Any other term also overrides the
    methods under "For a term", and its *set* is where it is finite.

    Vectors span the whole product. A method that returns nothing works in place, on the family's
    own entries alone. A family never changes, so problems and threads can share it.
    """

    firsts: Indices
    ends: Indices
    parameters: Vector  # one number for each set, such as its radius

    # impose_bounds and rows state the sets exactly.
    is_polyhedral: ClassVar[bool] = False
    # The interior method can take the sets: those two and conic_form state them, or they are PSD.
    has_barrier: ClassVar[bool] = False
    # support is exact, or the sets are cones, so their share of a duality gap is known.
    has_support: ClassVar[bool] = False
    # Certificates take a set with a barrier to be a cone if this is set, and else to be bounded.
    is_cone: ClassVar[bool] = False
    # Each set is a box in which the entries have a fixed sum.
    has_sums: ClassVar[bool] = False
    is_term: ClassVar[bool] = False

    # What every method needs.

    @abstractmethod
    @jitable
    def project(self, x: Vector) -> None:
        """Project onto each set."""

    @abstractmethod
    def scaled(self, d: Vector) -> Self:
        """Return the sets of ``x / d``, for positive units ``d`` after ``level_units``."""

    @jitable
    def level_units(self, values: Vector) -> None:
        """Make the entries that must share a unit equal to the largest of them."""
        level(self.firsts, self.ends, values, 0)

    # For a term.

    @jitable
    def prox(self, x: Vector, steps: Entries) -> None:
        """Apply each proximal map. The steps are constant on each set."""
        self.project(x)

    def weighted(self, factor: float) -> Self:
        """Return the terms times a positive factor."""
        return self

    def values(self, x: Vector) -> Vector | None:
        """Return the value of each term at a point of its set, or None if that is unknown."""
        return np.zeros(len(self.firsts))

    def subgradient_sizes(self, x: Vector, out: Vector) -> None:
        """Write the size of each term's subgradients, which count as data as q does."""

    # Geometry, for starts, differences, certificates and the stopping test.

    def support(self, direction: Vector, terms: Vector) -> None:
        """Write terms whose sum over a set is at least the maximum of ``direction·x`` on it.

        ``terms`` arrives with those of the whole space, which are infinite wherever the direction
        is not zero.
        """

    def bounding_box(self, lower: Vector, upper: Vector) -> None:
        """Narrow the infinite bounds to a box that holds the sets."""

    @jitable
    def extents(self, x: Vector, out: Vector) -> None:
        """Write the size of each entry's set. Leave zero for a set with no size, as a cone."""

    def move_inside(self, x: Vector, reach: Vector) -> None:
        """Move ``x`` far enough into each set that a move by ``reach`` cannot leave it."""

    # For a kind that has sums. The stopping test sees each set as its box and one multiplier.

    def drop_sums(self, lower: Vector, upper: Vector) -> None:
        """Write the bounds that remain when the sums are dropped."""

    def restore_sums(self, x: Vector) -> None:
        """Take a point within those bounds into the sets, with little change to tiny entries."""

    @jitable
    def means(self, x: Vector, values: Vector, out: Vector) -> None:
        """Write for each entry the mean of ``values`` on its set, with ``x`` as the weights."""

    # The sets as bounds, rows and second-order cones, for Newton's methods.

    def impose_bounds(self, lower: Vector, upper: Vector) -> None:
        """Write the bounds that hold beside the rows and the cones."""

    def rows(self, size: int) -> Sparse | None:
        """Return the matrix of the sets' linear constraints, which has ``size`` columns."""
        return None

    def row_bounds(self) -> tuple[Vector, Vector]:
        """Return the lower and the upper bounds of those rows."""
        raise NotImplementedError

    def row_multipliers(self, reduced_costs: Vector) -> Vector:
        """Estimate the multipliers of those rows from ``F(x) - Aᵀλ``, for a warm start."""
        return np.zeros(len(self.row_bounds()[0]))

    def conic_form(self) -> ConicForm | None:
        """Return the sets that need a second-order cone. Each must have an interior."""
        return None

    @property
    def psd_sides(self) -> tuple[int, ...]:
        """The sides of the matrices whose eigenvalues a projection computes."""
        return ()

    @property
    def spectral_sides(self) -> tuple[int, ...]:
        """The ``psd_sides``, and those of matrices whose singular values ``prox`` computes."""
        return self.psd_sides

    # Building and cutting products. Only a kind with further fields overrides these.

    @classmethod
    def single(cls, size: int, parameter: float, *further_fields: Any) -> Self:
        """Return the family of one set."""
        edges = np.array([0, size], np.int32)
        return cls(edges[:1], edges[1:], np.array([parameter], float), *further_fields)

    @classmethod
    def joined(cls, families: Sequence[Self], begins: Sequence[int], size: int) -> Self:
        """Merge the families of factors that start at ``begins`` in a product of that size."""
        return cls(*cls._joined_fields(families, begins))

    @classmethod
    def _joined_fields(
        cls, families: Sequence[Self], begins: Sequence[int]
    ) -> tuple[Indices, Indices, Vector]:
        shifts = np.array(begins, np.int32).repeat([len(f.firsts) for f in families])
        firsts = np.concatenate([f.firsts for f in families]) + shifts
        ends = np.concatenate([f.ends for f in families]) + shifts
        return firsts, ends, np.concatenate([f.parameters for f in families])

    def part(self, block: slice) -> Self:
        """Return the sets in ``block``, with entries counted from its start. There may be none."""
        sets = self.sets_in(block)
        firsts = self.firsts[sets] - block.start
        ends = self.ends[sets] - block.start
        return replace(self, firsts=firsts, ends=ends, parameters=self.parameters[sets])

    def reordered(self, order: Order) -> Self:
        """Return the sets of ``x[order]``, where labels have moved entries within a set."""
        return self

    # Indexing, for all kinds.

    def sets_in(self, block: slice) -> slice:
        """Return the numbers of the sets that start in ``block``."""
        return slice(bisect_left(self.firsts, block.start), bisect_left(self.firsts, block.stop))

    def chosen(self, sets: Flags) -> Self:
        """Return the marked sets. Any further fields stay as they are."""
        firsts = self.firsts[sets]
        return replace(self, firsts=firsts, ends=self.ends[sets], parameters=self.parameters[sets])

    @cached_property
    def edges(self) -> Indices:
        """Set ``k`` has the entries ``members[edges[k]:edges[k + 1]]``."""
        edges: Indices = offsets(self.ends - self.firsts, np.int32)
        return edges

    @property
    def heads(self) -> Indices:
        """The index in ``members`` at which each set starts, as ``reduceat`` needs."""
        return self.edges[:-1]

    @cached_property
    def owners(self) -> Indices:
        """The number of the set that each of the ``members`` belongs to."""
        return np.repeat(np.arange(len(self.firsts), dtype=np.int32), self.ends - self.firsts)

    @cached_property
    def members(self) -> Indices:
        """The index in ``x`` of every entry of the family."""
        shifts = self.firsts - self.heads
        return np.arange(len(self.owners), dtype=np.int32) + shifts[self.owners]

    def sums(self, values: Vector) -> Vector:
        """Return the sum on each set of ``values``, which has an entry for each member."""
        return np.asarray(np.bincount(self.owners, values), float)

    def clearances(self, reach: Vector) -> Vector:
        """Return twice the Euclidean norm of ``reach`` on each set."""
        return 2.0 * np.sqrt(self.sums(reach[self.members] ** 2))
