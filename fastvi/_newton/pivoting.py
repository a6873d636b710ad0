"""Follows the normal map's path by pivots, as Lemke's method and PATH do. It needs no monotonicity.

Along the path ``K w + p - Q = (1 - t) r``, from ``t = 0`` to 1, values and forces stay
complementary. Of each pair one member moves, and the other rests: the value at a bound, or the
force at zero. Where the moving one meets a limit, the two change roles.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import largest

from .._linalg.factorisation import superlu
from .kkt import KKT

_SHIFT = 1e-11  # makes the first basis regular
_MOST_UPDATES = 40
_SMALLEST_PIVOT = 1e-11  # of the largest entry of its column
_TIE = 1e-12


class NoPath(Exception):
    """The path ends in a ray, or turns back. For a monotone problem there is then no solution."""


class _Basis:
    """The columns of the unknowns that move, factorised, with updates in product form."""

    def __init__(self, matrix: Any) -> None:
        self._lu, self.updates = superlu(matrix), list[tuple[int, Vector]]()

    def solve(self, rhs: Vector) -> Vector:
        out = self._lu(rhs)
        for place, column in self.updates:
            if share := out[place] / column[place]:
                out -= share * column
                out[place] = share
        return out


class _Path:
    """Unknown ``i`` is the moving member of pair ``i``, and unknown ``size`` is ``t``.

    ``sides`` is -1 or 1 where the value rests at its lower or upper bound, and 0 where it moves.
    """

    def __init__(self, kkt: KKT, w: Vector, from_ray: bool) -> None:
        self._kkt, size, (lower, upper) = kkt, kkt.size, kkt.bounds
        self._is_variable = is_variable = np.arange(size) < kkt.n
        Q = kkt.K @ w + kkt.p
        values = np.clip(np.where(is_variable, w, Q), lower, upper)
        forces = np.where(is_variable, Q, w)
        at_lower = np.where(is_variable | (forces == 0), values == lower, forces > 0)
        at_upper = np.where(is_variable | (forces == 0), values == upper, forces < 0)
        at_lower = np.isfinite(lower) & (at_lower | from_ray | (lower == upper))
        self.sides = sides = np.where(at_lower, -1, np.isfinite(upper) & (at_upper | from_ray))
        values = np.where(sides, np.where(at_lower, lower, upper), values)
        # Forces begin clear of zero, by random amounts, so that no two limits are met at once.
        noise = np.random.default_rng(0).uniform(0.5, 1.5, size)
        margin = (1e4 if from_ray else 1e-8) * (largest(forces) or 1.0)
        least = margin * is_variable + 1e-8 * largest(w)
        pushed = np.where(sides * forces < 0, np.abs(forces), noise * np.abs(forces))
        forces = np.where(lower == upper, forces, -sides * np.maximum(pushed, noise * least))
        self.y = np.append(np.where(sides, forces, values), 0.0)
        w, Q = np.where(is_variable, values, forces), np.where(is_variable, forces, values)
        identity = sp.eye_array(size, format="csc")
        r = sp.csc_array((kkt.K @ w + kkt.p - Q)[:, None])
        shifted = sp.csc_array(kkt.K.to_sparse()) + _SHIFT * identity
        self._columns = sp.hstack([shifted, r, -identity], format="csc")  # of w, t and Q
        self._chosen = np.arange(size + 1)
        self.low, self.high = np.full(size + 1, -np.inf), np.full(size + 1, np.inf)
        self.high[size] = 1.0
        self._set_limits(slice(0, size))
        self.basic = np.arange(size)

    def _set_limits(self, part: slice) -> None:
        (lower, upper), sides = self._kkt.bounds[:, part], self.sides[part]
        moves_Q = (sides == 0) != self._is_variable[part]
        self._chosen[part] = np.arange(part.start, part.stop) + moves_Q * len(self._chosen)
        self.low[part] = np.where(
            sides, np.where((sides < 0) & (lower < upper), 0.0, -np.inf), lower
        )
        self.high[part] = np.where(sides, np.where(sides > 0, 0.0, np.inf), upper)

    def w(self) -> Vector:
        rests = np.where(self._is_variable, np.where(self.sides < 0, *self._kkt.bounds), 0.0)
        return np.where((self.sides == 0) == self._is_variable, self.y[:-1], rests)

    def column(self, i: int) -> Vector:
        columns, j, out = self._columns, self._chosen[i], np.zeros(len(self.basic))
        entries = slice(columns.indptr[j], columns.indptr[j + 1])
        out[columns.indices[entries]] = columns.data[entries]
        return out

    def factorised(self) -> _Basis:
        return _Basis(self._columns[:, self._chosen[self.basic]])

    def cross(self, i: int, rising: bool) -> float:
        """Unknown ``i`` has met a limit. Returns the sign in which its partner sets off."""
        side = self.sides[i]
        self.sides[i] = 0 if side else 1 if rising else -1
        self.y[i] = self._kkt.bounds[int(side > 0), i] if side else 0.0
        self._set_limits(slice(i, i + 1))
        return -1.0 if rising else 1.0

    def blocking(self, rates: Vector) -> tuple[int, float]:
        """The basic unknown that first meets a limit, and when. Ties go to large rates."""
        basic, speeds = self.basic, np.abs(rates)
        room = np.where(
            rates > 0, self.high[basic] - self.y[basic], self.y[basic] - self.low[basic]
        )
        room = np.where(speeds > _SMALLEST_PIVOT * largest(rates), np.maximum(room, 0.0), np.inf)
        times = room / speeds
        tied = times <= ((room + _TIE * np.abs(self.y[basic])) / speeds).min()
        place = int(np.argmax(np.where(tied, np.where(basic == len(basic), np.inf, speeds), -1.0)))
        return place, float(times[place])


def follow_path(
    kkt: KKT, w: Vector, most_pivots: int, *, from_ray: bool = False
) -> Generator[None, None, Vector | None]:
    """The end of the path from ``w``, or from Lemke's ray. None if the pivots run out or fail."""
    path, t = _Path(kkt, w, from_ray), kkt.size
    basis, driver, sign = path.factorised(), t, 1.0
    for _ in range(most_pivots):
        column = basis.solve(path.column(driver))
        if not math.isfinite(growth := largest(column)):
            return None
        place, length = path.blocking(rates := -sign * column)
        own = path.high[driver] - path.y[driver] if sign > 0 else path.y[driver] - path.low[driver]
        if min(own, length) == math.inf:
            raise NoPath
        path.y[path.basic] += min(own, length) * rates
        path.y[driver] += min(own, length) * sign
        stopped, rising = (
            (driver, sign > 0) if own <= length else (int(path.basic[place]), rates[place] > 0)
        )
        if stopped == t:
            return path.w()
        if path.y[t] < -1.0:
            raise NoPath
        if stopped != driver:
            path.basic[place] = driver
            basis.updates.append((place, column))
        driver, sign = stopped, path.cross(stopped, rising)
        if len(basis.updates) >= _MOST_UPDATES or growth > 1e9 * min(1.0, abs(column[place])):
            basis = path.factorised()
        yield
    return None
