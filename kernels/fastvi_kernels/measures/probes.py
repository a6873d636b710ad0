"""The loops with which ``fastvi._problem.stopping`` estimates the terms of a nonlinear F."""

import functools
import math
from typing import Any

from ..compiler.compilation import Compiled, jit
from ..compiler.exact import patient
from ..scalars import Entries, Flags, Table, Vector, at

CANCELLATION = 1e-2  # terms cancel if their sum is at most this fraction of their size
_TINY = 4  # up to this many variables, the interpreter takes only a few microseconds


def _patient_if_tiny(kernel: Compiled) -> Compiled:
    """Interpret a kernel on tiny problems at first, so that a first example need not compile it.

    The kernel's first argument gives the size of the problem.
    """
    interpreted_at_first = patient(kernel)

    @functools.wraps(interpreted_at_first)
    def call(*arguments: Any) -> Any:
        if len(arguments[0]) <= _TINY:
            return interpreted_at_first(*arguments)
        return kernel(*arguments)

    return call


@_patient_if_tiny
@jit
def largest_changes(out: Vector, values: Table, base: Entries, share: float) -> None:
    """Write the largest finite ``|values - base| / share`` of each column, or 0 if none is."""
    for i in range(len(out)):
        largest = 0.0
        for k in range(len(values)):
            change = abs(values[k, i] - at(base, i)) / share
            largest = change if largest < change < math.inf else largest
        out[i] = largest


@_patient_if_tiny
@jit
def mark_free(
    is_free: Flags, x: Vector, lower: Entries, upper: Entries, extents: Vector, terms: Vector
) -> bool:
    """Mark the free variables, and return whether there are any.

    A variable is free if it is strictly within its bounds, is not confined by a ball or a simplex
    of about its own size, and has an entry of F with nonzero terms.
    """
    has_any = False
    for i in range(len(x)):
        is_inside = (at(lower, i) < x[i]) & (x[i] < at(upper, i))
        is_free[i] = is_inside & (extents[i] <= CANCELLATION * abs(x[i])) & (terms[i] > 0.0)
        has_any |= is_free[i]
    return has_any


@_patient_if_tiny
@jit
def note_cancelling(
    factors: Vector,
    group: Flags,
    is_free: Flags,
    values: tuple[Vector, Vector, Vector],
    terms: Vector,
) -> tuple[float, bool]:
    """Write the cancellation factor c of a group of variables, and shrink the group.

    c is the largest ``(|J x| + |Aᵀλ|) / terms`` of a free variable, where only the group counts
    in ``J x`` and ``Aᵀλ``, or an earlier factor if that is smaller. ``values`` are that ``|J x|``,
    ``F(x)`` and the reduced costs. The group keeps the variables whose own terms cancel.

    Return c, and whether any variable is left in the group.
    """
    Jx, Fx, reduced_costs = values
    factor = 1.0
    largest_ratio = 0.0
    has_any = False
    for i in range(len(Jx)):
        factor = min(factor, factors[i])
        if is_free[i]:
            ratio = (Jx[i] + group[i] * abs(Fx[i] - reduced_costs[i])) / terms[i]
            largest_ratio = max(largest_ratio, ratio)
    factor = min(factor, largest_ratio)
    for i in range(len(Jx)):
        if group[i]:
            factors[i] = factor
            group[i] = (Jx[i] + abs(Fx[i] - reduced_costs[i])) / terms[i] < CANCELLATION
            has_any |= group[i]
    return factor, has_any
