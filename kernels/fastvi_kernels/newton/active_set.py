"""The active-set step, in the terms of the module ``newton``, to be interpreted or compiled.

``unknowns`` are ``(w, Q, lower, upper, n)``, and a ``guess`` is ``(targets, free, sides)``.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler.compilation import jit
from ..scalars import Flags, Offsets, Table, Vector, borrowing_helper, clamp, helper, span

MOST_STEPS = 40
SHIFT = 1e-13  # of the largest entry: picks a step where rows are dependent; repeats remove it
_UNGUESSED = 2  # a side that differs from every guess
_PATIENCE = 3  # steps without a new low in the number of changed guesses
_REFINEMENTS = 3  # the same, once the guess is right
_TRUSTED = 1e-2  # of the right-hand side: what a solve without pivoting may leave
_MANY_CHANGES = 100
_CRAWLING = 0.8  # of the fewest changes so far


class Progress(NamedTuple):
    changes: int  # of the guess, in the last step
    fewest: int  # changes in any step so far
    waited: int  # steps since then
    allowed: int  # changes in the next guess; zero ends the steps


def solve_on(system: Any, targets: Vector, free: Flags) -> None:
    """Solve the guess's equations for ``w`` and ``Q``. The module ``small`` compiles a version."""
    system.solve_on(targets, free)


@helper
def value_and_force(w: Vector, Q: Vector, i: int, n: int) -> tuple[float, float]:
    """Return the member of pair ``i`` that has bounds, and the member that holds it at them.

    For one of the ``n`` variables these are ``x`` and its reduced cost. For a row they are ``A x``
    and its multiplier, so ``w`` and ``Q`` change places.
    """
    if i < n:
        return w[i], Q[i]
    return Q[i], w[i]


@borrowing_helper
def begin(guess: Any, unknowns: Any) -> tuple[float, Progress]:
    """Make the first guess. Return the natural residual too."""
    sides, size = guess[2], len(unknowns[0])
    sides.fill(_UNGUESSED)
    residual, _ = guess_active(*guess, *unknowns, size)
    return residual, Progress(0, size + 1, 0, size)


@borrowing_helper
def step(
    system: Any, guess: Any, unknowns: Any, last: Progress, is_expensive: bool, has_murty: bool
) -> tuple[float, Progress]:
    """Solve on the guess, and guess again. The guesses may cycle, so they must keep settling."""
    solve_on(system, guess[0], guess[1])
    residual, changes = guess_active(*guess, *unknowns, last.allowed)
    fewest = min(changes, last.fewest)
    waited = 0 if changes < last.fewest else last.waited + 1

    allowed = len(unknowns[0])
    if waited >= (_PATIENCE if fewest else _REFINEMENTS):
        # Murty's rule, one change at a time, ends a cycle where M is positive definite.
        allowed = 1 if has_murty and changes else 0
    if is_expensive and changes > _MANY_CHANGES and changes > _CRAWLING * last.fewest:
        allowed = 0  # the interior method would be quicker
    return residual, Progress(changes, fewest, waited, allowed)


@jit
def guess_active(
    targets: Vector,
    free: Flags,
    sides: NDArray[np.int8],
    w: Vector,
    Q: Vector,
    lower: Vector,
    upper: Vector,
    n: int,
    most_changes: int,
) -> tuple[float, int]:
    """Guess which bounds hold. Returns the natural residual, and how many guesses were wrong.

    A free unknown gets the target of its ``Q``; any other gets the target of its ``w``.
    """
    residual, changes = 0.0, 0
    for i in range(len(w)):
        value, force = value_and_force(w, Q, i, n)
        side = 0
        if force >= value - lower[i] or lower[i] == upper[i]:
            side = -1
        elif force <= value - upper[i]:
            side = 1
        # Leaps from one bound to the other make the guesses cycle, so go by way of the inside.
        at_other = value >= upper[i] if side < 0 else value <= lower[i]
        if lower[i] < upper[i] and (side * sides[i] == -1 or at_other):
            side = 0
        changes += side != sides[i]
        side = side if changes <= most_changes else sides[i]
        sides[i], free[i] = side, (side == 0) == (i < n)
        targets[i] = 0.0 if side == 0 else lower[i] if side < 0 else upper[i]
        entry = abs(clamp(force, value - upper[i], value - lower[i]))
        residual = max(residual, entry if entry == entry else np.inf)
    return residual, changes


@jit
def hold(w: Vector, targets: Vector, free: Flags) -> bool:
    """Put the unknowns that are not free on their targets. Returns whether any has moved."""
    has_moved = False
    for i in span(0, len(w)):
        if not free[i] and w[i] != targets[i]:
            w[i], has_moved = targets[i], True
    return has_moved


@jit
def is_solved(rhs: Vector, targets: Vector, Q: Vector, free: Flags) -> bool:
    """Whether a step has brought Q near enough to its targets. Repeated steps remove the rest."""
    size = error = 0.0
    for i in span(0, len(rhs)):
        size = max(size, abs(rhs[i]) * free[i])
        entry = abs(targets[i] - Q[i]) * free[i]
        error = max(error, entry if entry == entry else np.inf)
    return error <= _TRUSTED * size


@jit
def gather(out: Table, K: Table, diagonal: Vector, chosen: Offsets) -> None:
    """The rows and columns ``chosen`` of the dense ``K + diag(diagonal)``."""
    for a in range(len(chosen)):
        i = np.uint64(chosen[a])
        for b in span(0, len(chosen)):
            out[a, b] = K[i, np.uint64(chosen[b])]
        out[a, a] += diagonal[i]
