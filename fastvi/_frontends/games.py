"""Generalised Nash games with shared constraints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.result import Result, Status
from .._inputs.caching import cached_property
from .._inputs.labels import is_labelled
from .._linalg.assembly import as_matrix, sized, slices
from .._problem.constraints import LinearRows, Rows, constraint_groups
from .._problem.nonlinear_rows import NonlinearRows
from .._problem.operators import Function, Noisy
from .._problem.problem import Problem
from .._solver.solver import solve
from .differences import scalar
from .players import Individuals, Player, PlayerGroup, Population

_QUADRATURE_NODES = 16  # for integrating the gradient of a player who has no cost function


def _relaxed(values: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Vector]:
    """Widen the bounds to include ``values``, so that a player's present strategy is feasible."""
    return np.minimum(lb, values), np.maximum(ub, values)


class _Game:
    """A game as a ``Problem``, whose rows are the shared ones and then the players' own."""

    def __init__(self, players: PlayerGroup, shared: Any) -> None:
        sizes = [domain.size for domain in players.domains]
        groups = constraint_groups(shared)
        self.players = players
        self.blocks = slices(sizes)
        self._shared_groups = len(groups)
        F = players.operator()
        F._labels = players._labels
        self.problem = Problem(F, players.whole, groups + players.rows, sizes)

    @property
    def shared_rows(self) -> int:
        return sum(self.problem._group_heights()[: self._shared_groups])

    @cached_property
    def _columns(self) -> Any:
        return self.problem._A.T.to_sparse() if self.problem._A.explicit else None

    def _rows_on(
        self, block: slice, x: Vector, Ax: Vector, profile: Callable[[Vector], Vector]
    ) -> Iterator[Rows]:
        """Yield the constraints on one player's variables, while the others stay at ``x``."""
        whole = self.problem
        is_involved = np.ones(len(whole._lb), bool)
        if self._columns is None:
            A = whole._A.block(slice(0, len(is_involved)), block)
        else:
            entries = self._columns[block].T.tocsr()
            is_involved = np.diff(entries.indptr) > 0
            A = sized(as_matrix(entries[is_involved], "A"), block.stop - block.start)
        others = Ax[is_involved] - A @ x[block]
        lb, ub = _relaxed(Ax[is_involved], whole._lb[is_involved], whole._ub[is_involved])
        yield LinearRows("", A, lb - others, ub - others)
        for group in whole._nonlinear:
            if group.span in (None, (block.start, block.stop)):
                yield _restricted(group, block, x, profile)

    def gain(self, k: int, x: Vector, Ax: Vector) -> float:
        """Return how much player ``k`` lowers its cost by a best response to ``x``."""
        players = self.players
        block = self.blocks[k]
        cost = players.cost_of(k)
        own = x[block]

        def profile(strategy: Vector) -> Vector:
            """Return ``x`` with this strategy in place of the player's own."""
            return np.concatenate([x[: block.start], strategy, x[block.stop :]])

        F = Function(lambda strategy: players.gradient_of(k, profile(strategy))[0])
        is_differenced = isinstance(players.gradient_of(k, x)[1], np.ndarray)
        if is_differenced:
            F = Noisy(lambda strategy: players.gradient_of(k, profile(strategy)))
        rows = list(self._rows_on(block, x, Ax, profile))
        response = solve(Problem(F, players.domains[k], rows), x0=own)
        if not response.success:
            return np.inf if response.status is Status.diverged else np.nan
        # The values of a convex term, such as L1, which is part of the cost.
        before, after = map(players.domains[k]._layout().value, (own, response.x))
        if before is None or after is None:
            return np.nan
        if cost is not None:
            costs = [scalar(cost(profile(s)), "the cost") for s in (own, response.x)]
            return max(costs[0] - costs[1] + (before - after), 0.0)
        # Integrate the gradient along the line between the two strategies.
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        step = own - response.x
        points = (profile(own - t * step) for t in (nodes + 1) / 2)
        derivatives = [players.gradient_of(k, point)[0] @ step for point in points]
        return max(float(weights @ derivatives) / 2 + (before - after), 0.0)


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
        gain of a player without a ``cost`` is found by integrating its gradient.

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
        Ax = self.problem._A @ point
        return np.array([self._game.gain(k, point, Ax) for k in range(len(self.blocks))])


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
