"""Values and exact sparse gradients of expression trees, stored flat in prefix order.

Node ``i`` has the operator ``codes[i]``, numbered as in AMPL. Its subtree ends before ``ends[i]``,
so its first operand is ``i + 1`` and each next one begins where the last one ends. Tree ``k`` has
its root at ``roots[k]`` and writes ``slots[outputs[k]]``. A variable reads a slot, which may be
that of an earlier tree. A piecewise-linear term has ``reads[i]`` slopes: its operands are the
slopes and the breakpoints in turn, and then its argument.
"""

import math

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Indices, Vector, helper

CONSTANT, VARIABLE = -1, -2  # a variable is multiplied by its constant
PLUS, MINUS, TIMES, DIVIDE, REMAINDER, POWER, LESS = range(7)
MIN, MAX, FLOOR, CEIL, ABS, NEGATE = range(11, 17)
OR, AND, LT, LE, EQ = range(20, 25)
GE, GT, NE = range(28, 31)
NOT, IF = 34, 35
TANH, TAN, SQRT, SINH, SIN, LOG10, LOG, EXP, COSH, COS = range(37, 47)
ATANH, ATAN2, ATAN, ASINH, ASIN, ACOSH, ACOS, SUM = range(47, 55)
PIECEWISE = 64

# Count, forall, exists, implies, iff, and the powers with a constant. A truth value is 0 or 1.
SYNONYMS = {59: SUM, 70: MIN, 71: MAX, 72: IF, 73: EQ, 76: POWER, 78: POWER}
LISTS = (MIN, MAX, SUM)
OPERANDS = {
    **dict.fromkeys((FLOOR, CEIL, ABS, NEGATE, NOT, *range(TANH, SUM)), 1),
    **dict.fromkeys((*range(7), OR, AND, LT, LE, EQ, GE, GT, NE, ATAN2), 2),
    IF: 3,
}


@helper
def _unary(code: int, a: float) -> tuple[float, float]:
    """Return the value and the derivative."""
    if code == NEGATE:
        return -a, -1.0
    if code == EXP:
        return np.exp(a), np.exp(a)
    if code in (LOG, LOG10):
        scale = 1.0 if code == LOG else 1.0 / math.log(10.0)
        return scale * np.log(a), scale / a
    if code == SQRT:
        return np.sqrt(a), 0.5 / np.sqrt(a)
    if code == ABS:
        return abs(a), 1.0 if a >= 0.0 else -1.0
    if code in (SIN, COS):
        return (np.sin(a), np.cos(a)) if code == SIN else (np.cos(a), -np.sin(a))
    if code in (SINH, COSH):
        return (np.sinh(a), np.cosh(a)) if code == SINH else (np.cosh(a), np.sinh(a))
    if code in (TAN, TANH):
        return (np.tan(a), np.cos(a) ** -2) if code == TAN else (np.tanh(a), 1.0 / np.cosh(a) ** 2)
    if code in (ASIN, ACOS):
        slope = 1.0 / np.sqrt(1.0 - a * a)
        return (np.arcsin(a), slope) if code == ASIN else (np.arccos(a), -slope)
    if code == ATAN:
        return np.arctan(a), 1.0 / (1.0 + a * a)
    if code == ATANH:
        return np.arctanh(a), 1.0 / (1.0 - a * a)
    if code == ASINH:
        return np.arcsinh(a), 1.0 / np.sqrt(a * a + 1.0)
    if code == ACOSH:
        return np.arccosh(a), 1.0 / np.sqrt(a * a - 1.0)
    return np.floor(a) if code == FLOOR else np.ceil(a) if code == CEIL else 1.0 * (a == 0.0), 0.0


@helper
def _binary(code: int, a: float, b: float) -> tuple[float, float, float]:
    """Return the value and the two derivatives."""
    if code == TIMES:
        return a * b, b, a
    if code in (PLUS, MINUS):
        return (a + b, 1.0, 1.0) if code == PLUS else (a - b, 1.0, -1.0)
    if code == DIVIDE:
        return a / b, 1.0 / b, -(a / b) / b
    if code == POWER:
        value = np.power(a, b)
        by_base = b * value / a if a and value else b * np.power(a, b - 1.0) if b else 0.0
        return value, by_base, value * np.log(a) if value else 0.0
    if code == REMAINDER:
        return np.fmod(a, b), 1.0, -np.trunc(a / b)
    if code == LESS:
        return (0.0, 0.0, 0.0) if a < b else (a - b, 1.0, -1.0)
    if code == ATAN2:
        return np.arctan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)
    if code in (OR, AND):
        return 1.0 * ((a != 0.0 or b != 0.0) if code == OR else (a != 0.0 and b != 0.0)), 0.0, 0.0
    below, above = code in (LT, LE, NE), code in (GT, GE, NE)
    return 1.0 * (below if a < b else above if a > b else code in (LE, EQ, GE)), 0.0, 0.0


@helper
def _piecewise(values: Vector, first: int, last: int) -> tuple[float, float]:
    """Return the value and the slope at ``values[last]`` of a term that is zero at zero."""
    x = values[last]
    total = 0.0 * x
    slope = values[first]
    left = -math.inf
    for k in range(first, last, 2):
        right = values[k + 1] if k + 1 < last else math.inf
        total += values[k] * (min(max(x, left), right) - min(max(0.0, left), right))
        if x >= left:
            slope = values[k]
        left = right
    return total, slope


@jit
def evaluate(
    slots: Vector,
    values: Vector,
    partials: Vector,
    codes: Indices,
    ends: Indices,
    reads: Indices,
    constants: Vector,
    roots: Indices,
    outputs: Indices,
) -> None:
    """Evaluate the trees, and leave in ``partials`` the derivative of each node's parent by it."""
    for k in range(len(roots)):
        for i in range(ends[roots[k]] - 1, roots[k] - 1, -1):
            code = codes[i]
            a = i + 1  # the first operand
            if code < 0:
                values[i] = constants[i] * (1.0 if code == CONSTANT else slots[reads[i]])
            elif code in (SUM, MIN, MAX):
                total = 0.0
                chosen = operand = a
                while operand < ends[i]:
                    value = values[operand]
                    partials[operand] = 1.0 * (code == SUM)
                    is_better = value < values[chosen] if code == MIN else value > values[chosen]
                    if is_better or math.isnan(value):
                        chosen = operand
                    total += value
                    operand = ends[operand]
                if a < ends[i]:
                    partials[chosen] = 1.0
                values[i] = total if code == SUM else values[chosen]
            elif code == IF:
                then = ends[a]
                otherwise = ends[then]
                chosen = then if values[a] else otherwise
                partials[a] = partials[then] = partials[otherwise] = 0.0
                values[i] = values[chosen]
                partials[chosen] = 1.0
            elif code == PIECEWISE:
                argument = a + 2 * reads[i] - 1
                partials[a:argument] = 0.0
                values[i], partials[argument] = _piecewise(values, a, argument)
            elif ends[a] == ends[i]:
                values[i], partials[a] = _unary(code, values[a])
            else:
                b = ends[a]
                values[i], partials[a], partials[b] = _binary(code, values[a], values[b])
        slots[outputs[k]] = values[roots[k]]


@jit
def differentiate(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    partials: Vector,
    codes: Indices,
    ends: Indices,
    reads: Indices,
    constants: Vector,
    roots: Indices,
    tree_of: Indices,
) -> bool:
    """Fill one compressed row a tree, from what ``evaluate`` left. False if they do not fit.

    ``tree_of`` gives the tree that writes each slot, or -1 for a variable of the model.
    """
    place = np.full(len(tree_of), -1, np.int32)
    count = 0
    for k in range(len(roots)):
        indptr[k] = count
        partials[roots[k]] = 1.0
        for i in range(roots[k], ends[roots[k]]):
            adjoint = partials[i]  # by now, the derivative of the root
            operand = i + 1
            while operand < ends[i]:
                # A branch that was not taken counts for nothing, even where it is undefined.
                partials[operand] = (
                    adjoint * partials[operand] if adjoint and partials[operand] else 0.0
                )
                operand = ends[operand]
            if codes[i] > VARIABLE or not adjoint:
                continue
            tree = tree_of[reads[i]]
            for p in range(0 if tree < 0 else indptr[tree], 1 if tree < 0 else indptr[tree + 1]):
                j = reads[i] if tree < 0 else indices[p]
                slope = 1.0 if tree < 0 else data[p]
                if place[j] < indptr[k]:
                    if count == len(data):
                        return False
                    place[j] = count
                    indices[count] = j
                    data[count] = 0.0
                    count += 1
                data[place[j]] += adjoint * constants[i] * slope
    indptr[len(roots)] = count
    return True
