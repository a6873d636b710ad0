"""A few dense rows of a Jacobian, estimated from the values of F that the other rows need.

To difference a dense row takes a value of F for each entry. But a Newton step is exact if the row
is right along that step alone. So one value checks the row along the step, a secant update corrects
it, and the linearisation is solved again. The updates keep all that was measured before, as in Gay
and Schnabel's form of Broyden's method, so for one active set ``r`` rows need ``r + 1`` at most.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.norms import inner, largest
from fastvi_kernels.scalars import Flags, Indices, Vector

from .._linalg.assembly import add
from .._linalg.matrices import Matrix, Sparse
from .._problem.model import Point
from .._problem.probes import Probe

_BLOCKS = 24  # of neighbouring variables, which are often alike: a first estimate is flat on each
_CHECK_STEPS = 30.0  # the length of a check, in the probe's steps: most variables move far less
_ACCURACY = 1e-3  # of a row's terms along a step
_ROUNDING = 10.0  # times the precision of a row's terms
_NOTHING_NEW = 1e-10  # of a step's squared length: what may be left of one that was measured before
_SPARE_SOLVES = 8  # beyond one for each row, since the active set may change
_SOLVE_COST = 50  # values of F that a solve of the linearisation is taken to cost

Solution = Generator[bool, Any, Point | None]


class DenseRows:
    """The rows marked in ``is_dense``, whose entries lie in the columns marked in ``has_entries``.

    Once failed solves have cost as much as differencing the rows would, they are differenced.
    """

    def __init__(self, is_dense: Flags, has_entries: Flags) -> None:
        self.is_dense = is_dense
        self.rows = np.flatnonzero(is_dense)
        self._has_entries = has_entries
        self._entries = np.zeros((len(self.rows), len(has_entries)))
        self._wasted_solves = 0

    def estimate(
        self, probe: Probe, colours: Indices, changes: Vector, precision: float
    ) -> Generator[bool, Any, Matrix]:
        """Return the rows in a square matrix. ``changes[c]`` is theirs when colour c moved."""
        self._probe = probe
        self._precision = precision
        self._colours = colours
        self._lengths = np.abs(probe.steps) * self._has_entries
        self._measured: list[tuple[Vector, Vector]] = []  # steps, each with its update's direction
        if self._wasted_solves * _SOLVE_COST >= np.count_nonzero(self._lengths):
            self._wasted_solves = 0
            self._entries[:] = 0.0
            yield from self._measure(np.arange(len(colours)))
        elif not (self._entries.any() and np.isfinite(self._entries).all()):
            self._entries[:] = 0.0
            self._fit(colours, changes)
            ranks = np.maximum(np.cumsum(self._has_entries) - 1, 0)
            yield from self._measure(ranks * _BLOCKS // (ranks[-1] + 1))
        self._fit(colours, changes)
        self._handed_out = self._entries.copy()
        return self._placed(self._entries, len(colours))

    def solved(self, J: Matrix, x: Vector, solve: Callable[[Matrix], Solution]) -> Solution:
        """Solve the linearisation at ``x`` until the rows are right along the step.

        ``J`` has the last estimate in its first columns, and may have further terms and unknowns.
        """
        n = len(self._colours)
        solves = 0
        while solves <= len(self.rows) + _SPARE_SOLVES:
            solves += 1
            corrections = self._placed(self._entries - self._handed_out, len(x))
            target = yield from solve(add(J, corrections))
            if target is None:
                break
            if not self._correct(target[0][:n] - x[:n]):
                return target
        self._wasted_solves += solves
        return target

    def _placed(self, entries: Vector, size: int) -> Sparse:
        rows, columns = entries.nonzero()
        places = self.rows[rows], columns
        return Sparse.from_scipy(sp.coo_array((entries[rows, columns], places), (size, size)))

    def _measure(self, groups: Any) -> Generator[bool, Any, None]:
        """Move each group of variables in turn, and fit the rows to the changes."""
        probe = self._probe
        changes = np.zeros((groups.max() + 1, len(self.rows)))
        for group in np.unique(groups[self._lengths > 0.0]).tolist():
            changes[group] = (probe.value(groups == group) - probe.Fx)[self.rows]
            yield False
        self._fit(groups, changes)

    def _fit(self, groups: Any, changes: Vector) -> None:
        """Make the least change with which the rows predict these changes of the groups."""
        for entries, observed in zip(self._entries, changes.T, strict=True):
            predicted = self._predicted(groups, entries)
            entries += self._flat(groups, observed - predicted)

    def _predicted(self, groups: Any, row: Vector) -> Vector:
        """Return the change that a row predicts when each group moves."""
        return np.bincount(groups, row * self._probe.steps).astype(float)

    def _flat(self, groups: Any, changes: Vector) -> Vector:
        """Return the row that is as large throughout each group, and predicts these changes."""
        totals = np.bincount(groups, self._lengths)
        magnitudes = changes / np.where(totals, totals, np.inf)
        return np.sign(self._probe.steps) * self._has_entries * magnitudes[groups]

    def _correct(self, direction: Vector) -> bool:
        """Measure the rows along a direction, and return whether they had to change."""
        probe = self._probe
        lengths = np.where(self._lengths, self._lengths, np.inf)
        most_steps = largest(direction / lengths)
        if not most_steps:
            return False
        share = min(_CHECK_STEPS / most_steps, 1.0)
        step, change = probe.along(share * direction)
        errors = change[self.rows] - self._entries @ step
        sizes = np.abs(self._entries)
        terms = np.abs(probe.Fx[self.rows]) + sizes @ np.abs(probe.x)
        allowed = _ACCURACY * (sizes @ np.abs(step)) + _ROUNDING * self._precision * terms
        if not (np.isfinite(errors).all() and (np.abs(errors) > allowed).any()):
            return False

        # The update must not change the predictions for the colours, or for the earlier steps.
        update = step / lengths
        squared_length = inner(update, 1.0, step)
        update -= self._flat(self._colours, self._predicted(self._colours, update))
        for earlier_step, earlier_update in self._measured:
            update -= inner(update, 1.0, earlier_step) * earlier_update
        new_part = inner(update, 1.0, step)
        if not new_part > _NOTHING_NEW * squared_length:
            return False
        update /= new_part
        self._measured.append((step, update))
        self._entries += np.outer(errors, update)
        return True
