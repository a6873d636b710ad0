"""Matches pandas arguments by label, by the rule that ``docs/problems.md`` states.

An *axis* is one dimension of the problem, such as its variables or its constraint rows. It is
stored as a tuple of the pandas indexes of all the arguments seen so far along that dimension. They
are all in the order of the first, and a later argument may match any of them.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .user_code import warn

Labels = tuple[Any, ...]  # pandas indexes of one axis; empty if it has no labels
Order = NDArray[np.intp]  # ``entries[order]`` is in the order of the axis


def is_labelled(value: Any) -> bool:
    """Return whether the value is a Series or a DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas") if hasattr(value, "iloc") else None
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def any_labelled(*values: Any) -> bool:
    """Return whether any value is a Series or a DataFrame. This is quick for plain arrays."""
    for value in values:  # noqa: SIM110 (a generator takes several times as long)
        if type(value) is not np.ndarray and is_labelled(value):
            return True
    return False


def is_frame(value: Any) -> bool:
    return is_labelled(value) and value.ndim == 2


def _is_default(index: Any) -> bool:
    """Return whether the index is pandas' default one: 0, 1, 2 and so on."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _match(own: Labels, axis: Labels, name: str) -> Order | None:
    """Return the permutation that puts entries labelled ``own`` in the order of ``axis``.

    Return None if no index of ``own`` has the same labels as one of ``axis``. The entries are then
    taken by position, with a warning if that contradicts labels that they do share.
    """
    pairs = [(index, known) for index in sorted(own, key=_is_default) for known in axis]
    for index, known in pairs:
        if index.equals(known):
            return np.arange(len(index))
        if len(index) == len(known) and set(index) == set(known):
            if not (index.is_unique and known.is_unique):
                raise ValueError(
                    f"{name} has the labels of an earlier argument in another order, "
                    "and they cannot be matched, since some labels repeat"
                )
            return np.asarray(index.get_indexer(known))
    if any(_clash(index, known) for index, known in pairs):
        warn(
            f"{name} shares only some of its labels with an earlier argument, and in other places, "
            "so it is taken by position. Reindex it, or pass a plain array if that is meant."
        )
    return None


def _clash(index: Any, known: Any) -> bool:
    """Return whether matching by position would pair a shared label with a different one."""
    if _is_default(index) or _is_default(known):
        return False
    shared = set(index) & set(known)
    if len(index) != len(known):  # a single value repeats, and other lengths are refused
        return bool(shared) and 1 in (len(index), len(known))
    return any({a, b} & shared and a != b for a, b in zip(index, known, strict=True))


def joined(own: Labels, axis: Labels, name: str) -> tuple[Order | None, Labels]:
    """Match the labels ``own`` to an axis, and add them to it.

    Return the permutation to apply to the entries, or None if they stay in place, and the new axis.
    """
    if not (own and axis):
        return None, axis or own
    order = _match(own, axis, name)
    if order is not None and np.array_equal(order, np.arange(len(order))):
        order = None
    if order is not None:  # a default index only stood for the positions, which have changed
        own = tuple(index[order] for index in own if not _is_default(index))
    new = tuple(index for index in own if not any(map(index.equals, axis)))
    return order, axis + new


def _along(value: Any, k: int, axis: Labels, name: str) -> tuple[Any, Labels]:
    """Reorder dimension ``k`` of a pandas object to match the axis. Return it and the new axis."""
    order, axis = joined((value.axes[k],), axis, name)
    if order is not None:
        value = value.take(order, axis=k)
    return value, axis


def matched(value: Any, axis: Labels, name: str) -> tuple[Any, Labels]:
    """Return a vector in the order of the axis, and the axis extended by the vector's labels.

    A DataFrame of one column or one row counts as a vector. Other values are returned as they are.
    """
    if not is_labelled(value) or value.size not in value.shape:
        return value, axis
    return _along(value, value.shape.index(value.size), axis, name)


def matched_bounds(
    lower: Any, upper: Any, axis: Labels, names: tuple[str, str]
) -> tuple[Any, Any, Labels]:
    """Apply ``matched`` to a lower and an upper bound. Return both, and the new axis."""
    lower, axis = matched(lower, axis, names[0])
    upper, axis = matched(upper, axis, names[1])
    return lower, upper, axis


def matched_table(
    value: Any, rows: Labels, columns: Labels, name: str
) -> tuple[Any, Labels, Labels]:
    """Match a matrix to a row axis and a column axis. Return it, and the two new axes.

    A Series counts as one row.
    """
    if not is_labelled(value):
        return value, rows, columns
    if value.ndim == 2:
        value, rows = _along(value, 0, rows, name)
    value, columns = _along(value, value.ndim - 1, columns, name)
    return value, rows, columns


def matched_square(value: Any, axis: Labels, name: str) -> tuple[Any, Labels]:
    """Match both the rows and the columns of a matrix to one axis. Return it and the new axis.

    A Series counts as a diagonal.
    """
    if hasattr(value, "_matched_square"):  # a Gram, which keeps the labels of its columns
        own: tuple[Any, Labels] = value._matched_square(axis, name)
        return own
    if not is_frame(value) or value.shape[0] != value.shape[1]:
        return matched(value, axis, name)
    rows = _match((value.index,), axis, name)
    columns = _match((value.columns,), axis, name)
    if rows is None and columns is None:
        value, sides = _along(value, 1, (value.index,), f"{name}.columns")
        return value, axis + sides
    # If only the rows or only the columns match, the others are permuted in the same way.
    if rows is None:
        rows = columns
    elif columns is None:
        columns = rows
    value = value.iloc[rows, columns]
    return value, axis + tuple(value.axes)


def aligned(value: Any, axis: Labels, name: str) -> Any:
    """Return a vector in the order of the axis, without extending the axis."""
    return matched(value, axis, name)[0] if axis else value


def selected(value: Any, frame: Any, name: str, frame_name: str) -> Any:
    """Return the entries of ``value`` at the labels of ``frame``.

    ``value`` must have all those labels, and may have more.
    """
    if not (is_frame(frame) and is_labelled(value)):
        return value
    try:
        return value.loc[frame.index, frame.columns] if value.ndim == 2 else value.loc[frame.index]
    except KeyError as error:
        raise ValueError(f"{name} lacks labels of {frame_name}: {error}") from error


def of_length(axis: Labels, length: int) -> Labels:
    """Drop the indexes of other lengths, which came from single values that were repeated."""
    return axis and tuple(index for index in axis if len(index) == length)


def sliced(axis: Labels, part: slice) -> Labels:
    return tuple(index[part] for index in axis)


def concatenated(parts: Sequence[Labels]) -> Labels:
    """Join axes end to end. The result has no labels unless every part has some."""
    if len(parts) == 1:
        return parts[0]
    if not parts or not all(parts):
        return ()
    indexes = [min(part, key=_is_default) for part in parts]
    if all(map(_is_default, indexes)):
        return ()
    return (indexes[0].append(indexes[1:]),)
