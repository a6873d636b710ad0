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

_LEAST_STEP = 1e-40  # with this step, a proximal map is the projection onto the term's domain
_MOST_STEP = 1e40
_DIVERGED = 1e50  # beyond this size of x, an overflow is not the fault of the caller's map

# The search for a step whose move shows the size of a subgradient.
_LEAST_MOVE = 1e-8  # times the size of x; a shorter move is lost in rounding
_MOST_MOVE = 1e-1  # a longer one is no longer local
_STEP_FACTOR = 1e6
_MOST_PROBES = 5


@dataclass(eq=False)
class UserTerms(Family):
    """A family of the caller's terms, whose parameters are scales.

    Term ``k`` is ``factor * g(parameters[k] * x)``, for the caller's ``g``.
    """

    terms: tuple[Any, ...] = ()
    factor: float = 1.0

    is_term = True

    def prox(self, x: Vector, steps: Entries) -> None:
        for first, (part, term, scale) in zip(self.firsts.tolist(), self._parts(x), strict=True):
            step = float(at(steps, first)) * self.factor * scale**2
            part[:] = _checked_prox(term, scale * part, step) / scale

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

    def subgradient_sizes(self, x: Vector, out: Vector) -> None:
        for (part, term, scale), (own, *_) in zip(self._parts(x), self._parts(out), strict=True):
            own[:] = self.factor * scale * _subgradient_size(term, scale * part)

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


def _checked_prox(term: Any, x: Vector, step: float) -> Vector:
    """Call the caller's ``prox``, which may overwrite ``x``, and check what it returns."""
    if not largest(x) < _DIVERGED:
        return np.full(len(x), np.nan)
    step = min(max(step, _LEAST_STEP), _MOST_STEP)
    name = f"the result of {type(term).__name__}.prox"
    image = flat(np.atleast_1d(call_user(lambda point: term.prox(point, step), x)), name, len(x))
    if not np.isfinite(image).all():
        why = ""
        if step == _LEAST_STEP:
            why = ", which asks for the nearest point where the term is finite"
        raise ValueError(f"{name} is not finite, for a finite point and the step {step:g}{why}")
    return image


def _subgradient_size(term: Any, x: Vector) -> float:
    """Estimate the size of a subgradient near ``x``, as ``|x - prox(x, step)| / step``."""
    size = largest(x)
    if not size:
        return 0.0
    least = _LEAST_MOVE * size
    most = _MOST_MOVE * size
    step = 1.0
    estimate = 0.0
    for _ in range(_MOST_PROBES):
        move = largest(x - _checked_prox(term, x.copy(), step))
        if move >= least:
            estimate = move / step
        if least <= move <= most:
            break
        step *= _STEP_FACTOR if move < least else 1.0 / _STEP_FACTOR
    return estimate
