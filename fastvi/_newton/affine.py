"""Decides whether Newton's methods are affordable on an affine problem, and runs those that fit."""

import math
from collections.abc import Generator
from typing import Protocol

from .._driver.stage import Stage, Stages
from .._inputs.caching import cached_property
from .._linalg.analysis import Analysis
from .._linalg.factorisation import SparseSystem, System, plan, sparse_system
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Point
from .active_set import active_set
from .interior import interior
from .kkt import KKT, NewtonStage
from .pivoting import NoPath, follow_path

_PATH_WORK = 5e9  # a few seconds
_NEAR_MISS = 1e4


class Follower(Protocol):
    """Whoever measures the steps."""

    tol: float

    @property
    def error(self) -> float: ...

    @property
    def best(self) -> Point: ...

    @property
    def success(self) -> bool: ...


class _PathEnd(NewtonStage):
    name = "pivoting"


class AffineNewton:
    """Keeps its analysis and its last factorisation for as long as the matrices stay.

    A ``known`` analysis serves again if the pattern is the same.
    """

    def __init__(self, scaling: Scaling, known: Analysis | None = None) -> None:
        self.scaling = scaling
        self._planned: tuple[KKT, System] | None = None
        self._sparse: SparseSystem | None = None
        self._known = known
        self._refused = 0.0  # the largest budget that was too small

    @property
    def analysis(self) -> Analysis | None:
        return self._sparse.analysis if self._sparse else self._known

    def refresh(self) -> None:
        if "_kkt" in vars(self):
            self._kkt.refresh()

    @cached_property
    def _kkt(self) -> KKT:
        return KKT(self.scaling, fold=True)

    def affordable(self, budget: float) -> bool:
        """Whether one factorisation costs at most ``budget``."""
        model = self.scaling.model
        assert isinstance(model.F, AffineEvaluator)
        if self._planned is None and budget > 3.0 * self._refused:
            self._refused = budget
            if model.F.M.explicit and model.A.explicit and model.domain.has_barrier:
                kkt = self._kkt
                system = (
                    sparse_system(kkt.cones.K, budget, self._known)
                    if kkt.cones
                    else plan(kkt.K, budget, self._known)
                )
                self._planned = (kkt, system) if system else None
                self._sparse = system if isinstance(system, SparseSystem) else None
        return self._planned is not None

    def polish(self, follower: Follower, start: Point) -> Stages:
        """The quick steps, which work from a good start or on a well-behaved problem."""
        assert self._planned
        kkt, system = self._planned
        if not kkt.cones:
            yield from active_set(kkt, system, kkt.inward(start), follower.tol)
        return None

    def cold_start(self, follower: Follower) -> Stages:
        """The steps that are dependable on a monotone problem. They ignore the start."""
        self._sparse = self._sparse or sparse_system(self._kkt.K, math.inf, self._known)
        for care in (1.0, 1e-3):
            if self._sparse:
                yield from interior(self._kkt, self._sparse, follower.tol, care)
            if not follower.success:
                yield from self.polish(follower, follower.best)
            # A near miss is a matter of rounding, which other steps may escape.
            if follower.success or follower.error > _NEAR_MISS * follower.tol:
                break
        return None

    def pivot(self, follower: Follower, start: Point) -> Generator[Stage | None, None, bool]:
        """The steps that need no monotonicity. Returns whether the paths lead nowhere."""
        assert self._planned
        kkt, system = self._planned
        affordable = _PATH_WORK / (1.5e5 + 100 * kkt.size + system.cost / 4)
        for from_ray in (False, True) if not kkt.cones else ():
            most = int(min(100 + 20 * kkt.size, max(affordable, 100)))
            try:
                w = yield from follow_path(kkt, kkt.inward(start), most, from_ray=from_ray)
            except NoPath:
                if from_ray:
                    return True
                continue
            if w is not None:
                yield _PathEnd(kkt, w)
                yield from active_set(kkt, system, w, follower.tol)
            break
        return False
