"""Sparse LU with threshold pivoting, in the order of Markowitz's rule, as simplex codes have it.

See Duff, Erisman and Reid, Direct Methods for Sparse Matrices, chapters 7 and 10. Elimination stops
where the rest is nearly full, and LAPACK takes that *core*. Columns that are full from the start
are kept aside as dense vectors, since every step would have to search them, and join the core.

``Lines`` are sparse vectors laid end to end: where each starts, their indices, and their values.
"""

from typing import Annotated, Any

import numpy as np

from ..compiler.compilation import jit, reordered
from ..scalars import Flags, Indices, Offsets, Table, Vector, borrowing_helper, span

Lines = tuple[Offsets, Indices, Vector]
Pivots = Annotated[Indices, 2]  # the row, and the column, of each step and then of the core

SINGULAR, OUT_OF_ROOM = -1, -2
_THRESHOLD = 0.1  # of the largest entry of its column: the least pivot
_COLUMNS_SEARCHED = 4
_FULL = 0.3  # the share of nonzeros from which the rest is a core
_LEAST_CORE = 16
_LONG, _MOST_LONG = 4, 20  # times sqrt(n): the entries of a column that is set aside; and how many
_START, _LENGTH, _ROOM = range(3)  # of a line within its pool
_SPARE = 4  # places that a line gets beyond its length
_NONE = -1
_u: Any = np.uint64


@borrowing_helper
def _enlist(buckets: Any, j: int, count: int) -> None:
    """Put a column at the head of the list of those with this many entries."""
    heads, after, before = buckets
    after[j] = heads[count]
    before[j] = _NONE
    if heads[count] != _NONE:
        before[heads[count]] = j
    heads[count] = j


@borrowing_helper
def _delist(buckets: Any, j: int, count: int) -> None:
    heads, after, before = buckets
    if before[j] == _NONE:
        heads[count] = after[j]
    else:
        after[before[j]] = after[j]
    if after[j] != _NONE:
        before[after[j]] = before[j]


@borrowing_helper
def _place_of(pool: Any, line: int, index: int) -> int:
    lines, indices, _ = pool
    place = _u(lines[line, _START])
    while indices[place] != index:
        place += _u(1)
    return int(np.int64(place))


@borrowing_helper
def _remove(pool: Any, line: int, place: int) -> None:
    """The last entry takes its place. A pool of rows has no values."""
    lines, indices, values = pool
    lines[line, _LENGTH] -= 1
    last = lines[line, _START] + lines[line, _LENGTH]
    indices[place] = indices[last]
    if len(values):
        values[place] = values[last]


@borrowing_helper
def _append(pool: Any, line: int, index: int) -> int:
    """Return the place of a new entry, or -1 if the pool is full. A full line moves to its end."""
    lines, indices, values = pool
    start, length = lines[line, _START], lines[line, _LENGTH]
    if length == lines[line, _ROOM]:
        end, room = lines[-1, _START], 2 * length + _SPARE
        if end + room > len(indices):
            return _NONE
        for k in range(length):
            indices[_u(end + k)] = indices[_u(start + k)]
            if len(values):
                values[_u(end + k)] = values[_u(start + k)]
        start = lines[line, _START] = end
        lines[line, _ROOM] = room
        lines[-1, _START] = end + room
    indices[_u(start + length)] = index
    lines[line, _LENGTH] = length + 1
    return int(start + length)


@borrowing_helper
def _largest(lines: Any, values: Vector, line: int) -> float:
    top = 0.0
    for place in span(lines[line, _START], lines[line, _START] + lines[line, _LENGTH]):
        top = max(top, abs(values[place]))
    return top


@borrowing_helper
def _choose(buckets: Any, columns: Any, by_row: Any) -> Any:
    """Return the place and the column of a large entry that makes little fill, or -1."""
    (heads, after, _), (lines, indices, values) = buckets, columns
    best, best_column, least_fill, best_share, searched = _NONE, _NONE, np.inf, 0.0, 0
    for count in range(1, len(heads)):
        j = heads[count]
        while j != _NONE:
            top = _largest(lines, values, j)
            for place in range(lines[j, _START], lines[j, _START] + count):
                share = abs(values[place]) / top
                fill = float(count - 1) * (by_row[indices[place], _LENGTH] - 1)
                is_better = fill < least_fill or (fill == least_fill and share > best_share)
                if share >= _THRESHOLD and is_better:
                    best, best_column = place, j
                    least_fill, best_share = fill, share
            searched += 1
            if searched == _COLUMNS_SEARCHED or least_fill <= (count - 1) ** 2:
                return best, best_column
            j = after[j]
    return best, best_column


@borrowing_helper
def _set(columns: Any, rows: Any, i: int, j: int, value: float) -> bool:
    """Add an entry to the matrix that is left. Return False if there is no room."""
    place = _append(columns, j, i)
    if place >= 0:
        columns[2][place] = value
    return place >= 0 and _append(rows, i, j) >= 0


@borrowing_helper
def _update_column(columns: Any, rows: Any, j: int, entry: float, L: Any, where: Offsets) -> bool:
    """Subtract ``entry`` times a column of L. ``where`` arrives, and is left, full of -1."""
    (lines, indices, values), (L_rows, L_values) = columns, L
    start, stop = lines[j, _START], lines[j, _START] + lines[j, _LENGTH]
    for k in span(start, stop):
        where[_u(indices[k])] = np.int64(k) - start
    fits = True
    for k in range(len(L_rows)):
        offset = where[_u(L_rows[k])]
        if offset >= 0:
            values[_u(lines[j, _START] + offset)] -= L_values[k] * entry
        else:
            fits = fits and _set(columns, rows, L_rows[k], j, -L_values[k] * entry)
    for k in span(lines[j, _START], lines[j, _START] + stop - start):
        where[_u(indices[k])] = _NONE
    return fits


@borrowing_helper
def _is_safe(columns: Any, j: int, place: int, long: Table) -> bool:
    """The only entry of a row is safe at any size, unless the long columns have entries there."""
    lines, indices, values = columns
    is_alone = True
    for k in range(len(long)):
        is_alone &= long[k, indices[place]] == 0.0
    return is_alone or abs(values[place]) >= _THRESHOLD * _largest(lines, values, j)


@jit
def eliminate(
    pivots: Pivots, diagonal: Vector, L: Lines, U: Lines, pool: Lines, chosen: Offsets
) -> tuple[int, Table]:
    """Factorise the matrix whose columns are the ``chosen`` lines of the pool.

    Each step writes its pivot, a column of L and a row of U. Return the number of steps, or
    ``SINGULAR`` or ``OUT_OF_ROOM``, and the core by columns. The room for work follows L's.
    """
    (L_starts, L_rows, L_values), (U_starts, U_columns, U_values) = L, U
    n, room, no_core = len(chosen), 3 * len(L_values), np.empty((0, 0))
    by_column, by_row = np.zeros((n + 1, 3), np.int64), np.zeros((n + 1, 3), np.int64)
    in_rows, in_columns, values = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
    columns, rows = (by_column, in_rows, values), (by_row, in_columns, np.empty(0))
    buckets = np.full(n + 1, _NONE), np.empty(n, np.int64), np.empty(n, np.int64)
    where, is_done = np.full(n, _NONE), np.zeros((2, n), np.bool_)

    long_columns, count = np.empty(_MOST_LONG, np.int64), 0
    for j in range(n):
        if pool[0][chosen[j] + 1] - pool[0][chosen[j]] > _LONG * n**0.5 and count < _MOST_LONG:
            long_columns[count], is_done[1, j] = j, True
            count += 1
    long, entries = np.zeros((count, n)), 0
    for k in range(count):
        for e in span(pool[0][chosen[long_columns[k]]], pool[0][chosen[long_columns[k]] + 1]):
            long[k, pool[1][e]] = pool[2][e]
    for j in range(n):
        if not is_done[1, j]:
            for e in span(pool[0][chosen[j]], pool[0][chosen[j] + 1]):
                if not _set(columns, rows, pool[1][e], j, pool[2][e]):
                    return OUT_OF_ROOM, no_core
            _enlist(buckets, j, by_column[j, _LENGTH])
            entries += by_column[j, _LENGTH]
    singletons, waiting = np.empty(n, np.int64), 0  # rows with one entry
    for i in range(n):
        singletons[waiting] = i
        waiting += by_row[i, _LENGTH] == 1

    L_starts[0] = U_starts[0] = L_count = U_count = step = 0
    while step < n - len(long):
        if waiting:
            waiting -= 1
            p = singletons[waiting]
            if by_row[p, _LENGTH] != 1:
                continue
            q = np.int64(in_columns[by_row[p, _START]])
            place = _place_of(columns, q, p)
            if not _is_safe(columns, q, place, long):
                continue
        elif n - step >= _LEAST_CORE and entries >= _FULL * (n - step) ** 2:
            break
        else:
            place, q = _choose(buckets, columns, by_row)
        if place < 0 or not values[place]:
            return SINGULAR, no_core
        p = np.int64(in_rows[place])
        pivots[0, step], pivots[1, step], diagonal[step] = p, q, values[place]
        is_done[0, p] = is_done[1, q] = True
        needed = max(L_count + by_column[q, _LENGTH], U_count + by_row[p, _LENGTH] + len(long))
        if needed > len(L_values):
            return OUT_OF_ROOM, no_core

        # The pivot's column goes to L.
        _delist(buckets, q, by_column[q, _LENGTH])
        entries -= by_column[q, _LENGTH]
        for e in span(by_column[q, _START], by_column[q, _START] + by_column[q, _LENGTH]):
            _remove(rows, in_rows[e], _place_of(rows, in_rows[e], q))
            if in_rows[e] != p:
                L_rows[L_count], L_values[L_count] = in_rows[e], values[e] / diagonal[step]
                L_count += 1
        below = L_rows[L_starts[step] : L_count], L_values[L_starts[step] : L_count]

        # Its row goes to U, and each entry of that updates a column.
        for e in span(by_row[p, _START], by_row[p, _START] + by_row[p, _LENGTH]):
            j = in_columns[e]
            _delist(buckets, j, by_column[j, _LENGTH])
            entries -= by_column[j, _LENGTH]
            place = _place_of(columns, j, p)
            U_columns[U_count], U_values[U_count] = j, values[place]
            _remove(columns, j, place)
            if len(below[0]) and not _update_column(
                columns, rows, j, U_values[U_count], below, where
            ):
                return OUT_OF_ROOM, no_core
            U_count += 1
            entries += by_column[j, _LENGTH]
            _enlist(buckets, j, by_column[j, _LENGTH])
        for k in range(len(long)):
            if long[k, p]:
                U_columns[U_count], U_values[U_count] = long_columns[k], long[k, p]
                U_count += 1
                for e in span(L_starts[step], L_count):
                    long[k, _u(L_rows[e])] -= L_values[e] * long[k, p]
        by_row[p, _LENGTH] = 0
        for i in below[0]:
            if by_row[i, _LENGTH] == 1 and waiting < n:
                singletons[waiting] = i
                waiting += 1
        step += 1
        L_starts[step], U_starts[step] = L_count, U_count
    return step, _core(pivots, step, is_done, columns, long, long_columns)


@jit
def _core(
    pivots: Pivots,
    steps: int,
    is_done: Annotated[Flags, 2],
    columns: tuple[Annotated[Offsets, 2], Indices, Vector],
    long: Table,
    long_columns: Offsets,
) -> Table:
    """List the rows and columns that are left, the long ones last, and return their matrix."""
    lines, indices, values = columns
    n = is_done.shape[1]
    core, places = np.zeros((n - steps, n - steps)), np.empty(n, np.int64)
    row = column = 0
    for i in range(n):
        if not is_done[0, i]:
            pivots[0, steps + row], places[i] = i, row
            row += 1
    for j in range(n):
        if not is_done[1, j]:
            pivots[1, steps + column] = j
            for e in span(lines[j, _START], lines[j, _START] + lines[j, _LENGTH]):
                core[column, places[indices[e]]] = values[e]
            column += 1
    for k in range(len(long)):
        pivots[1, steps + column + k] = long_columns[k]
        for row in range(n - steps):
            core[column + k, row] = long[k, pivots[0, steps + row]]
    return core


@reordered
def substitute(
    out: Vector,
    rhs: Vector,
    pivots: Pivots,
    diagonal: Vector,
    L: Lines,
    U: Lines,
    core: Table,
    swaps: Indices,
) -> None:
    """Solve for ``out``, and overwrite ``rhs``. The core is LAPACK's LU, with its row ``swaps``."""
    size, steps = len(core), len(out) - len(core)
    for step in span(0, steps):
        value = rhs[_u(pivots[0, step])]
        for k in span(L[0][step], L[0][step + _u(1)] if value else 0):
            rhs[_u(L[1][k])] -= L[2][k] * value

    part = np.empty(size)
    for k in range(size):
        part[k] = rhs[pivots[0, steps + k]]
    for k in range(size):
        part[k], part[swaps[k]] = part[swaps[k]], part[k]
    for k in range(size):
        value = part[k]
        for i in span(k + 1, size if value else 0):
            part[i] -= core[k, i] * value
    for k in range(size - 1, -1, -1):
        out[pivots[1, steps + k]] = value = part[k] / core[k, k]
        for i in span(0, k if value else 0):
            part[i] -= core[k, i] * value

    for back in range(steps - 1, -1, -1):
        step = _u(back)
        value = rhs[_u(pivots[0, step])]
        k, end = _u(U[0][step]), _u(U[0][step + _u(1)])
        while k < end:  # too short and too scattered to gain from being vectorised
            value -= U[2][k] * out[_u(U[1][k])]
            k += _u(1)
        out[_u(pivots[1, step])] = value / diagonal[step]


@jit
def add_update(updates: Lines, count: int, place: int, column: Vector) -> float:
    """Store ``B⁻¹ a`` for a new column ``a``, with its pivot first. Return its largest entry."""
    starts, indices, values = updates
    end = starts[count]
    indices[end], values[end] = place, column[place]
    end += 1
    top = abs(column[place])
    for i in range(len(column)):
        if column[i] and i != place:
            indices[_u(end)], values[_u(end)] = i, column[i]
            top = max(top, abs(column[i]))
            end += 1
    starts[count + 1] = end
    return float(top)


@jit
def apply_updates(x: Vector, updates: Lines, count: int) -> None:
    """In place, take a solution for the factorised matrix to one for the updated matrix."""
    starts, indices, values = updates
    for update in range(count):
        first = starts[update]
        multiple = x[indices[first]] = x[indices[first]] / values[first]
        for k in span(first + 1, starts[update + 1] if multiple else 0):
            x[_u(indices[k])] -= multiple * values[k]
