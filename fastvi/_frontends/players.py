"""The players of a game, one by one or as a population. Both kinds answer the same questions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Entries, Vector

from .._inputs import values
from .._inputs.values import filled, flat, real_array
from .._linalg.assembly import as_matrix, assemble, sized, slices
from .._problem.constraints import LinearRows, Rows, columns_of, constraint_groups, sized_rows
from .._problem.evaluators import UserFunction
from .._problem.operators import Function, Noisy
from .._problem.sets import Box, ConvexSet, Product, as_set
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
        if gradient is None and cost is None:
            raise ValueError("a Player needs a gradient or a cost")
        for name, function in (("gradient", gradient), ("cost", cost)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        groups, self.gradient, self.cost = constraint_groups(constraints), gradient, cost
        self.domain = as_set(domain, "domain", columns_of(groups))
        self._rows = [
            LinearRows(g.prefix, *sized_rows(g, self.domain.size))
            if isinstance(g, LinearRows)
            else g
            for g in groups
        ]


class Cast(ABC):
    """All the players: their sets, and ``rows``, their own constraints on all the variables."""

    domains: list[ConvexSet]
    whole: ConvexSet
    rows: list[Rows]
    is_noisy = False

    @abstractmethod
    def gradients(self, x: Vector) -> Any:
        """With their noise, if it ``is_noisy``."""

    @abstractmethod
    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        """And its noise."""

    def cost_of(self, k: int) -> UserFunction | None:
        return None

    def operator(self) -> Function:
        return Noisy(self.gradients) if self.is_noisy else Function(self.gradients)


class Individuals(Cast):
    def __init__(self, players: Sequence[Player]) -> None:
        self._players = list(players) if np.iterable(players) else []
        if not self._players or not all(isinstance(player, Player) for player in self._players):
            raise TypeError("players must be a Population, or a non-empty sequence of Player")
        self.domains = [player.domain for player in self._players]
        self.whole, self.rows, self._differenced = Product(*self.domains), [], {}
        for k, block in enumerate(slices([domain.size for domain in self.domains])):
            player = self._players[k]
            self.rows += [self._placed(group, k, block) for group in player._rows]
            if player.cost is not None and player.gradient is None:
                box = player.domain._layout().bounding_box()
                self._differenced[k] = DifferencedCost(player.cost, block.start, *box)
        self.is_noisy = bool(self._differenced)

    def _placed(self, group: Rows, k: int, block: slice) -> Rows:
        prefix = f"players[{k}].{group.prefix or 'constraints.'}"
        if not isinstance(group, LinearRows):
            return replace(group, prefix=prefix, span=(block.start, block.stop))
        widths = block.start, block.stop - block.start, self.whole.size - block.stop
        A = sized(group.A, widths[1])
        return group._replace(prefix=prefix, A=assemble(A.shape[:1], widths, {(0, 1): A}))

    def gradients(self, x: Vector) -> Any:
        each = (self.gradient_of(k, x) for k in range(len(self._players)))
        if self.is_noisy:
            return np.hstack([np.broadcast_arrays(*pair) for pair in each])
        return np.concatenate([gradient for gradient, _ in each])

    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        player = self._players[k]
        if player.gradient is None:
            return self._differenced[k](x)
        name = f"the gradient of player {k}"
        return flat(np.atleast_1d(player.gradient(x.copy())), name, player.domain.size), 0.0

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

    def __init__(
        self, count: int, domain: Any, gradient: Callable[[Vector], Any], *, constraints: Any = None
    ) -> None:
        if not callable(gradient):
            raise TypeError(f"gradient must be callable, not {type(gradient).__name__}")
        self.count, self.gradient = values.count(count, "count"), gradient
        groups = constraint_groups(constraints)
        self._set_domains(domain, columns_of(groups))
        self.size = self.domains[0].size
        self.rows = [rows for group in groups for rows in self._repeated(group)]

    def _set_domains(self, domain: Any, columns: int | None) -> None:
        if not isinstance(domain, ConvexSet) and np.ndim(getattr(domain, "lb", 0)) == 2:
            domain = Box(domain.lb, domain.ub)
        tables = domain._tables if isinstance(domain, Box) and domain._tables else ()
        if any(table.ndim == 2 and len(table) == self.count for table in tables):
            width = max(table.shape[-1] for table in tables if table.ndim)
            shape = self.count, columns if width == 1 and columns else width
            lower, upper = (np.broadcast_to(table, shape) for table in tables)
            self.domains = list(map(Box, lower, upper))
            self.whole = Box(lower.ravel(), upper.ravel())
            return
        for shape in (table.shape for table in tables if table.size not in (1, *table.shape)):
            raise ValueError(f"the bounds of domain have shape {shape}, but count is {self.count}")
        self.domains = [as_set(domain, "domain", columns)] * self.count
        self.whole = Product(*self.domains)

    def _each(self, bound: Any, infinity: float, name: str, rows: int | None) -> Vector:
        """A bound with a row for each player. The number of nonlinear rows is not yet known."""
        array = real_array(filled(bound, infinity), name)
        array = array[:, None] if rows in (1, None) and array.shape == (self.count,) else array
        shape = self.count, rows or (array.shape[-1] if array.ndim else 1)
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            needed = f"{shape[1:]} or {shape}"
            raise ValueError(f"{name} has shape {array.shape}, but {needed} is needed") from None

    def _repeated(self, group: Rows) -> list[Rows]:
        A = sized(group.A, self.size) if isinstance(group, LinearRows) else None
        lb, ub = (
            self._each(bound, infinity, group.prefix + name, A.shape[0] if A else None)
            for bound, infinity, name in ((group.lb, -np.inf, "lb"), (group.ub, np.inf, "ub"))
        )
        if not isinstance(group, LinearRows):
            spans = ((k * self.size, (k + 1) * self.size) for k in range(self.count))
            return [replace(group, lb=lb[k], ub=ub[k], span=s) for k, s in enumerate(spans)]
        own = sized_rows(group._replace(lb=lb[0], ub=ub[0]), self.size)[0].to_sparse()
        every = as_matrix(sp.kron(sp.eye_array(self.count), own, format="csr"), "A")
        return [LinearRows(group.prefix, every, lb.ravel(), ub.ravel())]

    def gradients(self, x: Vector) -> Vector:
        shape = self.count, self.size
        value = np.asarray(self.gradient(x.reshape(shape)))
        if value.shape != shape and not (self.size == 1 and value.shape == shape[:1]):
            raise ValueError(f"gradient returned shape {value.shape}, but {shape} is needed")
        return value.reshape(-1)

    def gradient_of(self, k: int, x: Vector) -> tuple[Vector, Entries]:
        own = self.gradients(x.copy())[k * self.size : (k + 1) * self.size]
        return real_array(own, "the value of gradient"), 0.0
