"""Groups of columns that one value of F can difference, and a search for the pattern behind them.

Columns that share no row are differenced together, after Curtis, Powell and Reid. If the pattern is
not given, it is found by cutting the variables into ever finer blocks. Blocks that share no row are
moved together too, so each round costs a few values of F for each entry of a row.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton.colouring import colour_columns
from fastvi_kernels.scalars import Flags, Indices

_PARTS = 4  # into which each round cuts a block
_MOST_PAIRS = 2e9  # of entries within rows: colouring visits each, so more would take too long

# A row needs a colour for each of its entries. But among a few wide blocks even a sparse row looks
# full, so the fewer the blocks, the more evidence it takes to give up.
_MANY_BLOCKS = 256  # from here, one row that is over half full ends the search
_SOME_BLOCKS = 16  # from here, too many full rows do
_MOST_FULL_ROWS = 0.25  # as a fraction of all rows


class Groups:
    """A sparsity pattern, with its columns coloured so that no row has one colour twice.

    ``pattern`` is in compressed rows, and ``rows`` holds the row of each stored entry. ``colours``
    gives each column one of ``count`` colours. ``entries[c]`` lists the stored entries of colour c.
    """

    def __init__(self, pattern: Any) -> None:
        self.pattern = sp.csr_array(pattern)
        self.pattern.sum_duplicates()
        self.colours, self.count = _colouring(self.pattern)
        row_lengths = np.diff(self.pattern.indptr)
        self.rows = np.repeat(np.arange(len(row_lengths)), row_lengths)
        entry_colours = self.colours[self.pattern.indices]
        by_colour = np.argsort(entry_colours, kind="stable")
        starts = np.searchsorted(entry_colours[by_colour], np.arange(1, self.count))
        self.entries = np.split(by_colour, starts)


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
    """

    def __init__(self, n: int, changes: Callable[[Flags], Flags]) -> None:
        self._n = n
        self._changes = changes
        self._evaluations = 0
        self._block_size = 1
        while self._block_size < n:
            self._block_size *= _PARTS
        self.groups: Groups | None = Groups(np.ones((n, 1), bool))

    @property
    def is_done(self) -> bool:
        return self.groups is None or self._block_size == 1

    def advance(self, budget: float) -> Generator[bool, Any, None]:
        """Search until done, or until the next round would pass ``budget`` values of F in all.

        It yields after each value.
        """
        while self.groups and self._block_size > 1:
            after_round = self._evaluations + _PARTS * self.groups.count
            costs_a_jacobian = after_round > self._n
            if costs_a_jacobian or _is_too_dense(self.groups.pattern):
                self.groups = None
            elif after_round > budget:
                return
            else:
                self.groups = yield from self._refined(self.groups)
                self._block_size //= _PARTS
                self._evaluations = after_round

    def _refined(self, groups: Groups) -> Generator[bool, Any, Groups]:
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
            has_changed = self._changes(moves == move)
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
