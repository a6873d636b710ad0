"""Parses the segments of an ``.nl`` file, text or binary. Every error names its line or byte."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton.expressions import (
    CONSTANT,
    LISTS,
    OPERANDS,
    PIECEWISE,
    SUM,
    SYNONYMS,
    VARIABLE,
)
from fastvi_kernels.scalars import Flags, Vector

from ..._inputs.values import INFINITE
from ..text import read_lines
from .header import Header, open_nl
from .trees import TreeBuilder, Trees

MAX_DEPTH = 10_000  # of operators within operators
# The kinds of bound, in the segments r and b.
_RANGE = "0"
_AT_MOST = "1"
_AT_LEAST = "2"
_FREE = "3"
_EQUAL = "4"
_COMPLEMENTS = "5"
_CONSTANTS = ("n", "s", "l")  # the keys of a double, a short and a long integer
_UNSUPPORTED = {"F": "an imported function", "L": "a logical constraint"}
_REAL_SUFFIX = 4  # a bit of a suffix's kind
_ORDERED_SET_SUFFIXES = ("sos", "sosno")


@dataclass
class NlFile:
    """A model as its file states it. Row ``i`` is ``linear @ x + trees(x)``."""

    path: Path
    header: Header
    linear: Any
    trees: Trees
    row_lower: Vector
    row_upper: Vector
    partners: np.ndarray  # the variable that each row complements, or -1
    lower: Vector
    upper: Vector
    start: Vector  # NaN where none is given
    names: list[str]
    row_names: list[str]

    def is_inequality(self) -> Flags:
        """Flag the rows that are neither equations nor complementarity conditions."""
        return np.asarray((self.row_lower < self.row_upper) & (self.partners < 0))


class _Parser:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._header, self._scanner = open_nl(path)
        n = self._header.variables
        m = self._header.rows
        self._n = n
        self._m = m
        # A slot is the number of a variable or, from n on, of a defined variable.
        self._slots = n + min(self._header.defined, self._scanner.capacity)
        self._names = _names(path, ".col", n, "variable")
        self._row_names = _names(path, ".row", m, "row")

        self._seen = set[str]()  # the segments that may appear only once
        self._built = TreeBuilder()
        self._defined = dict[int, int]()  # the root of each defined variable
        self._roots = dict[int, int]()  # of each row
        self._rows = list[int]()
        self._columns = list[int]()
        self._factors = list[float]()
        self._start = np.full(n, np.nan)
        self._bounds = np.empty((2, n))
        self._row_bounds = np.empty((2, m))
        self._partners = np.full(m, -1)

    def read(self) -> NlFile:
        segments: dict[str, Callable[[], None]] = {
            "C": self._row,
            "V": self._defined_variable,
            "O": self._objective,
            "J": self._linear_part,
            "G": self._objective_gradient,
            "x": self._starts,
            "r": self._bounds_of_rows,
            "b": self._bounds_of_variables,
            "k": self._skip_column_counts,
            "K": self._skip_column_counts,
            "d": self._skip_duals,
            "S": self._skip_suffix,
        }
        scanner = self._scanner
        while scanner.has_more():
            key = scanner.key()
            if key in _UNSUPPORTED:
                raise scanner.error(f"{_UNSUPPORTED[key]} is not supported")
            if key not in segments:
                raise scanner.error(f"{key[:30]!a} begins no segment")
            segments[key]()
        return self._finished_model()

    def _finished_model(self) -> NlFile:
        has_rows = len(self._roots) == self._m and ("r" in self._seen or not self._m)
        if not has_rows or "b" not in self._seen or len(self._factors) != self._header.nonzeros:
            raise self._scanner.error("segments are missing, so the file is truncated or damaged")
        entries = self._factors, (self._rows, self._columns)
        roots = [self._roots[i] for i in range(self._m)]
        return NlFile(
            path=self._path,
            header=self._header,
            linear=sp.csr_array(entries, (self._m, self._n), float),
            trees=Trees(self._built, self._n, self._defined, roots),
            row_lower=self._row_bounds[0],
            row_upper=self._row_bounds[1],
            partners=self._partners,
            lower=self._bounds[0],
            upper=self._bounds[1],
            start=self._start,
            names=self._names,
            row_names=self._row_names,
        )

    def _once(self, segment: str) -> None:
        if segment in self._seen:
            raise self._scanner.error(f"the segment {segment!a} stands twice")
        self._seen.add(segment)

    def _slot(self) -> int:
        slot = self._scanner.integer(self._slots, "a variable's number")
        if slot >= self._n and slot not in self._defined:
            raise self._scanner.error(f"variable {slot} is used before it is defined")
        return slot

    def _expression(self) -> int:
        """Read a tree, without recursion, and return its root."""
        scanner = self._scanner
        built = self._built
        root = len(built.codes)
        open_operators = list[list[int]]()  # the node of each, and how many operands it lacks
        while True:
            key = scanner.key()
            if key == "o":
                if len(open_operators) >= MAX_DEPTH:
                    raise scanner.error(f"the expression is nested past the limit of {MAX_DEPTH:,}")
                open_operators.append(self._operator())
                continue
            if key == "v":
                built.add(VARIABLE, self._slot())
            elif key in _CONSTANTS:
                built.add(CONSTANT, 0, scanner.number(finite=False, key=key))
            else:
                found = ascii(key[:30])
                raise scanner.error(f"expected a number, a variable or an operator, not {found}")
            while open_operators:
                open_operators[-1][1] -= 1
                if open_operators[-1][1]:
                    break
                built.ends[open_operators.pop()[0]] = len(built.codes)
            else:
                return root

    def _operator(self) -> list[int]:
        """Add an operator's node. Return it, and the number of operands that are to come."""
        scanner = self._scanner
        code = scanner.operator()
        code = SYNONYMS.get(code, code)
        if code in OPERANDS:
            return [self._built.add(code), OPERANDS[code]]
        if code not in LISTS and code != PIECEWISE:
            raise scanner.error(f"the operator o{code} is unknown, or not supported")
        scanner.begin()
        count = scanner.integer()
        if not count:
            raise scanner.error("a list needs at least one operand")
        if code == PIECEWISE:
            return [self._piecewise_linear(count), 1]
        return [self._built.add(code), count]

    def _piecewise_linear(self, count: int) -> int:
        """Add the node of a piecewise-linear term, with its slopes and breakpoints in turn."""
        scanner = self._scanner
        node = self._built.add(PIECEWISE, count)
        last_breakpoint = -math.inf
        for k in range(2 * count - 1):
            if (key := scanner.key()) not in _CONSTANTS:
                raise scanner.error(f"expected a slope or a breakpoint, not {key[:30]!a}")
            value = scanner.number(key=key)
            if k % 2:
                if value < last_breakpoint:
                    raise scanner.error("the breakpoints of a piecewise-linear term must not fall")
                last_breakpoint = value
            self._built.add(CONSTANT, 0, value)
        return node

    def _row(self) -> None:
        row = self._scanner.integer(self._m, "a row's number")
        self._once(f"C{row}")
        self._roots[row] = self._expression()

    def _defined_variable(self) -> None:
        scanner = self._scanner
        slot = scanner.integer(self._slots, "a variable's number")
        if slot < self._n or slot in self._defined:
            raise scanner.error(f"variable {slot} is defined already")
        terms = scanner.integer()
        scanner.integer()  # where it is used
        root = self._built.add(SUM)
        for _ in range(terms):
            scanner.begin()
            self._built.add(VARIABLE, self._slot(), scanner.number())
        self._expression()
        self._built.ends[root] = len(self._built.codes)
        self._defined[slot] = root

    def _refuse_objective(self, position: int) -> ValueError:
        cause = "the model has an objective; state its optimality conditions instead"
        return self._scanner.error(cause, position)

    def _objective(self) -> None:
        """Accept a constant objective, which is how some systems say that there is none."""
        position = self._scanner.position
        self._scanner.integer()  # its number
        self._scanner.integer()  # its sense
        if self._built.codes[self._expression()] != CONSTANT:
            raise self._refuse_objective(position)

    def _objective_gradient(self) -> None:
        position = self._scanner.position
        self._scanner.integer()  # the objective's number
        for _ in range(self._scanner.integer()):
            if self._term()[1]:
                raise self._refuse_objective(position)

    def _term(self) -> tuple[int, float]:
        scanner = self._scanner
        scanner.begin()
        return scanner.integer(self._n, "a variable's number"), scanner.number()

    def _linear_part(self) -> None:
        row = self._scanner.integer(self._m, "a row's number")
        self._once(f"J{row}")
        for _ in range(self._scanner.integer()):
            column, factor = self._term()
            self._rows.append(row)
            self._columns.append(column)
            self._factors.append(factor)

    def _starts(self) -> None:
        for _ in range(self._scanner.integer()):
            variable, value = self._term()
            self._start[variable] = value

    def _skip_column_counts(self) -> None:
        for _ in range(self._scanner.integer()):
            self._scanner.begin()
            self._scanner.integer()

    def _skip_values(self, count: int, key: str) -> None:
        for _ in range(count):
            self._scanner.begin()
            self._scanner.integer()
            self._scanner.number(finite=False, key=key)

    def _skip_duals(self) -> None:
        self._skip_values(self._scanner.integer(), "n")

    def _skip_suffix(self) -> None:
        scanner = self._scanner
        kind = scanner.integer()
        count = scanner.integer()
        if scanner.word() in _ORDERED_SET_SUFFIXES:
            raise scanner.error(
                "a special ordered set is not supported; to keep piecewise-linear terms as they "
                "are in AMPL, write: option pl_linearize 0"
            )
        self._skip_values(count, "n" if kind & _REAL_SUFFIX else "i")

    def _bounds_of_variables(self) -> None:
        self._once("b")
        for j, name in enumerate(self._names):
            self._bounds[0, j], self._bounds[1, j] = self._interval(self._scanner.key(), name)

    def _bounds_of_rows(self) -> None:
        self._once("r")
        scanner = self._scanner
        rows_of = dict[int, str]()
        for i, name in enumerate(self._row_names):
            kind = scanner.key()
            if kind == _COMPLEMENTS:
                scanner.integer()  # which of the variable's bounds are finite
                j = scanner.integer() - 1
                if not 0 <= j < self._n:
                    raise scanner.error(f"{name} is paired with variable {j + 1} of {self._n}")
                if j in rows_of:
                    both = f"{rows_of[j]} and {name}"
                    raise scanner.error(f"{self._names[j]} complements two rows, {both}")
                rows_of[j] = name
                self._partners[i] = j
                kind = _FREE
            self._row_bounds[0, i], self._row_bounds[1, i] = self._interval(kind, name)

    def _interval(self, kind: str, name: str) -> tuple[float, float]:
        scanner = self._scanner
        lower = -math.inf
        upper = math.inf
        if kind not in (_RANGE, _AT_MOST, _AT_LEAST, _FREE, _EQUAL):
            raise scanner.error(f"expected a kind of bound for {name}, not {kind[:30]!a}")
        if kind == _EQUAL:
            lower = upper = scanner.number()
        if kind in (_RANGE, _AT_LEAST):
            lower = scanner.number(finite=False)
        if kind in (_RANGE, _AT_MOST):
            upper = scanner.number(finite=False)
        if lower > min(upper, INFINITE) or upper < -INFINITE:
            raise scanner.error(f"no value of {name} lies between {lower:g} and {upper:g}")
        if lower < -INFINITE:
            lower = -math.inf
        if upper > INFINITE:
            upper = math.inf
        return lower, upper


def _names(path: Path, suffix: str, count: int, kind: str) -> list[str]:
    """Read the names from the file with this suffix beside the model, or else number them.

    A ``.row`` file ends with the names of the objectives, which are dropped.
    """
    beside = path.with_suffix(suffix)
    names = [line for line in read_lines(beside) if line] if beside.is_file() else []
    return names[:count] if len(names) >= count else [f"{kind} {k}" for k in range(count)]


def read_nl(path: Path) -> NlFile:
    """Read a model, with the names in the ``.col`` and ``.row`` files if they lie beside it."""
    return _Parser(path).read()
