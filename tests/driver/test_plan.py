"""The plan, from stated facts and a stated record. Nothing here solves a problem."""

import re
from pathlib import Path

import pytest

from fastvi._driver.plan import RULES, next_stage
from fastvi._driver.situation import Attempt, Choice, Facts, Variant
from fastvi._driver.stage import Ending

CALLABLE = Facts()
AFFINE = Facts(is_affine=True)
SMALL = Facts(is_affine=True, is_cheap=True, unknowns=20)
PROGRAM = Facts(is_affine=True, has_rows=True, is_program=True, is_hard=True)
LINEARISATION = Facts(is_affine=True, is_subproblem=True, unknowns=50)


def failed(stage, variant=Variant.plain, ending=Ending.stalled, *, start="given", steps=5, best=1):
    return Attempt(Choice(stage, variant, start), ending, steps, best, best, has_factorised=True)


def reviews(*errors):
    """The first-order method's lowest error after 24, 48, 96, ... steps."""
    return [
        Attempt(Choice("first_order"), Ending.paused, 24 * 2 ** max(k - 1, 0), error, error)
        for k, error in enumerate(errors)
    ]


def all_failing(facts):
    """The stages that run if each one stalls."""
    record = []
    while choice := next_stage(facts, record):
        steps = 0 if choice.stage in ("pivoting", "certificate") else 5
        has_factorised = choice.stage not in ("first_order", "certificate")
        record.append(Attempt(choice, Ending.stalled, steps, 1.0, 1.0, has_factorised))
        assert len(record) < 30
    return [attempt.choice.stage for attempt in record]


@pytest.mark.parametrize(
    ("facts", "stage"),
    [
        (CALLABLE, "first_order"),
        (CALLABLE._replace(is_cheap=True), "newton"),
        (AFFINE, "first_order"),
        (AFFINE._replace(last_stage="interior"), "active_set"),
        (SMALL, "active_set"),
        (SMALL._replace(is_explicit=False), "first_order"),
        (PROGRAM, "interior"),
        (PROGRAM._replace(has_multipliers=True), "active_set"),
        (LINEARISATION, "active_set"),
        (LINEARISATION._replace(is_polyhedron=False), "interior"),
    ],
)
def test_the_first_stage(facts, stage):
    assert next_stage(facts, []).stage == stage


@pytest.mark.parametrize("ending", [Ending.solved, Ending.proof])
def test_an_answer_ends_the_solve(ending):
    assert next_stage(SMALL, [failed("active_set", ending=ending)]) is None


@pytest.mark.parametrize(("facts", "stage"), [(AFFINE, "active_set"), (CALLABLE, "newton")])
def test_only_a_slow_method_is_relieved(facts, stage):
    assert next_stage(facts, reviews(0.5, 0.4, 0.3)).stage == stage
    choice = next_stage(facts, reviews(1e-1, 1e-2, 1e-4))
    assert (choice.stage, choice.start, choice.budget.steps) == ("first_order", "iterate", 96)


def test_a_failed_stage_is_tried_again_from_a_far_better_point():
    failures = [failed("active_set", start="iterate"), failed("interior"), failed("pivoting")]
    earlier, later = reviews(0.5, 0.4, 0.3), reviews(*[0.3] * 4, 0.2, 0.02)[3:]
    record = [*earlier, *failures, failed("certificate", ending=Ending.no_proof), later[0]]
    assert next_stage(AFFINE, [*record, later[1]]).stage == "first_order"
    assert next_stage(AFFINE, [*record, *later[1:]]).stage == "active_set"


def test_missed_guesses_never_turn_warm_starts_off():
    warm = PROGRAM._replace(last_stage="interior")
    stages = [next_stage(warm._replace(missed_guesses=k), []).stage for k in range(50)]
    tried = [k for k, stage in enumerate(stages) if stage == "active_set"]
    assert tried == [0, 1, 2, 3, 4, 8, 16, 32, 48]


def test_working_sets_go_first_and_hand_over_to_the_whole_problem():
    facts = AFFINE._replace(has_few_free=True)
    assert all_failing(facts)[:2] == ["working_sets", "first_order"]
    assert all_failing(facts._replace(is_cheap=True))[:2] == ["working_sets", "active_set"]
    assert next_stage(facts._replace(last_stage="working_sets"), []).stage == "working_sets"
    assert next_stage(facts._replace(last_stage="interior"), []).stage == "active_set"


def test_a_mesh_gets_multigrid_if_it_is_slow_or_warm():
    cold = AFFINE._replace(is_mesh=True)
    assert next_stage(cold, []).stage == next_stage(cold, reviews(1e-2)).stage == "first_order"
    assert Variant.from_coarse in next_stage(cold, reviews(0.5)).variant
    curved = next_stage(CALLABLE._replace(is_mesh=True), reviews(0.5))
    assert (curved.stage, curved.start) == ("newton", "given")
    warm = cold._replace(last_stage="active_set")
    first = next_stage(warm, [])
    assert Variant.by_multigrid in first.variant and Variant.from_coarse not in first.variant
    second = next_stage(warm, [failed("active_set", first.variant)])
    assert Variant.from_coarse in second.variant and second.start == "best"


def test_a_linearisation_is_factorised_where_multigrid_fails():
    facts = LINEARISATION._replace(is_mesh=True, unknowns=10_000)
    assert all_failing(facts)[:3] == ["active_set", "active_set", "interior"]


def test_a_symmetric_operator_gets_momentum_once_adm_slows():
    facts = AFFINE._replace(is_symmetric=True)
    assert next_stage(facts, reviews(0.2)).variant is Variant.symmetric
    assert next_stage(facts, reviews(0.01)).variant is Variant.plain
    assert next_stage(AFFINE, reviews(0.2)).variant is Variant.plain


def test_partial_factors_that_fail_give_way_to_whole_ones():
    choice = next_stage(PROGRAM, [failed("interior", ending=Ending.inexact)])
    assert (choice.stage, choice.variant) == ("interior", Variant.careful)


def test_the_first_judged_error_is_not_taken_for_a_loss():
    record = reviews(1e-2, 1e-4, 1e-4)
    record[-1] = record[-1]._replace(excess=30.0)
    assert next_stage(AFFINE, record).stage == "first_order"
    record[-1] = record[-1]._replace(excess=1.0)
    assert next_stage(AFFINE, record).stage == "active_set"


@pytest.mark.parametrize("ending", [Ending.no_path, Ending.turned_back, Ending.stalled])
def test_the_ray_follows_any_path_that_fails(ending):
    choice = next_stage(SMALL, [failed("pivoting", ending=ending, steps=0)])
    assert (choice.stage, choice.variant) == ("pivoting", Variant.from_ray)


@pytest.mark.parametrize(
    ("changes", "best", "stage"),
    [({}, 1e-6, "newton"), ({}, 0.5, "first_order"), ({"unknowns": 5000}, 1e-6, "first_order")],
)
def test_newton_follows_failed_pivots_only_near_a_solution(changes, best, stage):
    record = [
        failed("interior", best=best),
        failed("interior", Variant.careful, best=best),
        failed("pivoting", Variant.from_ray, Ending.no_path, steps=0, best=best),
        failed("certificate", ending=Ending.no_proof, steps=0, best=best),
    ]
    assert next_stage(SMALL._replace(first_error=1.0, **changes), record).stage == stage


@pytest.mark.parametrize(
    ("changes", "stage"),
    [
        ({}, "pivoting"),
        ({"unknowns": 5000}, "interior"),
        ({"unknowns": 5000, "not_monotone": True}, "interior"),
        ({"unknowns": 5000, "last_stage": "pivoting"}, "pivoting"),
        ({"last_stage": "interior"}, "interior"),
    ],
)
def test_a_linearisation_after_a_wrong_guess(changes, stage):
    assert next_stage(LINEARISATION._replace(**changes), [failed("active_set")]).stage == stage


@pytest.mark.parametrize(("is_dense", "stage"), [(False, "interior"), (True, "pivoting")])
def test_a_large_affine_problem_that_is_not_monotone(is_dense, stage):
    facts = AFFINE._replace(not_monotone=True, is_dense=is_dense)
    assert next_stage(facts, [*reviews(0.5), failed("active_set")]).stage == stage


def test_an_unsolvable_linearisation_leads_to_semismooth_steps_and_back():
    facts = CALLABLE._replace(is_cheap=True)
    assert next_stage(facts, []).variant is Variant.impatient
    assert next_stage(facts._replace(is_box=False), []).variant is Variant.plain
    record = [failed("newton", Variant.impatient, Ending.unsolvable)]
    assert next_stage(facts, record).stage == "semismooth"
    choice = next_stage(facts, [*record, failed("semismooth")])
    assert (choice.stage, choice.variant) == ("newton", Variant.plain)


@pytest.mark.parametrize(
    ("not_monotone", "last_error", "stage"),
    [(True, 0.5, "certificate"), (True, 0.1, "first_order"), (False, 0.5, "first_order")],
)
def test_a_hopeless_start_of_a_small_model_ends_soon(not_monotone, last_error, stage):
    facts = CALLABLE._replace(is_cheap=True, is_box=False, not_monotone=not_monotone)
    tries = [failed("newton", Variant.persistent | Variant.by_short_steps)]
    record = [*tries, *reviews(0.5, 0.5, last_error), failed("newton", start="iterate")]
    assert next_stage(facts, record).stage == stage


@pytest.mark.parametrize(("unknowns", "stage"), [(20, "pivoting"), (5000, "certificate")])
def test_a_small_problem_pivots_before_it_searches_for_a_proof(unknowns, stage):
    record = [failed("active_set"), failed("interior"), failed("active_set", start="best")]
    assert next_stage(SMALL._replace(unknowns=unknowns), record).stage == stage


def test_newton_restarts_by_short_steps_after_running_away():
    choice = next_stage(CALLABLE._replace(unknowns=9), [failed("newton", ending=Ending.diverged)])
    assert (choice.stage, choice.variant, choice.start) == (
        "newton",
        Variant.by_short_steps,
        "same",
    )


@pytest.mark.parametrize("facts", [CALLABLE, AFFINE, SMALL, PROGRAM])
def test_a_solve_gives_up_only_after_first_order_steps_and_a_search(facts):
    stages = all_failing(facts)
    assert {"first_order", "certificate"} < set(stages)
    assert ("pivoting" in stages) == (facts.is_affine and not facts.is_program)


@pytest.mark.parametrize("method", ["active_set", "interior", "pivoting", "newton", "first_order"])
def test_a_named_method_runs_alone(method):
    stages = set(all_failing(AFFINE._replace(method=method)))
    assert stages == {method, "certificate"} | ({"semismooth"} if method == "newton" else set())


def test_the_manual_shows_the_same_table():
    page = (Path(__file__).parents[2] / "docs/internals.md").read_text()
    table = page.split("| Run | When |")[1].split("\n\n")[0]
    rows = [(stage, when.lower()) for stage, when in re.findall(r"\| `(\w+)` \| (.+) \|", table)]
    assert rows == [(rule.stage, rule.when.lower()) for rule in RULES]


@pytest.mark.parametrize(("is_subproblem", "is_retried"), [(False, True), (True, False)])
def test_a_near_miss_on_cones_is_enough_for_a_linearisation(is_subproblem, is_retried):
    facts = AFFINE._replace(is_polyhedron=False, is_subproblem=is_subproblem)
    choice = next_stage(facts, [failed("interior", best=1e-5)])
    assert bool(choice and choice.variant is Variant.careful) == is_retried
