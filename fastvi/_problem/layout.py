"""A product of sets, laid out for the kernels: a box, then families of like sets, then the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np
from fastvi_kernels import projections
from fastvi_kernels.scalars import Entries, Flags, Indices, Vector, at

from .._inputs.caching import cached_property
from .._inputs.user_code import call_user
from .._inputs.values import flat
from .._linalg.entries import compact, offsets, spread
from .._linalg.spectral import spectral

Kind = Literal["ball", "simplex", "cone"]
_ORIGIN = 1e-8  # the length of the step that tests a set where its part of x is zero


class Family(NamedTuple):
    """Sets of one kind on the segments ``firsts[k]:ends[k]``."""

    firsts: Indices
    ends: Indices
    parameters: Vector  # radii, totals or slopes

    def chosen(self, sets: Flags) -> Family:
        return Family(self.firsts[sets], self.ends[sets], self.parameters[sets])


class UncompiledSet(NamedTuple):
    """A set that projects in Python: ``project(scale * x) / scale``, or the PSD cone if None."""

    first: int
    end: int
    project: Callable[[Vector], Vector] | None = None
    scale: float = 1.0


@dataclass
class Layout:
    """``lower`` and ``upper`` are infinite on the entries of every set that is not a box."""

    size: int
    lower: Entries = -math.inf
    upper: Entries = math.inf
    families: dict[Kind, Family] = field(default_factory=dict)
    center: Entries = 0.0  # of the balls
    uncompiled: tuple[UncompiledSet, ...] = ()

    @staticmethod
    def of_kind(kind: Kind, sizes: Sequence[int] | np.ndarray, parameters: Vector) -> Layout:
        edges = offsets(sizes, np.int32)
        return Layout(int(edges[-1]), families={kind: Family(edges[:-1], edges[1:], parameters)})

    @property
    def is_box(self) -> bool:
        return not self.families and not self.uncompiled

    @property
    def is_polyhedron(self) -> bool:
        return not self.uncompiled and self.families.keys() <= {"simplex"}

    @property
    def is_free(self) -> bool:
        return self.is_box and bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @property
    def is_psd_cone(self) -> bool:
        return self.uncompiled == (UncompiledSet(0, self.size),)

    def project(self, x: Vector) -> None:
        projections.project_box(x, self.lower, self.upper)
        self.project_sets(x)

    def project_sets(self, x: Vector) -> None:
        """Complete, in place, a projection whose clipping a kernel has done."""
        for kind, family in self.families.items():
            if kind == "ball":
                projections.project_balls(*family, x, self.center)
            elif kind == "simplex":
                projections.project_simplices(*family, x)
            else:
                projections.project_cones(*family, x)
        for first, end, project, scale in self.uncompiled:
            part = x[first:end]
            if project is None:
                side = math.isqrt(end - first)
                part[:] = spectral(part.reshape(side, side), lambda v: v).reshape(-1)
            else:
                image = flat(
                    call_user(project, scale * part), "the result of the set's project", len(part)
                )
                part[:] = image / scale

    def segments(self) -> Iterator[tuple[Indices, Indices]]:
        """The firsts and ends of the sets that are not boxes."""
        for family in self.families.values():
            yield family.firsts, family.ends
        if self.uncompiled:
            firsts, ends = np.array([entry[:2] for entry in self.uncompiled], np.int32).T.copy()
            yield firsts, ends

    def scaled(self, d: Vector) -> Layout:
        """The set of ``x / d``, where ``d`` is constant on each segment."""
        families = {
            kind: f if kind == "cone" else f._replace(parameters=f.parameters / d[f.firsts])
            for kind, f in self.families.items()
        }
        uncompiled = tuple(
            s._replace(scale=s.scale * d[s.first]) if s.project else s for s in self.uncompiled
        )

        def divided(entries: Entries) -> Entries:
            unmoved = isinstance(entries, float) and abs(entries) in (0.0, math.inf)
            return entries if unmoved else entries / d

        lower, upper, center = map(divided, (self.lower, self.upper, self.center))
        return Layout(self.size, lower, upper, families, center, uncompiled)

    def is_uniform(self, weights: Entries) -> bool:
        """Whether the weights are constant on each segment, which leaves projections alone."""
        if not isinstance(weights, np.ndarray):
            return True
        changes = np.concatenate([[0], np.cumsum(weights[1:] != weights[:-1])])
        return all((changes[firsts] == changes[ends - 1]).all() for firsts, ends in self.segments())

    def splits_at(self, index: int) -> bool:
        return not any(((f < index) & (index < e)).any() for f, e in self.segments())

    def part(self, block: slice) -> Layout:
        """The factor on ``block``, which must not cut through a set."""
        first, end = block.start, block.stop
        families = {}
        for kind, (firsts, ends, parameters) in self.families.items():
            i, j = np.searchsorted(firsts, [first, end])
            if i < j:
                families[kind] = Family(firsts[i:j] - first, ends[i:j] - first, parameters[i:j])
        uncompiled = tuple(
            s._replace(first=s.first - first, end=s.end - first)
            for s in self.uncompiled
            if first <= s.first < end
        )
        lower, upper, center = (
            compact(at(e, block)) for e in (self.lower, self.upper, self.center)
        )
        return Layout(end - first, lower, upper, families, center, uncompiled)

    def support(self, direction: Vector) -> Vector:
        """Terms whose sum is at least the maximum of ``direction·x`` over the domain."""
        terms = support(direction, self.lower, self.upper)
        for kind, family in self.families.items():
            members, sizes = membership(family)[1], family.ends - family.firsts
            part, heads = direction[members], np.cumsum(sizes) - sizes
            terms[members] = part * at(self.center, members)
            if kind == "simplex":
                reach = family.parameters * np.maximum.reduceat(part, heads)
            else:
                part[heads] *= kind == "ball"
                reach = family.parameters * np.sqrt(np.add.reduceat(part**2, heads))
            if kind == "cone":
                reach = np.where(reach + direction[family.firsts] > 0.0, np.inf, 0.0)
            terms[family.firsts] += reach
        return terms

    def extents(self, x: Vector) -> Vector:
        """The size of each entry's set: a ball's reach from zero, or a simplex's total.

        For a set of the caller's, it is how far ``2 x`` lies outside. Boxes and cones get zero.
        """
        extents = np.zeros(self.size)
        for kind, family in self.families.items():
            if kind != "cone":
                owners, members = membership(family)
                extents[members] = family.parameters[owners] + np.abs(at(self.center, members))
        for own in self.uncompiled:
            first, end, project, _ = own
            if project is not None:
                doubled = 2.0 * x
                Layout(self.size, uncompiled=(own,)).project(doubled)
                extents[first:end] = np.abs(2.0 * x - doubled).max()
        return extents

    @cached_property
    def outside_boxes(self) -> Flags:
        """Mark the entries of every set that is not a box."""
        edges = np.zeros(self.size + 1, np.int32)
        for firsts, ends in self.segments():
            edges[firsts] += 1
            edges[ends] -= 1
        return np.cumsum(edges[:-1]) > 0

    @property
    def without_sums(self) -> Layout:
        """The same sets, with an orthant in place of each simplex."""
        return self._with_orthants if "simplex" in self.families else self

    @cached_property
    def _with_orthants(self) -> Layout:
        families = dict(self.families)
        simplices = families.pop("simplex")
        owners, members = membership(simplices)
        lower, upper = spread(self.lower, self.size).copy(), spread(self.upper, self.size).copy()
        lower[members] = 0.0
        upper[members] = np.where(simplices.parameters, np.inf, 0.0)[owners]
        return replace(self, lower=lower, upper=upper, families=families)

    def simplex_means(self, x: Vector, values: Vector) -> Entries:
        """On each simplex, the sum of ``values`` weighted by ``x`` over its total; else zero."""
        if (family := self.families.get("simplex")) is None:
            return 0.0
        owners, members = membership(family)
        sums = np.bincount(owners, x[members] * values[members])
        means = np.zeros(self.size)
        means[members] = (sums / np.where(family.parameters, family.parameters, 1.0))[owners]
        return means

    def moved(self, x: Vector, step: Entries) -> Vector:
        """A point of the set near ``x + step``. A simplex is rescaled, to spare tiny entries."""
        y = x + step
        self.without_sums.project(y)
        if family := self.families.get("simplex"):
            owners, members = membership(family)
            y[members] += (np.bincount(owners, y[members]) == 0.0)[owners]  # nothing to rescale
            y[members] *= (family.parameters / np.bincount(owners, y[members]))[owners]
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
        for owners, members, starts in self._groups:
            values[members] = np.maximum.reduceat(values[members], starts)[owners]
        return values

    @cached_property
    def _groups(self) -> list[tuple[Indices, Indices, Indices]]:
        return [
            (*membership(Family(firsts, ends, np.empty(0))), offsets(ends - firsts)[:-1])
            for firsts, ends in self.segments()
        ]

    def inside(self, x: Vector, reach: Vector, *, boxes: bool) -> Vector:
        """A point near ``x`` that can move by ``reach`` in balls and cones, or in boxes too."""
        margin = np.minimum(reach, (self.upper - self.lower) / 2) * boxes
        x = np.clip(x, self.lower + margin, self.upper - margin)
        for kind, family in self.families.items():
            owners, members = membership(family)
            room = 2.0 * np.sqrt(np.bincount(owners, reach[members] ** 2))
            if kind == "ball":
                inward = at(self.center, members) - x[members]
                x[members] += (room / np.maximum(family.parameters, room))[owners] * inward
            elif kind == "cone":
                x[family.firsts] += room * (1.0 + 1.0 / np.maximum(family.parameters, 1e-3))
        return x

    def bounding_box(self) -> tuple[Vector, Vector]:
        lower, upper = spread(self.lower, self.size).copy(), spread(self.upper, self.size).copy()
        for kind, family in self.families.items():
            owners, members = membership(family)
            if kind == "ball":
                center, radii = at(self.center, members), family.parameters[owners]
                lower[members], upper[members] = center - radii, center + radii
            else:
                lower[members if kind == "simplex" else family.firsts] = 0.0
        for first, end, project, _ in self.uncompiled:
            if project is None:
                lower[first : end : math.isqrt(end - first) + 1] = 0.0
        return lower, upper


def support(direction: Vector, lower: Entries, upper: Entries) -> Vector:
    """The terms of the maximum of ``direction·x`` over a box."""
    return direction * np.where(direction > 0.0, upper, np.where(direction, lower, 0.0))


def membership(family: Family) -> tuple[Indices, Indices]:
    """For every entry in the family, the number of its set and its index in ``x``."""
    sizes = family.ends - family.firsts
    owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    shifts = family.firsts - offsets(sizes)[:-1]
    return owners, (np.arange(len(owners)) + shifts[owners]).astype(np.int32)


def product(factors: Sequence[Layout]) -> Layout:
    if len(factors) == 1:
        return factors[0]
    *begins, size = accumulate((factor.size for factor in factors), initial=0)

    def joined(name: str) -> Entries:
        values = [getattr(factor, name) for factor in factors]
        if all(isinstance(value, float) and value == values[0] for value in values):
            return float(values[0])
        return np.concatenate([spread(v, f.size) for v, f in zip(values, factors, strict=True)])

    families: dict[Kind, Family] = {}
    for kind in dict.fromkeys(kind for factor in factors for kind in factor.families):
        placed = [
            (o, f.families[kind])
            for o, f in zip(begins, factors, strict=True)
            if kind in f.families
        ]
        places, parts = zip(*placed, strict=True)
        firsts, ends, parameters = map(np.concatenate, zip(*parts, strict=True))
        shifts = np.repeat(np.array(places, np.int32), [len(part.firsts) for part in parts])
        families[kind] = Family(firsts + shifts, ends + shifts, parameters)
    uncompiled = [
        s._replace(first=s.first + offset, end=s.end + offset)
        for offset, factor in zip(begins, factors, strict=True)
        for s in factor.uncompiled
    ]
    return Layout(
        size, joined("lower"), joined("upper"), families, joined("center"), tuple(uncompiled)
    )
