"""The boundary between the caller's functions and the solver.

Overflow in the solver is silent, and ends in a status. Exceptions and warnings from the caller's
code reach the caller unchanged.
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
    """Call a function of the caller's, under the caller's own floating-point error settings."""
    context = _callers_context.get()
    return function(argument) if context is None else context.run(function, argument)


def warn(message: str) -> None:
    """Issue a ``RuntimeWarning`` that points at the first line outside fastvi on the stack."""
    level = 1
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] != "fastvi":
            break
        level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def is_users(error: BaseException) -> bool:
    """Return whether the exception was raised inside one of the caller's functions."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is call_user.__code__ for frame, _ in frames)
