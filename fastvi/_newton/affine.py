"""The second-order stages on one affine problem, and the factorisations that they share."""

import math

from .._driver.result import Status, Verdict
from .._driver.situation import Choice, Variant
from .._driver.stage import Ending, Outcome, Stage
from .._inputs.caching import cached_property
from .._linalg.analysis import Analysis
from .._linalg.factorisation import SparseSystem, System, plan, sparse_system
from .._linalg.normal_equations import variables_first
from .._methods.scaling import Scaling
from .._problem.model import Point
from .active_set import ActiveSet
from .interior import Interior
from .kkt import KKT
from .pivoting import Pivoting

TOO_EXPENSIVE = Outcome(
    Ending.too_expensive, Verdict(Status.stalled, "A factorisation is past the limits.")
)
_DEAR_TO_REPEAT = 2e6  # the cost of a factorisation, which then takes some milliseconds
_WORTH_PRICING_AGAIN = 3.0  # times a budget that was too small


class AffineStages:
    """Keeps its analysis and its last factorisation for as long as the matrices stay.

    A ``known`` analysis serves again if the pattern is the same. Without ``closes_gap``, the caller
    takes the first point that passes, whatever its duality gap.
    """

    def __init__(
        self, scaling: Scaling, known: Analysis | None = None, *, closes_gap: bool = True
    ) -> None:
        self._closes_gap = closes_gap
        self.scaling = scaling
        self._system: System | None = None
        self._sparse: SparseSystem | None = None  # the interior method takes no other kind
        self._known = known
        self._refused = 0.0  # the largest budget that was too small

    @property
    def analysis(self) -> Analysis | None:
        return self._sparse.analysis if self._sparse else self._known

    def refresh(self) -> None:
        """Read the vectors again, after an update."""
        if "_kkt" in vars(self):
            self._kkt.refresh()

    @cached_property
    def _kkt(self) -> KKT:
        return KKT(self.scaling, fold=True)

    def begin(self, choice: Choice, start: Point, tol: float) -> Stage | Outcome:
        kkt = self._kkt
        system = self._system_within(choice.budget.work)
        if system is None:
            return TOO_EXPENSIVE
        if choice.stage == "active_set":
            return ActiveSet(kkt, system, kkt.inward(start), tol)
        if choice.stage == "pivoting":
            from_ray = choice.variant is Variant.from_ray
            return Pivoting(kkt, system, kkt.inward(start), tol, from_ray=from_ray)
        assert choice.stage == "interior", f"no branch builds the stage {choice.stage}"
        self._sparse = self._sparse or sparse_system(kkt.K, math.inf, self._known)
        if self._sparse is None:
            return TOO_EXPENSIVE
        return self._interior(self._sparse, tol, careful=choice.variant is Variant.careful)

    def _interior(self, system: SparseSystem, tol: float, *, careful: bool) -> Interior:
        """A stabler order costs a second analysis, so most problems get it only on a second try.

        A large linear program gets it at once: it has no curvature to steady its pivots, and a
        failed try is dear.
        """
        kkt = self._kkt
        is_large_linear = system.cost > _DEAR_TO_REPEAT and not kkt.M.largest()
        if (careful or is_large_linear) and kkt.size > kkt.n and not kkt.cones:
            system = variables_first(system, kkt.n) or system
        return Interior(kkt, system, tol, careful=careful, closes_gap=self._closes_gap)

    def _system_within(self, budget: float) -> System | None:
        """Pricing a factorisation takes an ordering, so a refusal stands until the budget grows."""
        if self._system is None and budget > _WORTH_PRICING_AGAIN * self._refused:
            self._refused = budget
            if cones := self._kkt.cones:
                self._system = sparse_system(cones.K, budget, self._known)
            else:
                self._system = plan(self._kkt.K, budget, self._known)
            if isinstance(self._system, SparseSystem):
                self._sparse = self._system
        return self._system
