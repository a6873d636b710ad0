"""The second-order stages on one affine problem, and the factorisations that they share."""

import math
from dataclasses import dataclass

from fastvi_kernels.linalg.band import has_no_positive_coupling
from fastvi_kernels.scalars import Vector

from .._driver.result import Status, Verdict
from .._driver.situation import Choice, Variant
from .._driver.stage import Ending, Outcome, Stage
from .._inputs.caching import cached_property
from .._linalg.analysis import Analysis
from .._linalg.bordered import WORTH_BORDERING, BorderedSystem
from .._linalg.factorisation import plan, sparse_system, unpivoted_system
from .._linalg.matrices import Dense
from .._linalg.multigrid import Level, coarsened
from .._linalg.nearly_symmetric import NearlySymmetricSystem, nearly_symmetric_system
from .._linalg.normal_equations import variables_first
from .._linalg.sparse_systems import BandSystem, SparseSystem, UnpivotedSystem
from .._linalg.system import MAX_COST, System
from .._methods.scaling import Scaling
from .._problem.kinds.psd_cone import PSDCones
from .._problem.model import Point
from .active_set import ActiveSet
from .band_sweeps import Sweeps, SweptActiveSet
from .coarse_start import MultigridActiveSet
from .inequalities import InequalityKKT, inequality_kkt
from .interior import Interior
from .kkt import KKT
from .pivoting import Pivoting
from .sign_split import without_l1

TOO_EXPENSIVE = Outcome(
    Ending.too_expensive, Verdict(Status.stalled, "A factorisation is past the limits.")
)
_EXPENSIVE_TO_REPEAT = 2e6  # the cost of a factorisation, which then takes some milliseconds
_WORTH_PRICING_AGAIN = 3.0  # times a budget that was too small


@dataclass
class Known:
    """What was found for earlier matrices, and may serve for the next."""

    analysis: Analysis | None = None  # it serves if the pattern is the same
    levels: list[Level] | None = None  # of multigrid; their transfers serve a similar matrix


class AffineStages:
    """Keeps its analysis and its last factorisation for as long as the matrices stay.

    It adds what it finds to ``known``. Without ``closes_gap``, the caller takes the first point
    that passes, whatever its duality gap.
    """

    def __init__(self, scaling: Scaling, known: Known, *, closes_gap: bool = True) -> None:
        self._closes_gap = closes_gap
        self.scaling = scaling
        self._restated = without_l1(scaling)
        self._known = known
        self._system: System | None = None
        self._inequalities: InequalityKKT | None = None  # what it factorises, with PSD cones
        self._refused = 0.0  # the largest budget that was too small

    def refresh(self) -> None:
        """Read the vectors again, after an update."""
        if self._restated is not self.scaling:
            self._restated.refresh(self.scaling.original)
        if "_kkt" in vars(self):
            self._kkt.refresh()
        if self._inequalities:  # they hold the old vectors, but their analysis may serve again
            self._inequalities = self._system = None
            self._refused = 0.0
            vars(self).pop("_unpivoted", None)

    @cached_property
    def _kkt(self) -> KKT:
        return KKT(self._restated, fold=True)

    def begin(self, choice: Choice, start: Point, tol: float) -> Stage | Outcome:
        kkt = self._kkt
        if Variant.by_multigrid in choice.variant:
            return self._by_multigrid(kkt.inward(start), tol, Variant.from_coarse in choice.variant)
        system = self._system_within(choice.budget.work)
        if system is None:
            return TOO_EXPENSIVE
        if choice.stage == "active_set" and self._sweeps:
            return SweptActiveSet(kkt, system, kkt.inward(start), tol, self._sweeps)
        if choice.stage == "active_set":
            return ActiveSet(kkt, self._bordered, kkt.inward(start), tol)
        if choice.stage == "pivoting":
            from_ray = choice.variant is Variant.from_ray
            return Pivoting(kkt, system, kkt.inward(start), tol, from_ray=from_ray)
        assert choice.stage == "interior", f"no branch builds the stage {choice.stage}"
        return self._interior(tol, careful=choice.variant is Variant.careful)

    def _system_within(self, budget: float) -> System | None:
        """Pricing a factorisation takes an ordering, so a refusal stands until the budget grows."""
        if self._system is None and budget > _WORTH_PRICING_AGAIN * self._refused:
            self._refused = budget
            self._system = self._cheapest_system(budget)
            self._note_analysis(self._system)
        return self._system

    def _cheapest_system(self, budget: float) -> System | None:
        kkt, known = self._kkt, self._known.analysis
        if matrices := kkt.scaling.model.domain.family(PSDCones):
            self._inequalities = reduced = inequality_kkt(kkt, matrices, min(budget, MAX_COST))
            return sparse_system(reduced.newton_K, budget, known) if reduced else None
        if kkt.cones:
            return sparse_system(kkt.cones.K, budget, known)
        is_symmetric = isinstance(kkt.K, Dense) and kkt.is_symmetric
        return nearly_symmetric_system(kkt.K, budget, known) or plan(
            kkt.K, budget, known, kkt.n if is_symmetric else 0
        )

    def _note_analysis(self, system: System | None) -> None:
        factorised = system.part if isinstance(system, NearlySymmetricSystem) else system
        if isinstance(factorised, SparseSystem):
            self._known.analysis = factorised.analysis

    # Active-set steps

    @cached_property
    def _bordered(self) -> System:
        system = self._system
        assert system
        is_direct = not isinstance(system, BandSystem | NearlySymmetricSystem)
        return BorderedSystem(system) if is_direct and system.cost > WORTH_BORDERING else system

    @cached_property
    def _sweeps(self) -> Sweeps | None:
        system = self._system
        if not isinstance(system, BandSystem):
            return None
        K = system.K
        is_fit = has_no_positive_coupling(K.indptr, K.indices, K.data)
        return Sweeps(K, system.width) if is_fit else None

    @cached_property
    def _levels(self) -> list[Level] | None:
        self._known.levels = coarsened(self._kkt.K.compressed(), self._known.levels)
        return self._known.levels

    def _by_multigrid(self, w: Vector, tol: float, from_coarse: bool) -> Stage | Outcome:
        kkt, levels = self._kkt, self._levels
        if not levels:
            return Outcome(Ending.no_levels)
        is_symmetric = kkt.is_symmetric
        return MultigridActiveSet(
            kkt, w, tol, levels, is_symmetric=is_symmetric, from_coarse=from_coarse
        )

    # The interior method

    @cached_property
    def _unpivoted(self) -> UnpivotedSystem | None:
        """A sparse system without pivoting, the only kind that the interior method takes."""
        if isinstance(self._system, UnpivotedSystem):
            return self._system
        system = unpivoted_system(self._kkt.K, math.inf, self._known.analysis)
        self._note_analysis(system)
        return system

    def _interior(self, tol: float, *, careful: bool) -> Stage | Outcome:
        """Build the interior stage, with the variables eliminated first where that is worthwhile.

        That stabler order costs a second analysis, so most problems get it only on a second try.

        A large linear program gets it at once: it has no curvature to steady its pivots, and a
        failed try is expensive.
        """
        kkt = self._inequalities or self._kkt
        whole = self._system
        part = whole.part if isinstance(whole, NearlySymmetricSystem) and not careful else None
        system = part or self._unpivoted
        if system is None:
            return TOO_EXPENSIVE
        is_large_linear = system.cost > _EXPENSIVE_TO_REPEAT and not kkt.M.largest()
        is_saddle_point = kkt.size > kkt.n and not (kkt.cones or self._inequalities)
        if (careful or is_large_linear) and is_saddle_point and isinstance(system, SparseSystem):
            system = variables_first(system, kkt.n) or system
        K = kkt.K.compressed() if part else system.K
        return Interior(kkt, K, system, tol, careful=careful, closes_gap=self._closes_gap)
