"""The loops with which ``fastvi._problem.stopping`` finds the terms of a nonlinear F."""

import functools
import math
from typing import Any

from ..compiler.compilation import Compiled, jit
from ..compiler.exact import patient
from ..scalars import Entries, Flags, Table, Vector, at

SLIGHT = 1e-2  # what is left of terms that cancel
_TINY = 4  # variables, on which the interpreter takes a few microseconds


def _patient_if_tiny(kernel: Compiled) -> Compiled:
    """Spare a first example the wait for the compiler. The first argument gives the size."""
    waiting = patient(kernel)

    @functools.wraps(waiting)
    def call(*arguments: Any) -> Any:
        return (waiting if len(arguments[0]) <= _TINY else kernel)(*arguments)

    return call


@_patient_if_tiny
@jit
def largest_changes(out: Vector, values: Table, base: Entries, share: float) -> None:
    """Write the largest ``|values - base| / share`` of each column, among those that are finite."""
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
    """Mark the variables that have terms, and that no bound or set holds. Say if there are any."""
    has_any = False
    for i in range(len(x)):
        is_inside = (at(lower, i) < x[i]) & (x[i] < at(upper, i))
        is_free[i] = is_inside & (extents[i] <= SLIGHT * abs(x[i])) & (terms[i] > 0.0)
        has_any |= is_free[i]
    return has_any


@_patient_if_tiny
@jit
def note_cancelling(
    kept: Vector, group: Flags, is_free: Flags, forces: tuple[Vector, Vector, Vector], terms: Vector
) -> tuple[float, bool]:
    """Give the group the largest share of its terms that any free entry keeps when it moves.

    ``forces`` are the net change of F in that move, F, and F with the pull of the rows. The group
    shrinks to the entries that cancel. Return the least share so far, and whether any is left.
    """
    net, Fx, force = forces
    least, most, has_any = 1.0, 0.0, False
    for i in range(len(net)):
        least = min(least, kept[i])
        if is_free[i]:
            most = max(most, (net[i] + group[i] * abs(Fx[i] - force[i])) / terms[i])
    least = min(least, most)
    for i in range(len(net)):
        if group[i]:
            kept[i] = least
            group[i] = (net[i] + abs(Fx[i] - force[i])) / terms[i] < SLIGHT
            has_any |= group[i]
    return least, has_any
