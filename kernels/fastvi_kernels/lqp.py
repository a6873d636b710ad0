"""The componentwise root and the correction of the logarithmic-quadratic proximal method."""

import math

from .launch import kernel
from .scalars import Entries, Vector, at, clamp, helper, span

FLOOR = 1e-100  # entries shrink geometrically; their squares must stay out of the denormals


@helper
def positive_root(a: float, p: float, c: float) -> float:
    """Of ``a t² + p t - c``, without cancellation for either sign of ``p``."""
    stable = abs(p) + math.sqrt(p * p + 4.0 * a * c)
    return (2.0 * c if p > 0.0 else stable) / (stable if p > 0.0 else 2.0 * a)


@kernel(returns=1)
def lqp_root(
    start: int,
    stop: int,
    out: Vector,
    x: Vector,
    slope: Entries,
    offset: Entries,
    stiffness: Entries,
    anchor: Vector,
    c: Entries,
    pull: Vector,
    r: Entries,
    mu: float,
    upper: Entries,
) -> float:
    """Solve for ``t > 0``, clip it to ``upper``, and return ``‖x - t‖²_r``.

    ``slope t + offset + stiffness (t - anchor) - c pull + r [(t - x) + mu (x - x²/t)] = 0``
    """
    total = 0.0
    for i in span(start, stop):
        ri, k = at(r, i), at(stiffness, i)
        p = at(offset, i) - k * anchor[i] - at(c, i) * pull[i] - ri * (1.0 - mu) * x[i]
        t = positive_root(at(slope, i) + k + ri, p, ri * mu * x[i] * x[i])
        t = clamp(t, FLOOR, at(upper, i))
        out[i] = t
        total += ri * (x[i] - t) ** 2
    return total


@kernel()
def lqp_correct(
    start: int,
    stop: int,
    x: Vector,
    slope: Entries,
    value: Vector,
    offset: Entries,
    c: Entries,
    pull: Vector,
    inverse_G: Entries,
    length: float,
    sigma: float,
    upper: Entries,
) -> None:
    """``x = (1 - σ) x + σ clip(x - length G⁻¹d)``, with ``d = slope value + offset - c pull``."""
    for i in span(start, stop):
        d = at(slope, i) * value[i] + at(offset, i) - at(c, i) * pull[i]
        projected = clamp(x[i] - length * at(inverse_G, i) * d, 0.0, at(upper, i))
        x[i] = clamp(x[i] + sigma * (projected - x[i]), FLOOR, at(upper, i))
