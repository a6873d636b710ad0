"""Proximal maps of norms. Each term is a segment of ``x``, and is mapped in place.

The map of ``g`` with the step ``t`` takes ``x`` to the ``y`` that minimises
``t g(y) + ‖y - x‖²/2``. The ``steps`` are indexed as ``x`` is, and are constant on each segment.
"""

import math

import numpy as np
from numba import prange

from .compiler.compilation import jit
from .compiler.launch import kernel
from .linalg.singular import shrink_singular_values
from .scalars import Entries, Indices, Vector, at, clamp, span


@kernel()
def soft_threshold(places: Indices, weights: Vector, x: Vector, steps: Entries) -> None:
    """Apply the map of a weighted 1-norm, which moves each entry towards zero.

    Parameters
    ----------
    places : int32 array, shape (m,)
        The entries of ``x`` that the norm holds.
    weights : array, shape (m,)
        The weight of each.
    x : array, shape (n,)
        The point. Other entries stay as they are, and so does NaN.
    steps : float or array, shape (n,)
    """
    for k in prange(len(places)):
        i = np.uint32(places[k])
        threshold = at(steps, i) * weights[k]
        x[i] -= clamp(x[i], -threshold, threshold)


@kernel(work=3)
def shrink_groups(
    firsts: Indices, ends: Indices, weights: Vector, x: Vector, steps: Entries
) -> None:
    """Apply the maps of weighted 2-norms, which shorten each segment.

    Parameters
    ----------
    firsts, ends : int32 array, shape (m,)
        Norm ``k`` holds ``x[firsts[k]:ends[k]]``. These segments do not overlap.
    weights : array, shape (m,)
        The weight of each norm.
    x : array, shape (n,)
        The point. Entries outside the segments stay as they are.
    steps : float or array, shape (n,)
    """
    for k in prange(len(firsts)):
        threshold = at(steps, firsts[k]) * weights[k]
        squares = 0.0
        for i in span(firsts[k], ends[k]):
            squares += x[i] * x[i]
        length = math.sqrt(squares)
        kept = 0.0 if length <= threshold else 1.0 - threshold / length
        for i in span(firsts[k], ends[k]):
            x[i] = kept * x[i] + 0.0  # adding zero removes its sign


@jit
def shrink_matrices(
    firsts: Indices, ends: Indices, heights: Indices, weights: Vector, x: Vector, steps: Entries
) -> None:
    """Apply the maps of weighted nuclear norms, which lower each singular value.

    Parameters
    ----------
    firsts, ends : int32 array, shape (m,)
        Matrix ``k`` is ``x[firsts[k]:ends[k]]``, by rows. These segments do not overlap.
    heights : int32 array, shape (m,)
        The number of rows of each matrix.
    weights : array, shape (m,)
        The weight of each norm.
    x : array, shape (n,)
        The point. Entries outside the segments stay as they are.
    steps : float or array, shape (n,)
    """
    for k in range(len(firsts)):
        threshold = at(steps, firsts[k]) * weights[k]
        shrink_singular_values(x[firsts[k] : ends[k]], heights[k], threshold)
