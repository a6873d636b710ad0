"""What a case is, and the checks of answers. None of them uses fastvi's stopping test."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

RESIDUAL = 1e-6
VALUE = 1e-4  # the relative error that a right objective may have
_ROUNDING = 1e-12  # of the terms of a sum
_MOVE = 1e-4  # of a variable, or of 1 if that is larger


class Case(NamedTuple):
    """``solve`` takes a time limit, and ``is_right`` judges a result that claims to be solved."""

    name: str
    solve: Callable[..., Any]
    is_right: Callable[[Any], bool]
    truth: str = "solved"  # the right status


def index(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


def is_near(value: float, optimum: float) -> bool:
    return bool(abs(value - optimum) <= VALUE * max(1, abs(optimum)))


def is_small(residuals: Vector, terms: Vector, tol: float = RESIDUAL) -> bool:
    """Twice the tolerance leaves room for the check's own order of summation."""
    return bool((np.abs(residuals) <= 2 * tol + _ROUNDING * terms).all())


def solves_affine(
    M: Any, q: Vector, bounds: Any, rows: Any, answer: Any, tol: float = RESIDUAL
) -> bool:
    """Check the natural residual of ``M x + q`` within ``bounds``, with ``rows = (A, l, u)``."""
    x, multipliers = answer.x, answer.multipliers
    A, l, u = rows or (np.empty((0, len(x))), np.empty(0), np.empty(0))
    lower, upper = bounds
    gradient, Ax = M @ x + q - A.T @ multipliers, A @ x
    residuals = np.r_[np.clip(gradient, x - upper, x - lower), np.clip(multipliers, Ax - u, Ax - l)]
    terms = np.r_[abs(M) @ abs(x) + abs(A.T) @ abs(multipliers), abs(A) @ abs(x)]
    return is_small(residuals, terms, tol)


def solves_mcp(F: Any, jacobian: Any, lower: Any, upper: Any, x: Vector) -> bool:
    """Check the residual, and that the exact Jacobian puts a zero of each free entry near ``x``.

    The second part fails where an entry is small only because it is flat.
    """
    value, slopes = F(x), abs(sp.csr_array(jacobian(x)))
    moves = _MOVE * np.maximum(np.abs(x), 1)
    room = np.where(value > 0, x - lower, upper - x)
    is_explained = (room <= moves) | (np.abs(value) <= slopes @ moves)
    residuals = np.clip(value, x - upper, x - lower)
    return is_small(residuals, slopes @ np.abs(x)) and bool(is_explained.all())
