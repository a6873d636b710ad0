"""What runs when: a pure function from the facts and the record to the next stage and its budget.

The table ``RULES`` is at the end, and ``docs/internals.md`` shows the same one.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from .._linalg.system import MAX_COST
from .situation import Attempt, Choice, Facts, Situation, StageName, Start, Variant
from .stage import Budget, Ending

FEW_UNKNOWNS = 100  # up to here a linearisation is cheap, however it is solved
_SHORT_PATHS = 400  # unknowns up to which pivots are quicker than the interior method
_FIRST_REVIEW = 24  # first-order steps; each later review comes after twice as many in all
_LINEARISED_STEPS = 100  # first-order steps that a matrix-free linearisation gets
_SUSPICIOUS = 400  # first-order steps after which a lack of progress suggests that there is none
_LAST_CHANCE = 96  # first-order steps; no later ones rescued a poor start of a small model
_STUCK = 1.2  # the least factor by which the error should fall from one review to the next
_CLOSE = 1e-3  # of the first error: from here a point with rows tells which of them are active
_NEAR_MISS = 1e4  # times the tolerance: a miss that is a matter of rounding
_FAR_AHEAD = 0.01  # of the first-order method's error: a point worth moving it to
_FAIR_TRIAL = 100  # products in a step, with which GMRES has had its chance
# Interior steps without a gain in a linearisation, where a proximal term cures a stall sooner
_IDLE_IN_LINEARISATION, _IDLE_ON_CONES = 10, 5
_FORGIVEN_MISSES = 4  # of warm active-set steps in a row, before any try is skipped
_BY_MULTIGRID = Variant.unscaled | Variant.by_multigrid  # scaling would hide the smooth vectors
_FROM_COARSE = _BY_MULTIGRID | Variant.from_coarse
_LONGEST_PAUSE = 16  # solves between two tries of active-set steps that keep failing


class How(NamedTuple):
    """What a rule that applies asks for."""

    variant: Variant = Variant.plain
    start: Start = "given"
    budget: Budget = Budget()


class Rule(NamedTuple):
    stage: StageName
    when: str
    applies: Callable[[Situation], How | None]


def next_stage(facts: Facts, record: Sequence[Attempt]) -> Choice | None:
    """Return the choice of the first rule that applies, or None to end the solve.

    A method that the caller names keeps only its own rules, and the search for a certificate.
    """
    if record and record[-1].ending in (Ending.solved, Ending.proof):
        return None
    situation = Situation(facts, record)
    for stage, when, applies in _rules_of(facts.method):
        if how := applies(situation):
            is_named = facts.method == stage and not record
            return Choice(stage, *how, "it was asked for" if is_named else when)
    return None


@cache
def _rules_of(method: str) -> tuple[Rule, ...]:
    own = method, "certificate", "semismooth" if method == "newton" else method
    return tuple(rule for rule in RULES if method == "auto" or rule.stage in own)


# Active-set steps


def _working_sets_first(s: Situation) -> How | None:
    is_likely = s.facts.has_few_free and s.facts.last_stage in (None, "working_sets")
    return How() if is_likely and not s.record else None


def _working_sets_in_linearisation(s: Situation) -> How | None:
    facts = s.facts
    is_fit = facts.is_subproblem and facts.is_dense and facts.unknowns > FEW_UNKNOWNS
    is_next = len(s.record) == 1 and s.just_ran("active_set")
    return How(start="best") if is_fit and is_next else None


def _is_guess_due(facts: Facts) -> bool:
    """Whether to try active-set steps. After several misses in a row, tries grow ever rarer."""
    misses = facts.missed_guesses
    return misses <= _FORGIVEN_MISSES or misses.bit_count() == 1 or misses % _LONGEST_PAUSE == 0


def _guess_on_a_mesh(s: Situation) -> How | None:
    facts = s.facts
    if not (facts.is_mesh and facts.is_affine and _is_guess_due(facts)):
        return None
    if s.ran("active_set", _FROM_COARSE):
        return None
    if warm := s.ran("active_set", _BY_MULTIGRID):
        return How(_FROM_COARSE, "best") if warm[-1].steps else None
    if facts.last_stage and not (s.record or facts.is_subproblem):
        return How(_BY_MULTIGRID)
    is_wanted = facts.is_subproblem or facts.method == "active_set"
    return How(_FROM_COARSE) if is_wanted or s.has_slowed else None


def _opening_guess(s: Situation) -> How | None:
    facts = s.facts
    is_first = all(
        attempt.choice.stage == "working_sets" or Variant.by_multigrid in attempt.choice.variant
        for attempt in s.record
    )
    if not (is_first and facts.is_affine and facts.is_polyhedron):
        return None
    if facts.is_subproblem and not facts.is_explicit:
        return None if facts.has_rows else How(Variant.by_gmres)
    is_warm = s.is_warm or (facts.is_hard and facts.has_multipliers)
    is_likely = (facts.is_cheap or is_warm) and _is_guess_due(facts)
    is_wanted = facts.is_subproblem or facts.method == "active_set"
    if not ((is_likely or is_wanted) and (work := s.affine_work())):
        return None
    # A guess weighs multipliers against slacks, so a good one needs units, which a Solver keeps.
    needs_units = facts.last_stage and facts.has_rows and facts.unknowns > FEW_UNKNOWNS
    is_unscaled = facts.is_cheap and not needs_units
    return How(Variant.unscaled if is_unscaled else Variant.plain, budget=Budget(work=work))


def _polish(s: Situation) -> How | None:
    last = s.just_ran("interior")
    is_ended = last and last.ending is not Ending.inexact
    return How(start="best") if is_ended and s.facts.is_polyhedron else None


def _guess_without_monotonicity(s: Situation) -> How | None:
    is_untried = all(attempt.choice.start != "given" for attempt in s.ran("active_set"))
    return How() if is_untried and _pivots_without_monotonicity(s) else None


def _guess_from_first_order(s: Situation) -> How | None:
    if not (s.reviews and s.facts.is_polyhedron and (work := s.affine_work())):
        return None
    if any(attempt.choice.start != "given" for attempt in s.since_review("active_set")):
        return None
    is_close = s.reviews[-1].lowest < _CLOSE * s.facts.first_error
    if s.facts.has_rows and not is_close and not s.ran("interior"):
        return None
    return How(start=s.first_order_point, budget=Budget(work=work))


# The interior method


def _careful_interior(s: Situation) -> How | None:
    is_first = s.ran("interior", Variant.plain) and not s.ran("interior", Variant.careful)
    tries = s.since_review("interior")
    return How(Variant.careful, budget=tries[-1].choice.budget) if is_first and tries else None


def _interior_after_near_miss(s: Situation) -> How | None:
    """On curved sets a second try gains little, and Newton's method can use a near miss."""
    is_near = s.best_error <= _NEAR_MISS * s.facts.tol
    is_enough = s.facts.is_subproblem and not s.facts.is_polyhedron
    is_inexact = any(attempt.ending is Ending.inexact for attempt in s.ran("interior"))
    return _careful_interior(s) if (is_near and not is_enough) or is_inexact else None


def _interior_after_search(s: Situation) -> How | None:
    return _careful_interior(s) if s.facts.is_hard else None


def _interior_without_monotonicity(s: Situation) -> How | None:
    is_large = s.facts.unknowns > _SHORT_PATHS and not s.facts.is_dense
    is_untried = all(attempt.choice.stage != "interior" for attempt in s.record)
    return How() if is_large and is_untried and _pivots_without_monotonicity(s) else None


def _interior(s: Situation) -> How | None:
    # A monotone problem whose path ends in a ray has no solution, and Newton will perturb it.
    paths = s.ran("pivoting", Variant.from_ray)
    is_hopeless = s.facts.is_subproblem and any(path.ending is Ending.no_path for path in paths)
    if s.ran("interior", Variant.plain) or is_hopeless or not (work := s.affine_work()):
        return None
    if s.facts.is_subproblem:
        idle_steps = _IDLE_IN_LINEARISATION if s.facts.is_polyhedron else _IDLE_ON_CONES
        return How(budget=Budget(work=work, idle_steps=idle_steps))
    return How(budget=Budget(work=work))


# Pivots


def _may_pivot(s: Situation) -> bool:
    facts = s.facts
    is_fit = facts.is_affine and facts.is_explicit and facts.is_polyhedron
    is_untried = all(attempt.choice.stage != "pivoting" for attempt in s.record)
    return is_fit and is_untried and not s.is_refused


def _pivots_from_ray(s: Situation) -> How | None:
    last = s.just_ran("pivoting")
    has_failed = last and last.choice.variant is Variant.plain and not last.steps  # had no end
    return How(Variant.from_ray) if has_failed else None


def _pivots_first(s: Situation) -> How | None:
    facts = s.facts
    is_likely = facts.unknowns <= _SHORT_PATHS
    if facts.last_stage:
        is_likely = facts.last_stage == "pivoting"
    is_wanted = facts.method == "pivoting" or (facts.is_subproblem and is_likely)
    return How() if is_wanted and _may_pivot(s) else None


def _pivots_without_monotonicity(s: Situation) -> How | None:
    return How() if s.reviews and s.facts.not_monotone and _may_pivot(s) else None


def _pivots_last(s: Situation) -> How | None:
    is_convex = s.facts.is_program  # by its contract
    return How() if s.ran("interior", Variant.plain) and not is_convex and _may_pivot(s) else None


# Newton's method


def _newton_budget(s: Situation, work: float, variant: Variant) -> Budget:
    """GMRES on differences gets one fair trial, and more only as a last resort."""
    has_failed = any(attempt.choice.budget.products > _FAIR_TRIAL for attempt in s.ran("newton"))
    is_spent = has_failed and Variant.persistent not in variant
    return Budget(work=work, products=0.0 if is_spent else work / s.facts.product_work)


def _josephy(s: Situation, variant: Variant, start: Start, budget: Budget) -> How:
    """On a large problem, semismooth steps cost less than linearisations without a solution."""
    variant &= ~Variant.impatient
    if s.facts.unknowns > FEW_UNKNOWNS and _has_semismooth_left(s):
        variant |= Variant.impatient
    return How(variant, start, budget)


def _has_semismooth_left(s: Situation) -> bool:
    return s.facts.is_box and all(attempt.choice.stage != "semismooth" for attempt in s.record)


def _semismooth(s: Situation) -> How | None:
    last = s.just_ran("newton")
    has_failed = last and last.has_factorised and last.ending is not Ending.at_rounding
    if not (last and has_failed and _has_semismooth_left(s)):
        return None
    return How(budget=last.choice.budget)


def _newton_with_patience(s: Situation) -> How | None:
    if not (s.record and s.record[-1].choice.stage == "semismooth"):
        return None
    before = s.record[-2]
    if before.ending is not Ending.unsolvable:
        return None
    return _josephy(s, before.choice.variant, before.choice.start, before.choice.budget)


def _newton_by_short_steps(s: Situation) -> How | None:
    last = s.just_ran("newton")
    if not last or Variant.by_short_steps in last.choice.variant:
        return None
    is_persistent = Variant.persistent in last.choice.variant
    is_trapped = is_persistent and last.has_factorised and last.ending is Ending.stalled
    if not (is_trapped or last.ending is Ending.diverged):
        return None
    return _josephy(s, last.choice.variant | Variant.by_short_steps, "same", last.choice.budget)


def _newton_without_monotonicity(s: Situation) -> How | None:
    """First-order steps need not converge here, and may have led away from a good start."""
    is_untried = all(Variant.persistent not in attempt.choice.variant for attempt in s.record)
    if s.facts.is_affine or not (s.reviews and s.facts.not_monotone and is_untried):
        return None
    return _josephy(s, Variant.persistent, "given", _newton_budget(s, MAX_COST, Variant.persistent))


def _newton_after_pivots(s: Situation) -> How | None:
    """Its proximal terms regularise a singular matrix, on which rounding misleads the others."""
    facts = s.facts
    is_fit = facts.unknowns <= _SHORT_PATHS and not facts.is_subproblem
    is_close = s.best_error < _CLOSE * facts.first_error
    if s.ran("newton") or not (is_fit and is_close and s.ran("pivoting")):
        return None
    return _josephy(s, Variant.plain, "given", _newton_budget(s, MAX_COST, Variant.plain))


def _newton(s: Situation) -> How | None:
    is_named = s.facts.method == "newton"
    # A few first-order steps on a mesh leave a steep front, which is a worse start than none.
    is_early_on_a_mesh = s.facts.is_mesh and len(s.reviews) == 1
    start = s.first_order_point if s.reviews and not is_early_on_a_mesh else "given"
    is_tried = any(attempt.choice.start == start for attempt in s.since_review("newton"))
    if (s.facts.is_affine and not is_named) or is_tried or not (work := s.second_order_work()):
        return None
    variant = Variant.persistent if is_named or s.first_order_has_failed else Variant.plain
    return _josephy(s, variant, start, _newton_budget(s, work, variant))


def _newton_from_the_start(s: Situation) -> How | None:
    tries = [attempt for attempt in s.since_review("newton") if attempt.choice.start != "same"]
    if not tries or tries[-1].choice.start == "given" or not tries[-1].has_factorised:
        return None
    choice = tries[-1].choice
    is_tried = any(a.choice.start == "given" and a.has_factorised for a in s.ran("newton"))
    if is_tried and Variant.persistent not in choice.variant:
        return None
    return _josephy(s, choice.variant, "given", choice.budget)


# First-order steps, and the search for a certificate


def _is_hopeless(s: Situation) -> bool:
    """Newton's method has tried all its ways, and first-order steps have no guarantee or gain."""
    earlier, now = s.first_order_errors[-2:]
    is_stuck = s.first_order_steps >= _LAST_CHANCE and earlier < _STUCK * now
    return is_stuck and s.facts.not_monotone and s.facts.is_cheap and bool(s.ran("newton"))


def _first_order(s: Situation) -> How | None:
    facts = s.facts
    if facts.is_subproblem:
        is_last_resort = not (facts.is_explicit or s.reviews)
        return How(budget=Budget(_LINEARISED_STEPS)) if is_last_resort else None
    if not s.reviews:
        return How(budget=Budget(_FIRST_REVIEW))
    if s.first_order_has_failed or _is_hopeless(s):
        return None
    is_behind = s.best_error < _FAR_AHEAD * min(s.reviews[-1].lowest, facts.first_error)
    start: Start = "best" if is_behind and facts.method == "auto" else "iterate"
    variant = Variant.symmetric if _wants_momentum(s) else Variant.plain
    return How(variant, start, Budget(s.first_order_steps))


def _wants_momentum(s: Situation) -> bool:
    """Whether to use momentum. It waits for ``adm``, which is faster on outlying eigenvalues."""
    has_begun = s.reviews[-1].choice.variant is Variant.symmetric
    return s.facts.is_symmetric and (has_begun or s.has_slowed)


def _search_along_the_drift(s: Situation) -> How | None:
    if s.facts.is_subproblem or not s.just_ran("first_order"):
        return None
    earlier, now = s.first_order_errors[-2:]
    is_stuck = s.first_order_steps >= _SUSPICIOUS and earlier < _STUCK * now
    return How(Variant.along_the_drift) if is_stuck or s.first_order_has_failed else None


def _search(s: Situation) -> How | None:
    """It is worth making once, unless the clock has ended it and the solve has gone on."""
    searches = s.ran("certificate", Variant.plain)
    is_over = any(search.ending is not Ending.interrupted for search in searches)
    is_recent = any(a.choice.variant is Variant.plain for a in s.since_review("certificate"))
    return None if s.facts.is_subproblem or is_over or is_recent else How()


def _search_after_interior(s: Situation) -> How | None:
    """On a small problem that may not be monotone, pivots are far quicker and so go first."""
    is_early = s.facts.unknowns <= _SHORT_PATHS and _pivots_last(s)
    return _search(s) if s.ran("interior") and not is_early else None


# fmt: off
# ruff: disable[E501]
RULES = tuple(Rule(*row) for row in (
    # The first try on an affine problem.
    ("working_sets", "an affine problem is dense or tall, and few of its unknowns may be free", _working_sets_first),
    ("active_set", "the matrix is that of a mesh, and it is warm-started, a subproblem, or slow by first-order steps", _guess_on_a_mesh),
    ("active_set", "an affine problem on a polyhedron is small, a band, warm-started, or a subproblem", _opening_guess),
    # A stage that has just failed may have a second way.
    ("active_set", "the interior method has ended short of the solution", _polish),
    ("interior", "the interior method has missed narrowly, or factors of a part of its matrix were too inexact", _interior_after_near_miss),
    ("pivoting", "the path from the start has failed", _pivots_from_ray),
    ("newton", "Newton's steps have run away, or have found no way past a local minimum", _newton_by_short_steps),
    ("semismooth", "Josephy's steps have failed on a box, so semismooth steps get a try", _semismooth),
    ("newton", "semismooth steps have failed, so unsolvable linearisations are worth perturbing", _newton_with_patience),
    ("certificate", "first-order steps make no progress, and their drift may prove that there is no solution", _search_along_the_drift),
    # Linearisations are solved many times, so their quickest way goes first.
    ("working_sets", "a large dense linearisation may have most variables at their bounds", _working_sets_in_linearisation),
    ("pivoting", "earlier linearisations needed pivots, or the first hard one is small", _pivots_first),
    # Without monotonicity, first-order steps need not converge.
    ("active_set", "an affine F is not monotone", _guess_without_monotonicity),
    ("interior", "a large sparse affine F is not monotone, so a path would be long", _interior_without_monotonicity),
    ("pivoting", "an affine F is not monotone, and active-set steps have failed", _pivots_without_monotonicity),
    ("newton", "a nonlinear F is not monotone", _newton_without_monotonicity),
    # Second-order stages take over when they are the cheaper way.
    ("active_set", "factorising looks cheaper than first-order steps, and the first-order point is a good guess", _guess_from_first_order),
    ("interior", "factorising looks cheaper than first-order steps", _interior),
    ("certificate", "the interior method has failed", _search_after_interior),
    ("interior", "a program was not proved unsolvable, so rounding may have spoilt the first try", _interior_after_search),
    ("pivoting", "the interior method has failed, and pivots are another way", _pivots_last),
    ("newton", "pivots have failed on a small affine problem that was nearly solved", _newton_after_pivots),
    ("newton", "linearising looks cheaper than first-order steps", _newton),
    ("newton", "Newton's method has failed from the first-order point, and the start may be better", _newton_from_the_start),
    # The rest.
    ("first_order", "no second-order stage looks cheaper, or those that did have failed", _first_order),
    ("certificate", "every stage has failed", _search),
))
# ruff: enable[E501]
# fmt: on
