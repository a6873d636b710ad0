"""Active-set steps on a band, after sweeps that move its free boundaries many entries at once.

A plain step frees only the entries next to a free one. Brennan and Schwartz (1977) eliminate as if
all were free, and clip during the back substitution. For a tridiagonal M-matrix that finds exactly
where a last run on a bound begins. Here it is done for every run, and then in the reverse order.
"""

import numpy as np
from fastvi_kernels.linalg import band
from fastvi_kernels.scalars import Flags, Vector

from .._driver.stage import Budget, Steps
from .._inputs.caching import cached_property
from .._linalg.factors import BandFactors
from .._linalg.matrices import Sparse
from .._linalg.system import System
from .active_set import ActiveSet
from .kkt import KKT

_MOST_ROUNDS = 20


class Sweeps:
    """Brennan and Schwartz's sweeps on a band that has no positive entry off its diagonal."""

    def __init__(self, K: Sparse, width: int) -> None:
        self._K = K
        self._width = width
        self._forward = BandFactors(K, width)
        self._no_shift = np.zeros(K.shape[0])

    @cached_property
    def _backward(self) -> BandFactors:
        K, size = self._K, self._K.shape[0]
        indptr, indices = K.work - K.indptr[::-1], size - 1 - K.indices[::-1]
        return BandFactors(Sparse(indptr, indices, K.data[::-1].copy(), size), self._width)

    def improve(self, kkt: KKT, x: Vector, Q: Vector, *, backward: bool) -> bool:
        """Sweep once, in place. Return False if there was no boundary to move."""
        order = slice(None, None, -1 if backward else 1)
        vectors = x, Q, kkt.lower, kkt.upper
        ordered, Q, lower, upper = (np.ascontiguousarray(vector[order]) for vector in vectors)
        free = np.empty(len(x), bool)
        if not band.release_runs(free, ordered, Q, lower, upper, self._width):
            return False
        factors = self._backward if backward else self._forward
        if not np.array_equal(free, factors.free):  # it seldom changes between time steps
            factors.factorise(self._no_shift, free)
        swept = np.where(free, -kkt.p[order], ordered)
        band.substitute(swept, factors.lu, lower, upper)
        if not (factors.lu[:, self._width].min() > 0.0 and np.isfinite(swept).all()):
            return False  # it is no M-matrix
        x[order] = swept
        return True


class SweptActiveSet(ActiveSet):
    """A sweep in each direction counts as a step. Plain steps follow once sweeps change little."""

    def __init__(self, kkt: KKT, system: System, w: Vector, tol: float, sweeps: Sweeps) -> None:
        super().__init__(kkt, system, w, tol)
        self._sweeps = sweeps

    def run(self, budget: Budget) -> Steps:
        kkt = self.kkt
        is_inside = self._is_inside()
        for _ in range(_MOST_ROUNDS):
            has_moved = False
            for backward in (False, True):
                if self._sweeps.improve(kkt, self.w, self.Q, backward=backward):
                    has_moved = True
                    self.evaluate()
            if not has_moved:
                break
            yield 1
            was_inside, is_inside = is_inside, self._is_inside()
            if np.array_equal(was_inside, is_inside):
                break
        return (yield from super().run(budget))

    def _is_inside(self) -> Flags:
        return (self.kkt.lower < self.w) & (self.w < self.kkt.upper)
