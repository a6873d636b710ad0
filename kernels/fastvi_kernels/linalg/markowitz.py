"""Sparse LU with threshold pivoting, in the order of Markowitz's rule, as simplex codes have it.

See Duff, Erisman and Reid, Direct Methods for Sparse Matrices, chapters 7 and 10. Elimination stops
where the rest is nearly full, and LAPACK takes that *core*.

``Lines`` are sparse vectors laid end to end: where each starts, their indices, and their values.
"""

from typing import Annotated, Any

import numpy as np

from ..compiler.compilation import jit, reordered
from ..scalars import Indices, Offsets, Table, Vector, borrowing_helper, span

Lines = tuple[Offsets, Indices, Vector]
Pivots = Annotated[Indices, 2]  # the row, and the column, of each step and then of the core

SINGULAR, OUT_OF_ROOM = -1, -2
_THRESHOLD = 0.1  # of the largest entry of its column: the least pivot
_COLUMNS_SEARCHED = 4
_FULL = 0.3  # the share of nonzeros from which the rest is a core
_LEAST_CORE = 16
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
def _place_of(lines: Any, indices: Indices, line: int, index: int) -> int:
    place = _u(lines[line, _START])
    while indices[place] != index:
        place += _u(1)
    return int(np.int64(place))


@borrowing_helper
def _remove(lines: Any, indices: Indices, values: Vector, line: int, place: int) -> None:
    """The last entry takes its place. A pool of rows has no values."""
    lines[line, _LENGTH] -= 1
    last = lines[line, _START] + lines[line, _LENGTH]
    indices[place] = indices[last]
    if len(values):
        values[place] = values[last]


@borrowing_helper
def _append(lines: Any, indices: Indices, values: Vector, line: int, index: int) -> int:
    """Return the place of a new entry, or -1 if the pool is full. A full line moves to its end."""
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
def _choose(buckets: Any, columns: Any, rows: Any, in_rows: Indices, values: Vector) -> Any:
    """Return the place and the column of a large entry that makes little fill, or -1."""
    heads, after, _ = buckets
    best, best_column, least_fill, best_share, searched = _NONE, _NONE, np.inf, 0.0, 0
    for count in range(1, len(heads)):
        j = heads[count]
        while j != _NONE:
            entries = span(columns[j, _START], columns[j, _START] + count)
            top = 0.0
            for place in entries:
                top = max(top, abs(values[place]))
            for place in entries:
                share = abs(values[place]) / top
                fill = float(count - 1) * (rows[in_rows[place], _LENGTH] - 1)
                is_better = fill < least_fill or (fill == least_fill and share > best_share)
                if share >= _THRESHOLD and is_better:
                    best, best_column = int(np.int64(place)), j
                    least_fill, best_share = fill, share
            searched += 1
            if searched == _COLUMNS_SEARCHED or least_fill <= (count - 1) ** 2:
                return best, best_column
            j = after[j]
    return best, best_column


@jit
def eliminate(
    pivots: Pivots, diagonal: Vector, L: Lines, U: Lines, pool: Lines, chosen: Offsets
) -> tuple[int, Table]:
    """Factorise the matrix whose columns are the ``chosen`` lines of the pool.

    Each step writes its pivot, a column of L and a row of U. Return the number of steps, or
    ``SINGULAR`` or ``OUT_OF_ROOM``, and the core. The room for work is a multiple of L's.
    """
    (L_starts, L_rows, L_values), (U_starts, U_columns, U_values) = L, U
    n, capacity, no_core = len(chosen), 3 * len(L_values), np.empty((0, 0))
    columns, rows = np.zeros((n + 1, 3), np.int64), np.zeros((n + 1, 3), np.int64)
    in_rows, values = np.empty(capacity, np.int32), np.empty(capacity)
    in_columns, no_values = np.empty(capacity, np.int32), np.empty(0)
    buckets = np.full(n + 1, _NONE), np.empty(n, np.int64), np.empty(n, np.int64)
    singletons, waiting = np.empty(n, np.int64), 0  # rows with one entry
    multipliers, step_of_row, met_in = np.zeros(n), np.full(n, _NONE), np.full(n, _NONE)
    is_done = np.zeros((2, n), np.bool_)

    entries = 0
    for j in range(n):
        for e in span(pool[0][chosen[j]], pool[0][chosen[j] + 1]):
            place = _append(columns, in_rows, values, j, pool[1][e])
            if place < 0 or _append(rows, in_columns, no_values, pool[1][e], j) < 0:
                return OUT_OF_ROOM, no_core
            values[place] = pool[2][e]
            entries += 1
        _enlist(buckets, j, columns[j, _LENGTH])
    for i in range(n):
        if rows[i, _LENGTH] == 1:
            singletons[waiting] = i
            waiting += 1

    L_starts[0] = U_starts[0] = L_count = U_count = step = 0
    while step < n and (n - step < _LEAST_CORE or entries < _FULL * (n - step) ** 2 or waiting):
        # A row with one entry changes no other column, so it is a safe pivot at any size.
        if waiting:
            waiting -= 1
            p = singletons[waiting]
            if rows[p, _LENGTH] != 1:
                continue
            q = np.int64(in_columns[rows[p, _START]])
            place = _place_of(columns, in_rows, q, p)
        else:
            place, q = _choose(buckets, columns, rows, in_rows, values)
        if place < 0 or not values[place]:
            return SINGULAR, no_core
        p = np.int64(in_rows[place])
        pivots[0, step], pivots[1, step], diagonal[step] = p, q, values[place]
        is_done[0, p] = is_done[1, q] = True
        if max(L_count + columns[q, _LENGTH], U_count + rows[p, _LENGTH]) > len(L_values):
            return OUT_OF_ROOM, no_core

        # The pivot's column goes to L.
        _delist(buckets, q, columns[q, _LENGTH])
        entries -= columns[q, _LENGTH]
        for e in span(columns[q, _START], columns[q, _START] + columns[q, _LENGTH]):
            i = in_rows[e]
            _remove(rows, in_columns, no_values, i, _place_of(rows, in_columns, i, q))
            if i != p:
                L_rows[L_count] = i
                L_values[L_count] = multipliers[i] = values[e] / diagonal[step]
                step_of_row[i] = step
                L_count += 1

        # Its row goes to U, and each entry of that updates a column.
        for e in span(rows[p, _START], rows[p, _START] + rows[p, _LENGTH]):
            j = in_columns[e]
            _delist(buckets, j, columns[j, _LENGTH])
            place = _place_of(columns, in_rows, j, p)
            U_columns[U_count] = j
            U_values[U_count] = entry = values[place]
            U_count += 1
            _remove(columns, in_rows, values, j, place)
            entries -= 1
            reach = columns[j, _LENGTH] if L_count > L_starts[step] else 0
            for k in span(columns[j, _START], columns[j, _START] + reach):
                row = _u(in_rows[k])
                if step_of_row[row] == step:
                    values[k] -= multipliers[row] * entry
                    met_in[row] = U_count
            for k in span(L_starts[step], L_count):
                if met_in[L_rows[k]] != U_count:
                    place = _append(columns, in_rows, values, j, L_rows[k])
                    if place < 0 or _append(rows, in_columns, no_values, L_rows[k], j) < 0:
                        return OUT_OF_ROOM, no_core
                    values[place] = -L_values[k] * entry
                    entries += 1
            _enlist(buckets, j, columns[j, _LENGTH])
        rows[p, _LENGTH] = 0
        for k in span(L_starts[step], L_count):
            if rows[L_rows[k], _LENGTH] == 1 and waiting < n:
                singletons[waiting] = L_rows[k]
                waiting += 1
        step += 1
        L_starts[step], U_starts[step] = L_count, U_count

    core = np.zeros((n - step, n - step))
    for side in range(2):
        count = step
        for i in range(n):
            if not is_done[side, i]:
                pivots[side, count] = i
                count += 1
    for k in range(step, n):
        met_in[pivots[0, k]] = k - step
    for k in range(step, n):
        j = pivots[1, k]
        for e in span(columns[j, _START], columns[j, _START] + columns[j, _LENGTH]):
            core[k - step, met_in[in_rows[e]]] = values[e]  # LAPACK reads by columns
    return step, core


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
