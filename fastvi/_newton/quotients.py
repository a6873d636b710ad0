"""The Jacobian of one function by forward differences: by columns, or by groups of columns.

The generators yield after each value of F, so that the caller can enforce its limits. ``sizes``
are the typical magnitudes of the variables, to which the steps are proportional.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Entries, Flags, Vector

from .._linalg.assembly import add, assemble, from_array
from .._linalg.entries import offsets
from .._linalg.matrices import Dense, Matrix, Sparse
from .._problem.model import Model
from .._problem.probes import Probe
from .checks import STRICT, Check, declared_noise
from .dense_rows import DenseRows
from .sparsity import Groups, SparsitySearch, dense_rows

_NEVER_SEARCHED = 100  # variables; up to here a search would cost as much as it saves
_SEARCH_STEP = 1e-3  # of a variable's size: long enough that rounding cannot hide its effect
_SEARCH_FRACTIONS = 0.2, 0.7  # of that step; drawn at random, so that effects do not cancel
_MOST_ENTRIES = 10**8  # of a Jacobian, which then takes about a gigabyte
_BATCH_ENTRIES = 2**24  # held dense at a time, so that a sparse Jacobian never fills memory

# The entries of earlier Jacobians are a guess at the pattern of the next.
_WORTH_GUESSING = (
    900  # values of F times their length, from which colouring costs less than they do
)
_GUESS_SHARE = 0.65  # of the values of F that a Jacobian takes otherwise
_SPARE_MISSES = 3  # by which wrong guesses may outnumber right ones


class Quotients:
    """Forms Jacobians of one function, and keeps what it has learnt of their sparsity pattern.

    If it ``may_estimate``, a few dense rows may be only estimates. They are then in ``dense_rows``.
    A function that ``may_be_affine`` is differenced once, with long steps, if it appears to be so.
    One that ``may_be_constant`` is not followed far in search of a change.
    """

    def __init__(
        self,
        *,
        may_estimate: bool = False,
        may_be_affine: bool = False,
        may_be_constant: bool = False,
    ) -> None:
        self.dense_rows: DenseRows | None = None
        self._may_estimate = may_estimate
        self._may_be_affine = may_be_affine
        self._may_be_constant = may_be_constant
        self._affine: tuple[Matrix, Probe] | None = None  # a Jacobian from long steps, and those
        self._groups: Groups | None = None
        self._search: SparsitySearch | None = None
        self._searches = 0
        self._mismatches = 0  # Jacobians that failed their check since the pattern last grew
        self._guess: Groups | None = None
        self._unseen: tuple[Matrix, Probe, Entries] | None = None  # a Jacobian to add to the guess
        self._misses = 0  # of the guess, less its hits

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
                self._take_pattern(sp.csr_array(model.F.sparsity))
            elif model.n > _NEVER_SEARCHED:
                yield from self._find_groups(model, x, sizes, budget)
        return self._groups.count if self._groups else model.n

    def jacobian(
        self, model: Model, x: Vector, sizes: Vector, Fx: Vector | None = None
    ) -> Generator[bool, Any, Matrix | None]:
        """Return the Jacobian at ``x``, or None if it is not finite or is too large to store."""
        check = Check(model, x, sizes, Fx, may_be_constant=self._may_be_constant)
        if self._affine and check.continues(*self._affine):
            return self._affine[0]
        self._affine = None
        if self._may_be_affine and (long := check.straight_probe(model, sizes)):
            # Long steps lose less to rounding, which can leave a singular matrix indefinite.
            J = yield from self._formed(model, x, sizes, check, long)
            if J is not None and self._passes(check, J, STRICT):
                self._affine = None if self.dense_rows else (J, long)
                return J
        self._may_be_affine = False
        return (yield from self._formed(model, x, sizes, check, check.probe))

    def _passes(self, check: Check, J: Matrix, strictness: float = 1.0) -> bool:
        """Say whether every row that is no estimate passes the check."""
        is_estimate = self.dense_rows.is_dense if self.dense_rows else False
        return bool((check.passes(J, strictness) | is_estimate).all())

    def _formed(
        self, model: Model, x: Vector, sizes: Vector, check: Check, probe: Probe
    ) -> Generator[bool, Any, Matrix | None]:
        """Take the probe's steps in the fewest groups that give a Jacobian which passes."""
        count = self._groups.count if self._groups else model.n
        if guess := self._guessed_groups(count):
            guessed = yield from _by_groups(probe, guess, None, model.F.precision)
            if self._passes(check, guessed, STRICT):
                self._misses -= 1
                return Dense(guessed.to_dense()) if model.n <= _NEVER_SEARCHED else guessed
            self._misses += 1

        J: Matrix | None
        if self._groups:
            J = yield from _by_groups(probe, self._groups, self.dense_rows, model.F.precision)
        else:
            J = yield from _by_columns(probe)
        if J is None or not math.isfinite(J.largest()):
            return None
        if self._groups and self._searches:  # only a pattern from a search is in doubt
            if not self._passes(check, J) and (yield from self._extend_pattern(model, x, sizes)):
                return (yield from self._formed(model, x, sizes, check, probe))
        elif count * model.n >= _WORTH_GUESSING and not (model.domain.simplices or self.dense_rows):
            self._unseen = J, probe, check.noise
        return J

    def _take_pattern(self, pattern: Any) -> None:
        is_dense = dense_rows(pattern)
        if self._may_estimate and len(is_dense) > _NEVER_SEARCHED and is_dense.any():
            has_entries = np.zeros(len(is_dense), bool)
            has_entries[pattern[is_dense].indices] = True
            self.dense_rows = DenseRows(is_dense, has_entries)
        self._groups = Groups(self._without_dense_rows(pattern))

    def _without_dense_rows(self, pattern: Any) -> Any:
        if self.dense_rows is None:
            return pattern
        return sp.diags_array(~self.dense_rows.is_dense, dtype=bool) @ pattern

    def _guessed_groups(self, count: int) -> Groups | None:
        """Return the groups of all the entries seen so far, if they are well below ``count``."""
        if self._misses >= _SPARE_MISSES:
            return None
        if self._unseen:
            pattern = _visible_entries(*self._unseen)
            self._unseen = None
            if self._guess:
                pattern = pattern + self._guess.pattern
            is_promising = np.diff(pattern.indptr).max() <= _GUESS_SHARE * count
            self._guess = Groups(pattern) if is_promising else None
            if not (self._guess and self._guess.count <= _GUESS_SHARE * count):
                self._misses = _SPARE_MISSES
                return None
        return self._guess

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
            noise = declared_noise(model)

            def changes(moved: Flags) -> Flags:
                return ~(np.abs(probe.value(moved) - probe.Fx) <= noise)

            self._search = SparsitySearch(model.n, changes, self._rows_aside(model.n))
            self._searches += 1
        search = self._search
        yield from search.advance(budget)
        self._groups = search.groups if search.is_done else None
        if self._groups is None:
            self.dense_rows = None
        elif self.dense_rows is None and search.is_aside is not None and search.is_aside.any():
            self.dense_rows = DenseRows(search.is_aside, np.ones(model.n, bool))

    def _rows_aside(self, n: int) -> Flags | None:
        """Return the rows that a search leaves out, or None if it is to choose them."""
        if self.dense_rows:
            return self.dense_rows.is_dense
        return None if self._may_estimate else np.zeros(n, bool)

    def _extend_pattern(self, model: Model, x: Vector, sizes: Vector) -> Generator[bool, Any, bool]:
        """After a failed check, add the pattern at ``x``. Return whether the groups changed."""
        # A piecewise or flat F has other patterns elsewhere. Searches that find nothing grow rarer:
        # they follow the 1st, 2nd, 4th, 8th... mismatch.
        self._mismatches += 1
        if self._mismatches.bit_count() != 1:
            return False
        known = self._groups
        known_dense_rows = self.dense_rows
        assert known
        self._search = None
        yield from self._find_groups(model, x, sizes, math.inf)
        if self._groups:
            self._groups = Groups(self._without_dense_rows(known.pattern + self._groups.pattern))
            if (
                self.dense_rows is known_dense_rows
                and self._groups.pattern.nnz == known.pattern.nnz
            ):
                return False
        self._mismatches = 0
        return True


def _visible_entries(J: Matrix, probe: Probe, noise: Entries) -> Any:
    """Return the pattern of the entries that changed F by more than its noise."""
    stored = J.compressed()
    floors = np.repeat(np.broadcast_to(noise, J.shape[0]), np.diff(stored.indptr))
    is_visible = np.abs(stored.data * probe.steps[stored.indices]) > floors
    indptr = offsets(is_visible, np.int32)[stored.indptr]
    return sp.csr_array((is_visible[is_visible], stored.indices[is_visible], indptr), J.shape)


def _by_groups(
    probe: Probe, groups: Groups, dense: DenseRows | None, precision: float
) -> Generator[bool, Any, Matrix]:
    """Difference all the columns of one colour with one value of F."""
    pattern = groups.pattern
    data = np.empty(pattern.nnz)
    changes_of_dense = []
    for members, entries in zip(groups.members, groups.entries, strict=True):
        change = probe.value(members) - probe.Fx
        data[entries] = change[groups.rows[entries]]
        if dense:
            changes_of_dense.append(change[dense.rows])
        yield False
    data /= probe.divisors[pattern.indices]
    is_kept = data != 0.0
    indptr = offsets(is_kept, np.int32)[pattern.indptr]
    J = Sparse(indptr, pattern.indices[is_kept].astype(np.int32), data[is_kept], len(probe.x))
    if dense is None:
        return J
    rows = yield from dense.estimate(probe, groups.colours, np.array(changes_of_dense), precision)
    return add(J, rows)


def _by_columns(probe: Probe) -> Generator[bool, Any, Matrix | None]:
    """Difference one column at a time. Return None if there are too many entries to store."""
    n = len(probe.x)
    steps = probe.steps.tolist()
    divisors = probe.divisors
    width = max(_BATCH_ENTRIES // n, 1)
    parts: list[Matrix] = []  # of the transpose, in which a column is contiguous
    for first in range(0, n, width):
        columns = np.empty((min(width, n - first), n))
        for j in range(first, first + len(columns)):
            columns[j - first] = probe.value(j) if steps[j] else probe.Fx
            yield False
        columns -= probe.Fx
        columns /= divisors[first : first + width, None]
        parts.append(from_array(columns))
        if sum(part.work for part in parts) > _MOST_ENTRIES:
            return None
    if len(parts) == 1:
        return parts[0].T
    heights = [part.shape[0] for part in parts]
    return assemble(heights, [n], {(i, 0): part for i, part in enumerate(parts)}).T
