"""A Jacobian by differences in which each entry has the step that suits it.

A step must be small beside its variable, or curvature spoils the quotient, and large beside the
terms of its row, or rounding does. With mixed sizes no one step serves a whole column.
"""

import math
from collections.abc import Generator
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Matrix, Sparse
from .._newton.quotients import Quotients
from .._problem.model import Model
from .._problem.probes import Probe

T = TypeVar("T")

_FIRST_SIZE = 0.01  # of the largest variable: the least size that the first steps assume
_SHRINK = 100.0  # from one round's steps to the next
_MOST_ROUNDS = 8  # enough to span double precision
_ROUNDING = 4.0  # of a difference of two values of F, in units of the precision of its terms
_CLOSE = 1e-3  # once two quotients agree to this, worse agreement is rounding and not curvature


def refined_jacobian(model: Model, x: Vector) -> Matrix:
    """Steps shrink from those of the largest variable to each one's own, while entries gain."""
    differences = Quotients()
    sizes = np.maximum(np.abs(x), _FIRST_SIZE * (largest(x) or 1.0))
    _finished(differences.evaluations(model, x, sizes, np.inf))
    first = _finished(differences.jacobian(model, x, sizes))
    if first is None:
        raise ValueError(
            "F has no finite Jacobian at the solution, or too large a one to difference"
        )
    J = sp.coo_array(first.to_sparse())
    values = np.abs(model.F(x))
    share = math.sqrt(model.F.precision)
    least = _least_sizes(model, x)
    probe = Probe(model.F, model.domain, x, share * sizes)
    steps = np.abs(probe.steps)  # a bound may have cut them short
    sizes = np.where(steps > 0.0, steps / share, sizes)
    quotients = _Quotients(J.data)
    for _ in range(_MOST_ROUNDS):
        smaller = np.maximum(sizes / _SHRINK, np.minimum(least, sizes))
        quotients.is_open &= (smaller < sizes / 2)[J.col]
        if not quotients.is_open.any():
            break
        sizes = smaller
        finer = _finished(differences.jacobian(model, x, sizes))
        if finer is None:
            break
        entries = np.ravel(sp.csr_array(finer.to_sparse())[J.row, J.col])
        # The terms are taken afresh, since a long step can overstate a slope without limit.
        terms = values + abs(finer.to_sparse()) @ np.abs(x)
        rounding = _ROUNDING * model.F.precision * terms[J.row]
        quotients.refine(entries, rounding / (share * sizes[J.col]))
    return Sparse.from_scipy(sp.csr_array((quotients.best, (J.row, J.col)), J.shape))


class _Quotients:
    """The best difference quotient so far of each entry, and whether a smaller step may beat it."""

    def __init__(self, first: Vector) -> None:
        self.best = first
        self.is_open = np.ones(len(first), bool)
        self._last_change = np.full(len(first), np.inf)
        self._before = first

    def refine(self, finer: Vector, rounding: Vector) -> None:
        change = np.abs(finer - self.best)
        # Constants that cancel inside F, as in exp(x) - 1, round by more than its terms show.
        was_close = self._last_change <= _CLOSE * np.abs(self.best)
        is_noise = self.is_open & was_close & (change > self._last_change)
        self.is_open &= ~is_noise & (change > rounding)
        kept = np.where(is_noise, self._before, self.best)
        self._before = self.best
        self._last_change = change
        self.best = np.where(self.is_open, finer, kept)


def _least_sizes(model: Model, x: Vector) -> Vector:
    """Each variable's own. A step on a simplex must also outlast the rounding of its total."""
    sizes = np.abs(x)
    if simplices := model.domain.simplices:
        members = simplices.members
        totals = simplices.parameters[simplices.owners]
        visible = math.sqrt(model.F.precision) * _SHRINK * totals
        sizes[members] = np.maximum(np.sqrt(sizes[members] * totals), visible)
    return sizes


def _finished(steps: Generator[bool, None, T]) -> T:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        value: T = end.value
        return value
