"""One block of F as a function of that block, with the other block held."""

from abc import ABC, abstractmethod

import numpy as np
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.scalars import Entries, Vector, at

from .._linalg.matrices import Matrix
from .._problem.evaluators import AffineEvaluator, Evaluator


class Restriction(State, ABC):
    f: Evaluator

    @abstractmethod
    @jitable
    def hold(self, other: Vector) -> None:
        """Put the other block here, for the values of ``f`` that follow."""


class _OfAffine(Restriction):
    """Its ``f`` is affine too, so that its subproblem can have a closed form or a factor."""

    _coupling: Matrix
    _own_q: Entries
    _offset: Vector

    def __init__(self, F: AffineEvaluator, own: slice, other: slice) -> None:
        self._coupling = F.M.block(own, other)
        self._own_q = at(F.q, own)
        self._offset = np.empty(own.stop - own.start)
        self.f = AffineEvaluator(F.M.block(own, own), self._offset, F.tally)

    @jitable
    def hold(self, other: Vector) -> None:
        self._coupling.apply(self._offset, other, self._own_q)


class _Block(Evaluator):
    def __init__(self, F: Evaluator, own: slice) -> None:
        self._F = F
        self._own = own
        self.size = own.stop - own.start
        self.tally = F.tally
        self.point, self._value = np.zeros((2, F.size))

    def evaluate(self, out: Vector, x: Vector) -> None:
        self.point[self._own] = x
        self._F.evaluate(self._value, self.point)
        out[:] = self._value[self._own]


class _OfCallable(Restriction):
    def __init__(self, F: Evaluator, own: slice, other: slice) -> None:
        self.f = block = _Block(F, own)
        self._other = block.point[other]

    def hold(self, other: Vector) -> None:
        self._other[:] = other


def restricted(F: Evaluator, own: slice, other: slice) -> Restriction:
    if isinstance(F, AffineEvaluator):
        return _OfAffine(F, own, other)
    return _OfCallable(F, own, other)
