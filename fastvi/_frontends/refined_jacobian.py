"""A finite-difference Jacobian with a separate step length for each entry.

A step must be small relative to its variable, or truncation error spoils the difference quotient.
It must also be large relative to the terms of its row of F, or rounding error does. Where the
variables differ widely in size, no single step suits a whole column. So the Jacobian is formed
several times with ever shorter steps, and each entry keeps its best quotient.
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

_FIRST_SIZE = 0.01  # the first steps treat each variable as at least this fraction of the largest
_SHRINK = 100.0  # the factor by which the steps shorten in each round
_MOST_ROUNDS = 8  # enough to span double precision
_ROUNDING = 4.0  # the error in a difference of two values of F, in rounding errors of its terms
_CLOSE = 1e-3  # once two quotients agree to this, worse agreement is rounding and not truncation


def refined_jacobian(model: Model, x: Vector) -> Matrix:
    """Return the Jacobian at ``x``, shortening the steps for as long as some entry improves."""
    differences = Quotients()
    sizes = np.maximum(np.abs(x), _FIRST_SIZE * (largest(x) or 1.0))
    _run_to_end(differences.evaluations(model, x, sizes, np.inf))
    first = _run_to_end(differences.jacobian(model, x, sizes))
    if first is None:
        raise ValueError(
            "F has no finite Jacobian at the solution, or too large a one to difference"
        )
    J = sp.coo_array(first.to_sparse())
    values = np.abs(model.F(x))
    relative_step = math.sqrt(model.F.precision)
    least = _least_sizes(model, x)
    probe = Probe(model.F, model.domain, x, relative_step * sizes)
    steps = np.abs(probe.steps)  # a bound may have cut them short
    sizes = np.where(steps > 0.0, steps / relative_step, sizes)
    quotients = _BestQuotients(J.data)
    for _ in range(_MOST_ROUNDS):
        smaller = np.maximum(sizes / _SHRINK, np.minimum(least, sizes))
        quotients.may_improve &= (smaller < sizes / 2)[J.col]
        if not quotients.may_improve.any():
            break
        sizes = smaller
        finer = _run_to_end(differences.jacobian(model, x, sizes))
        if finer is None:
            break
        entries = np.ravel(sp.csr_array(finer.to_sparse())[J.row, J.col])
        # Recompute the terms, since a long step can overstate a derivative by any amount.
        terms = values + abs(finer.to_sparse()) @ np.abs(x)
        rounding = _ROUNDING * model.F.precision * terms[J.row]
        quotients.refine(entries, rounding / (relative_step * sizes[J.col]))
    return Sparse.from_scipy(sp.csr_array((quotients.best, (J.row, J.col)), J.shape))


class _BestQuotients:
    """The best difference quotient so far of each entry, and whether a smaller step may beat it."""

    def __init__(self, first: Vector) -> None:
        self.best = first
        self.may_improve = np.ones(len(first), bool)
        self._last_change = np.full(len(first), np.inf)
        self._previous = first

    def refine(self, finer: Vector, rounding: Vector) -> None:
        """Take the quotients of a shorter step, where they differ by more than ``rounding``."""
        change = np.abs(finer - self.best)
        # Constants that cancel inside F, as in exp(x) - 1, round by more than its terms show.
        was_close = self._last_change <= _CLOSE * np.abs(self.best)
        is_noise = self.may_improve & was_close & (change > self._last_change)
        self.may_improve &= ~is_noise & (change > rounding)
        kept = np.where(is_noise, self._previous, self.best)
        self._previous = self.best
        self._last_change = change
        self.best = np.where(self.may_improve, finer, kept)


def _least_sizes(model: Model, x: Vector) -> Vector:
    """Return the size of each variable, below which its step does not shrink.

    On a simplex it is larger, since a step must also exceed the rounding of the total.
    """
    sizes = np.abs(x)
    if simplices := model.domain.simplices:
        members = simplices.members
        totals = simplices.parameters[simplices.owners]
        visible = math.sqrt(model.F.precision) * _SHRINK * totals
        sizes[members] = np.maximum(np.sqrt(sizes[members] * totals), visible)
    return sizes


def _run_to_end(steps: Generator[bool, None, T]) -> T:
    """Exhaust a generator, and return its return value."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        value: T = end.value
        return value
