"""Types and small inlined helpers that kernel bodies share.

A kernel is compiled for the types in its annotations. Every array is contiguous and writable.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from .compiler.entries import ENTRIES, read_entry

Vector: TypeAlias = NDArray[np.float64]
Table: TypeAlias = Annotated[Vector, 2]  # two axes, stored by rows
Indices: TypeAlias = NDArray[np.int32]
IndexTable: TypeAlias = Annotated[Indices, 2]
Offsets: TypeAlias = NDArray[np.int64]  # into an array that may pass 2³¹ entries
OffsetTable: TypeAlias = Annotated[Offsets, 2]
# A kernel is compiled twice for these two: with the first types of all, and with the second.
Floats: TypeAlias = NDArray[np.float64 | np.float32]
Links: TypeAlias = NDArray[np.uint16 | np.int32]  # of routes: the smallest type that holds them
Flags: TypeAlias = NDArray[np.bool_]
Entries: TypeAlias = float | Vector  # one value for all entries saves a pass over memory

TASK_SHARDS = 32  # of a few large items, where each shard has scratch space of its own
_SHARD = 4096  # entries

# The callee's flags apply to its own arithmetic, and the default error model would add branches.
helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    error_model="numpy", fastmath=False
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

    def either(entries: Any, i: Any) -> Any:
        return read_entry(entries, i)

    if entries == ENTRIES:
        return either
    return indexed if isinstance(entries, numba.types.Array) else shared


@helper
def span(start: int, stop: int) -> range:
    """An unsigned range: the check for negative indices would stop a loop from vectorising."""
    return range(np.uint64(start), np.uint64(stop))


@helper
def shard_count(size: int) -> int:
    """A sum is split into shards that depend on its size alone, and so not on the threads."""
    return 1 + size // _SHARD


@helper
def shard_ends(k: int, count: int, size: int) -> tuple[int, int]:
    """Return where shard ``k`` of ``count`` starts and stops."""
    index = int(np.int64(k))
    return size * index // count, size * (index + 1) // count


@helper
def shard(k: int, count: int, size: int) -> range:
    """Return the indices in shard ``k`` of ``count``."""
    start, stop = shard_ends(k, count, size)
    return span(start, stop)


@helper
def total_of(sums: Vector) -> float:
    """Add up the sums of the shards, in their order."""
    total = 0.0
    for own in sums:
        total += own
    return total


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
