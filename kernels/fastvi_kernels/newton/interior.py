"""The vector work of the interior method on ``w = (x, λ)``, with ``Q = (F(x) - Aᵀλ, A x)``.

Each index has a *value* between bounds and a *multiplier* that is complementary to it. They are
``(w, Q)`` for the first ``n``, which are variables, and ``(Q, w)`` for the rows. Each finite bound
has a *barrier*, whose slack tends to ``sign (value - bound)``.
"""

import numpy as np

from ..compiler.compilation import jit, reordered
from ..scalars import Flags, Indices, Table, Vector, clamp, from_magnitude, magnitude, span
from .active_set import value_and_dual

_LONGEST = 1e3  # stands for the length of a step that nothing blocks
_LEAST_SLACK = 1e-2  # at the start; the problem is equilibrated
_START_REGULARISATION = 1e-8  # for unknowns that no bound determines
_PROXIMAL = 1e-17  # keeps the steps finite where the solutions are unbounded
# More for variables: the two halves of a split free one drift up together, until steps jam.
_VARIABLE_PROXIMAL = 1e-14
_CENTRAL_BAND = 10.0  # the factor within which a product counts as near mu

Barriers = tuple[Indices, Vector, Vector]  # the index, the sign and the bound of each


@jit
def list_barriers(barriers: Barriers, free: Flags, w: Vector, bounds: Table, n: int) -> int:
    """Fill in the barriers and return their number. ``w`` gets the point nearest to the origin.

    A fixed variable, and the multiplier of a row with no bounds, never move and are not ``free``.
    """
    index, signs, limits = barriers
    count = 0
    for i in range(len(w)):
        lower, upper = bounds[0, i], bounds[1, i]
        free[i] = lower < upper if i < n else lower > -np.inf or upper < np.inf
        w[i] = clamp(0.0, lower, upper) if i < n else 0.0
        for side in range(2):
            if lower < upper and abs(bounds[side, i]) < np.inf:
                index[count] = i
                signs[count] = 1.0 - 2.0 * side
                limits[count] = bounds[side, i]
                count += 1
    return count


@jit
def penalty_system(
    diagonal: Vector, rhs: Vector, w: Vector, Q: Vector, bounds: Table, n: int
) -> None:
    """The system for a step that minimises a quadratic penalty on the distance from each bound."""
    for i in range(len(w)):
        lower, upper = bounds[0, i], bounds[1, i]
        count, total = 0.0, 0.0
        for bound in (lower, upper):
            if lower < upper and abs(bound) < np.inf:
                count += 1.0
                total += bound
        # A variable's penalty enters its diagonal, and a row's enters as the reciprocal.
        if not count:
            diagonal[i] = _START_REGULARISATION
            target = 0.0 if i < n else clamp(0.0, lower, upper)
        elif i < n:
            diagonal[i] = count
            target = total - count * w[i]
        else:
            diagonal[i] = 1.0 / count
            target = total / count
        rhs[i] = target - Q[i]


@jit
def start_barriers(
    s: Vector, z: Vector, dual: float, barriers: Barriers, w: Vector, Q: Vector, n: int
) -> None:
    """Shift the slacks of ``w`` inside, by Mehrotra's rule, and give all duals one value."""
    index, signs, limits = barriers
    least, total = 0.0, 0.0
    for k in range(len(s)):
        value, _ = value_and_dual(w, Q, index[k], n)
        s[k] = signs[k] * (value - limits[k])
        least = min(least, s[k])
        total += s[k]
    shift = _LEAST_SLACK - 1.5 * least
    for k in range(len(s)):
        s[k] += shift + 0.5 * (total / len(s) + shift)
        z[k] = dual


@jit
def barrier_diagonal(
    diagonal: Vector,
    weights: Vector,
    infeasibilities: Vector,
    s: Vector,
    z: Vector,
    barriers: Barriers,
    w: Vector,
    Q: Vector,
    n: int,
) -> None:
    """The diagonal that is left when the slacks and the duals are eliminated.

    ``weights`` gets the sum of ``z / s`` for each index, and ``infeasibilities`` gets how far each
    slack is from what ``w`` implies.
    """
    index, signs, limits = barriers
    for i in span(0, len(w)):
        weights[i] = 0.0
    for k in span(0, len(s)):
        i = np.uint32(index[k])
        value = w[i] if i < n else Q[i]
        infeasibilities[k] = signs[k] * (value - limits[k]) - s[k]
        weights[i] += z[k] / s[k]
    for i in span(0, n):
        diagonal[i] = weights[i] + _VARIABLE_PROXIMAL
    for i in span(n, len(w)):
        diagonal[i] = (1.0 / weights[i] if weights[i] > 0.0 else 0.0) + _PROXIMAL


@jit
def barrier_rhs(
    rhs: Vector,
    weights: Vector,
    infeasibilities: Vector,
    s: Vector,
    z: Vector,
    targets: Vector,
    barriers: Barriers,
    w: Vector,
    Q: Vector,
    lower: Vector,
    n: int,
) -> None:
    """The right-hand side of ``(K + diagonal) dw = rhs``, which aims ``s z`` at the targets."""
    index, signs, _ = barriers
    for i in span(0, n):
        rhs[i] = -Q[i]
    for i in span(n, len(w)):
        rhs[i] = -w[i]
    for k in span(0, len(s)):
        rhs[np.uint32(index[k])] += signs[k] * (targets[k] - z[k] * infeasibilities[k]) / s[k]
    for i in span(n, len(w)):
        of_equation = lower[i] - Q[i] if lower[i] > -np.inf else 0.0
        rhs[i] = rhs[i] / weights[i] if weights[i] > 0.0 else of_equation


@jit
def barrier_step(
    ds: Vector,
    dz: Vector,
    infeasibilities: Vector,
    s: Vector,
    z: Vector,
    targets: Vector,
    barriers: Barriers,
    dw: Vector,
    diagonal: Vector,
    rhs: Vector,
    remainder: Vector,
    n: int,
) -> tuple[float, float]:
    """Complete the step ``dw``, whose solve has left this ``remainder`` of ``rhs``.

    Returns how far it can go before a slack reaches zero, and before a dual does.
    """
    index, signs, _ = barriers
    for k in span(0, len(s)):
        i = np.uint32(index[k])
        change = dw[i]
        if i >= n:  # that of A x, but near a bound without the error of the solve
            change = rhs[i] - diagonal[i] * dw[i] - (remainder[i] if diagonal[i] >= 1.0 else 0.0)
        ds[k] = signs[k] * change + infeasibilities[k]
    # Positive floats are in the order of their bits, and a maximum of integers vectorises.
    primal = dual = magnitude(1.0 / _LONGEST)
    for k in span(0, len(s)):
        reciprocal = 1.0 / s[k]
        dz[k] = (targets[k] - z[k] * ds[k]) * reciprocal - z[k]
        primal = max(primal, np.float64(-ds[k] * reciprocal).view(np.int64))
        dual = max(dual, np.float64(-dz[k] / z[k]).view(np.int64))
    return float(1.0 / from_magnitude(primal)), float(1.0 / from_magnitude(dual))


@jit
def barrier_targets(
    targets: Vector, mu: float, second_order: float, ds: Vector, dz: Vector
) -> None:
    """Mehrotra's: products of ``mu``, less a share of the last step's second-order term."""
    for k in span(0, len(targets)):
        targets[k] = mu - second_order * ds[k] * dz[k]


@jit
def correct_outliers(
    targets: Vector, mu: float, length: float, s: Vector, z: Vector, ds: Vector, dz: Vector
) -> None:
    """Gondzio's: aim products that a step of this length would leave far from ``mu`` nearer it."""
    least, most = mu / _CENTRAL_BAND, mu * _CENTRAL_BAND
    for k in span(0, len(targets)):
        product = (s[k] + length * ds[k]) * (z[k] + length * dz[k])
        targets[k] += max(clamp(product, least, most) - product, -most)


@reordered
def products_after(
    s: Vector, z: Vector, ds: Vector, dz: Vector, primal: float, dual: float, keep: bool
) -> float:
    """The sum of the products after steps of these lengths, which with ``keep`` are taken."""
    total = 0.0
    for k in span(0, len(s)):
        slack = s[k] + primal * ds[k]
        multiplier = z[k] + dual * dz[k]
        total += slack * multiplier
        if keep:
            s[k] = slack
            z[k] = multiplier
    return total


@jit
def shift_by_largest(values: Vector, places: Indices, factor: float) -> None:
    """Add that multiple of the largest value at these places."""
    top = 0.0
    for value in values:
        top = max(top, value)
    for place in places:
        values[place] += factor * top


@jit
def dual_residual(out: Vector, z: Vector, barriers: Barriers, Q: Vector, free: Flags) -> None:
    """For each variable in ``out``, the part of its reduced cost that no dual balances."""
    index, signs, _ = barriers
    for i in span(0, len(out)):
        out[i] = Q[i] * free[i]
    for k in span(0, len(z)):
        if index[k] < len(out):
            out[np.uint32(index[k])] -= signs[k] * z[k]


@jit
def weighted_residual(
    w: Vector, Q: Vector, bounds: Table, w_units: Vector, Q_units: Vector, n: int
) -> float:
    """The natural residual on the bounds, with ``w`` and ``Q`` multiplied by their units."""
    worst = 0
    for i in span(0, n):
        above, below = w[i] - bounds[1, i], w[i] - bounds[0, i]
        entry = clamp(Q[i] * Q_units[i], w_units[i] * above, w_units[i] * below)
        worst = max(worst, magnitude(entry))
    for i in span(n, len(w)):
        above, below = Q[i] - bounds[1, i], Q[i] - bounds[0, i]
        entry = clamp(w[i] * w_units[i], Q_units[i] * above, Q_units[i] * below)
        worst = max(worst, magnitude(entry))
    return float(from_magnitude(min(worst, magnitude(np.inf))))


@reordered
def gap_terms(w: Vector, Q: Vector, p: Vector, Mx: Vector, bounds: Table) -> tuple[float, float]:
    """The violated rows' share of the duality gap, and the size of the objective's terms."""
    violation = linear = quadratic = 0.0
    for i in span(0, len(Mx)):
        linear += w[i] * p[i]
        quadratic += abs(w[i] * Mx[i])
    for i in span(len(Mx), len(w)):
        violation += abs(w[i] * (Q[i] - clamp(Q[i], bounds[0, i], bounds[1, i])))
    return violation, abs(linear) + quadratic
