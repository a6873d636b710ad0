"""Primal-dual active-set steps: semismooth Newton on a box, exact once the guess is right."""

import math

import numpy as np
from fastvi_kernels.active_set import (
    MOST_STEPS,
    SHIFT,
    UNGUESSED,
    guess_active,
    hold,
    is_solved,
    settling,
)
from fastvi_kernels.scalars import Vector

from .._driver.stage import Stages
from .._linalg.factorisation import System
from .kkt import KKT, NewtonStage

# Where steps are dear, many changed guesses must fall fast, or the interior method is quicker.
_DEAR, _MANY, _CRAWLING = 1e6, 100, 0.8


class ActiveSet(NewtonStage):
    name = "active_set"


def active_set(kkt: KKT, system: System, w: Vector, tol: float) -> Stages:
    """The steps may cycle, so they stop as soon as the guesses fail to settle."""
    stage, size = ActiveSet(kkt, w), kkt.size
    targets, free, sides = np.empty(size), np.empty(size, bool), np.full(size, UNGUESSED, np.int8)
    shift = np.full(size, SHIFT * ((kkt.K.largest() or 1.0) if kkt.K.explicit else 0.0))
    arguments = targets, free, sides, w, stage.Q, kkt.lower, kkt.upper, kkt.n, size
    guess_active(*arguments)
    fewest, waited = size + 1, 0
    for _ in range(MOST_STEPS):
        if hold(w, targets, free):
            stage.evaluate()
        system.factor(shift, free, reuse=True)
        rhs, before = targets - stage.Q, w.copy()
        w += system.solve(rhs)
        stage.evaluate()
        if system.may_pivot and not is_solved(rhs, targets, stage.Q, free):
            w[:] = before + system.pivoted_solve(rhs)
            stage.evaluate()
        stage.gap, changes = guess_active(*arguments)
        if stage.gap == math.inf:
            break
        stage.due = stage.gap <= tol or (changes == 0 and (fewest == 0 or stage.gap <= 10 * tol))
        yield stage
        if system.cost > _DEAR and changes > _MANY and changes > _CRAWLING * fewest:
            break
        fewest, waited, goes_on = settling(changes, fewest, waited)
        if not goes_on:
            break
    return None
