"""The fused passes of the prediction-correction methods.

A pair such as ``c, pull`` is a matrix product in two factors, multiplied entry by entry. A
diagonal matrix passes its entries and its operand, and so costs no pass of its own.
"""

from .launch import kernel
from .scalars import Entries, Vector, at, clamp, span


@kernel()
def forward_step(
    start: int,
    stop: int,
    out: Vector,
    x: Vector,
    Fx: Vector,
    c: Entries,
    pull: Vector,
    beta: float,
    lower: Entries,
    upper: Entries,
) -> None:
    """``out = clip(x - β (Fx - c pull))``."""
    for i in span(start, stop):
        step = x[i] - beta * (Fx[i] - at(c, i) * pull[i])
        out[i] = clamp(step, at(lower, i), at(upper, i))


@kernel(returns=1)
def multiplier_step(
    start: int,
    stop: int,
    predicted: Vector,
    change: Vector,
    multipliers: Vector,
    Ax: Vector,
    beta: float,
    lb: Entries,
    ub: Entries,
) -> float:
    """``λ̃ = β (clip(v, lb, ub) - v)`` with ``v = A x̃ - λ/β``; also ``Δλ``. Returns ``‖Δλ‖²``."""
    total = 0.0
    for i in span(start, stop):
        # The same value, arranged so that Δλ is exact when it is far smaller than λ.
        delta = clamp(multipliers[i], beta * (Ax[i] - at(ub, i)), beta * (Ax[i] - at(lb, i)))
        change[i] = delta
        predicted[i] = multipliers[i] - delta
        total += delta * delta
    return total


@kernel(returns=3)
def adm_direction(
    start: int,
    stop: int,
    d: Vector,
    x: Vector,
    predicted: Vector,
    Fx: Vector,
    F_predicted: Vector,
    c: Entries,
    pull: Vector,
    beta: float,
) -> tuple[float, float, float]:
    """``d = Δx + β (c pull - Fx + F_predicted)``. Returns ``‖Δx‖²``, ``Δx·d`` and ``‖d‖²``."""
    moved = phi = squares = 0.0
    for i in span(start, stop):
        delta = x[i] - predicted[i]
        entry = delta + beta * (at(c, i) * pull[i] - (Fx[i] - F_predicted[i]))
        d[i] = entry
        moved += delta * delta
        phi += delta * entry
        squares += entry * entry
    return moved, phi, squares


@kernel(returns=2)
def skewed_direction(
    start: int,
    stop: int,
    d: Vector,
    x: Vector,
    predicted: Vector,
    c: Entries,
    pull: Vector,
    r: Entries,
    inverse_r: Entries,
) -> tuple[float, float]:
    """``d = p / r`` with ``p = r Δx + c pull``. Returns ``Δx·p`` and ``d·p``."""
    phi = squares = 0.0
    for i in span(start, stop):
        delta = x[i] - predicted[i]
        p = at(r, i) * delta + at(c, i) * pull[i]
        entry = p * at(inverse_r, i)
        d[i] = entry
        phi += delta * p
        squares += entry * p
    return phi, squares


@kernel(returns=1)
def resolvent(
    start: int,
    stop: int,
    out: Vector,
    x: Vector,
    c: Entries,
    pull: Vector,
    N: Entries,
    offset: Entries,
    inverse: Entries,
    lower: Entries,
    upper: Entries,
) -> float:
    """``out = clip(inverse (N x - offset + c pull))``. Returns ``‖x - out‖²_N``."""
    total = 0.0
    for i in span(start, stop):
        free = at(inverse, i) * (at(N, i) * x[i] - at(offset, i) + at(c, i) * pull[i])
        t = clamp(free, at(lower, i), at(upper, i))
        out[i] = t
        total += at(N, i) * (x[i] - t) ** 2
    return total


@kernel()
def penalised_multipliers(
    start: int,
    stop: int,
    out: Vector,
    multipliers: Entries,
    H: Entries,
    a: Entries,
    x: Vector,
    b: Entries,
    y: Vector,
    rhs: Entries,
) -> None:
    """``out = λ - H (a x + b y - rhs)``."""
    for i in span(start, stop):
        out[i] = at(multipliers, i) - at(H, i) * (at(a, i) * x[i] + at(b, i) * y[i] - at(rhs, i))


@kernel(returns=5)
def coupled_multipliers(
    start: int,
    stop: int,
    out: Vector,
    multipliers: Vector,
    H: Entries,
    tau: float,
    a: Entries,
    x: Vector,
    new_x: Vector,
    b: Entries,
    y: Vector,
    new_y: Vector,
    rhs: Entries,
) -> tuple[float, float, float, float, float]:
    """``out = λ - τ H e``, with ``e = a new_x + b new_y - rhs``.

    With ``u = a (x - new_x)`` and ``v = b (y - new_y)``, returns the H-products ee, eu, ev, uu, vv.
    """
    ee = eu = ev = uu = vv = 0.0
    for i in span(start, stop):
        e = at(a, i) * new_x[i] + at(b, i) * new_y[i] - at(rhs, i)
        u, v, h = at(a, i) * (x[i] - new_x[i]), at(b, i) * (y[i] - new_y[i]), at(H, i)
        out[i] = multipliers[i] - tau * h * e
        ee += h * e * e
        eu += h * e * u
        ev += h * e * v
        uu += h * u * u
        vv += h * v * v
    return ee, eu, ev, uu, vv


@kernel()
def add_shift(start: int, stop: int, out: Vector, a: Entries, x: Vector, offset: Vector) -> None:
    """``out += a x - offset``."""
    for i in span(start, stop):
        out[i] += at(a, i) * x[i] - offset[i]


@kernel(returns=3)
def subproblem_error(
    start: int,
    stop: int,
    error: Vector,
    x: Vector,
    predicted: Vector,
    Fx: Vector,
    F_predicted: Vector,
) -> tuple[float, float, float]:
    """``error = F_predicted - Fx``. Returns ``‖Δx‖²``, ``Δx·error`` and ``‖error‖²``."""
    moved = lean = squares = 0.0
    for i in span(start, stop):
        delta, entry = x[i] - predicted[i], F_predicted[i] - Fx[i]
        error[i] = entry
        moved += delta * delta
        lean += delta * entry
        squares += entry * entry
    return moved, lean, squares
