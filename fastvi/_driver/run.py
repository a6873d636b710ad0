"""Follows the plan: begins each stage, measures its steps, and records how it ended."""

import sys
from collections.abc import Generator
from typing import Any, NamedTuple, Protocol

from .._problem.model import Point
from .plan import next_stage
from .result import SOLVED, Status, Verdict
from .situation import Attempt, Choice, Facts
from .stage import Ending, Outcome, Stage
from .trend import Reading, Trend

_STALLED = Verdict(Status.stalled)


class Measurer(Protocol):
    """The monitor of a solve, or the simpler one of a linearisation."""

    tol: float

    @property
    def best(self) -> Point: ...

    @property
    def error(self) -> float: ...

    @property
    def success(self) -> bool: ...

    @property
    def not_monotone(self) -> bool: ...

    def read(self, stage: Stage, steps: int) -> Reading: ...

    def is_finished(self, stage: Stage) -> bool: ...

    def allow_for_noise(self) -> bool: ...


class Stages(Protocol):
    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        """Return an outcome for a choice that takes no steps. No start means to carry on."""


class Began(NamedTuple):
    name: str
    choice: Choice


class Stepped(NamedTuple):
    stage: Stage
    reading: Reading | None  # of the last step
    steps: int


class Ended(NamedTuple):
    name: str
    attempt: Attempt


Event = Began | Stepped | Ended | None  # None is a pause, for a look at the clock
Events = Generator[Event, None, Verdict]


class Run:
    """Whoever pulls its events may watch them, or stop for a while. Neither changes a step."""

    def __init__(self, facts: Facts, stages: Stages, monitor: Measurer) -> None:
        self.most_steps = sys.maxsize  # that the next event may stand for
        self.facts = facts
        self._stages = stages
        self._monitor = monitor
        self._given = self._start = monitor.best
        self._first_order: Stage | None = None
        self._first_order_trend: Trend | None = None  # it outlasts the reviews
        self.record: list[Attempt] = []

    def events(self) -> Events:
        monitor = self._monitor
        facts = self.facts
        verdict = _STALLED
        while not monitor.success:
            if monitor.not_monotone != facts.not_monotone:
                facts = facts._replace(not_monotone=monitor.not_monotone)
            if not (choice := next_stage(facts, self.record)):
                break
            if choice.stage == "certificate" and monitor.allow_for_noise():
                break
            outcome = yield from self._attempt(choice)
            if outcome.ending in (Ending.stalled, Ending.at_rounding, Ending.diverged):
                monitor.allow_for_noise()
            verdict = _updated(verdict, choice, outcome, is_alone=facts.method != "auto")
        return SOLVED if monitor.success else verdict

    def _start_of(self, choice: Choice) -> Point | None:
        if choice.start == "iterate":
            assert self._first_order
            if choice.stage == "first_order":
                return None
            self._start = self._first_order.point()
        elif choice.start != "same":
            self._start = self._given if choice.start == "given" else self._monitor.best
        return self._start

    def _attempt(self, choice: Choice) -> Generator[Event, None, Outcome]:
        if choice.stage == "certificate":  # it takes no steps, but may take a while
            yield Began(choice.stage, choice)
        stage = self._stages.begin(choice, self._start_of(choice))
        if isinstance(stage, Outcome):
            self.record.append(Attempt(choice, stage.ending, best=self._monitor.error))
            yield Ended(choice.stage, self.record[-1])
            return stage
        if choice.stage == "first_order":
            self._first_order = stage
            trend = self._first_order_trend = self._first_order_trend or Trend(stage)
        else:
            trend = Trend(stage)
        steps_before = trend.steps
        yield Began(stage.name, choice)

        steps = stage.run(choice.budget)
        outcome = None
        stride: Any = None  # a generator cannot be sent one before it has begun
        while not outcome:
            event: Event = None
            try:
                if count := steps.send(stride):
                    event, outcome = self._after_steps(stage, trend, count)
            except StopIteration as end:
                outcome = end.value
            if outcome:  # before the last step is shown, since a limit may stop the solve there
                attempt = Attempt(
                    choice,
                    outcome.ending,
                    steps=trend.steps - steps_before,
                    lowest=trend.lowest,
                    best=self._monitor.error,
                    has_factorised=stage.has_factorised,
                    excess=trend.excess,
                )
                self.record.append(attempt)
            if event or not outcome:
                yield event
            if not outcome:
                stride = trend.stride(stage, self._monitor.tol, self.most_steps)
        yield Ended(stage.name, self.record[-1])
        return outcome

    def _after_steps(
        self, stage: Stage, trend: Trend, count: int
    ) -> tuple[Stepped, Outcome | None]:
        trend.steps += count
        if not trend.is_due(stage, self._monitor.tol):
            return Stepped(stage, None, count), None
        reading = self._monitor.read(stage, trend.steps)
        step = Stepped(stage, reading, count)
        if self._monitor.is_finished(stage):
            return step, Outcome(Ending.solved)
        if reading.trouble:
            return step, Outcome(Ending.diverged, reading.trouble)
        trend.record(stage, reading, self._monitor.tol)
        return step, Outcome(Ending.stalled, _STALLED) if trend.has_stalled else None


def _updated(verdict: Verdict, choice: Choice, outcome: Outcome, *, is_alone: bool) -> Verdict:
    """A solve fails as its last resort did. A search for a proof replaces that, or adds a note."""
    if not outcome.verdict:
        return verdict
    if outcome.ending is Ending.proof:
        return outcome.verdict
    if choice.stage == "certificate":
        return verdict._replace(detail=f"{verdict.detail} {outcome.verdict.detail}".strip())
    if choice.stage == "first_order" or is_alone:
        return outcome.verdict._replace(detail=f"{outcome.verdict.detail} {verdict.detail}".strip())
    return verdict
