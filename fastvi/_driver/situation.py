"""All that the plan knows: facts about the problem, and the record of what was tried."""

import math
from collections.abc import Sequence
from enum import Flag, auto
from typing import Literal, NamedTuple

from .._linalg.dense_systems import dense_cost
from .._linalg.system import MAX_COST
from .stage import Budget, Ending

StageName = Literal[
    "active_set",
    "working_sets",
    "interior",
    "pivoting",
    "newton",
    "semismooth",
    "first_order",
    "certificate",
]
# Where a stage begins: at the caller's start, at the best point so far, at the point of the
# first-order method, or where the stage before it began.
Start = Literal["given", "best", "iterate", "same"]

_FACTORISATIONS = 15  # that a second-order stage is expected to need
_STEP_OVERHEAD = 6  # first-order steps that the rest of a second-order step costs
_HARD_STEPS = 1000  # first-order steps that a program with rows is expected to need
_NEARLY_DONE = 250  # steps; with fewer to go, even pricing a factorisation is not worthwhile
_BRISK = 30.0  # a fall of the error from one review to the next
_RISK = 32.0  # the work that may go into a second-order stage, as a multiple of the work done
_RISK_ON_CONES = 2.0  # the same beside momentum, whose plateaus there say little of its end
_LEAST_GROWTH = 1.25  # of the digits gained, from one review to the next
_WORTH_RETRYING = 0.1  # of the error from which a second-order stage has failed


class Facts(NamedTuple):
    """The defaults describe a large callable on a box, about which nothing more is known."""

    method: StageName | Literal["auto"] = "auto"
    is_affine: bool = False
    is_explicit: bool = True  # its matrices can be factorised, and its sets have a barrier
    is_polyhedron: bool = True
    is_box: bool = True
    has_rows: bool = False  # a simplex counts as one
    is_program: bool = False  # F is the gradient of a convex quadratic
    is_hard: bool = False  # a program with rows, or a zero-sum game: first-order steps are slow
    is_cheap: bool = False  # one second-order step costs no more than a few dozen of those
    is_dense: bool = False
    is_symmetric: bool = False  # an affine F is the gradient of a quadratic, and there are no rows
    is_mesh: bool = False  # M is one, or the Jacobian is one or a band; on a box without rows
    has_few_free: bool = False  # as far as its shape and its start tell: variables, or multipliers
    unknowns: int = 10_000
    step_work: float = 1e6  # of one first-order step
    product_work: float = 1e6  # of one step of GMRES on differences
    tol: float = 1e-6
    first_error: float = 1.0
    has_multipliers: bool = False  # in the start
    not_monotone: bool = False  # two points have proved it
    is_subproblem: bool = False  # a linearisation, or a working set
    # From the records of the solves, or the linearisations, before this one:
    last_stage: StageName | None = None  # the second-order stage that the last one ended in
    earlier_work: float = 0.0  # of all their first-order steps
    missed_guesses: int = 0  # solves since active-set steps last finished one from its start


class Variant(Flag):
    plain = 0
    unscaled = auto()  # active_set, on the caller's own matrix
    by_gmres = auto()  # active_set, with a matrix-free Jacobian
    by_multigrid = auto()  # active_set, with no factorisation
    from_coarse = auto()  # active_set, from the solutions of coarser problems
    symmetric = auto()  # first_order, with momentum
    careful = auto()  # interior, with a stabler order, more accurate solves and one step length
    from_ray = auto()  # pivoting, from Lemke's ray
    persistent = auto()  # newton, walking out of local minima
    by_short_steps = auto()  # newton, beginning with proximal steps
    impatient = auto()  # newton, ending at a linearisation that has no solution
    along_the_drift = auto()  # certificate, among the rows and variables that keep moving


class Choice(NamedTuple):
    stage: StageName
    variant: Variant = Variant.plain
    start: Start = "given"
    budget: Budget = Budget()
    reason: str = ""


class Attempt(NamedTuple):
    choice: Choice
    ending: Ending
    steps: int = 0
    lowest: float = math.inf  # error of this stage's points
    best: float = math.inf  # error of any point so far
    has_factorised: bool = False
    excess: float = 1.0  # of its errors over mere residuals, once the stopping test is applied


class Situation:
    """Answers the plan's questions. Each answer follows from the facts and the record alone."""

    def __init__(self, facts: Facts, record: Sequence[Attempt]) -> None:
        self.facts = facts
        self.record = record
        self.reviews: list[Attempt] = []  # the runs of the first-order method
        self._last_review = 0
        self._ran: dict[StageName, list[Attempt]] = {}
        for count, attempt in enumerate(record, 1):
            if attempt.steps or attempt.ending is not Ending.too_expensive:
                self._ran.setdefault(attempt.choice.stage, []).append(attempt)
            if attempt.choice.stage == "first_order":
                self.reviews.append(attempt)
                self._last_review = count

    def ran(self, stage: StageName, variant: Variant | None = None) -> Sequence[Attempt]:
        """Return the attempts at a stage that were not refused for their cost."""
        ran = self._ran.get(stage, ())
        if variant is None or not ran:
            return ran
        return [attempt for attempt in ran if attempt.choice.variant is variant]

    def just_ran(self, stage: StageName) -> Attempt | None:
        ran = self._ran.get(stage)
        return ran[-1] if ran and ran[-1] is self.record[-1] else None

    def since_review(self, stage: StageName) -> list[Attempt]:
        """Return the attempts at a stage since the first-order method last ran."""
        return [a for a in self.record[self._last_review :] if a.choice.stage == stage]

    @property
    def is_refused(self) -> bool:
        """Whether a stage has been too expensive since the last review."""
        return any(a.ending is Ending.too_expensive for a in self.record[self._last_review :])

    @property
    def best_error(self) -> float:
        return self.record[-1].best if self.record else self.facts.first_error

    @property
    def first_order_steps(self) -> int:
        return sum(attempt.steps for attempt in self.reviews)

    @property
    def first_order_errors(self) -> list[float]:
        """Return the error of the start, and the method's lowest at each review.

        Early errors are mere residuals. They are raised to match, or the change would look a loss.
        """
        excess = self.reviews[-1].excess if self.reviews else 1.0
        lowest = [max(review.lowest, 1e-300) * excess / review.excess for review in self.reviews]
        return [self.facts.first_error * excess, *lowest]

    @property
    def first_order_has_failed(self) -> bool:
        return bool(self.reviews) and self.reviews[-1].ending is not Ending.paused

    @property
    def first_order_point(self) -> Start:
        """A method that has failed may have left its best point far behind."""
        return "best" if self.first_order_has_failed else "iterate"

    @property
    def is_warm(self) -> bool:
        """Whether earlier solves have left factors, or have spent as much as dense ones cost."""
        facts = self.facts
        is_earned = facts.is_dense and dense_cost(facts.unknowns) <= facts.earlier_work
        return bool(facts.last_stage) or (is_earned and facts.is_polyhedron)

    @property
    def has_slowed(self) -> bool:
        """Whether the first-order method has lost the pace at which nothing else is quicker."""
        if not self.reviews:
            return False
        earlier, now = self.first_order_errors[-2:]
        return self.first_order_has_failed or earlier < _BRISK * now

    def affine_work(self) -> float:
        """Return what a factorisation of an affine problem may cost now, or zero."""
        if not (self.facts.is_affine and self.facts.is_explicit) or self.is_refused:
            return 0.0
        return self.second_order_work() if self._has_gained_since_failure() else 0.0

    def second_order_work(self) -> float:
        """Return what one factorisation may cost now, or zero if none is worthwhile.

        At a review that is its share of the work that first-order steps still need. That work is
        capped by a multiple of the work done, so a failure costs a bounded share of the solve.
        """
        facts = self.facts
        if not self.reviews:
            is_wanted = facts.method != "auto" or facts.is_subproblem
            if is_wanted or facts.is_cheap or self.is_warm:
                return MAX_COST
            return facts.is_hard * _HARD_STEPS * facts.step_work / _FACTORISATIONS
        if facts.is_mesh and not facts.is_affine and self.has_slowed and not self.ran("newton"):
            return MAX_COST  # its linearisations need no factorisation, or that of a band
        steps = self.first_order_steps
        risk = _RISK_ON_CONES if facts.is_symmetric and not facts.is_polyhedron else _RISK
        if self.first_order_has_failed:
            steps_worth = _RISK * max(steps, _NEARLY_DONE)
        elif len(self.reviews) > 1 and (left := self.first_order_steps_left()) >= _NEARLY_DONE:
            steps_worth = min(left, risk * steps)
        else:
            return 0.0
        return (steps_worth / _FACTORISATIONS - _STEP_OVERHEAD) * facts.step_work

    def first_order_steps_left(self) -> float:
        """Extrapolate from the reviews, whose intervals double.

        At a linear rate each interval gains twice the digits of the last. Hard problems gain less.
        """
        steps = self.first_order_steps
        logs = [math.log(error) for error in self.first_order_errors]
        needed = max(logs[-1] - math.log(self.facts.tol), 0.0)
        if len(self.reviews) < 3:  # too early to tell a slow rate from a passing plateau
            return steps * needed / (logs[0] - logs[-1]) if logs[0] > logs[-1] else math.inf
        earlier_gain = logs[-3] - logs[-2]
        last_gain = logs[-2] - logs[-1]
        if not last_gain > 0.0:
            return math.inf
        growth = min(max(last_gain / max(earlier_gain, 1e-9), _LEAST_GROWTH), 2.0)
        reviews = math.log1p(needed * (growth - 1.0) / (last_gain * growth)) / math.log(growth)
        return steps * (2.0 ** min(reviews, 60.0) - 1.0)

    def _has_gained_since_failure(self) -> bool:
        """Whether the method's point is far better than when an affine second-order stage failed.

        From much the same point, it would fail in the same way.
        """
        lowest = failed_from = math.inf
        for attempt in self.record[: self._last_review]:
            if attempt.choice.stage == "first_order":
                lowest = attempt.lowest
            elif attempt.has_factorised and attempt.choice.stage != "pivoting":
                is_from_start = (
                    attempt.choice.stage == "active_set" and attempt.choice.start == "given"
                )
                failed_from = failed_from if is_from_start else lowest
        return lowest <= _WORTH_RETRYING * failed_from
