"""Reads the text form of ``.nl``. Every error names its line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton.expressions import CONSTANT, LISTS, OPERANDS, SUM, VARIABLE
from fastvi_kernels.scalars import Vector

from ..text import read_lines
from .trees import TreeBuilder, Trees

MAX_DEPTH = 10_000  # of operators within operators
EQUATION, COMPLEMENTARITY = 4, 5
_BOUND_NUMBERS = {0: 2, 1: 1, 2: 1, 3: 0, 4: 1, 5: 2}  # on a line of each kind
_UNSUPPORTED = {"F": "an imported function", "L": "a logical constraint"}


@dataclass
class NlFile:
    """Row ``i`` is ``linear @ x + trees(x)``, in the file's order."""

    path: Path
    options: list[str]  # of the first line, which the answer repeats
    linear: Any
    trees: Trees
    kinds: np.ndarray  # of the rows, numbered as in the r segment
    sides: Vector  # of the equations
    partners: np.ndarray  # of the complementarity rows
    lower: Vector
    upper: Vector
    start: Vector  # NaN where none is given
    row_line: int  # where the r segment's rows begin


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._lines, self._next = path, read_lines(path, comment="#"), 0
        self._built, self._defined, self._roots = TreeBuilder(), dict[int, int](), dict[int, int]()
        self._entries: tuple[list[int], list[int], list[float]] = [], [], []
        self._seen = set[str]()

    def error(self, cause: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self._path}, line {line or self._next}: {cause}")

    def _line(self) -> str:
        while self._next < len(self._lines):
            self._next += 1
            if line := self._lines[self._next - 1]:
                return line
        raise self.error("the file ends too soon, so it is truncated or damaged")

    def _number(self, text: str, *, finite: bool = True) -> float:
        try:
            value = float(text) if text.isascii() and "_" not in text else math.nan
        except ValueError:
            value = math.nan
        if value != value or (finite and math.isinf(value)):
            raise self.error(f"expected a finite number, not {text[:30]!a}")
        return value

    def _index(self, text: str, end: float = 2**31, name: str = "a count") -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 12 and int(text) < end):
            raise self.error(f"expected {name} below {end}, not {text[:30]!a}")
        return int(text)

    def _fields(self, text: str, count: int) -> list[str]:
        if len(fields := text.split()) != count:
            raise self.error(f"expected {count} fields, not {text[:30]!a}")
        return fields

    def _counts(self, least: int) -> list[int]:
        if len(counts := [self._index(field) for field in self._line().split()]) < least:
            raise self.error(f"this line of the header needs {least} counts")
        return counts

    def _header(self) -> list[str]:
        first = self._line()
        if first[0] != "g":
            binary = "binary .nl is not supported; write text, in AMPL by: option nl_comments 1"
            raise self.error(
                binary if first[0] in "bBhHzZ" else "not an .nl file, which begins with g"
            )
        self._n, self._m, *_ = self._counts(5)
        if not 0 < self._n <= len(self._lines) >= self._m:
            raise self.error(
                f"it declares {self._n} variables and {self._m} rows, which it does not hold"
            )
        for _ in range(4):
            self._counts(2)
        if integers := sum(self._counts(2)):
            raise self.error(
                f"the model has {integers} integer variables; fastvi solves continuous models"
            )
        self._nonzeros = self._counts(2)[0]
        self._counts(2)
        self._slots = self._n + min(sum(self._counts(3)), len(self._lines))
        return first[1:].split()

    def read(self) -> NlFile:
        options = self._header()
        self._start, self._row_line = np.full(self._n, np.nan), 0
        self._bounds: dict[str, Vector] = {"r": np.empty((3, 0))}
        segments: dict[str, Callable[[str], None]] = {
            "C": self._row,
            "V": self._defined_variable,
            "O": self._objective,
            "J": self._linear_part,
            "G": self._objective_gradient,
            "x": self._starts,
            "r": lambda _: self._read_bounds("r", self._m),
            "b": lambda _: self._read_bounds("b", self._n),
            **dict.fromkeys("kd", self._skip),
            "S": lambda text: self._skip("".join(text.split()[1:2])),
        }
        while self._lines and not self._lines[-1]:
            self._lines.pop()
        while self._next < len(self._lines):
            line = self._line()
            if line[0] not in segments:
                found = _UNSUPPORTED.get(line[0])
                raise self.error(
                    f"{found} is not supported" if found else f"{line[:30]!a} begins no segment"
                )
            if line[0] in "CJrb":
                if (key := line.split()[0]) in self._seen:
                    raise self.error(f"the segment {key!a} stands twice")
                self._seen.add(key)
            segments[line[0]](line[1:].strip())
        return self._whole(options)

    def _whole(self, options: list[str]) -> NlFile:
        rows, columns, data = self._entries
        has_bounds = "b" in self._bounds and self._bounds["r"].shape[1] == self._m
        if not has_bounds or len(self._roots) < self._m or len(data) != self._nonzeros:
            raise self.error("segments are missing, so the file is truncated or damaged")
        (kinds, sides, partners), (kind, first, second) = self._bounds["r"], self._bounds["b"]
        return NlFile(
            self._path,
            options,
            sp.csr_array((data, (rows, columns)), (self._m, self._n), float),
            Trees(self._built, self._n, self._defined, [self._roots[i] for i in range(self._m)]),
            kinds.astype(int),
            np.where(kinds == EQUATION, sides, 0.0),
            np.where(kinds == COMPLEMENTARITY, partners, 0).astype(int) - 1,
            np.where(np.isin(kind, (0, 2, 4)), first, -np.inf),
            np.where(kind == 0, second, np.where(np.isin(kind, (1, 4)), first, np.inf)),
            self._start,
            self._row_line,
        )

    def _slot(self, text: str) -> int:
        slot = self._index(text, self._slots, "a variable's number")
        if slot >= self._n and slot not in self._defined:
            raise self.error(f"variable {slot} is used before it is defined")
        return slot

    def _expression(self) -> int:
        """Without recursion: ``waiting`` holds each open operator, and the operands it lacks."""
        built, root, waiting = self._built, len(self._built.codes), list[list[int]]()
        while True:
            line = self._line()
            kind, text = line[0], line[1:]
            if kind == "v":
                built.add(VARIABLE, self._slot(text))
            elif kind in "nsl":
                built.add(CONSTANT, 0, self._number(text, finite=False))
            elif kind == "o":
                code = self._index(text, name="an operator's number")
                if code not in OPERANDS and code not in LISTS:
                    raise self.error(f"the operator o{code} is unknown, or not supported")
                if len(waiting) >= MAX_DEPTH:
                    raise self.error(f"the expression is nested past the limit of {MAX_DEPTH:,}")
                if not (operands := OPERANDS.get(code) or self._index(self._line())):
                    raise self.error("a list needs at least one operand")
                waiting.append([built.add(code), operands])
                continue
            else:
                raise self.error(f"expected a number, a variable or an operator, not {line[:30]!a}")
            while waiting:
                waiting[-1][1] -= 1
                if waiting[-1][1]:
                    break
                built.ends[waiting.pop()[0]] = len(built.codes)
            else:
                return root

    def _row(self, text: str) -> None:
        row = self._index(text, self._m, "a row's number")
        self._roots[row] = self._expression()

    def _defined_variable(self, text: str) -> None:
        number, terms, _ = self._fields(text, 3)
        slot, root = self._index(number, self._slots, "a variable's number"), self._built.add(SUM)
        if slot < self._n or slot in self._defined:
            raise self.error(f"variable {slot} is defined already")
        for _ in range(self._index(terms)):
            variable, factor = self._fields(self._line(), 2)
            self._built.add(VARIABLE, self._slot(variable), self._number(factor))
        self._expression()
        self._defined[slot], self._built.ends[root] = root, len(self._built.codes)

    def _refuse_objective(self, line: int) -> ValueError:
        return self.error(
            "the model has an objective; state its optimality conditions instead", line
        )

    def _objective(self, _: str) -> None:
        """A constant one is how some systems say that there is none."""
        line = self._next
        if self._built.codes[self._expression()] != CONSTANT:
            raise self._refuse_objective(line)

    def _objective_gradient(self, text: str) -> None:
        line = self._next
        if any([self._pair()[1] for _ in range(self._index(self._fields(text, 2)[1]))]):
            raise self._refuse_objective(line)

    def _pair(self) -> tuple[int, float]:
        variable, value = self._fields(self._line(), 2)
        return self._index(variable, self._n, "a variable's number"), self._number(value)

    def _linear_part(self, text: str) -> None:
        number, count = self._fields(text, 2)
        row, (rows, columns, data) = self._index(number, self._m, "a row's number"), self._entries
        for _ in range(self._index(count)):
            column, factor = self._pair()
            rows.append(row)
            columns.append(column)
            data.append(factor)

    def _starts(self, text: str) -> None:
        for _ in range(self._index(text)):
            variable, value = self._pair()
            self._start[variable] = value

    def _skip(self, text: str) -> None:
        for _ in range(self._index(text)):
            self._line()

    def _read_bounds(self, segment: str, count: int) -> None:
        table = []
        self._row_line = self._next + 1 if segment == "r" else self._row_line
        for _ in range(count):
            line = self._line()
            kind = self._index(line.split()[0], 6 if segment == "r" else 5, "a kind of bound")
            numbers = [
                self._number(f, finite=kind >= 4)
                for f in self._fields(line, 1 + _BOUND_NUMBERS[kind])[1:]
            ]
            if kind == COMPLEMENTARITY and not (1 <= numbers[1] <= self._n and numbers[1] % 1 == 0):
                raise self.error(f"the row is paired with variable {numbers[1]:g} of {self._n}")
            if kind == 0 and numbers[0] > numbers[1]:
                raise self.error(f"no value lies between {numbers[0]:g} and {numbers[1]:g}")
            table.append((kind, *numbers, 0.0, 0.0)[:3])
        self._bounds[segment] = np.array(table, float).reshape(-1, 3).T


def read_nl(path: Path) -> NlFile:
    return _Reader(path).read()
