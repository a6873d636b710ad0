"""Decides whether Newton's methods are affordable, and runs those that fit the problem."""

import numpy as np

from .._driver.loop import Loop
from .._driver.stage import Stages
from .._linalg.factorisation import System, plan
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Point
from . import smoothing
from .active_set import active_set
from .interior import interior
from .kkt import KKT


class AffineNewton:
    """Keeps its analysis and its last factorisation for as long as the matrices stay."""

    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        self._kkt: KKT | None = None
        self._system: System | None = None
        self._refused = 0.0  # the largest budget that was too small

    def refresh(self) -> None:
        if self._kkt is not None:
            self._kkt.refresh()

    def affordable(self, budget: float) -> bool:
        """Whether one factorisation costs at most ``budget``."""
        model = self.scaling.model
        assert isinstance(model.F, AffineEvaluator)
        if self._system is None and budget > 3.0 * self._refused:
            self._refused = budget
            if model.F.M.explicit and model.A.explicit and smoothing.fits(model.domain):
                kkt = KKT(self.scaling)
                K = kkt.K if model.domain.is_polyhedron else smoothing.Smoothing(kkt).pattern()
                self._system = plan(K, budget)
                self._kkt = kkt if self._system else None
        return self._system is not None

    def polish(self, loop: Loop, start: Point) -> Stages:
        """The quick steps, which work from a good start or on a well-behaved problem."""
        kkt, system = self._kkt, self._system
        assert kkt is not None and system is not None
        if kkt.scaling.model.domain.is_polyhedron:
            return active_set(kkt, system, kkt.inward(start), loop.tol)
        return smoothing.Smoothing(kkt).run(system, kkt.inward(start))

    def cold_start(self, loop: Loop) -> Stages:
        """The dependable steps, which ignore the start and so are worth one try."""
        kkt, system = self._kkt, self._system
        assert kkt is not None and system is not None
        if kkt.scaling.model.domain.is_polyhedron:
            yield from interior(kkt, system)
            if not loop.success:
                yield from self.polish(loop, loop.best)
        else:
            yield from smoothing.Smoothing(kkt).run(system, np.zeros(kkt.size))
        return None
