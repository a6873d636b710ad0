"""How much one player of a game can gain by changing its strategy alone."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector

from .._driver.result import Result, Status
from .._linalg.assembly import as_matrix, sized, slices
from .._problem.constraints import LinearRows, Rows
from .._problem.evaluators import UserFunction
from .._problem.nonlinear_rows import NonlinearRows
from .._problem.operators import Affine, Function, Noisy, Operator
from .._problem.problem import Problem
from .._solver.solver import solve
from .differences import scalar
from .players import PlayerGroup, differenced_cost

_QUADRATURE_NODES = 16  # for integrating the gradient of a player who has no cost function
_FAR = 100.0  # the length of a distant deviation, over 1 plus the size of the strategy
_DIRECTIONS = 2  # in which distant deviations are tried, both ways
_TRIAL_ITERATIONS = 500  # for finding a deviation that only checks the player's functions


def gains(problem: Problem, players: PlayerGroup, x: Vector) -> Vector:
    """Return the gain of each player, where ``problem`` has all the constraints of the game."""
    Ax = problem._A @ x
    columns = problem._A.T.to_sparse() if problem._A.explicit else None
    blocks = slices([domain.size for domain in players.domains])
    found = np.empty(len(blocks))
    for k, block in enumerate(blocks):
        deviation = _Deviation(players, k, block, x)
        rows: list[Rows] = [_linear_rows(problem, columns, block, x, Ax)]
        for group in problem._nonlinear:
            if group.span in (None, (block.start, block.stop)):
                rows.append(_restricted(group, block, x, deviation.profile))
        found[k] = deviation.gain(rows)
    return found


class _Deviation:
    """The problem of player ``k``, while the others stay at ``x``."""

    def __init__(self, players: PlayerGroup, k: int, block: slice, x: Vector) -> None:
        self._players = players
        self._k = k
        self._block = block
        self._x = x
        self._own = x[block]
        self._domain = players.domains[k]
        self._cost = players.cost_of(k)

    def profile(self, strategy: Vector) -> Vector:
        """Return ``x`` with this strategy in place of the player's own."""
        x = self._x
        return np.concatenate([x[: self._block.start], strategy, x[self._block.stop :]])

    def _gradient(self, strategy: Vector) -> tuple[Vector, Any]:
        return self._players.gradient_of(self._k, self.profile(strategy))

    def gain(self, rows: list[Rows]) -> float:
        """Return the largest saving that is found within these constraints."""
        is_differenced = isinstance(self._gradient(self._own)[1], np.ndarray)
        F = Noisy(self._gradient) if is_differenced else Function(lambda s: self._gradient(s)[0])
        response = self._solve(F, rows)
        if not response.success:
            return np.inf if response.status is Status.diverged else np.nan
        gain = float(np.maximum(self._saving(response.x), 0.0))  # NaN stays
        if self._cost is None:
            return gain
        for trial in self._trials(self._cost, is_differenced):
            # The user's functions may be undefined that far away, which shows no gain.
            with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                response = self._solve(trial, rows, maxiter=_TRIAL_ITERATIONS)
                if response.success:
                    gain = max(gain, self._saving(response.x))
        return gain

    def _solve(self, F: Operator, rows: list[Rows], **options: Any) -> Result:
        return solve(Problem(F, self._domain, rows), x0=self._own, **options)

    def _trials(self, cost: UserFunction, is_differenced: bool) -> Iterator[Operator]:
        """Yield operators whose solutions are further strategies to try.

        If the cost is convex and the gradient is right, none of them beats the best response.
        """
        if not is_differenced:  # the best response by the cost alone
            gradient = differenced_cost(cost, self._k, self._block, self._domain)
            yield Noisy(lambda strategy: gradient(self.profile(strategy)))
        distance = _FAR * (1.0 + np.abs(self._own).max())
        # Random, since an equation of the player's could forbid any direction that we chose.
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, len(self._own)))
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        # With one variable, all the directions are the same two.
        for direction in np.unique(np.vstack([directions, -directions]), axis=0):
            target = self._own + distance * direction
            yield Affine(1, -target)  # the nearest feasible point to a distant one

    def _saving(self, strategy: Vector) -> float:
        """Return how much lower the cost is with this strategy, or NaN if that is unknown."""
        # The values of a convex term, such as L1, which is part of the cost.
        before, after = map(self._domain._layout().value, (self._own, strategy))
        if before is None or after is None:
            return np.nan
        if self._cost is not None:
            name = f"the cost of player {self._k}"
            costs = [scalar(self._cost(self.profile(s)), name) for s in (self._own, strategy)]
            return costs[0] - costs[1] + (before - after)
        # Integrate the gradient along the line between the two strategies.
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        step = self._own - strategy
        derivatives = [self._gradient(self._own - t * step)[0] @ step for t in (nodes + 1) / 2]
        return float(weights @ derivatives) / 2 + (before - after)


def _relaxed(values: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Vector]:
    """Widen the bounds to include ``values``, so that a player's present strategy is feasible."""
    return np.minimum(lb, values), np.maximum(ub, values)


def _linear_rows(problem: Problem, columns: Any, block: slice, x: Vector, Ax: Vector) -> LinearRows:
    """Restate the linear rows on one player's variables. ``columns`` is ``Aᵀ``, if explicit."""
    is_involved = np.ones(len(problem._lb), bool)
    if columns is None:
        A = problem._A.block(slice(0, len(is_involved)), block)
    else:
        entries = columns[block].T.tocsr()
        is_involved = np.diff(entries.indptr) > 0
        A = sized(as_matrix(entries[is_involved], "A"), block.stop - block.start)
    others = Ax[is_involved] - A @ x[block]
    lb, ub = _relaxed(Ax[is_involved], problem._lb[is_involved], problem._ub[is_involved])
    return LinearRows("", A, lb - others, ub - others)


def _restricted(
    group: NonlinearRows, block: slice, x: Vector, profile: Callable[[Vector], Vector]
) -> NonlinearRows:
    """Restate nonlinear rows as functions of one player's variables."""
    lb, ub = _relaxed(group(x), group.lb, group.ub)
    if group.span:  # they are the player's own, and take only its variables already
        return replace(group, lb=lb, ub=ub, span=None)

    def jac(strategy: Vector) -> Any:
        J = group.jacobian(profile(strategy))
        return np.nan if J is None else J.block(slice(0, len(lb)), block).to_sparse()

    given = jac if group.jac else None
    return NonlinearRows(group.prefix, lambda s: group(profile(s)), given, None, lb, ub)
