"""Types and small inlined helpers that kernel bodies share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]
Offsets: TypeAlias = NDArray[np.int64]  # into an array that may pass 2³¹ entries
Links: TypeAlias = NDArray[np.uint16 | np.int32]  # of routes: the smallest type that holds them
Flags: TypeAlias = NDArray[np.bool_]
Entries: TypeAlias = float | Vector  # one value for all entries saves a pass over memory

# The callee's flags apply to its own arithmetic, and the default error model would add branches.
helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    error_model="numpy", fastmath={"contract", "nsz"}
)
# For helpers that take many arrays and allocate none, so need not count references.
borrowing_helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    error_model="numpy", fastmath={"contract", "nsz", "reassoc"}, _nrt=False, forceinline=True
)


def at(entries: Entries, i: Any) -> Any:
    """Entry ``i``, or the value that all entries share. In Python, ``i`` may be a slice."""
    return entries[i] if isinstance(entries, np.ndarray) else entries


@overload(at)
def _compile_at(entries: Any, i: Any) -> Callable[..., Any]:
    def indexed(entries: Any, i: Any) -> Any:
        return entries[i]

    def shared(entries: Any, i: Any) -> Any:
        return entries

    return indexed if isinstance(entries, numba.types.Array) else shared


@helper
def span(start: int, stop: int) -> range:
    """An unsigned range: the check for negative indices would stop a loop from vectorising."""
    return range(np.uint64(start), np.uint64(stop))


@helper
def clamp(value: float, lower: float, upper: float) -> float:
    """``value`` clipped to its bounds; NaN stays NaN."""
    value = lower if value < lower else value
    return upper if value > upper else value


@helper
def magnitude(value: float) -> np.int64:
    """``abs(value)`` as an integer of the same order, NaN on top, whose maximum vectorises."""
    return np.float64(abs(value)).view(np.int64)


@helper
def from_magnitude(bits: int) -> np.float64:
    return np.int64(bits).view(np.float64)
