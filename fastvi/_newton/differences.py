"""Jacobians by differences of F, at points of the domain only."""

import math
from collections.abc import Generator

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from fastvi_kernels.vectors import largest

from .._linalg.assembly import assemble, from_array
from .._linalg.matrices import Implicit, Matrix, Sparse
from .._problem.kinds.simplex import Simplices
from .._problem.model import Model
from .sparsity import Groups, SparsitySearch

_NEVER_GROUPED = 100  # variables; up to here a search would cost as much as it saves
_WIDE = 1e-3  # of a variable's size: a step whose effect rounding cannot hide
_MOST_ENTRIES = 10**8


class Probe:
    """F around ``x``. ``steps`` are about ``reach``, and any of them can be taken together.

    On a simplex the largest entry gives what the others take, so its own column is zero. The
    Jacobian is then right along the simplex, which is all that a step needs.
    """

    def __init__(self, model: Model, x: Vector, reach: Vector, *, both_ways: bool = False) -> None:
        self._model, domain = model, model.domain
        self.x = domain.inside(x, reach, boxes=both_ways)
        ahead = np.minimum(reach, domain.upper - self.x)
        behind = np.minimum(reach, self.x - domain.lower)
        steps = np.where(ahead >= behind, ahead, -behind)
        self._simplices = family = domain.family(Simplices)
        if family is not None:
            self._owners, self._members = owners, members = family.owners, family.members
            sizes = family.ends - family.firsts
            self._givers = members[np.lexsort((x[members], owners))[np.cumsum(sizes) - 1]]
            steps[members] = np.minimum(steps[members], (x[self._givers] / sizes)[owners])
            steps[self._givers] = 0.0
        self.steps, self.Fx = (self.x + steps) - self.x, model.F(self.x)

    def moved(self, steps: Vector) -> Vector:
        y = self.x + steps
        if self._simplices is not None:
            y[self._givers] -= np.bincount(self._owners, steps[self._members])
        return self._model.domain.moved(y, 0.0)  # against rounding

    def change(self, shares: Vector | Flags) -> Vector:
        return self._model.F(self.moved(shares * self.steps)) - self.Fx


class Differences:
    """It keeps what it has learnt of the pattern. ``sizes`` are those of the variables."""

    def __init__(self) -> None:
        self._groups: Groups | None = None
        self._search: SparsitySearch | None = None
        self._searches = self._misfits = 0

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_search": None}

    def evaluations(
        self, model: Model, x: Vector, sizes: Vector, budget: float
    ) -> Generator[None, None, int]:
        """What one Jacobian takes, after up to ``budget`` values have gone into finding groups."""
        if self._groups is None and model.domain.family(Simplices) is None:
            if model.F.sparsity is not None:
                self._groups = Groups(model.F.sparsity)
            elif model.n > _NEVER_GROUPED:
                yield from self._find_groups(model, x, sizes, budget)
        return self._groups.count if self._groups else model.n

    def _find_groups(
        self, model: Model, x: Vector, sizes: Vector, budget: float
    ) -> Generator[None, None, None]:
        if self._search is None:
            # A product vanishes where a factor does, so look from a random point nearby.
            shares = np.random.default_rng(self._searches).uniform(0.2, 0.7, (2, model.n))
            first = Probe(model, x, _WIDE * sizes)
            probe = Probe(model, first.moved(shares[0] * first.steps), _WIDE * shares[1] * sizes)
            self._search = SparsitySearch(model.n, lambda moved: probe.change(moved) != 0.0)
            self._searches += 1
        yield from self._search.advance(budget)
        self._groups = self._search.groups if self._search.is_done else None

    def jacobian(
        self, model: Model, x: Vector, sizes: Vector
    ) -> Generator[None, None, Matrix | None]:
        """None where it is not finite, or too large."""
        shares = np.random.default_rng(0).uniform(0.5, 1.0, model.n)
        probe, change = _visible_probe(model, x, sizes, shares)
        J = yield from (_by_groups(probe, self._groups) if self._groups else _by_columns(probe))
        if J is None or not math.isfinite(J.largest()):
            return None
        if self._groups and self._search and _is_misfit(model, J, probe, shares, change):
            # A piecewise or flat F has other patterns elsewhere. Fruitless searches grow rarer.
            self._misfits += 1
            if self._misfits.bit_count() == 1:
                known, self._search = self._groups.pattern, None
                yield from self._find_groups(model, x, sizes, math.inf)
                self._groups = self._groups and Groups(known + self._groups.pattern)
                if not self._groups or self._groups.pattern.nnz > known.nnz:
                    self._misfits = 0
                    return (yield from self.jacobian(model, x, sizes))
        return J


def _is_misfit(model: Model, J: Matrix, probe: Probe, shares: Vector, change: Vector) -> bool:
    """Whether J fails to explain how F changed when all variables moved."""
    absolute = abs(J.to_sparse())
    rounding = 1e3 * model.F.precision * (np.abs(probe.Fx) + absolute @ np.abs(probe.x))
    allowed = 0.01 * (absolute @ np.abs(probe.steps)) + rounding
    return bool((np.abs(change - J @ (shares * probe.steps)) > allowed).any())


def products(model: Model, x: Vector, sizes: Vector) -> Matrix:
    """The Jacobian on a box, as one value of F for each product."""
    probe = Probe(model, x, math.sqrt(model.F.precision) * sizes, both_ways=True)

    def product(v: Vector) -> Vector:
        shares = np.divide(v, probe.steps, out=np.zeros(len(v)), where=probe.steps != 0.0)
        length = largest(shares)
        return length * probe.change(shares / length) if length else shares

    return Implicit((model.n, model.n), product, product)


def _visible_probe(model: Model, x: Vector, sizes: Vector, shares: Vector) -> tuple[Probe, Vector]:
    """Where ``x`` is far below its natural size, the usual step is lost in the rounding of F."""
    share = math.sqrt(model.F.precision)
    for growth in (1.0, 1e3, 1e6, 1e9, 1e12):
        probe = Probe(model, x, share * growth * sizes)
        change = probe.change(shares)
        if not (np.abs(change) <= 1e-3 * share * np.abs(probe.Fx)).all():
            break
    return probe, change


def _by_groups(probe: Probe, groups: Groups) -> Generator[None, None, Matrix]:
    pattern = groups.pattern
    data = np.empty(pattern.nnz)
    for colour, entries in enumerate(groups.entries):
        data[entries] = probe.change(groups.colours == colour)[groups.rows[entries]]
        yield
    data /= np.where(probe.steps, probe.steps, np.inf)[pattern.indices]
    return Sparse.from_scipy(
        sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
    )


def _by_columns(probe: Probe) -> Generator[None, None, Matrix | None]:
    n, every, parts, entries = len(probe.x), np.arange(len(probe.x)), [], 0
    for chosen in np.array_split(every, n * n // 2**24 + 1):  # sparse ones need never fill memory
        columns = np.zeros((len(chosen), n))
        for column, j in zip(columns, chosen.tolist(), strict=True):
            if probe.steps[j]:
                np.divide(probe.change(every == j), probe.steps[j], out=column)
                yield
        parts.append(from_array(columns))
        if (entries := entries + parts[-1].work) > _MOST_ENTRIES:
            return None
    if len(parts) == 1:
        return parts[0].T
    return assemble(
        [part.shape[0] for part in parts], [n], {(i, 0): p for i, p in enumerate(parts)}
    ).T
