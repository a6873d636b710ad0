"""Groups of columns that one value of F can difference, and a search for the pattern behind them.

Columns that share no row are differenced together, after Curtis, Powell and Reid. If the pattern is
not given, it is found by cutting the variables into ever finer blocks. Blocks that share no row are
moved together too, so each round costs a few values of F for each entry of a row.

A row needs as many groups as it has entries, so a few dense rows are set aside beforehand.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton.colouring import colour_columns
from fastvi_kernels.scalars import Flags, Indices

from .._inputs.caching import cached_property
from .._linalg.assembly import slices

_PARTS = 4  # into which each round cuts a block
_MOST_PAIRS = 2e9  # of entries within rows: colouring visits each, so more would take too long

# A row is dense if it has a share of all the variables, or very many of them.
_DENSE_SHARE = 0.25
_DENSE_LENGTH = 400
_MOST_DENSE_ROWS = 16  # each may cost Newton's method a further solve in a step
_VARIABLES_A_DENSE_ROW = 20  # the fewest with which those solves cost less than the values saved
# Random sets of variables find such rows. Each set meets a row that is just dense twice on average.
_SAMPLES = 12
_MEETINGS = 2.0
_SURELY_DENSE = 11  # samples that have changed a row
_NEARLY_DENSE = 9

# A row needs a colour for each of its entries. But among a few wide blocks even a sparse row looks
# full, so the fewer the blocks, the more evidence it takes to give up.
_MANY_BLOCKS = 256  # from here, one row that is over half full ends the search
_SOME_BLOCKS = 16  # from here, too many full rows do
_MOST_FULL_ROWS = 0.25  # as a fraction of all rows


class Groups:
    """A sparsity pattern, with its columns coloured so that no row has one colour twice.

    ``pattern`` is in compressed rows, and ``rows`` holds the row of each stored entry. ``colours``
    gives each column one of ``count`` colours. ``entries[c]`` lists the stored entries of colour c,
    and ``members[c]`` its columns.
    """

    def __init__(self, pattern: Any) -> None:
        self.pattern = sp.csr_array(pattern)
        self.pattern.sum_duplicates()
        self.colours, self.count = _colouring(self.pattern)
        row_lengths = np.diff(self.pattern.indptr)
        self.rows = np.repeat(np.arange(len(row_lengths)), row_lengths)
        self.entries = _by_colour(self.colours[self.pattern.indices], self.count)

    @cached_property
    def members(self) -> list[Indices]:
        return _by_colour(self.colours, self.count)


def _by_colour(colours: Indices, count: int) -> list[Any]:
    """Return the places at which each colour stands."""
    places = np.argsort(colours, kind="stable")
    return [places[part] for part in slices(np.bincount(colours, minlength=count).tolist())]


def _dense_length(n: int) -> float:
    return min(_DENSE_SHARE * n, _DENSE_LENGTH)


def _are_few(is_nearly_dense: Flags) -> bool:
    most = min(_MOST_DENSE_ROWS, len(is_nearly_dense) // _VARIABLES_A_DENSE_ROW)
    return bool(np.count_nonzero(is_nearly_dense) <= most)


def dense_rows(pattern: Any) -> Flags:
    """Mark the dense rows of a square pattern, if the others are far shorter and these are few."""
    lengths = np.diff(pattern.indptr)
    least = _dense_length(len(lengths))
    return (lengths > least) & _are_few(lengths > least / 2)


def _colouring(pattern: Any) -> tuple[Indices, int]:
    """Return a colour for each column, and the number of colours."""
    colours = np.arange(pattern.shape[1], dtype=np.int32)
    pairs = np.square(np.diff(pattern.indptr), dtype=float).sum()
    if pairs > _MOST_PAIRS:
        return colours, len(colours)
    by_columns = pattern.tocsc()
    arrays = pattern.indptr, pattern.indices, by_columns.indptr, by_columns.indices
    count = colour_columns(colours, *(np.asarray(array, np.int32) for array in arrays))
    return colours, count


def _is_too_dense(pattern: Any) -> bool:
    """Say whether a pattern of blocks already shows that groups will save little."""
    row_lengths = np.diff(pattern.indptr)
    blocks = pattern.shape[1]
    if blocks >= _MANY_BLOCKS:
        return bool(row_lengths.max() > blocks / 2)
    if blocks >= _SOME_BLOCKS:
        return bool(np.mean(row_lengths == blocks) > _MOST_FULL_ROWS)
    return False


class SparsitySearch:
    """A search for the pattern of an n by n Jacobian, which can pause and go on later.

    ``changes(moved)`` says which entries of F change when those variables move. ``groups`` holds
    the pattern found so far, with a column for each block. In the end each block is one variable,
    or ``groups`` is None because the search would not be worthwhile.

    The rows marked in ``is_aside`` are left empty. With None, the search marks a few dense ones.
    """

    def __init__(
        self, n: int, changes: Callable[[Flags], Flags], is_aside: Flags | None = None
    ) -> None:
        self._n = n
        self._changes = changes
        self._evaluations = 0
        self._block_size = 1
        while self._block_size < n:
            self._block_size *= _PARTS
        self._may_be_dense = True
        self.is_aside = is_aside
        self.groups: Groups | None = Groups(np.ones((n, 1), bool))

    @property
    def is_done(self) -> bool:
        return self.groups is None or self._block_size == 1

    def advance(self, budget: float) -> Generator[bool, Any, None]:
        """Search until done, or until the next round would pass ``budget`` values of F in all.

        It yields after each value.
        """
        if self.is_aside is None and budget >= _SAMPLES:
            self.is_aside = yield from self._sampled_dense_rows()
        while self.is_aside is not None and self.groups and self._block_size > 1:
            after_round = self._evaluations + _PARTS * self.groups.count
            costs_a_jacobian = after_round > self._n
            if costs_a_jacobian or (self._may_be_dense and _is_too_dense(self.groups.pattern)):
                self.groups = None
            elif after_round > budget:
                return
            else:
                self.groups = yield from self._refined(self.groups, ~self.is_aside)
                self._block_size //= _PARTS
                self._evaluations = after_round

    def _sampled_dense_rows(self) -> Generator[bool, Any, Flags]:
        """Mark the rows that nearly every small random set of variables changes, if only a few."""
        n = self._n
        size = round(_MEETINGS * n / _dense_length(n))
        samples = np.random.default_rng(0).permutation(n) // size  # of each variable
        hits = np.zeros(n, int)
        for sample in range(_SAMPLES):
            hits += self._changes(samples == sample)
            yield False
        self._evaluations += _SAMPLES
        are_few = _are_few(hits >= _NEARLY_DENSE)
        self._may_be_dense = not are_few
        return (hits >= _SURELY_DENSE) & are_few

    def _refined(self, groups: Groups, is_kept: Flags) -> Generator[bool, Any, Groups]:
        """Cut each block into parts, and find which of the block's rows depend on each part."""
        new_blocks = np.arange(self._n) // (self._block_size // _PARTS)  # of each variable
        new_count = new_blocks[-1] + 1
        old_blocks, parts = np.divmod(new_blocks, _PARTS)
        # One value of F moves the same part of every block of one colour.
        moves = groups.colours[old_blocks] * _PARTS + parts
        rows = []
        columns = []
        for move in np.unique(moves).tolist():
            colour, part = divmod(move, _PARTS)
            has_changed = self._changes(moves == move) & is_kept
            entries = groups.entries[colour]
            entries = entries[has_changed[groups.rows[entries]]]
            blocks = groups.pattern.indices[entries] * _PARTS + part
            exists = blocks < new_count  # the last block may have fewer parts
            rows.append(groups.rows[entries[exists]])
            columns.append(blocks[exists])
            yield False
        places = np.concatenate(rows), np.concatenate(columns)
        marks = np.ones(len(places[0]), bool)
        return Groups(sp.coo_array((marks, places), (self._n, new_count)))
