"""The caller's own sets, of which only a projection in Python is known."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from fastvi_kernels.scalars import Vector

from ..._inputs.user_code import call_user
from ..._inputs.values import flat
from .family import Family


@dataclass(eq=False)
class UserSets(Family):
    """A family of the caller's sets, whose parameters are scales.

    A point ``x`` is in set ``k`` if ``parameters[k] * x`` is in the caller's set.
    """

    projections: tuple[Callable[[Vector], Vector], ...] = ()

    def project(self, x: Vector) -> None:
        sets = zip(self._parts(x), self.projections, self.parameters.tolist(), strict=True)
        for part, project, scale in sets:
            image = call_user(project, scale * part)
            part[:] = flat(image, "the result of the set's project", len(part)) / scale

    def scaled(self, d: Vector) -> Self:
        scales = self.parameters * d[self.firsts]
        return type(self)(self.firsts, self.ends, scales, self.projections)

    def extents(self, x: Vector, out: Vector) -> None:
        """Estimate each set's size as the distance to it from ``2 x``.

        Unlike ``|x|``, that does not grow when ``x`` diverges along a ray of the set.
        """
        nearest = 2.0 * x
        self.project(nearest)
        distances = np.abs(2.0 * x - nearest)[self.members]
        out[self.members] = np.maximum.reduceat(distances, self.heads)[self.owners]

    @classmethod
    def joined(cls, families: Sequence[Self], begins: Sequence[int], size: int) -> Self:
        projections = tuple(project for family in families for project in family.projections)
        return replace(super().joined(families, begins, size), projections=projections)

    def part(self, block: slice) -> Self:
        return replace(super().part(block), projections=self.projections[self.sets_in(block)])

    def _parts(self, x: Vector) -> Iterator[Vector]:
        """Yield a view of each set's entries in ``x``."""
        for first, end in zip(self.firsts.tolist(), self.ends.tolist(), strict=True):
            yield x[first:end]
