"""Solves with the factors that the module ``factors`` describes."""

import numpy as np

from ..compiler.compilation import jit, reordered
from ..scalars import Vector, span
from .factors import Factors, Pattern
from .symbolic import WIDEST

_u = np.uint64


@jit
def substitute(out: Vector, rhs: Vector, pattern: Pattern, factors: Factors) -> None:
    """Solve for ``out``."""
    order, signs = pattern[4], factors[4]
    x = np.empty(len(out))
    for k in span(0, len(x)):
        x[k] = signs[_u(order[k])] * rhs[_u(order[k])]
    substitute_supernodes(x, 0, pattern, factors)
    for k in span(0, len(x)):
        out[_u(order[k])] = x[k]


@reordered
def substitute_supernodes(x: Vector, low: int, pattern: Pattern, factors: Factors) -> None:
    """Forwards and back through the supernodes from ``low`` on, with x in the factor's order."""
    firsts, offsets, row_starts, rows, _ = pattern
    L, U, _, inverses, _ = factors
    one = _u(1)
    for s in span(low, len(firsts) - 1):
        first, at = _u(firsts[s]), _u(offsets[s])
        width = _u(firsts[s + one]) - first
        if width == one:
            value = x[first]
            for p in span(row_starts[s], row_starts[s + one]):
                at += one
                x[_u(rows[p])] -= L[at] * value
            continue
        for a in span(0, width):
            total = 0.0
            for c in range(a):
                total += L[at + c] * x[first + c]
            x[first + a], at = x[first + a] - total, at + width
        for p in span(row_starts[s], row_starts[s + one]):
            total = 0.0
            for c in range(width):
                total += L[at + c] * x[first + c]
            x[_u(rows[p])], at = x[_u(rows[p])] - total, at + width
    solved = np.empty(WIDEST)
    for back in range(len(firsts) - 2, low - 1, -1):
        s = _u(back)
        first = _u(firsts[s])
        width = _u(firsts[s + one]) - first
        at = _u(offsets[s]) + width * width
        if width == one:
            value = x[first] * inverses[first]
            for p in span(row_starts[s], row_starts[s + one]):
                value, at = value - U[at] * x[_u(rows[p])], at + one
            x[first] = value
            continue
        for c in range(width):
            solved[c] = x[first + c] * inverses[first + c]
        for p in span(row_starts[s], row_starts[s + one]):
            value = x[_u(rows[p])]
            for c in range(width):
                solved[c] -= U[at + c] * value
            at += width
        for step in span(0, width):
            a = width - one - step
            x[first + a] = value = solved[a]
            for c in span(0, a):
                solved[c] -= U[_u(offsets[s]) + a * width + c] * value
