"""The players of a game, one by one or as a population. Both kinds answer the same questions."""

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
    """One player, who minimises a cost that is convex in its own variables.

    Args:
        domain: The player's own set.
        gradient: Takes all players' variables, and returns the gradient in the player's own.
        cost: Takes all players' variables. Without ``gradient``, it is differenced.
        constraints: On the player's own variables, in any form that ``Problem`` takes.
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
        """Without constraints, it may change its size."""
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


class Cast(ABC):
    """All the players: their sets, and ``rows``, their own constraints on all the variables."""

    domains: list[Domain]
    whole: Domain
    rows: list[Rows]
    is_noisy = False
    labels: Labels = ()  # of all the variables

    @abstractmethod
    def gradients(self, x: Vector) -> Any:
        """With their noise, if it ``is_noisy``."""

    @abstractmethod
    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        """And its noise."""

    def cost_of(self, k: int) -> UserFunction | None:
        return None

    def flattened(self, x: Any, name: str) -> Any:
        """All the strategies as one vector."""
        return x

    def operator(self) -> Function:
        return Noisy(self.gradients) if self.is_noisy else Function(self.gradients)


class Individuals(Cast):
    def __init__(self, players: Sequence[Player]) -> None:
        self._players = list(players) if np.iterable(players) else []
        if not self._players or not all(isinstance(player, Player) for player in self._players):
            raise TypeError("players must be a Population, or a non-empty sequence of Player")
        self.domains = [player.domain for player in self._players]
        self.whole, self.rows, self._differenced = Product(*self.domains), [], {}
        self._calls: list[tuple[slice, tuple[int], UserFunction | None]] = []
        for k, block in enumerate(slices([domain.size for domain in self.domains])):
            player = self._players[k]
            _check_functions(player.gradient, player.cost)  # they may have been assigned since
            self._calls.append((block, (player.domain.size,), player.gradient))
            self.rows += [self._placed(group, k, block) for group in player._rows]
            if player.cost is not None and player.gradient is None:
                box = player.domain._layout().bounding_box()
                self._differenced[k] = DifferencedCost(player.cost, block.start, *box)
        self.is_noisy = bool(self._differenced)
        self._single: set[int] = set()  # the players whose gradients come in single precision
        self.labels = concatenated([player._labels for player in self._players])

    def _placed(self, group: Rows, k: int, block: slice) -> Rows:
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
        # The type tells Newton's method how long its differences must be.
        return whole.astype(np.float32) if len(self._single) == len(self._players) else whole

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
            self._single.add(k)
        return flat(np.atleast_1d(value), name, player.domain.size)

    def cost_of(self, k: int) -> UserFunction | None:
        return self._players[k].cost


class Population(Cast):
    """``count`` players of one shape, whose gradients come from one call.

    Args:
        count: How many players.
        domain: One player's set. The bounds of a ``Box`` may have a row for each player.
        gradient: Maps all strategies, of shape (count, size), to each player's own gradient.
        constraints: On one player's variables. Their bounds may have a first axis of ``count``,
            which is how a nonlinear constraint's vector of that length is read.

    Example:
        >>> import fastvi as vi
        >>> firms = vi.Population(3, vi.NonNegative(1), lambda X: X.sum(axis=0) + X - 12)
        >>> vi.solve_game(firms).x.round(4)
        array([3., 3., 3.])
    """

    count = fixed[int]()
    size = fixed[int]()
    domain = consumed()
    constraints = consumed()
    _players: Labels = ()
    _variables: Labels = ()  # of one player

    def __init__(
        self, count: int, domain: Any, gradient: Callable[[Vector], Any], *, constraints: Any = None
    ) -> None:
        if not callable(gradient):
            raise TypeError(f"gradient must be callable, not {type(gradient).__name__}")
        self.count, self.gradient = values.count(count, "count"), gradient
        groups = constraint_groups(constraints)
        self._set_domains(domain, columns_of(groups))
        self.size = self.domains[0].size
        groups, self._variables = matched_columns(groups, self._variables)
        self.rows = [rows for group in groups for rows in self._repeated(group)]
        each_player = self._players if self.size == 1 else ()
        self.labels = each_player or concatenated([self._variables] * self.count)

    def _set_domains(self, domain: Any, columns: int | None) -> None:
        if not isinstance(domain, Domain) and np.ndim(getattr(domain, "lb", 0)) == 2:
            domain = Box(domain.lb, domain.ub)
        tables = domain._tables if isinstance(domain, Box) and domain._tables else ()
        if any(table.ndim == 2 and len(table) == self.count for table in tables):
            width = max(table.shape[-1] for table in tables if table.ndim)
            shape = self.count, columns if width == 1 and columns else width
            lower, upper = (np.broadcast_to(table, shape) for table in tables)
            self.domains = list(map(Box, lower, upper))
            self.whole = Box(lower.ravel(), upper.ravel())
            self._players = of_length(domain._table_labels[0], self.count)
            self._variables = of_length(domain._table_labels[1], shape[1])
            return
        for shape in (table.shape for table in tables if table.size not in (1, *table.shape)):
            raise ValueError(f"the bounds of domain have shape {shape}, but count is {self.count}")
        self.domains = [as_set(domain, "domain", columns)] * self.count
        self.whole = Product(*self.domains)
        self._variables = self.domains[0]._matched(())[1]

    def _each(
        self, bound: Any, infinity: float, name: str, rows: int | None, labels: Labels
    ) -> tuple[Vector, Labels]:
        """A bound with a row for each player, and the labels of its columns.

        The number of nonlinear rows is not yet known.
        """
        if is_frame(bound):
            bound, self._players, labels = matched_table(bound, self._players, labels, name)
        elif rows in (1, None) and getattr(bound, "shape", ()) == (self.count,):
            bound, self._players = matched(bound, self._players, name)
        else:
            bound, labels = matched(bound, labels, name)
        array = real_array(filled(bound, infinity), name)
        array = array[:, None] if rows in (1, None) and array.shape == (self.count,) else array
        shape = self.count, rows or (array.shape[-1] if array.ndim else 1)
        try:
            return np.broadcast_to(array, shape), of_length(labels, shape[1])
        except ValueError:
            needed = f"{shape[1:]} or {shape}"
            raise ValueError(f"{name} has shape {array.shape}, but {needed} is needed") from None

    def _repeated(self, group: Rows) -> list[Rows]:
        A = sized(group.A, self.size) if isinstance(group, LinearRows) else None
        rows = A.shape[0] if A else None
        lb, labels = self._each(group.lb, -np.inf, f"{group.prefix}lb", rows, group.labels)
        ub, labels = self._each(group.ub, np.inf, f"{group.prefix}ub", rows, labels)
        if not isinstance(group, LinearRows):
            group = replace(group, labels=labels)
            spans = ((k * self.size, (k + 1) * self.size) for k in range(self.count))
            return [replace(group, lb=lb[k], ub=ub[k], span=s) for k, s in enumerate(spans)]
        own = sized_rows(group._replace(lb=lb[0], ub=ub[0]), self.size)[0].to_sparse()
        every = as_matrix(sp.kron(sp.eye_array(self.count), own, format="csr"), "A")
        return [LinearRows(group.prefix, every, lb.ravel(), ub.ravel())]

    def _in_order(self, table: Any, name: str) -> Any:
        """A DataFrame has a row for each player, and a Series an entry."""
        if is_frame(table):
            return matched_table(table, self._players, self._variables, name)[0]
        return aligned(table, self._players, name)

    def flattened(self, x: Any, name: str) -> Any:
        return np.ravel(self._in_order(x, name)) if np.ndim(x) == 2 else x

    def gradients(self, x: Vector) -> Vector:
        shape = self.count, self.size
        value = np.asarray(self._in_order(self.gradient(x.reshape(shape)), "the value of gradient"))
        if value.shape != shape and not (self.size == 1 and value.shape == shape[:1]):
            raise ValueError(f"gradient returned shape {value.shape}, but {shape} is needed")
        return value.reshape(-1)

    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        own = self.gradients(x.copy())[k * self.size : (k + 1) * self.size]
        return real_array(own, "the value of gradient"), 0.0
