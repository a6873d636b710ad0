"""The units of Newton's merit function, the points of its search, and Fischer and Burmeister's."""

import math

from ..compiler.compilation import jit
from ..scalars import Entries, Table, Vector, at, clamp, helper, span
from .active_set import value_and_dual

_AT_ZERO = 1e-6  # of a variable's size, which stays as it is while the variable is below this
_MOST_SHRINKING = 0.3  # of that size, in one step
_MOST_MOVE = 1e8  # times that size
_AT_CORNER = 1.0 - math.sqrt(0.5)  # both derivatives of φ at (0, 0), along the diagonal


@jit
def follow_sizes(sizes: Vector, F_units: Vector, x: Vector, Fx: Vector) -> None:
    """Move the sizes of the variables towards ``|x|``, and set ``F_units = |Fx|``."""
    for i in span(0, len(x)):
        if abs(x[i]) > _AT_ZERO * sizes[i]:
            sizes[i] = max(abs(x[i]), _MOST_SHRINKING * sizes[i])
        F_units[i] = abs(Fx[i])


@jit
def complete_F_units(F_units: Vector, inverses: Vector) -> None:
    """Give an entry without terms the largest unit of any, and invert them all."""
    largest = 0.0
    for unit in F_units:
        largest = max(largest, unit)
    for i in span(0, len(F_units)):
        F_units[i] = F_units[i] or largest or 1.0
        inverses[i] = 1.0 / F_units[i]


@jit
def invert_slopes(slopes: Vector, sizes: Vector) -> None:
    """In place, turn each variable's steepest slope into the move that shifts an entry by 1."""
    for i in span(0, len(slopes)):
        slopes[i] = min(1.0 / slopes[i], _MOST_MOVE * sizes[i]) if slopes[i] else sizes[i]


@jit
def along(
    out: Vector, start: Vector, target: Vector, length: float, lower: Entries, upper: Entries
) -> None:
    """Go this share of the way to the target, and clip. A full step lands on it exactly."""
    for i in span(0, len(out)):
        point = target[i] + (1.0 - length) * (start[i] - target[i])
        out[i] = clamp(point, at(lower, i), at(upper, i))


@jit
def state_step(
    p: Vector,
    bounds: Table,
    left: Vector,
    x: Vector,
    Fx: Vector,
    lower: Entries,
    upper: Entries,
    d: Vector,
    c: float,
) -> None:
    """Write ``left = c d``, ``p = left Fx``, and the bounds on a step from ``x`` over ``d``."""
    for i in range(len(x)):
        left[i] = c * d[i]
        p[i] = left[i] * Fx[i]
        bounds[0, i] = (at(lower, i) - x[i]) / d[i]
        bounds[1, i] = (at(upper, i) - x[i]) / d[i]


@jit
def step_error(
    w: Vector, Q: Vector, bounds: Table, d: Vector, left: Vector, x_unit: Entries, F_unit: Entries
) -> float:
    """Return the natural residual of such a step in other units. NaN becomes infinity."""
    error = 0.0
    for i in range(len(w)):
        per_unit = d[i] / at(x_unit, i)
        least, most = (w[i] - bounds[1, i]) * per_unit, (w[i] - bounds[0, i]) * per_unit
        entry = abs(clamp(Q[i] / (left[i] * at(F_unit, i)), least, most)) + 0.0 * Q[i]
        error = max(error, entry if entry == entry else math.inf)
    return error


@jit
def end_of_step(
    out: Vector, w: Vector, bounds: Table, x: Vector, lower: Entries, upper: Entries, d: Vector
) -> None:
    """Set ``out = x + d w``, exactly at a bound where ``w`` is at or past its own."""
    for i in range(len(x)):
        low, high = at(lower, i), at(upper, i)
        inside = clamp(x[i] + d[i] * w[i], low, high)
        out[i] = low if w[i] <= bounds[0, i] else high if w[i] >= bounds[1, i] else inside


@helper
def _phi(a: float, b: float) -> tuple[float, float, float]:
    """Return ``a + b - sqrt(a² + b²)``, which is zero where 0 <= a ⊥ b >= 0, and its slopes."""
    radius = math.hypot(a, b)
    if not radius:
        return 0.0, _AT_CORNER, _AT_CORNER
    value = 2.0 * a * b / (a + b + radius) if a + b > 0.0 else a + b - radius  # neither cancels
    return value, 1.0 - a / radius, 1.0 - b / radius


@jit
def fischer_burmeister(
    out: Table, w: Vector, Q: Vector, bounds: Table, w_units: Vector, Q_units: Vector, n: int
) -> float:
    """Write Φ, and its derivatives by the entries of ``w`` and of ``Q``, all in these units.

    With two bounds it is Billups's ``φ(value - lower, -φ(upper - value, -dual))``. Return ``‖Φ‖``.
    """
    squares = 0.0
    for i in range(len(w)):
        value, dual = value_and_dual(w, Q, i, n)
        value_unit, dual_unit = value_and_dual(w_units, Q_units, i, n)
        lower, upper = bounds[0, i], bounds[1, i]
        entry, by_value, by_dual = dual / dual_unit, 0.0, 1.0
        if lower == upper:
            entry, by_value, by_dual = (value - lower) / value_unit, 1.0, 0.0
        if lower < upper < math.inf:
            entry, by_value, by_dual = _phi((upper - value) / value_unit, -entry)
            entry = -entry
        if -math.inf < lower < upper:
            entry, by_room, by_inner = _phi((value - lower) / value_unit, entry)
            by_value = by_room + by_inner * by_value
            by_dual *= by_inner
        out[0, i] = entry
        out[1, i] = by_value if i < n else by_dual
        out[2, i] = by_dual if i < n else by_value
        squares += entry * entry + 0.0 * dual  # a dual that is not finite must show
    return math.sqrt(squares) if math.isfinite(squares) else math.inf
