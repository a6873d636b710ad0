"""The border between the caller's functions and ours.

Our own overflow ends in a status. What the caller's code raises or warns of reaches the caller.
"""

import sys
import traceback
import warnings
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
BREAKDOWNS = ArithmeticError, np.linalg.LinAlgError
_callers_context: ContextVar[Context | None] = ContextVar("callers_context", default=None)


def quietly(work: Callable[[], T]) -> T:
    """Run with NumPy's floating-point warnings off, except inside ``call_user``."""
    ours = copy_context()
    return ours.run(_silenced, work, ours.copy())


def _silenced(work: Callable[[], T], callers: Context) -> T:
    _callers_context.set(callers)
    np.seterr(all="ignore")
    return work()


def call_user(function: Callable[[Any], T], argument: Any) -> T:
    context = _callers_context.get()
    return function(argument) if context is None else context.run(function, argument)


def warn(message: str) -> None:
    """Issue a ``RuntimeWarning`` that points at the caller's line, however deep we are."""
    level = 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] != "fastvi":
            break
        level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def is_users(error: BaseException) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is call_user.__code__ for frame, _ in frames)
