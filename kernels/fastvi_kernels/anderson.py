"""Anderson acceleration of a map ``w -> g``, with ``f = weight (g - w)``.

The histories have shape (chunks, memory, CHUNK), so that a pass streams through them once while
its chunk of the iterate stays in the first-level cache.
"""

import math
from typing import Annotated

import numpy as np
from numba import prange

from .compiler.compilation import jit
from .compiler.launch import kernel
from .scalars import Entries, Vector, at, span

CHUNK = 512


@kernel(work=1, reorder=True)
def record(
    products: Annotated[Vector, 3],
    f_changes: Annotated[Vector, 3],
    g_changes: Annotated[Vector, 3],
    slot: int,
    used: int,
    w: Vector,
    g: Vector,
    weight: Entries,
    last_f: Vector,
    last_g: Vector,
) -> None:
    """Store the changes of ``f`` and ``g`` in ``slot``, and the new ``f`` and ``g`` as the last.

    Each chunk's ``products`` gets, for every used slot, its product with the new change and with
    ``f``.
    """
    width = f_changes.shape[2]
    for item in prange(len(products)):
        chunk = np.int64(item)
        first = np.uint64(chunk * width)
        count = min(width, len(w) - chunk * width)
        for k in span(0, count):
            i = first + k
            f = at(weight, i) * (g[i] - w[i])
            f_changes[chunk, slot, k] = f - last_f[i]
            g_changes[chunk, slot, k] = g[i] - last_g[i]
            last_f[i], last_g[i] = f, g[i]
        for j in range(used):
            with_change = with_f = 0.0
            for k in span(0, count):
                with_change += np.float64(f_changes[chunk, j, k]) * f_changes[chunk, slot, k]
                with_f += f_changes[chunk, j, k] * last_f[first + k]
            products[chunk, 0, j], products[chunk, 1, j] = with_change, with_f


@jit
def fit(
    coefficients: Vector,
    gram: Annotated[Vector, 2],
    factor: Annotated[Vector, 2],
    products: Annotated[Vector, 3],
    slot: int,
    used: int,
    ridge: float,
    floor: float,
) -> bool:
    """Update the Gram matrix, and minimise ``‖f - f_changes·coefficients‖`` by Cholesky.

    Its diagonal grows by the fraction ``ridge`` and by ``floor``. False if it is singular.
    """
    for j in range(used):
        with_change = with_f = 0.0
        for chunk in range(len(products)):
            with_change += products[chunk, 0, j]
            with_f += products[chunk, 1, j]
        gram[slot, j] = gram[j, slot] = with_change
        coefficients[j] = with_f
    for i in range(used):
        for j in range(i + 1):
            entry = gram[i, j] if j < i else gram[i, i] * (1.0 + ridge) + floor
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j == i and not entry > 0.0:
                return False
            factor[i, j] = entry / factor[j, j] if j < i else math.sqrt(entry)
        for k in range(i):
            coefficients[i] -= factor[i, k] * coefficients[k]
        coefficients[i] /= factor[i, i]
    for i in range(used - 1, -1, -1):
        for k in range(i + 1, used):
            coefficients[i] -= factor[k, i] * coefficients[k]
        coefficients[i] /= factor[i, i]
    return True


@kernel()
def extrapolate(
    g_changes: Annotated[Vector, 3], coefficients: Vector, used: int, g: Vector
) -> None:
    """``g -= g_changes·coefficients``."""
    width = g_changes.shape[2]
    for item in prange(len(g_changes)):
        chunk = np.int64(item)
        first = np.uint64(chunk * width)
        for j in range(used):
            coefficient = coefficients[j]
            for k in span(0, min(width, len(g) - chunk * width)):
                g[first + k] -= coefficient * g_changes[chunk, j, k]
