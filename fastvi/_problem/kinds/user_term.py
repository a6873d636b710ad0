"""The caller's own terms, of which only a proximal map in Python is known, and perhaps a value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Vector, at

from ..._inputs.user_code import call_user
from ..._inputs.values import flat
from .family import Family

_LEAST_STEP, _MOST_STEP = 1e-40, 1e40  # a map with the least is the projection onto its domain
_MODERATE = 1e50  # a point beyond this has run away, and the map is not to blame for an overflow
_TELLING_MOVE = 1e-8, 1e-1  # of x: a move between these shows the slope there
_STEP_FACTOR, _MOST_PROBES = 1e6, 5


@dataclass(eq=False)
class UserTerms(Family):
    """The parameters are scales: term ``k`` is ``factor g(scale x)``, for the caller's ``g``."""

    terms: tuple[Any, ...] = ()
    factor: float = 1.0

    is_term = True

    def prox(self, x: Vector, steps: Entries) -> None:
        for first, (part, term, scale) in zip(self.firsts.tolist(), self._parts(x), strict=True):
            step = float(at(steps, first)) * self.factor * scale**2
            part[:] = _mapped(term, scale * part, step) / scale

    def project(self, x: Vector) -> None:
        self.prox(x, 0.0)

    def scaled(self, d: Vector) -> Self:
        return replace(self, parameters=self.parameters * d[self.firsts])

    def weighted(self, factor: float) -> Self:
        return replace(self, factor=factor * self.factor)

    def values(self, x: Vector) -> Vector | None:
        if not all(hasattr(term, "value") for term in self.terms):
            return None
        found = [call_user(term.value, scale * part) for part, term, scale in self._parts(x)]
        name = "the result of the term's value"
        return self.factor * np.concatenate([flat(value, name, 1) for value in found])

    def slopes(self, x: Vector, out: Vector) -> None:
        for (part, term, scale), (own, *_) in zip(self._parts(x), self._parts(out), strict=True):
            own[:] = self.factor * scale * _slope(term, scale * part)

    @classmethod
    def joined(cls, families: Sequence[Self], begins: Sequence[int], size: int) -> Self:
        terms = tuple(term for family in families for term in family.terms)
        return cls(*cls._joined_fields(families, begins), terms, families[0].factor)

    def part(self, block: slice) -> Self:
        return replace(super().part(block), terms=self.terms[self.sets_in(block)])

    def _parts(self, x: Vector) -> Iterator[tuple[Vector, Any, float]]:
        """Yield a view of each term's entries in ``x``, with the term and its scale."""
        places = map(slice, self.firsts.tolist(), self.ends.tolist())
        for place, term, scale in zip(places, self.terms, self.parameters.tolist(), strict=True):
            yield x[place], term, scale


def _mapped(term: Any, x: Vector, step: float) -> Vector:
    """The term may overwrite ``x``."""
    if not largest(x) < _MODERATE:
        return np.full(len(x), np.nan)
    step = min(max(step, _LEAST_STEP), _MOST_STEP)
    name = f"the result of {type(term).__name__}.prox"
    image = flat(np.atleast_1d(call_user(lambda point: term.prox(point, step), x)), name, len(x))
    if not np.isfinite(image).all():
        why = ", which asks for the nearest point where the term is finite" * (step == _LEAST_STEP)
        raise ValueError(f"{name} is not finite, for a finite point and the step {step:g}{why}")
    return image


def _slope(term: Any, x: Vector) -> float:
    """Return the size of a subgradient near ``x``, from a step whose move is short but shows."""
    size, step, slope = largest(x), 1.0, 0.0
    least, most = (share * size for share in _TELLING_MOVE)
    for _ in range(_MOST_PROBES if size else 0):
        move = largest(x - _mapped(term, x.copy(), step))
        if move >= least:
            slope = move / step
        if least <= move <= most:
            break
        step *= _STEP_FACTOR if move < least else 1.0 / _STEP_FACTOR
    return slope
