"""Vectors that are stored as one number when all their entries are equal."""

import numpy as np
from fastvi_kernels.scalars import Entries, Vector


def compact(entries: Entries) -> Entries:
    """One number for a vector whose entries are all equal."""
    if isinstance(entries, np.ndarray) and len(entries) and (entries == entries[0]).all():
        return float(entries[0])
    return entries


def spread(entries: Entries, size: int) -> Vector:
    """The inverse of ``compact``."""
    return entries if isinstance(entries, np.ndarray) else np.full(size, entries)
