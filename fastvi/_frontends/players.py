"""The players of a game, given one by one or as a population, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Entries, Vector

from .._inputs import values
from .._inputs.attributes import checked, checked_argument, consumed, fixed
from .._inputs.labels import (
    Labels,
    aligned,
    concatenated,
    is_frame,
    matched,
    matched_table,
    of_length,
)
from .._inputs.values import filled, flat, is_single, real_array
from .._linalg.assembly import as_matrix, assemble, sized, slices
from .._problem.constraints import (
    LinearRows,
    Rows,
    columns_of,
    constraint_groups,
    matched_columns,
    sized_rows,
)
from .._problem.evaluators import UserFunction
from .._problem.nonlinear_rows import is_plain
from .._problem.operators import Function, Noisy
from .._problem.sets import Box, Domain, Product, as_set, sized_set
from .differences import DifferencedCost


class Player:
    """One player of a game, who minimises a cost that is convex in its own variables.

    Give a ``gradient``, a ``cost``, or both. Each takes the variables of *all* the players, as one
    vector ``x`` of length n, in the order in which the players are given to `solve_game`.

    Parameters
    ----------
    domain : ConvexSet, ConvexTerm or scipy.optimize.Bounds
        The set of the player's own variables, which also gives their number. A term, such as `L1`,
        is added to the player's cost.
    gradient : callable, optional
        ``gradient(x)`` returns the gradient of the cost with respect to the player's own
        variables, with shape (domain.size,).
    cost : callable, optional
        ``cost(x)`` returns the player's cost, a number. For a profit, return its negative. Without
        ``gradient``, finite differences of it are taken within the player's bounds. Otherwise only
        `GameResult.gains` uses it, and so can reveal a gradient that does not match.
    constraints : tuple, LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        Constraints on the player's *own* variables, in any form that `Problem` takes. In the
        result, their multipliers follow those of the shared constraints.

    Attributes
    ----------
    domain : ConvexSet or ConvexTerm
        The player's set.
    gradient : callable or None
        The gradient, as it was given.
    cost : callable or None
        The cost, as it was given.

    Raises
    ------
    ValueError
        If there is neither a gradient nor a cost, or a linear constraint does not fit the domain.
    TypeError
        If ``domain`` is not a set or a term, or ``gradient`` or ``cost`` is not callable.

    See Also
    --------
    solve_game : Finds the equilibrium.
    Population : Many players of one shape.

    Notes
    -----
    You may assign to ``domain``, ``gradient``, ``cost`` or ``constraints``. The change takes effect
    from the next solve.

    With finite differences, the result's ``residual`` is never below their rounding error. If a
    cost is too large or too coarse for them, as one in single precision can be, the solve ends as
    ``stalled`` and its message asks for a gradient.

    Examples
    --------
    The first player wants to match the second. The second wants to be at 3, but can reach only 2.

    >>> import fastvi as vi
    >>> follower = vi.Player(vi.Reals(1), cost=lambda x: (x[0] - x[1]) ** 2)
    >>> leader = vi.Player(vi.Box([0], [2]), gradient=lambda x: 2 * (x[1] - 3))
    >>> vi.solve_game([follower, leader]).x.round(4)
    array([2., 2.])
    """

    def __init__(
        self,
        domain: Any,
        gradient: UserFunction | None = None,
        cost: UserFunction | None = None,
        *,
        constraints: Any = None,
    ) -> None:
        _check_functions(gradient, cost)
        self.gradient = gradient
        self.cost = cost
        groups = constraint_groups(constraints)
        self.domain, self._labels = as_set(domain, "domain", columns_of(groups))._matched(())
        self._set_rows(groups)
        self._is_built = True

    def _set_rows(self, groups: list[Rows]) -> None:
        groups, labels = matched_columns(groups, self._labels)
        self._rows = [
            LinearRows(g.prefix, *sized_rows(g, self.domain.size), g.labels)
            if isinstance(g, LinearRows)
            else g
            for g in groups
        ]
        self._labels = labels

    @checked
    def domain(self, value: Any) -> Domain:
        """Check a new domain. It may have another size only if the player has no constraints."""
        convex = sized_set(value, self.domain.size) if self._rows else as_set(value, "domain")
        domain, self._labels = convex._matched(of_length(self._labels, convex.size))
        return domain

    @checked_argument
    def constraints(self, value: Any) -> Any:
        self._set_rows(constraint_groups(value))
        return value


def _check_functions(gradient: Any, cost: Any) -> None:
    if gradient is None and cost is None:
        raise ValueError("a Player needs a gradient or a cost")
    for name, function in (("gradient", gradient), ("cost", cost)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")


def differenced_cost(cost: UserFunction, k: int, block: slice, domain: Domain) -> DifferencedCost:
    """Return the gradient of the cost of player ``k``, by finite differences within its bounds."""
    box = domain._layout().bounding_box()
    return DifferencedCost(cost, block.start, *box, f"the cost of player {k}")


class PlayerGroup(ABC):
    """All the players of a game.

    ``domains`` has the set of each player, and ``whole`` is their product. ``rows`` has the
    players' own constraints, restated on all the variables. ``is_noisy`` says whether any gradient
    comes from finite differences.
    """

    domains: list[Domain]
    whole: Domain
    rows: list[Rows]
    is_noisy = False
    _labels: Labels = ()  # of all the variables

    @abstractmethod
    def gradients(self, x: Vector) -> Any:
        """Return all the gradients as one vector. If ``is_noisy``, return their errors too."""

    @abstractmethod
    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        """Return the gradient of player ``k``, and its error from finite differences."""

    def cost_of(self, k: int) -> UserFunction | None:
        """Return the cost function of one player, if it has one.

        Parameters
        ----------
        k : int
            The index of the player.

        Returns
        -------
        callable or None
            For a `Population` it is always ``None``, since that has only gradients.
        """
        return None

    def _flattened(self, x: Any, name: str) -> Any:
        """Return all the strategies as one vector."""
        return x

    def operator(self) -> Function:
        """Return the operator ``F`` of the game's variational inequality.

        Returns
        -------
        Function
            It maps the variables of all the players to their gradients, joined in one vector.
        """
        return Noisy(self.gradients) if self.is_noisy else Function(self.gradients)


class Individuals(PlayerGroup):
    """Players that were given one by one, each with its own functions."""

    def __init__(self, players: Sequence[Player]) -> None:
        self._players = list(players) if np.iterable(players) else []
        if not self._players or not all(isinstance(player, Player) for player in self._players):
            raise TypeError("players must be a Population, or a non-empty sequence of Player")
        self.domains = [player.domain for player in self._players]
        self.whole = Product(*self.domains)
        self.rows = []
        self._differenced = {}
        self._calls: list[tuple[slice, tuple[int], UserFunction | None]] = []
        for k, block in enumerate(slices([domain.size for domain in self.domains])):
            player = self._players[k]
            _check_functions(player.gradient, player.cost)  # they may have been assigned since
            self._calls.append((block, (player.domain.size,), player.gradient))
            self.rows += [self._placed(group, k, block) for group in player._rows]
            if player.cost is not None and player.gradient is None:
                self._differenced[k] = differenced_cost(player.cost, k, block, player.domain)
        self.is_noisy = bool(self._differenced)
        self._in_float32: set[int] = set()  # the players whose gradients come in single precision
        self._labels = concatenated([player._labels for player in self._players])

    def _placed(self, group: Rows, k: int, block: slice) -> Rows:
        """Restate constraints on the variables of player ``k`` as constraints on all variables."""
        prefix = f"players[{k}].{group.prefix or 'constraints.'}"
        if not isinstance(group, LinearRows):
            return replace(group, prefix=prefix, span=(block.start, block.stop))
        widths = block.start, block.stop - block.start, self.whole.size - block.stop
        A = sized(group.A, widths[1])
        return group._replace(prefix=prefix, A=assemble(A.shape[:1], widths, {(0, 1): A}))

    def gradients(self, x: Vector) -> Any:
        whole = np.empty(len(x))
        noise = np.zeros(len(x))
        for k, (block, shape, gradient) in enumerate(self._calls):
            if gradient is None:
                whole[block], noise[block] = self._differenced[k](x)
                continue
            value = gradient(x.copy())
            whole[block] = value if is_plain(value, shape) else self._checked(k, value)
        if self.is_noisy:
            return whole, noise
        # Newton's method chooses the steps of its differences by the precision of this array.
        return whole.astype(np.float32) if len(self._in_float32) == len(self._players) else whole

    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        player = self._players[k]
        if player.gradient is None:
            return self._differenced[k](x)
        return self._checked(k, player.gradient(x.copy())), 0.0

    def _checked(self, k: int, value: Any) -> Vector:
        player = self._players[k]
        name = f"the gradient of player {k}"
        value = aligned(value, player._labels, name)
        if is_single(value):
            self._in_float32.add(k)
        if np.ndim(value) == 0 and player.domain.size > 1:
            raise ValueError(
                f"{name} has length 1, but {player.domain.size} is needed. If the function is a "
                "cost, pass it as cost=."
            )
        return flat(np.atleast_1d(value), name, player.domain.size)

    def cost_of(self, k: int) -> UserFunction | None:
        return self._players[k].cost


class Population(PlayerGroup):
    """Many players of the same shape, whose gradients all come from one call.

    Pass it to `solve_game` in place of a list of `Player`. With hundreds of players it is by far
    the faster form, above all if any nonlinear constraint has a ``jac``.

    Parameters
    ----------
    count : int
        The number of players, at least 1.
    domain : ConvexSet, ConvexTerm or scipy.optimize.Bounds
        The set of *one* player, which has ``size`` variables. The bounds of a `Box` may have the
        shape (count, size), with a row for each player. A box with scalar bounds takes its size
        from the matrix in ``constraints``.
    gradient : callable
        ``gradient(X)`` takes all the strategies, as an array of shape (count, size), and returns
        one of the same shape. Row ``k`` of that is the gradient of the cost of player ``k`` with
        respect to ``X[k]``. If ``size`` is 1, the shape (count,) is accepted too.
    constraints : tuple, LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        Constraints on the variables of *one* player, in any form that `Problem` takes. Every
        player gets them. Their bounds may have the shape (count, rows), to differ between players.
        For a single linear row or a nonlinear constraint, a vector of length ``count`` is read as
        one bound for each player.

    Attributes
    ----------
    count : int
        The number of players. It cannot be changed.
    size : int
        The number of variables of each player. It cannot be changed.
    gradient : callable
        The gradient, as it was given.
    domains : list of ConvexSet or ConvexTerm
        The set of each player.
    whole : ConvexSet or ConvexTerm
        The product of those sets.
    rows : list
        The players' own constraints, restated on all the variables, in an internal form.
    is_noisy : bool
        Whether the gradients are estimated by finite differences. It is always ``False``.

    Raises
    ------
    ValueError
        If ``count`` is below 1, or the shape of a bound fits neither one player nor all of them.
    TypeError
        If ``count`` is not an integer, ``domain`` is not a set or a term, or ``gradient`` is not
        callable.

    Warns
    -----
    RuntimeWarning
        If you later assign to ``domain`` or ``constraints``, which has no effect on a solve.

    See Also
    --------
    solve_game : Finds the equilibrium.
    Player : Players that differ in shape, or that have only a cost.

    Notes
    -----
    A DataFrame, whether it is a bound, a start or the value of ``gradient``, has a row for each
    player and is matched by label.

    The methods of this class are what `solve_game` calls. You do not need them to state a game.

    Examples
    --------
    Three cars must charge by 1, 2 and 3 units over two hours, at up to 2 an hour. The price in an
    hour is the total load, plus 2 in the second hour.

    >>> import fastvi as vi
    >>> needs = [1, 2, 3]
    >>> cars = vi.Population(
    ...     3,
    ...     vi.Box(0, 2),
    ...     lambda X: X.sum(axis=0) + X + [0, 2],
    ...     constraints=([1, 1], needs, needs),
    ... )
    >>> vi.solve_game(cars).strategies.round(3)
    array([[0.75, 0.25],
           [1.25, 0.75],
           [1.75, 1.25]])
    """

    count = fixed[int]()
    size = fixed[int]()
    domain = consumed()
    constraints = consumed()
    _player_labels: Labels = ()
    _variable_labels: Labels = ()  # of the variables of one player

    def __init__(
        self, count: int, domain: Any, gradient: Callable[[Vector], Any], *, constraints: Any = None
    ) -> None:
        if not callable(gradient):
            raise TypeError(f"gradient must be callable, not {type(gradient).__name__}")
        self.count = values.count(count, "count")
        self.gradient = gradient
        groups = constraint_groups(constraints)
        self._set_domains(domain, columns_of(groups))
        self.size = self.domains[0].size
        groups, self._variable_labels = matched_columns(groups, self._variable_labels)
        self.rows = [rows for group in groups for rows in self._repeated(group)]
        each_player = self._player_labels if self.size == 1 else ()
        self._labels = each_player or concatenated([self._variable_labels] * self.count)

    def _set_domains(self, domain: Any, columns: int | None) -> None:
        """Set each player's domain, from one shared set or from bounds with a row for each."""
        if not isinstance(domain, Domain) and np.ndim(getattr(domain, "lb", 0)) == 2:
            domain = Box(domain.lb, domain.ub)
        tables = domain._tables if isinstance(domain, Box) and domain._tables else ()
        if any(table.ndim == 2 and len(table) == self.count for table in tables):
            width = max(table.shape[-1] for table in tables if table.ndim)
            shape = self.count, columns if width == 1 and columns else width
            lower, upper = (np.broadcast_to(table, shape) for table in tables)
            self.domains = list(map(Box, lower, upper))
            self.whole = Box(lower.ravel(), upper.ravel())
            self._player_labels = of_length(domain._table_labels[0], self.count)
            self._variable_labels = of_length(domain._table_labels[1], shape[1])
            return
        for table in tables:
            is_scalar_or_vector = table.size in (1, *table.shape)
            if not is_scalar_or_vector:
                raise ValueError(
                    f"the bounds of domain have shape {table.shape}, but count is {self.count}"
                )
        self.domains = [as_set(domain, "domain", columns)] * self.count
        self.whole = Product(*self.domains)
        self._variable_labels = self.domains[0]._matched(())[1]

    def _bound_table(
        self, bound: Any, infinity: float, name: str, rows: int | None, labels: Labels
    ) -> tuple[Vector, Labels]:
        """Return a constraint's bound with a row for each player, and the labels of its columns.

        ``rows`` is ``None`` for a nonlinear constraint, whose number of rows is not yet known.
        """
        if is_frame(bound):
            bound, self._player_labels, labels = matched_table(
                bound, self._player_labels, labels, name
            )
        elif rows in (1, None) and getattr(bound, "shape", ()) == (self.count,):
            bound, self._player_labels = matched(bound, self._player_labels, name)
        else:
            bound, labels = matched(bound, labels, name)
        array = real_array(filled(bound, infinity), name)
        if rows in (1, None) and array.shape == (self.count,):
            array = array[:, None]
        shape = self.count, rows or (array.shape[-1] if array.ndim else 1)
        try:
            return np.broadcast_to(array, shape), of_length(labels, shape[1])
        except ValueError:
            needed = f"{shape[1:]} or {shape}"
            raise ValueError(f"{name} has shape {array.shape}, but {needed} is needed") from None

    def _repeated(self, group: Rows) -> list[Rows]:
        """Give every player a copy of one player's constraints."""
        A = sized(group.A, self.size) if isinstance(group, LinearRows) else None
        rows = A.shape[0] if A else None
        lb, labels = self._bound_table(group.lb, -np.inf, f"{group.prefix}lb", rows, group.labels)
        ub, labels = self._bound_table(group.ub, np.inf, f"{group.prefix}ub", rows, labels)
        if not isinstance(group, LinearRows):
            group = replace(group, labels=labels)
            spans = ((k * self.size, (k + 1) * self.size) for k in range(self.count))
            return [replace(group, lb=lb[k], ub=ub[k], span=s) for k, s in enumerate(spans)]
        own = sized_rows(group._replace(lb=lb[0], ub=ub[0]), self.size)[0].to_sparse()
        block_diagonal = as_matrix(sp.kron(sp.eye_array(self.count), own, format="csr"), "A")
        return [LinearRows(group.prefix, block_diagonal, lb.ravel(), ub.ravel())]

    def _in_order(self, table: Any, name: str) -> Any:
        """Order a DataFrame with a row for each player, or a Series with an entry, by label."""
        if is_frame(table):
            return matched_table(table, self._player_labels, self._variable_labels, name)[0]
        return aligned(table, self._player_labels, name)

    def _flattened(self, x: Any, name: str) -> Any:
        return np.ravel(self._in_order(x, name)) if np.ndim(x) == 2 else x

    def gradients(self, x: Vector) -> Vector:
        """Return the gradients of all the players as one vector.

        Parameters
        ----------
        x : ndarray of shape (count * size,)
            The variables of all the players, one player after another.

        Returns
        -------
        ndarray of shape (count * size,)
            The value of ``gradient``, flattened.

        Raises
        ------
        ValueError
            If ``gradient`` returns the wrong shape.
        """
        shape = self.count, self.size
        value = np.asarray(self._in_order(self.gradient(x.reshape(shape)), "the value of gradient"))
        if value.shape != shape and not (self.size == 1 and value.shape == shape[:1]):
            raise ValueError(f"gradient returned shape {value.shape}, but {shape} is needed")
        return value.reshape(-1)

    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        """Return the gradient of one player, and its error from finite differences.

        Parameters
        ----------
        k : int
            The index of the player.
        x : ndarray of shape (count * size,)
            The variables of all the players, one player after another.

        Returns
        -------
        gradient : ndarray of shape (size,)
            The gradient with respect to the player's own variables.
        noise : float
            Always 0, since a population takes no finite differences.
        """
        own = self.gradients(x.copy())[k * self.size : (k + 1) * self.size]
        return real_array(own, "the value of gradient"), 0.0
