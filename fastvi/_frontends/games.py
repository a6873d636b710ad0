"""Generalised Nash games with shared constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.result import Result
from .._inputs.labels import is_labelled
from .._problem.constraints import constraint_groups
from .._problem.problem import Problem
from .._solver.solver import solve
from . import deviations
from .players import Individuals, Player, PlayerGroup, Population


class _Game:
    """A game as a ``Problem``, whose rows are the shared ones and then the players' own."""

    def __init__(self, players: PlayerGroup, shared: Any) -> None:
        sizes = [domain.size for domain in players.domains]
        groups = constraint_groups(shared)
        self.players = players
        self._shared_groups = len(groups)
        F = players.operator()
        F._labels = players._labels
        self.problem = Problem(F, players.whole, groups + players.rows, sizes)

    @property
    def shared_rows(self) -> int:
        return sum(self.problem._group_heights()[: self._shared_groups])


@dataclass(repr=False, eq=False, kw_only=True)
class GameResult(Result):
    """The equilibrium of a game, as `solve_game` returns it.

    It is a `Result`, and has all the attributes of one. Those below have a particular meaning in
    a game. It adds `GameResult.strategies`, `GameResult.prices`, `GameResult.problem` and
    `GameResult.gains`.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The variables of all the players, one player after another.
    blocks : tuple of ndarray
        The part of ``x`` that belongs to each player.
    multipliers : ndarray of shape (m,)
        The multipliers of the shared constraints, and then those of the players' own.

    Examples
    --------
    Two firms share a capacity of 6.

    >>> import fastvi as vi
    >>> firms = vi.Population(2, vi.NonNegative(1), lambda X: X.sum() + X - 12)
    >>> result = vi.solve_game(firms, shared=([1, 1], None, 6))
    >>> result.strategies.round(4)
    array([[3.],
           [3.]])
    >>> result.prices.round(4)
    array([3.])

    Neither can do better alone. If both made only 1, each could gain by making more.

    >>> result.gains().round(4)
    array([0., 0.])
    >>> result.gains([1, 1]).round(2)
    array([20., 20.])
    """

    _game: _Game

    @property
    def strategies(self) -> tuple[Vector, ...] | Vector:
        """The variables of each player.

        For a sequence of players this is a tuple of arrays. For a `Population` it is one array of
        shape (count, size), with a row for each player.
        """
        is_table = isinstance(self._game.players, Population)
        return self.x.reshape(len(self.blocks), -1) if is_table else self.blocks

    @property
    def problem(self) -> Problem:
        """The game as the `Problem` that was solved, which `sensitivity` takes."""
        return self._game.problem

    @property
    def prices(self) -> Vector:
        """The price that every player pays for a unit of each shared constraint.

        This array has an entry for each shared row, and none for the players' own constraints. It
        is the negative of those rows' ``multipliers``, so a capacity that is reached has a price
        of at least 0.
        """
        return 0.0 - self.multipliers[: self._game.shared_rows]

    def gains(self, x: ArrayLike | None = None) -> Vector:
        """Return how much each player could lower its cost by changing its strategy alone.

        At an equilibrium all the gains are zero, up to the tolerance. This takes one solve for
        each player, which finds its best response within its own and the shared constraints. The
        gain of a player without a ``cost`` is found by integrating its gradient. A constraint that
        ``x`` violates is first widened to include it, so check ``success`` before the gains.

        For a player with a ``cost``, it also tries a few distant strategies, and the best response
        by the cost alone. So a large gain after a successful solve means that the player's cost is
        not convex, as when it is really a profit, or that its ``gradient`` does not match it. For
        a cost that is not convex, a gain of zero proves nothing.

        Parameters
        ----------
        x : array_like of shape (n,), optional
            The variables of all the players, by default the result's. For a `Population` it may
            also have the shape (count, size).

        Returns
        -------
        ndarray
            One gain for each player, which is at least 0. It is infinite if the player's cost
            falls without bound. It is NaN if no best response was found, or if the player's
            domain is a `ConvexTerm` without a ``value``.

        Raises
        ------
        ValueError
            If ``x`` has the wrong length.
        """
        x = self._game.players._flattened(self.x if x is None else x, "x")
        point = self.problem._by_variable(x if is_labelled(x) else np.ravel(x), "x")
        return deviations.gains(self.problem, self._game.players, point)


def solve_game(
    players: Sequence[Player] | Population, shared: Any = None, **options: Any
) -> GameResult:
    """Find a Nash equilibrium of a game, which may have shared constraints.

    Each player minimises its own cost over its own variables, given those of the others. All the
    players are solved for at once, since best responses taken in turn need not converge.

    With shared constraints a game usually has many equilibria. This returns the *variational*
    equilibrium, at which every player pays the same price for each shared constraint.

    Parameters
    ----------
    players : sequence of Player, or Population
        The players. Their variables are joined, in order, into one vector ``x`` of length n. Their
        gradients, joined in the same way, should be a monotone function of ``x``.
    shared : tuple, LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        Constraints on the whole of ``x``, in any form that `Problem` takes. A tuple
        ``(A, lb, ub)`` means ``lb <= A @ x <= ub``.
    **options
        The options of `solve`, such as ``x0``, ``tol`` and ``time_limit``. For a `Population`,
        ``x0`` may have a row for each player.

    Returns
    -------
    GameResult
        A `Result` that also has each player's ``strategies``, the ``prices`` of the shared
        constraints, and ``gains()``. Check ``result.success``: a solve that fails does not raise.

    Raises
    ------
    TypeError
        If ``players`` is neither a `Population` nor a non-empty sequence of `Player`, or an option
        is unknown.
    ValueError
        If a gradient or a constraint has the wrong shape, or bounds cross.

    See Also
    --------
    Player : One player, with a cost or a gradient.
    Population : Many players of one shape, which is much faster.

    Examples
    --------
    Two firms sell at the price ``12 - x.sum()``, and together can make at most 6. Each minimises
    the negative of its revenue. Splits such as (4, 2) are equilibria too, but at those the firms
    value the capacity differently.

    >>> import fastvi as vi
    >>> def firm(i):
    ...     return vi.Player(vi.NonNegative(1), cost=lambda x: x[i] * (x.sum() - 12))
    >>> result = vi.solve_game([firm(0), firm(1)], shared=([1, 1], None, 6))
    >>> result.x.round(4)
    array([3., 3.])
    >>> result.prices.round(4)
    array([3.])
    """
    game = _Game(players if isinstance(players, Population) else Individuals(players), shared)
    if "x0" in options:
        options["x0"] = game.players._flattened(options["x0"], "x0")
    return GameResult(**vars(solve(game.problem, **options)), _game=game)
