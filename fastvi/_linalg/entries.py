"""Helpers for ``Entries``: vectors that are stored as one number if all entries are equal."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Entries, Vector
from numpy.typing import ArrayLike


def compact(entries: Entries) -> Entries:
    """Return one number if all entries of the vector are equal, and otherwise the vector."""
    if not (isinstance(entries, np.ndarray) and len(entries)):
        return entries
    first = entries.item(0)
    if first != entries.item(-1) or np.count_nonzero(entries != first):
        return entries
    return float(first)


def spread(entries: Entries, size: int) -> Vector:
    """Return the entries as a full vector. This is the inverse of ``compact``."""
    if isinstance(entries, np.ndarray):
        return entries
    out = np.empty(size)  # np.full takes three times as long on a short vector
    out.fill(entries)
    return out


def concatenated(parts: Sequence[Entries], sizes: Sequence[int]) -> Entries:
    """Join parts of these sizes. They stay one number if they are all that number."""
    first = parts[0]
    for part in parts:
        if not isinstance(part, float) or part != first:
            break
    else:
        return float(first)
    out = np.empty(sum(sizes))
    begin = 0
    for part, size in zip(parts, sizes, strict=True):
        out[begin : begin + size] = part
        begin += size
    return out


def divided(entries: Entries, d: Vector) -> Entries:
    """Return ``entries / d`` for a positive ``d``. Zero or an infinity stays one number."""
    is_unmoved = isinstance(entries, float) and abs(entries) in (0.0, math.inf)
    return entries if is_unmoved else entries / d


def offsets(lengths: ArrayLike, dtype: type = np.int64) -> Any:
    """Return where consecutive runs of these lengths begin, and then where the last one ends."""
    out: np.ndarray = np.zeros(np.size(lengths) + 1, dtype)
    np.cumsum(lengths, out=out[1:])
    return out


def row_numbers(indptr: Any, dtype: type = np.int64) -> Any:
    """Return the row of each stored entry of a CSR matrix, given its ``indptr``."""
    return np.repeat(np.arange(len(indptr) - 1, dtype=dtype), np.diff(indptr))
