"""Solve every collection, check the answers independently, and compare with a saved run."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ..harness import chosen, duration, header, row
from . import families, models, public
from .cases import Case

RIGHT, FALSE, UNSOLVED = "right", "false", "unsolved"
_CLAIMS = "solved", "infeasible", "no_solution"
_SHIFT = 1e-3  # seconds, so that the smallest problems do not rule a geometric mean
_NOTABLE = 2.0  # the ratio of times from which a case is listed


class Form(NamedTuple):
    limit: float  # seconds for one problem
    poor_limit: float  # from a poor start
    poor_starts: int  # for each model
    repeats_within: float  # seconds in which a solve is repeated, for its best time


FULL, QUICK = Form(10.0, 2.0, 6, 0.1), Form(2.0, 0.5, 2, 0.03)


class Outcome(NamedTuple):
    verdict: str
    status: str
    iterations: int
    evaluations: int
    seconds: float


Run = dict[str, dict[str, Outcome]]  # by collection, then by case


def collections(form: Form, seed: int) -> dict[str, Callable[[], Iterable[Case]]]:
    poor_starts = partial(models.poor_starts, form.poor_starts, seed * form.poor_starts)
    return {
        "qp": public.quadratic_programs,
        "lp": public.linear_programs,
        "lcp": public.complementarity_problems,
        "friction": partial(public.frictional_contacts, is_exact=False),
        "coulomb": partial(public.frictional_contacts, is_exact=True),
        "sdp": public.semidefinite_programs,
        "correlation": public.correlation_matrices,
        "tntp": public.road_networks,
        "mcp": partial(models.own_starts, models.from_files, jac=True),
        "mcp-no-jac": partial(models.own_starts, models.from_files, jac=False),
        "equilibria": partial(models.own_starts, models.from_functions, jac=True),
        "equilibria-no-jac": partial(models.own_starts, models.from_functions, jac=False),
        "poor-starts": partial(poor_starts, jac=True),
        "poor-starts-no-jac": partial(poor_starts, jac=False),
        "workloads": partial(families.workloads, seed),
        "methods": partial(families.named_methods, seed),
        "users": partial(families.users_problems, seed),
    }


def attempt(case: Case, limit: float, repeats_within: float) -> Outcome:
    best, began = math.inf, perf_counter()
    while best == math.inf or perf_counter() - began < repeats_within:
        started = perf_counter()
        result = case.solve(time_limit=limit)
        best = min(best, perf_counter() - started)
    verdict = UNSOLVED
    if result.status in _CLAIMS:
        is_true = result.status == case.truth and (not result.success or case.is_right(result))
        verdict = RIGHT if is_true else FALSE
    return Outcome(verdict, str(result.status), result.nit, getattr(result, "nfev", 0), best)


def run_collection(cases: Iterable[Case], limit: float, form: Form) -> dict[str, Outcome]:
    """A case during which kernels were compiled or loaded runs again."""
    from numba.core.event import install_timer

    outcomes = {}
    for case in cases:
        compilations = [0.0]
        while compilations:
            compilations.clear()
            with install_timer("numba:compiler_lock", compilations.append):
                outcomes[case.name] = attempt(case, limit, form.repeats_within)
    return outcomes


def typical(seconds: list[float]) -> float:
    """The shifted geometric mean."""
    return float(np.exp(np.log(np.add(seconds or [0.0], _SHIFT)).mean()) - _SHIFT)


def show_collection(name: str, outcomes: dict[str, Outcome]) -> None:
    right = [outcome for outcome in outcomes.values() if outcome.verdict == RIGHT]
    row(
        name,
        f"{len(right)} of {len(outcomes)}",
        sum(outcome.verdict == FALSE for outcome in outcomes.values()),
        f"{sum(outcome.iterations for outcome in right):,}",
        f"{sum(outcome.evaluations for outcome in right):,}",
        duration(typical([outcome.seconds for outcome in right])),
        duration(sum(outcome.seconds for outcome in outcomes.values())),
    )


def _described(outcome: Outcome) -> str:
    work = f"{outcome.iterations} iterations, {duration(outcome.seconds)}"
    return f"{outcome.verdict} ({outcome.status}), {work}"


def _has_changed(old: Outcome, new: Outcome) -> bool:
    ratio = (new.seconds + _SHIFT) / (old.seconds + _SHIFT)
    is_notable = new.verdict == RIGHT and not 1 / _NOTABLE < ratio < _NOTABLE
    return old.verdict != new.verdict or is_notable


def _show_ratios(name: str, pairs: list[tuple[Outcome, Outcome]]) -> None:
    gained = sum(old.verdict != RIGHT == new.verdict for old, new in pairs)
    lost = sum(old.verdict == RIGHT != new.verdict for old, new in pairs)
    both = [(old, new) for old, new in pairs if old.verdict == RIGHT == new.verdict]
    before = [old.seconds for old, _ in both]
    now = [new.seconds for _, new in both]
    ratios = (f"{mean(now) / mean(before):.2f}" if both else "" for mean in (typical, sum))
    row(name, gained, lost, *ratios)


def show_changes(saved: Run, run: Run) -> None:
    header("Collection", "Case", "Saved", "Now")
    pairs: dict[str, list[tuple[Outcome, Outcome]]] = {}
    for name, outcomes in run.items():
        for case, new in outcomes.items():
            if old := saved.get(name, {}).get(case):
                pairs.setdefault(name, []).append((old, new))
                if _has_changed(old, new):
                    row(name, case, _described(old), _described(new))
    header(
        "Collection", "Gained", "Lost", "Typical time ÷ saved", "Total ÷ saved, where both right"
    )
    for name, own in pairs.items():
        _show_ratios(name, own)
    _show_ratios("all", [pair for own in pairs.values() for pair in own])


def read_run(path: Path) -> Run:
    return {
        name: {case: Outcome(*fields) for case, fields in outcomes.items()}
        for name, outcomes in json.loads(path.read_text()).items()
    }


def main(arguments: list[str] | None = None) -> int:
    """Return 1 if any status was false."""
    names = list(collections(FULL, 0))
    parser = argparse.ArgumentParser("python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument("collections", nargs="*", help=f"some of {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="shorter limits, fewer poor starts")
    parser.add_argument("--seed", type=int, default=0, help="of our families and the poor starts")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write this run as JSON")
    parser.add_argument("--against", type=Path, metavar="FILE", help="list changes from that run")
    options = parser.parse_args(arguments)
    if unknown := set(options.collections) - set(names):
        parser.error(f"unknown collections: {', '.join(sorted(unknown))}")
    saved = read_run(options.against) if options.against else None
    form = QUICK if options.quick else FULL
    available = collections(form, options.seed)

    run: Run = {}
    header("Collection", "Right", "False", "Iterations", "Values of `F`", "Typical", "Total")
    with np.errstate(all="ignore"):
        for name in chosen(names, options.collections):
            limit = form.poor_limit if name.startswith("poor") else form.limit
            run[name] = run_collection(available[name](), limit, form)
            show_collection(name, run[name])
    false = [
        f"{name}: {case} ended {outcome.status}, which is false"
        for name, outcomes in run.items()
        for case, outcome in outcomes.items()
        if outcome.verdict == FALSE
    ]
    print("", *false, sep="\n")
    if options.save:
        options.save.write_text(json.dumps(run, indent=1))
    if saved is not None:
        show_changes(saved, run)
    return 1 if false else 0


if __name__ == "__main__":
    sys.exit(main())
