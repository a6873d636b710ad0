"""Opens an ``.nl`` file. Its ten lines of header are text, and say how the rest is encoded."""

import re
from dataclasses import dataclass
from pathlib import Path

from ..archives import read_bytes
from ..text import MAX_BYTES, read_lines
from .scanners import BINARY_FORMATS, BYTE_ORDERS, BinaryScanner, Scanner, TextScanner

_HEADER_LINES = 10
_SIZES_LINE = 2
_ARITHMETIC_LINE = 6
_MOST_OPTIONS = 9
_ANNOUNCES_TOLERANCE = 3  # if the second option has this value, a tolerance follows the options


@dataclass
class Header:
    """The counts and settings in the header of a file."""

    options: list[int]  # AMPL's options, which the .sol file must repeat
    tolerance: float | None  # the .sol file repeats this too
    variables: int
    rows: int
    conditions: int  # the number of complementarity conditions; some writers leave it at 0
    nonzeros: int  # in the Jacobian
    defined: int  # the number of defined variables, which are shared subexpressions
    arithmetic: int  # a key of BYTE_ORDERS, if the file is binary


def open_nl(path: Path) -> tuple[Header, Scanner]:
    """Read the header, and return it with a scanner that stands at the first segment."""
    start = read_bytes(path, 2).decode("latin-1").lower()
    if not start:
        raise ValueError(f"{path}, line 1: the file is empty")
    scanner: Scanner
    if start[:1] in BINARY_FORMATS and "\0" not in start:  # UTF-16 has a zero there
        header, scanner = _open_binary(path, start[0])
    else:
        scanner = TextScanner(path, read_lines(path, comment="#"))
        header = _read_header(scanner, "g")
    if not header.variables or max(header.variables, header.rows) > scanner.capacity:
        raise ValueError(
            f"{path}, line {_SIZES_LINE}: it declares {header.variables} variables and "
            f"{header.rows} rows, which it does not hold"
        )
    return header, scanner


def _open_binary(path: Path, letter: str) -> tuple[Header, Scanner]:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path}: it is past the limit of {MAX_BYTES // 2**30} GiB")
    data = read_bytes(path, MAX_BYTES)
    head = re.match(rb"(?:[^\n]*\n){0,%d}" % _HEADER_LINES, data)
    assert head
    lines = head[0].decode("latin-1").split("\n")
    text = TextScanner(path, [line.partition("#")[0].strip() for line in lines])
    header = _read_header(text, letter)
    if header.arithmetic not in BYTE_ORDERS:
        cause = f"its numbers are in the unknown format {header.arithmetic}; write it as text"
        raise text.error(cause, _ARITHMETIC_LINE)
    return header, BinaryScanner(path, data, head.end(), letter, BYTE_ORDERS[header.arithmetic])


def _read_header(text: TextScanner, letter: str) -> Header:
    options, tolerance = _read_options(text, letter)
    variables, rows, *_ = text.counts(3)
    conditions = sum(text.counts(2)[2:4])  # the linear and the nonlinear
    text.counts(2)  # the rows of a network
    text.counts(2)  # the nonlinear variables
    arithmetic = sum(text.counts(2)[2:3])
    if integers := sum(text.counts(2)):
        raise text.error(
            f"the model has {integers} integer variables; fastvi solves continuous models"
        )
    nonzeros = text.counts(2)[0]
    text.counts(2)  # the longest names
    defined = sum(text.counts(3))
    return Header(options, tolerance, variables, rows, conditions, nonzeros, defined, arithmetic)


def _read_options(text: TextScanner, letter: str) -> tuple[list[int], float | None]:
    """Read the first line. As in AMPL's library, a number that is missing from it is zero."""
    line = text.line()
    if line[0].lower() != letter:
        raise text.error("not an .nl file, which begins with g, or with b if it is binary")
    words = line[1:].split() + ["0"] * (_MOST_OPTIONS + 2)
    try:
        count = int(words[0])
        if not 0 <= count <= _MOST_OPTIONS:
            raise ValueError
        options = [int(word) for word in words[1 : 1 + count]]
        if options[1:2] == [_ANNOUNCES_TOLERANCE]:
            return options, float(words[1 + count])
    except ValueError:
        cause = f"not an .nl file, in which up to {_MOST_OPTIONS} integers follow the first letter"
        raise text.error(cause) from None
    return options, None
