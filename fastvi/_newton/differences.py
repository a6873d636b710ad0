"""Jacobians of F by forward differences: by columns, by groups of columns, or as products.

The generators yield after each value of F, so that the caller can enforce its limits. ``sizes``
are the typical magnitudes of the variables, to which the steps are proportional.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._linalg.assembly import assemble, from_array
from .._linalg.matrices import Implicit, Matrix, Sparse
from .._problem.model import Model
from .._problem.probes import Probe
from .sparsity import Groups, SparsitySearch

_NEVER_GROUPED = 100  # variables; up to here a search would cost as much as it saves
_SEARCH_STEP = 1e-3  # of a variable's size: long enough that rounding cannot hide its effect
_SEARCH_FRACTIONS = 0.2, 0.7  # of that step; drawn at random, so that effects do not cancel
_CHECK_FRACTIONS = 0.5, 1.0  # the same, for the step that checks a Jacobian
_STEP_GROWTHS = 1.0, 1e3, 1e6, 1e9, 1e12  # tried in turn, until F changes visibly
_VISIBLE = 1e-3  # of the relative change in F that the usual step should make
_MISMATCH = 0.01  # of the terms of J times a step: more than curvature would explain
_ROUNDING = 1e3  # times the precision of the terms of F: more than rounding would explain
_MOST_ENTRIES = 10**8  # of a Jacobian, which then takes about a gigabyte
_BATCH_ENTRIES = 2**24  # held dense at a time, so that a sparse Jacobian never fills memory


class Differences:
    """Forms Jacobians, and keeps what it has learnt of their sparsity pattern."""

    def __init__(self) -> None:
        self._groups: Groups | None = None
        self._search: SparsitySearch | None = None
        self._searches = 0
        self._mismatches = 0  # Jacobians that failed their check since the pattern last grew

    def __getstate__(self) -> dict[str, object]:
        """Leave out the search, which holds a closure."""
        return vars(self) | {"_search": None}

    def evaluations(
        self, model: Model, x: Vector, sizes: Vector, budget: float
    ) -> Generator[bool, Any, int]:
        """Return the values of F that one Jacobian takes.

        Up to ``budget`` values may first go into the search for a pattern.
        """
        if self._groups is None and model.domain.simplices is None:
            if model.F.sparsity is not None:
                self._groups = Groups(model.F.sparsity)
            elif model.n > _NEVER_GROUPED:
                yield from self._find_groups(model, x, sizes, budget)
        return self._groups.count if self._groups else model.n

    def jacobian(
        self, model: Model, x: Vector, sizes: Vector
    ) -> Generator[bool, Any, Matrix | None]:
        """Return the Jacobian at ``x``, or None if it is not finite or is too large to store."""
        fractions = np.random.default_rng(0).uniform(*_CHECK_FRACTIONS, model.n)
        probe, change = _visible_probe(model, x, sizes, fractions)
        J = yield from (_by_groups(probe, self._groups) if self._groups else _by_columns(probe))
        if J is None or not math.isfinite(J.largest()):
            return None
        if not (self._groups and self._search):  # only a pattern from a search is in doubt
            return J
        if _is_mismatch(J, probe, fractions, change, model.F.precision):
            # A piecewise or flat F has other patterns elsewhere. Searches that find nothing
            # grow rarer: they follow the 1st, 2nd, 4th, 8th... mismatch.
            self._mismatches += 1
            is_due = self._mismatches.bit_count() == 1
            if is_due and (yield from self._extend_pattern(model, x, sizes, self._groups)):
                self._mismatches = 0
                return (yield from self.jacobian(model, x, sizes))
        return J

    def _find_groups(
        self, model: Model, x: Vector, sizes: Vector, budget: float
    ) -> Generator[bool, Any, None]:
        """Begin a search for the pattern, or go on with the one that has begun."""
        if self._search is None:
            # The derivative of x y vanishes where y does, so search from a random point nearby.
            random = np.random.default_rng(self._searches)
            shift, lengths = random.uniform(*_SEARCH_FRACTIONS, (2, model.n))
            nearby = Probe(model.F, model.domain, x, _SEARCH_STEP * sizes).point(shift)
            probe = Probe(model.F, model.domain, nearby, _SEARCH_STEP * lengths * sizes)
            self._search = SparsitySearch(model.n, lambda moved: probe.change(moved) != 0.0)
            self._searches += 1
        yield from self._search.advance(budget)
        self._groups = self._search.groups if self._search.is_done else None

    def _extend_pattern(
        self, model: Model, x: Vector, sizes: Vector, known: Groups
    ) -> Generator[bool, Any, bool]:
        """Add the pattern at ``x`` to the known one, and return whether the groups have changed."""
        self._search = None
        yield from self._find_groups(model, x, sizes, math.inf)
        if self._groups is None:
            return True
        self._groups = Groups(known.pattern + self._groups.pattern)
        return bool(self._groups.pattern.nnz > known.pattern.nnz)


def products(model: Model, x: Vector, sizes: Vector) -> Matrix:
    """Return the Jacobian on a box as an operator, which takes one value of F for each product."""
    reach = math.sqrt(model.F.precision) * sizes
    probe = Probe(model.F, model.domain, x, reach, both_ways=True)

    def product(v: Vector) -> Vector:
        """Go along ``v`` until some variable has taken its whole step."""
        in_steps = np.divide(v, probe.steps, out=np.zeros(model.n), where=probe.steps != 0.0)
        most_steps = largest(in_steps)
        return probe.product(v, 1.0 / most_steps) if most_steps else np.zeros(model.n)

    return Implicit((model.n, model.n), product, product)


def _visible_probe(
    model: Model, x: Vector, sizes: Vector, fractions: Vector
) -> tuple[Probe, Vector]:
    """Return a probe whose steps show in F, and the change in F over these fractions of them.

    Where ``x`` is far below its natural size, the usual step is lost in the rounding of F.
    """
    relative_step = math.sqrt(model.F.precision)
    for growth in _STEP_GROWTHS:
        probe = Probe(model.F, model.domain, x, relative_step * growth * sizes)
        change = probe.change(fractions)
        is_lost = np.abs(change) <= _VISIBLE * relative_step * np.abs(probe.Fx)
        if not is_lost.all():
            break
    return probe, change


def _is_mismatch(
    J: Matrix, probe: Probe, fractions: Vector, change: Vector, precision: float
) -> bool:
    """Say whether J fails to predict the ``change`` in F when all variables moved together."""
    absolute = abs(J.to_sparse())
    terms = np.abs(probe.Fx) + absolute @ np.abs(probe.x)
    allowed = _MISMATCH * (absolute @ np.abs(probe.steps)) + _ROUNDING * precision * terms
    predicted = J @ (fractions * probe.steps)
    return bool((np.abs(change - predicted) > allowed).any())


def _by_groups(probe: Probe, groups: Groups) -> Generator[bool, Any, Matrix]:
    """Difference all the columns of one colour with one value of F."""
    pattern = groups.pattern
    data = np.empty(pattern.nnz)
    for colour, entries in enumerate(groups.entries):
        change = probe.change(groups.colours == colour)
        data[entries] = change[groups.rows[entries]]
        yield False
    steps = np.where(probe.steps, probe.steps, np.inf)  # a fixed variable gets a zero column
    data /= steps[pattern.indices]
    J = sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
    return Sparse.from_scipy(J)


def _by_columns(probe: Probe) -> Generator[bool, Any, Matrix | None]:
    """Difference one column at a time. Return None if there are too many entries to store."""
    n = len(probe.x)
    variables = np.arange(n)
    parts: list[Matrix] = []  # of the transpose, in which a column is contiguous
    for batch in np.array_split(variables, n * n // _BATCH_ENTRIES + 1):
        columns = np.zeros((len(batch), n))
        for column, j in zip(columns, batch.tolist(), strict=True):
            if probe.steps[j]:
                np.divide(probe.change(variables == j), probe.steps[j], out=column)
                yield False
        parts.append(from_array(columns))
        if sum(part.work for part in parts) > _MOST_ENTRIES:
            return None
    if len(parts) == 1:
        return parts[0].T
    heights = [part.shape[0] for part in parts]
    return assemble(heights, [n], {(i, 0): part for i, part in enumerate(parts)}).T
