"""Generalised Nash games with shared linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Entries, Vector
from numpy.typing import ArrayLike

from .._driver.result import Result, Status
from .._inputs.values import flat, vector
from .._linalg.assembly import slices
from .._problem.evaluators import UserFunction
from .._problem.operators import Function, Noisy
from .._problem.problem import Problem
from .._problem.sets import Product, as_set
from .._solver.solver import solve
from .differences import DifferencedCost, scalar


class Player:
    """One player, who minimises a cost that is convex in its own variables.

    Args:
        domain: The player's own set.
        gradient: Takes all players' variables, and returns the gradient in the player's own.
        cost: Takes all players' variables. Without ``gradient``, it is differenced.
    """

    def __init__(
        self, domain: Any, gradient: UserFunction | None = None, cost: UserFunction | None = None
    ) -> None:
        if gradient is None and cost is None:
            raise ValueError("a Player needs a gradient or a cost")
        for name, function in (("gradient", gradient), ("cost", cost)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        self.domain, self.gradient, self.cost = as_set(domain, "domain"), gradient, cost


class _Game:
    def __init__(self, players: Sequence[Player], shared: Any) -> None:
        self.players = list(players)
        if not self.players or not all(isinstance(player, Player) for player in self.players):
            raise TypeError("players must be a non-empty sequence of Player")
        domains = [player.domain for player in self.players]
        sizes = [domain.size for domain in domains]
        self.blocks = slices(sizes)
        self._differenced = {
            k: DifferencedCost(
                player.cost, self.blocks[k].start, *domains[k]._layout().bounding_box()
            )
            for k, player in enumerate(self.players)
            if player.cost is not None and player.gradient is None
        }
        operator = Noisy(self._noisy_gradients) if self._differenced else self._gradients
        self.problem = Problem(operator, Product(*domains), shared, sizes)

    def _gradients(self, x: Vector) -> Vector:
        return np.concatenate([self._gradient(k, x)[0] for k in range(len(self.players))])

    def _noisy_gradients(self, x: Vector) -> Vector:
        return np.hstack(
            [np.broadcast_arrays(*self._gradient(k, x)) for k in range(len(self.players))]
        )

    def _gradient(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        """And its noise."""
        player = self.players[k]
        if player.gradient is None:
            return self._differenced[k](x)
        name = f"the gradient of player {k}"
        return flat(np.atleast_1d(player.gradient(x.copy())), name, player.domain.size), 0.0

    def gain(self, k: int, x: Vector) -> float:
        player, block, whole = self.players[k], self.blocks[k], self.problem
        own = x[block]

        def profile(strategy: Vector) -> Vector:
            return np.concatenate([x[: block.start], strategy, x[block.stop :]])

        # Rows that x misses by a hair are eased to it, so that staying put is always allowed.
        A, Ax = whole._A.block(slice(0, whole.rows), block), whole._A @ x
        room = np.minimum(whole._lb - Ax, 0.0), np.maximum(whole._ub - Ax, 0.0)
        rows = A, A @ own + room[0], A @ own + room[1]
        F = Function(lambda strategy: self._gradient(k, profile(strategy))[0])
        if player.gradient is None:
            F = Noisy(lambda strategy: self._gradient(k, profile(strategy)))
        reply = solve(Problem(F, player.domain, rows), x0=own)
        if not reply.success:
            return np.inf if reply.status is Status.diverged else np.nan
        if player.cost is not None:
            costs = [scalar(player.cost(profile(s)), "the cost") for s in (own, reply.x)]
            return max(costs[0] - costs[1], 0.0)
        nodes, weights = np.polynomial.legendre.leggauss(16)
        step = own - reply.x
        slopes = [self._gradient(k, profile(own - t * step))[0] @ step for t in (nodes + 1) / 2]
        return max(float(weights @ slopes) / 2, 0.0)


@dataclass(repr=False, eq=False, kw_only=True)
class GameResult(Result):
    _game: _Game

    @property
    def strategies(self) -> tuple[Vector, ...]:
        """Each player's variables."""
        return self.blocks

    @property
    def prices(self) -> Vector:
        """What a unit of each shared row costs its users: at least 0 at an upper bound."""
        return 0.0 - self.multipliers

    def gains(self, x: ArrayLike | None = None) -> Vector:
        """How much each player could save by deviating alone from the result, or from ``x``.

        It is infinite where a cost falls without bound, and NaN where no best reply was found.
        """
        point = self.x if x is None else vector(x, "x", len(self.x))
        return np.array([self._game.gain(k, point) for k in range(len(self.blocks))])


def solve_game(players: Sequence[Player], shared: Any = None, **options: Any) -> GameResult:
    """The variational equilibrium: the one at which all players face the same prices.

    ``shared`` holds linear constraints on all the variables, in any form that ``Problem`` takes.
    Options are ``solve``'s. The result adds ``strategies``, ``prices`` and ``gains()``.

    Example:
        >>> import fastvi as vi
        >>> def firm(i):
        ...     return vi.Player(vi.NonNegative(1), cost=lambda x: x[i] * (x.sum() - 12))
        >>> result = vi.solve_game([firm(0), firm(1)], shared=([1, 1], None, 6))
        >>> result.x.round(4), result.prices.round(4)
        (array([3., 3.]), array([3.]))
    """
    game = _Game(players, shared)
    return GameResult(**vars(solve(game.problem, **options)), _game=game)
