"""Finds a Jacobian's pattern from values of F, in far fewer than one a variable.

The variables are cut into ever finer blocks. Blocks that no row shares are moved together, so each
round costs a few values for each entry of a row.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.colouring import colour_columns
from fastvi_kernels.scalars import Flags, Indices

_PARTS = 4  # into which each round cuts a block
_TELLING = 256  # blocks from which a nearly full row means that groups will not pay
_FIRST_TELLING = 16  # blocks from which many full rows mean the same
_MOST_PAIRS = 2e9  # of entries within rows, which colouring visits


class Groups:
    """A pattern in compressed rows, and a colour for each column. No row has one colour twice."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = rows = sp.csr_array(pattern)
        rows.sum_duplicates()
        self.count = rows.shape[1]
        self.colours: Indices = np.arange(self.count, dtype=np.int32)
        if np.square(np.diff(rows.indptr), dtype=float).sum() <= _MOST_PAIRS:
            columns = rows.tocsc()
            arrays = rows.indptr, rows.indices, columns.indptr, columns.indices
            self.count = colour_columns(self.colours, *(np.asarray(a, np.int32) for a in arrays))
        self.rows = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        of_entries = self.colours[rows.indices]
        order = np.argsort(of_entries, kind="stable")
        self.entries = np.split(order, np.searchsorted(of_entries[order], np.arange(1, self.count)))


def _is_too_full(pattern: Any) -> bool:
    lengths, blocks = np.diff(pattern.indptr), pattern.shape[1]
    if blocks >= _TELLING:
        return bool(2 * lengths.max() > blocks)
    return bool(blocks >= _FIRST_TELLING and np.mean(lengths == blocks) > 0.25)


class SparsitySearch:
    """``changes(moved)`` says which entries of F change when those variables move.

    It can stop for lack of budget, and go on later. In the end ``groups`` holds the pattern, or is
    None if groups would not pay.
    """

    def __init__(self, n: int, changes: Callable[[Flags], Flags]) -> None:
        self._n, self._changes, self._width, self._spent = n, changes, 1, 0
        while self._width < n:
            self._width *= _PARTS
        self.groups: Groups | None = Groups(np.ones((n, 1), bool))

    @property
    def is_done(self) -> bool:
        return self.groups is None or self._width == 1

    def advance(self, evaluations: float) -> Generator[None, None, None]:
        """Until it is done, or the next round would pass that many values of F in all."""
        while self.groups and self._width > 1:
            coming = self._spent + _PARTS * self.groups.count
            if coming > self._n or _is_too_full(self.groups.pattern):
                self.groups = None
            elif coming > evaluations:
                return
            else:
                self.groups = yield from self._refined(self.groups)
                self._width, self._spent = self._width // _PARTS, coming

    def _refined(self, groups: Groups) -> Generator[None, None, Groups]:
        finer = np.arange(self._n) // (self._width // _PARTS)
        labels = groups.colours[finer // _PARTS] * _PARTS + finer % _PARTS
        rows, columns = [np.empty(0, int)], [np.empty(0, int)]
        for label in np.unique(labels).tolist():
            entries = groups.entries[label // _PARTS]
            hit = entries[self._changes(labels == label)[groups.rows[entries]]]
            blocks = groups.pattern.indices[hit] * _PARTS + label % _PARTS
            rows.append(groups.rows[hit][blocks <= finer[-1]])
            columns.append(blocks[blocks <= finer[-1]])
            yield
        places = np.concatenate(rows), np.concatenate(columns)
        return Groups(
            sp.coo_array((np.ones(len(places[0]), bool), places), (self._n, finer[-1] + 1))
        )
