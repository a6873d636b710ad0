"""Tells the caller what a solve is doing: the logger, the progress line and the table."""

import logging
import math
import sys

from .progress import Progress
from .situation import Attempt, Choice
from .stage import Ending

_logger = logging.getLogger("fastvi")
_HEADER = "iteration  stage        residual  relative  values of F   seconds"
_ROW_SPACING = 1.1  # of the iteration count, between two rows of a first-order method


def _described(name: str, choice: Choice) -> str:
    variants = ", ".join(str(variant.name).replace("_", " ") for variant in choice.variant)
    return f"{name}{f' ({variants})' if variants else ''}, because {choice.reason}"


def log_choice(name: str, choice: Choice | None) -> None:
    if choice and _logger.isEnabledFor(logging.INFO):
        _logger.info("%s", _described(name, choice))


class Log:
    """At verbosity 1 it draws a progress line, and at 2 a table, both on standard error."""

    def __init__(self, verbosity: int) -> None:
        self.has_table = verbosity >= 2
        self.progress = Progress() if verbosity == 1 else None
        self._next_row = 0.0
        self._last_name = ""
        if self.has_table:
            _print(_HEADER)

    def began(self, name: str, choice: Choice) -> None:
        """A first-order method that only carries on after a review needs no line."""
        is_unbroken = self._last_name == name and choice.stage == "first_order"
        self._last_name = name
        if is_unbroken and choice.start == "iterate":
            return
        log_choice(name, choice)
        self._next_row = 0.0
        if self.has_table:
            _print(f"* {_described(name, choice)}")

    def ended(self, name: str, attempt: Attempt) -> None:
        """A stage that has only paused for a review, or has solved the problem, needs no line."""
        if attempt.ending in (Ending.paused, Ending.solved):
            return
        level = logging.DEBUG if attempt.ending is Ending.too_expensive else logging.INFO
        _logger.log(level, "%s ended: %s", name, attempt.ending)
        if self.has_table:
            _print(f"* {name} ended: {attempt.ending}")

    def is_row_due(self, nit: int) -> bool:
        return nit >= self._next_row

    def row(
        self, name: str, nit: int, residual: float, relative: float, values: int, seconds: float
    ) -> None:
        self._next_row = _ROW_SPACING * nit
        shown = f"{relative:10.2e}" if math.isfinite(relative) else " " * 10
        _print(f"{nit:9}  {name:<11}{residual:10.2e}{shown}{values:13}{seconds:10.3f}")

    def close(self, summary: str) -> None:
        if self.progress:
            self.progress.close()
        if self.has_table and summary:
            _print(f"* {summary}")


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
