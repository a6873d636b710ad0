"""Anderson acceleration of a map ``w -> g``, with ``f = weight (g - w)``.

The histories have shape (chunks, memory, CHUNK), so that a pass streams through them once while
its chunk of the iterate stays in the first-level cache.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np
from numba import prange

from .compiler.compilation import jit
from .compiler.launch import kernel
from .scalars import Entries, Floats, Table, Vector, at, span

History: TypeAlias = Annotated[Floats, 3]
Products: TypeAlias = Annotated[Vector, 3]  # of shape (chunks, 2, memory)

CHUNK = 512  # entries


@kernel(work=1, reorder=True)
def record(
    products: Products,
    f_changes: History,
    g_changes: History,
    slot: int,
    used: int,
    w: Vector,
    g: Vector,
    weight: Entries,
    last_f: Vector,
    last_g: Vector,
) -> None:
    """Store the latest changes of ``f`` and ``g``, and multiply them with the earlier ones.

    Parameters
    ----------
    products : array, shape (chunks, 2, memory)
        Receives each chunk's products of every used change of ``f``: with the new one, and with f.
    f_changes, g_changes : array, shape (chunks, memory, width)
        The histories, both in double or both in single precision.
    slot, used : int
        Where the new changes go, and how many slots are in use with that one.
    w, g : array, shape (n,)
        The iterate and its image.
    weight : float or array, shape (n,)
        The square root of the diagonal of G.
    last_f, last_g : array, shape (n,)
        The previous ``f`` and ``g``, which the new ones replace.
    """
    width = f_changes.shape[2]
    for chunk in prange(len(products)):
        first = np.uint64(chunk * width)
        count = min(width, len(w) - np.int64(first))
        for k in span(0, count):
            i = first + k
            f = at(weight, i) * (g[i] - w[i])
            f_changes[chunk, slot, k] = f - last_f[i]
            g_changes[chunk, slot, k] = g[i] - last_g[i]
            last_f[i] = f
            last_g[i] = g[i]
        for j in range(used):
            with_change = with_f = 0.0
            for k in span(0, count):
                with_change += np.float64(f_changes[chunk, j, k]) * f_changes[chunk, slot, k]
                with_f += f_changes[chunk, j, k] * last_f[first + k]
            products[chunk, 0, j] = with_change
            products[chunk, 1, j] = with_f


@jit
def fit(
    coefficients: Vector,
    gram: Table,
    factor: Table,
    products: Products,
    slot: int,
    used: int,
    ridge: float,
    floor: float,
) -> bool:
    """Update the Gram matrix, and minimise ``‖f - f_changes·coefficients‖`` by Cholesky's method.

    Parameters
    ----------
    coefficients : array, shape (memory,)
        Receives the minimiser in its first ``used`` entries.
    gram, factor : array, shape (memory, memory)
        The Gram matrix of the changes, which is kept between calls, and room for its factor.
    products, slot, used
        As ``record`` had them.
    ridge, floor : float
        The diagonal grows by this fraction of itself, and by this amount.

    Returns
    -------
    bool
        False if the matrix is singular.
    """
    for j in range(used):
        with_change = with_f = 0.0
        for chunk in range(len(products)):
            with_change += products[chunk, 0, j]
            with_f += products[chunk, 1, j]
        gram[slot, j] = gram[j, slot] = with_change
        coefficients[j] = with_f

    # Factorise row by row, and substitute forwards as each row is done.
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

    # Substitute backwards.
    for i in range(used - 1, -1, -1):
        for k in range(i + 1, used):
            coefficients[i] -= factor[k, i] * coefficients[k]
        coefficients[i] /= factor[i, i]
    return True


@kernel()
def extrapolate(g_changes: History, coefficients: Vector, used: int, g: Vector) -> None:
    """Subtract the first ``used`` changes of ``g`` from it, each times its coefficient."""
    width = g_changes.shape[2]
    for chunk in prange(len(g_changes)):
        first = np.uint64(chunk * width)
        count = min(width, len(g) - np.int64(first))
        for j in range(used):
            coefficient = coefficients[j]
            for k in span(0, count):
                g[first + k] -= coefficient * g_changes[chunk, j, k]
