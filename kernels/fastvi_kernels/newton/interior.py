"""The vector work of the interior method on ``w = (x, λ)``, with ``Q = (F(x) - Aᵀλ, A x)``.

Each index has a *value* between bounds and a *multiplier* that is complementary to it. They are
``(w, Q)`` for the first ``n``, which are variables, and ``(Q, w)`` for the rows.
"""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Vector, clamp
from .active_set import value_and_force

_LONGEST = 1e3  # stands for the length of a step that nothing blocks


@jit
def barrier_system(
    diagonal: Vector,
    rhs: Vector,
    w: Vector,
    Q: Vector,
    proximal: float,
    bounds: Vector,
    slacks: Vector,
    duals: Vector,
    targets: Vector,
    n: int,
) -> None:
    """The Newton system ``(K + diagonal) dw = rhs`` for ``slacks * duals = targets``.

    Those three and ``bounds`` have a row for the lower bounds and one for the upper. A zero dual
    marks a side without a barrier.
    """
    for i in range(len(w)):
        value, multiplier = value_and_force(w, Q, i, n)
        weight = 0.0
        residual = -multiplier
        for side in range(2):
            if duals[side, i] > 0.0:
                sign = 1.0 - 2.0 * side
                s, z = slacks[side, i], duals[side, i]
                infeasibility = sign * (value - bounds[side, i]) - s
                weight += z / s
                residual += sign * (targets[side, i] - z * infeasibility) / s
        if i < n:
            diagonal[i] = weight
            rhs[i] = residual
        elif weight > 0.0:
            diagonal[i] = 1.0 / weight
            rhs[i] = residual / weight
        else:  # an equation, or a row with no bounds
            diagonal[i] = 0.0
            rhs[i] = bounds[0, i] - value if bounds[0, i] > -np.inf else 0.0
        diagonal[i] += proximal


@jit
def barrier_step(
    slack_steps: Vector,
    dual_steps: Vector,
    w: Vector,
    Q: Vector,
    dw: Vector,
    dQ: Vector,
    diagonal: Vector,
    rhs: Vector,
    bounds: Vector,
    slacks: Vector,
    duals: Vector,
    targets: Vector,
    n: int,
) -> float:
    """Complete the step ``dw``. Returns how far it can go before a slack or a dual reaches zero."""
    steepest = 1.0 / _LONGEST
    for i in range(len(w)):
        value, _ = value_and_force(w, Q, i, n)
        change, _ = value_and_force(dw, dQ, i, n)
        if i >= n and diagonal[i] < 1.0:  # near a bound, this form keeps the solve's error out
            change = rhs[i] - diagonal[i] * dw[i]
        for side in range(2):
            if duals[side, i] > 0.0:
                sign = 1.0 - 2.0 * side
                s, z = slacks[side, i], duals[side, i]
                infeasibility = sign * (value - bounds[side, i]) - s
                ds = sign * change + infeasibility
                dz = (targets[side, i] - z * ds) / s - z
                slack_steps[side, i] = ds
                dual_steps[side, i] = dz
                steepest = max(steepest, max(-ds / s, -dz / z))
    return 1.0 / steepest


@jit
def length_to_boundary(values: Vector, steps: Vector) -> float:
    """How far these steps can go before a value that is positive reaches zero."""
    steepest = 1.0 / _LONGEST
    for i in range(len(values)):
        if -steps[i] > steepest * values[i]:
            steepest = -steps[i] / values[i]
    return 1.0 / steepest


@jit
def products_after(
    slacks: Vector, duals: Vector, ds: Vector, dz: Vector, length: float, keep: bool
) -> float:
    """The sum of the products after a step of this length, which with ``keep`` is taken."""
    total = 0.0
    for i in range(len(slacks)):
        s = slacks[i] + length * ds[i]
        z = duals[i] + length * dz[i]
        total += s * z
        if keep:
            slacks[i] = s
            duals[i] = z
    return total


@jit
def weighted_residual(
    w: Vector, Q: Vector, bounds: Vector, w_units: Vector, Q_units: Vector, n: int
) -> float:
    """The natural residual on the bounds, with ``w`` and ``Q`` multiplied by their units."""
    worst = 0.0
    for i in range(len(w)):
        value, force = value_and_force(w, Q, i, n)
        unit, force_unit = value_and_force(w_units, Q_units, i, n)
        multiplier = force * force_unit
        entry = abs(clamp(multiplier, unit * (value - bounds[1, i]), unit * (value - bounds[0, i])))
        worst = max(worst, entry if entry == entry else np.inf)
    return worst


@jit
def barrier_targets(
    targets: Vector, mu: float, second_order: float, slack_steps: Vector, dual_steps: Vector
) -> None:
    """Mehrotra's: products of ``mu``, less a share of the last step's second-order term."""
    for side in range(2):
        for i in range(targets.shape[1]):
            targets[side, i] = mu - second_order * slack_steps[side, i] * dual_steps[side, i]
