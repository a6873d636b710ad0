"""Decides whether Newton's methods are affordable on an affine problem, and runs those that fit."""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from .._driver.stage import Stage, Stages
from .._linalg.factorisation import System, plan
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Point
from . import smoothing
from .active_set import active_set
from .interior import interior
from .kkt import KKT, NewtonStage
from .pivoting import NoPath, follow_path

_PATH_WORK = 5e9  # a few seconds


class Follower(Protocol):
    """Whoever measures the steps."""

    tol: float
    best: Point

    @property
    def success(self) -> bool: ...


class _PathEnd(NewtonStage):
    name = "pivoting"


class AffineNewton:
    """Keeps its analysis and its last factorisation for as long as the matrices stay."""

    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        self._planned: tuple[KKT, System] | None = None
        self._refused = 0.0  # the largest budget that was too small

    def refresh(self) -> None:
        if self._planned:
            self._planned[0].refresh()

    def affordable(self, budget: float) -> bool:
        """Whether one factorisation costs at most ``budget``."""
        model = self.scaling.model
        assert isinstance(model.F, AffineEvaluator)
        if self._planned is None and budget > 3.0 * self._refused:
            self._refused = budget
            if model.F.M.explicit and model.A.explicit and smoothing.fits(model.domain):
                kkt = KKT(self.scaling)
                K = kkt.K if model.domain.is_polyhedron else smoothing.Smoothing(kkt).pattern()
                system = plan(K, budget)
                self._planned = (kkt, system) if system else None
        return self._planned is not None

    def polish(self, follower: Follower, start: Point) -> Stages:
        """The quick steps, which work from a good start or on a well-behaved problem."""
        assert self._planned
        kkt, system = self._planned
        if kkt.scaling.model.domain.is_polyhedron:
            return active_set(kkt, system, kkt.inward(start), follower.tol)
        return smoothing.Smoothing(kkt).run(system, kkt.inward(start))

    def cold_start(self, follower: Follower) -> Stages:
        """The steps that are dependable on a monotone problem. They ignore the start."""
        assert self._planned
        kkt, system = self._planned
        if kkt.scaling.model.domain.is_polyhedron:
            yield from interior(kkt, system)
            if not follower.success:
                yield from self.polish(follower, follower.best)
        else:
            yield from smoothing.Smoothing(kkt).run(system, np.zeros(kkt.size))
        return None

    def pivot(self, follower: Follower, start: Point) -> Generator[Stage | None, None, bool]:
        """The steps that need no monotonicity. Returns whether the paths lead nowhere."""
        assert self._planned
        kkt, system = self._planned
        affordable = _PATH_WORK / (1.5e5 + 100 * kkt.size + system.cost / 4)
        for from_ray in (False, True) if kkt.scaling.model.domain.is_polyhedron else ():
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
