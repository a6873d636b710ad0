"""Matches pandas arguments by label. The rule is under "Labels" in docs/reference.md.

An axis, such as the variables, collects the indexes of the arguments that lie along it. They are
all in the order of the first, and a later argument may match any of them.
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
    """Whether it is a Series or a DataFrame. Whoever has one has imported pandas."""
    pandas = sys.modules.get("pandas") if hasattr(value, "iloc") else None
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def any_labelled(*values: Any) -> bool:
    """A quick look, so that plain arrays pay next to nothing for labels."""
    for value in values:  # noqa: SIM110 (a generator takes several times as long)
        if type(value) is not np.ndarray and is_labelled(value):
            return True
    return False


def is_frame(value: Any) -> bool:
    return is_labelled(value) and value.ndim == 2


def _is_default(index: Any) -> bool:
    """Whether it only counts from 0."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _match(own: Labels, axis: Labels, name: str) -> Order | None:
    """The order that matches one of ``own`` to one of ``axis``, if two hold the same labels."""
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
    """Whether going by position would give an entry to another label than its own."""
    if _is_default(index) or _is_default(known):
        return False
    shared = set(index) & set(known)
    if len(index) != len(known):  # a single value repeats, and other lengths are refused
        return bool(shared) and 1 in (len(index), len(known))
    return any({a, b} & shared and a != b for a, b in zip(index, known, strict=True))


def joined(own: Labels, axis: Labels, name: str) -> tuple[Order | None, Labels]:
    """How to reorder entries labelled ``own``, or None to leave them; and the axis with them."""
    if not (own and axis):
        return None, axis or own
    order = _match(own, axis, name)
    if order is not None and np.array_equal(order, np.arange(len(order))):
        order = None
    if order is not None:  # a default index only stood for the positions, which have changed
        own = tuple(index[order] for index in own if not _is_default(index))
    return order, axis + tuple(index for index in own if not any(map(index.equals, axis)))


def _along(value: Any, k: int, axis: Labels, name: str) -> tuple[Any, Labels]:
    order, axis = joined((value.axes[k],), axis, name)
    return value if order is None else value.take(order, axis=k), axis


def matched(value: Any, axis: Labels, name: str) -> tuple[Any, Labels]:
    """A vector in the order of the axis, and the axis with its labels.

    A DataFrame of one column or one row is a vector too.
    """
    if not is_labelled(value) or value.size not in value.shape:
        return value, axis
    return _along(value, value.shape.index(value.size), axis, name)


def matched_bounds(
    lower: Any, upper: Any, axis: Labels, names: tuple[str, str]
) -> tuple[Any, Any, Labels]:
    """The same for a pair of bounds."""
    lower, axis = matched(lower, axis, names[0])
    upper, axis = matched(upper, axis, names[1])
    return lower, upper, axis


def matched_table(
    value: Any, rows: Labels, columns: Labels, name: str
) -> tuple[Any, Labels, Labels]:
    """The same for a matrix, and its two axes. A Series is one row."""
    if not is_labelled(value):
        return value, rows, columns
    if value.ndim == 2:
        value, rows = _along(value, 0, rows, name)
    value, columns = _along(value, value.ndim - 1, columns, name)
    return value, rows, columns


def matched_square(value: Any, axis: Labels, name: str) -> tuple[Any, Labels]:
    """The same for a matrix with both sides along one axis. A Series is a diagonal."""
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
    # A side that matches nothing stays paired with the other.
    value = value.iloc[columns if rows is None else rows, rows if columns is None else columns]
    return value, axis + tuple(value.axes)


def aligned(value: Any, axis: Labels, name: str) -> Any:
    """A vector in the order of an axis that is settled."""
    return matched(value, axis, name)[0] if axis else value


def selected(value: Any, frame: Any, name: str, frame_name: str) -> Any:
    """The entries under the labels of ``frame``. ``value`` must have all, and may have more."""
    if not (is_frame(frame) and is_labelled(value)):
        return value
    try:
        return value.loc[frame.index, frame.columns] if value.ndim == 2 else value.loc[frame.index]
    except KeyError as error:
        raise ValueError(f"{name} lacks labels of {frame_name}: {error}") from error


def of_length(axis: Labels, length: int) -> Labels:
    """Without the labels of single values that were repeated."""
    return axis and tuple(index for index in axis if len(index) == length)


def sliced(axis: Labels, part: slice) -> Labels:
    return tuple(index[part] for index in axis)


def concatenated(parts: Sequence[Labels]) -> Labels:
    """The axis that is made of these, if they all have labels."""
    if len(parts) == 1:
        return parts[0]
    if not parts or not all(parts):
        return ()
    indexes = [min(part, key=_is_default) for part in parts]
    return () if all(map(_is_default, indexes)) else (indexes[0].append(indexes[1:]),)
