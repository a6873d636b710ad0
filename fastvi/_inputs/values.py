"""Turns what callers pass into checked float64 copies, with errors that name the argument."""

import math
import numbers
from typing import Any, TypeGuard

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.projections import tidy_bounds
from fastvi_kernels.scalars import Vector

INFINITE = 9e19  # other solvers spell infinity as 1e20 or 1e30
MAX_SIZE = 2**31 - 2  # variables, rows or nonzeros: indices are 32-bit
_CROSSING = 16 * 2.0**-52  # bounds that cross by less, relative to their size, count as equal
_DOUBLE = np.dtype(float)


class NotFiniteError(ValueError):
    """An entry is NaN or infinite."""


class CrossedBoundsError(ValueError):
    """No value lies between two bounds."""


def is_ready(value: Any) -> TypeGuard[Vector]:
    """Return whether a kernel can read the value without a copy: a C-ordered float64 array."""
    return type(value) is np.ndarray and value.dtype == _DOUBLE and value.flags.carray


def is_finite_float(value: Any) -> TypeGuard[float]:
    """Return whether the value is a finite Python float, which needs no further check."""
    return type(value) is float and math.isfinite(value)


def is_single(value: Any) -> bool:
    """Return whether the value is an array of float32, from any library."""
    if type(value) is np.ndarray:
        return value.dtype.char == "f"
    return str(getattr(value, "dtype", "")).endswith("float32")


def real_array(value: Any, name: str) -> Vector:
    """Return a contiguous float64 copy, of any shape. It may still hold NaN or infinity."""
    if type(value) is float:
        return np.array(value)
    if type(value) is np.ndarray and value.dtype is _DOUBLE:
        return value.copy()
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind == "O":
        for item in array.flat:
            if not isinstance(item, numbers.Real):
                raise TypeError(f"{name} must hold real numbers, not {type(item).__name__}")
    else:
        require_real(array.dtype, name)
    return np.array(array, dtype=np.float64, order="C")


def require_real(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biuf":
        found = {"c": "complex values", "U": "text", "S": "text"}.get(dtype.kind, str(dtype))
        raise TypeError(f"{name} must hold real numbers, not {found}")


def require_finite(array: Vector, name: str) -> float:
    """Raise if an entry is NaN or infinite. Otherwise return the largest absolute entry."""
    top: float = largest(array.reshape(-1))
    if not math.isfinite(top):
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise not_finite(name, place, array[place])
    return top


def require_not_negative(array: Vector, name: str) -> None:
    """Raise if a number, or any entry of a vector, is negative."""
    if array.min(initial=0.0) < 0.0:
        entry = f"{name}[{array.argmin()}]" if array.ndim else "it"
        raise ValueError(f"{name} must not be negative, but {entry} is {shown(array.min())}")


def not_finite(name: str, place: tuple[Any, ...], value: float) -> NotFiniteError:
    """Build the error for an entry that is NaN or infinite, at the index ``place``."""
    entry = f"{name}[{', '.join(map(str, place))}]" if place else name
    return NotFiniteError(f"{entry} is {'NaN' if np.isnan(value) else 'infinite'}")


def flat(value: Any, name: str, size: int | None = None) -> Vector:
    """Copy a row, a column or a scalar into a vector. A scalar is repeated to fill ``size``."""
    return as_flat(real_array(value, name), name, size)


def as_flat(array: Vector, name: str, size: int | None = None) -> Vector:
    """Like ``flat``, but for an array that is already a private copy, so it is not copied again."""
    if array.ndim != 1:
        if array.ndim == 0:
            return array.repeat(1 if size is None else size)
        if array.size not in array.shape:
            raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
        array = array.reshape(-1)
    if size is not None and len(array) != size:
        raise ValueError(f"{name} has length {len(array)}, but {size} is needed")
    return array


def vector(value: Any, name: str, size: int | None = None) -> Vector:
    """Like ``flat``, but also require every entry to be finite."""
    array = flat(value, name, size)
    if not is_finite_float(value):
        require_finite(array, name)
    return array


def filled(bound: Any, infinity: float) -> Any:
    """Replace each ``None`` in a bound by ``infinity``, and unwrap items that are arrays of one."""
    if bound is None:
        return infinity
    if type(bound) is np.ndarray and bound.dtype is _DOUBLE:
        return bound
    if getattr(bound, "dtype", None) == np.dtype(object):
        bound = np.asarray(bound).tolist()
    if isinstance(bound, list | tuple):
        entries = (entry.item() if getattr(entry, "size", 0) == 1 else entry for entry in bound)
        return [entry if type(entry) is float else filled(entry, infinity) for entry in entries]
    return bound


def bounds(
    lower: Any, upper: Any, names: tuple[str, str], size: int | None = None
) -> tuple[Vector, Vector]:
    """Return checked lower and upper bounds, as two vectors of the same length.

    ``None`` means no bound, and a single value is repeated.
    """
    low = flat(filled(lower, -np.inf), names[0])
    high = flat(filled(upper, np.inf), names[1])
    if size is None:
        size = len(high) if len(low) == 1 else len(low)
    if len(low) != size:
        low = low.repeat(size) if len(low) == 1 else flat(low, names[0], size)
    if len(high) != size:
        high = high.repeat(size) if len(high) == 1 else flat(high, names[1], size)
    i = first_empty_interval(low, high)
    if i >= 0:
        for array, name in zip((low, high), names, strict=True):
            if np.isnan(array[i]):
                raise ValueError(f"{name}[{i}] is NaN")
        raise CrossedBoundsError(
            f"no value lies between {names[0]}[{i}] = {shown(low[i])} "
            f"and {names[1]}[{i}] = {shown(high[i])}"
        )
    return low, high


def first_empty_interval(low: Vector, high: Vector) -> int:
    """Return the index of the first pair of bounds with no value between them, or -1.

    This edits the bounds in place: huge ones become infinite, and those that cross only by rounding
    become equal.
    """
    if tidy_bounds(low, high, INFINITE) < 0:
        return -1
    crossed = np.flatnonzero((low > high) & np.isfinite(high))
    barely = crossed[low[crossed] <= high[crossed] + _CROSSING * np.abs(high[crossed])]
    low[barely] = high[barely]
    return int(tidy_bounds(low, high, INFINITE))


def shown(value: float) -> str:
    """Format a number briefly, but with enough digits that different numbers never look alike."""
    short = f"{value:g}"
    return short if float(short) == value else repr(float(value))


def require_variables(size: int | None, name: str) -> None:
    if size == 0:
        raise ValueError(f"{name} is empty, so the problem has no variables")


def dimension(value: Any, name: str, most: int = MAX_SIZE) -> int:
    """Check the size of a set, which must be a positive integer."""
    if type(value) is int and 0 < value <= most:
        return value
    if isinstance(value, numbers.Integral) and value == 0 and value is not False:
        raise ValueError(f"{name} is 0, but a set with no variables cannot be stated")
    return count(value, name, most=most)


def count(value: Any, name: str, least: int = 1, most: int = MAX_SIZE) -> int:
    """Check that the value is an integer from ``least`` to ``most``, inclusive."""
    if type(value) is not int and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral)
    ):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most:,}, not {value}")
    return int(value)


def number(
    value: Any, name: str, low: float = 0.0, high: float = math.inf, *, or_low: bool = False
) -> float:
    """Check that the value is a real number strictly between ``low`` and ``high``.

    With ``or_low``, it may also equal ``low``.
    """
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not (low < result < high or (or_low and result == low)):
        opening = "[" if or_low else "("
        raise ValueError(f"{name} must lie in {opening}{low:g}, {high:g}), not {shown(result)}")
    return result


def seconds(time_limit: Any) -> float:
    """Check a time limit, and return it in seconds. ``None`` becomes infinity."""
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return math.inf
    return number(time_limit, "time_limit", or_low=True)
