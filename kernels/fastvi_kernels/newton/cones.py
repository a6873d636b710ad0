"""The interior method's work on second-order cones, with Nesterov and Todd's scaling W.

Cone ``k`` takes the slots ``heads[k]:heads[k + 1]`` of a slack ``s = gain x[index] + shift`` and of
its dual ``z``. A ball is a cone whose head has no gain. W is ``η`` times the hyperbolic rotation
that takes the cone's axis to the unit vector ``v``, and ``W z = W⁻¹ s = λ``.
"""

import math
from typing import Annotated

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Indices, Vector, borrowing_helper, span

IndexTable = Annotated[Indices, 2]
Slots = tuple[Indices, Indices, Vector, Vector]  # heads, index, gain and shift


@borrowing_helper
def _tails(a: Vector, b: Vector, head: int, end: int) -> float:
    total = 0.0
    for i in span(head + 1, end):
        total += a[i] * b[i]
    return total


@borrowing_helper
def _hyperbolic_norm(a: Vector, head: int, end: int) -> float:
    tail = math.sqrt(_tails(a, a, head, end))
    return math.sqrt(max(a[head] - tail, 1e-16 * a[head]) * (a[head] + tail))


@borrowing_helper
def _scale(a: Vector, v: Vector, eta: float, sign: float, head: int, end: int) -> None:
    """In place, ``W a`` for the sign 1, and ``W⁻¹ a`` for -1."""
    factor, overlap = eta if sign > 0 else 1.0 / eta, _tails(v, a, head, end)
    along = sign * a[head] + overlap / (1.0 + v[head])
    a[head] = factor * (v[head] * a[head] + sign * overlap)
    for i in span(head + 1, end):
        a[i] = factor * (a[i] + along * v[i])


@borrowing_helper
def _steepness(a: Vector, step: Vector, head: int, end: int) -> float:
    """The inverse of how far ``a`` can go along ``step``."""
    size = _hyperbolic_norm(a, head, end)
    along = (a[head] * step[head] - _tails(a, step, head, end)) / size
    turn, squares = (along + step[head]) / (a[head] + size), 0.0
    for i in span(head + 1, end):
        squares += (step[i] - turn * a[i]) ** 2
    return (math.sqrt(squares) - along) / size


@jit
def scale_cones(
    v: Vector,
    etas: Vector,
    diagonal: Vector,
    data: Vector,
    places: IndexTable,
    extras: IndexTable,
    s: Vector,
    z: Vector,
    slots: Slots,
) -> None:
    """Find W, and put ``W⁻²`` into the Newton system without a dense block.

    ``η² W⁻² = I + (ρ - 1) a aᵀ - (1 - 1/ρ) b bᵀ``, for the two edges ``a`` and ``b`` of the cone in
    the plane of ``v``. Each term of rank one is an unknown of its own, numbered in ``extras``; a
    ball needs only one. ``places`` are those of each slot's four entries in ``data``.
    """
    heads, index, gain, _ = slots
    for k in range(len(etas)):
        head, end = heads[k], heads[k + 1]
        s_size, z_size = _hyperbolic_norm(s, head, end), _hyperbolic_norm(z, head, end)
        cosh = (s[head] * z[head] + _tails(s, z, head, end)) / (s_size * z_size)
        etas[k] = eta = math.sqrt(s_size / z_size)
        for i in span(head + 1, end):
            v[i] = (s[i] / s_size - z[i] / z_size) / math.sqrt(2.0 + 2.0 * max(cosh, 1.0))
        tail = max(math.sqrt(_tails(v, v, head, end)), 1e-20)
        v[head] = math.sqrt(1.0 + tail * tail)
        excess, is_ball = 2.0 * tail * (v[head] + tail), extras[k, 1] < 0  # ρ - 1
        diagonal[extras[k, 0]] = eta**2 / (2.0 * tail**2 if is_ball else excess / 2.0)
        if not is_ball:
            diagonal[extras[k, 1]] = 2.0 * (1.0 + excess) / excess
        for i in span(head + is_ball, end):
            diagonal[np.uint32(index[i])] += (gain[i] / eta) ** 2
            b = gain[i] * (1.0 if np.int64(i) == head else v[i] / tail)
            a = b if np.int64(i) == head else -b
            data[places[i, 0]], data[places[i, 1]] = a, -a
            if not is_ball:
                data[places[i, 2]] = data[places[i, 3]] = b / eta


@jit
def cone_residuals(
    scaled: Vector, errors: Vector, w: Vector, s: Vector, v: Vector, etas: Vector, slots: Slots
) -> None:
    """``scaled`` gets λ, and ``errors`` gets ``W⁻²`` times what ``w`` implies beyond the slack."""
    heads, index, gain, shift = slots
    for i in span(0, len(s)):
        scaled[i] = s[i]
        errors[i] = gain[i] * w[np.uint32(index[i])] + shift[i] - s[i]
    for k in range(len(etas)):
        _scale(scaled, v, etas[k], -1.0, heads[k], heads[k + 1])
    for _ in range(2):
        for k in range(len(etas)):
            _scale(errors, v, etas[k], -1.0, heads[k], heads[k + 1])


@jit
def cone_rhs(rhs: Vector, rhs_terms: Vector, errors: Vector, slots: Slots) -> None:
    _, index, gain, _ = slots
    for i in span(0, len(errors)):
        rhs[np.uint32(index[i])] += gain[i] * (rhs_terms[i] - errors[i])


@jit
def cone_step(
    ds: Vector,
    dz: Vector,
    w: Vector,
    dw: Vector,
    rhs_terms: Vector,
    s: Vector,
    z: Vector,
    v: Vector,
    etas: Vector,
    slots: Slots,
) -> float:
    """Complete the step ``dw``. Returns how far it can go before it leaves a cone."""
    heads, index, gain, shift = slots
    # Each pass is apart, so that the divisions of many small cones overlap.
    for i in span(0, len(s)):
        j = np.uint32(index[i])
        ds[i] = dz[i] = gain[i] * dw[j] + (gain[i] * w[j] + shift[i] - s[i])
    for _ in range(2):
        for k in range(len(etas)):
            _scale(dz, v, etas[k], -1.0, heads[k], heads[k + 1])
    for i in span(0, len(s)):
        dz[i] = rhs_terms[i] - z[i] - dz[i]
    steepest = 1e-3
    for k in range(len(etas)):
        head, end = heads[k], heads[k + 1]
        steepest = max(steepest, _steepness(s, ds, head, end), _steepness(z, dz, head, end))
    return 1.0 / steepest


@jit
def cone_targets(
    rhs_terms: Vector,
    mu: float,
    share: float,
    ds: Vector,
    dz: Vector,
    s: Vector,
    scaled: Vector,
    v: Vector,
    etas: Vector,
    heads: Indices,
) -> None:
    """Aim ``λ ∘ λ`` at Mehrotra's ``t = μ e - share (W⁻¹ ds) ∘ (W dz)``.

    ``rhs_terms`` gets ``W⁻¹ (λ \\ t)``, where ``scaled`` is λ. The two steps are overwritten.
    """
    t = rhs_terms
    if mu == 0.0 and share == 0.0:
        for i in span(0, len(t)):
            t[i] = 0.0
        return
    for k in range(len(etas)):
        head, end = heads[k], heads[k + 1]
        _scale(ds, v, etas[k], -1.0, head, end)
        _scale(dz, v, etas[k], 1.0, head, end)
        t[head] = mu - share * (ds[head] * dz[head] + _tails(ds, dz, head, end))
        for i in span(head + 1, end):
            t[i] = -share * (ds[head] * dz[i] + dz[head] * ds[i])
    for k in range(len(etas)):
        head, end = heads[k], heads[k + 1]
        size = _hyperbolic_norm(s, head, end) / etas[k]
        t[head] = (scaled[head] * t[head] - _tails(scaled, t, head, end)) / size**2
        for i in span(head + 1, end):
            t[i] = (t[i] - t[head] * scaled[i]) / scaled[head]
        _scale(t, v, etas[k], -1.0, head, end)
