"""The two encodings of ``.nl``, text and binary, as one stream of records and their fields."""

import math
import struct
from abc import ABC, abstractmethod
from pathlib import Path

MAX_COUNT = 2**31
_MOST_DIGITS = 11
_QUOTED = 30  # characters of a bad field that an error repeats
_TRUNCATED = "the file ends too soon, so it is truncated or damaged"

# By a file's first letter: struct's codes for an integer and for an operator's number.
BINARY_FORMATS = {"b": ("i", "i"), "z": ("i", "h"), "h": ("q", "h")}
# By the header's kind of arithmetic. A writer that gives none used this machine's.
BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


class Scanner(ABC):
    """A source of records. In a text file each record is a line, and most begin with a key.

    Attributes
    ----------
    capacity : int
        An upper limit on the number of records in the file.
    position : int
        The line or the byte of the last record.
    """

    unit: str
    capacity: int
    position = 0

    def __init__(self, path: Path) -> None:
        self._path = path

    def error(self, cause: str, position: int | None = None) -> ValueError:
        """Return an error that names the file and the place, by default that of the last record."""
        return ValueError(f"{self._path}, {self.unit} {position or self.position or 1}: {cause}")

    @abstractmethod
    def has_more(self) -> bool:
        """Say whether a record is left."""

    @abstractmethod
    def key(self) -> str:
        """Begin a record that has a key, and return that key."""

    @abstractmethod
    def begin(self) -> None:
        """Begin a record that has no key."""

    @abstractmethod
    def integer(self, end: int = MAX_COUNT, name: str = "a count") -> int:
        """Read an integer that is at least zero and below ``end``."""

    @abstractmethod
    def number(self, *, finite: bool = True, key: str = "n") -> float:
        """Read a number. Its ``key`` is n for a double, s for a short, l or i for an integer."""

    @abstractmethod
    def operator(self) -> int:
        """Read an operator's number."""

    @abstractmethod
    def word(self) -> str:
        """Read a name."""


class TextScanner(Scanner):
    unit = "line"

    def __init__(self, path: Path, lines: list[str]) -> None:
        """The ``lines`` are without comments and margins."""
        super().__init__(path)
        while lines and not lines[-1]:
            lines.pop()
        self._lines = lines
        self.capacity = len(lines)
        self._fields: list[str] = []  # what is left of the record, last field first

    def line(self) -> str:
        """Return the next line that is not blank. Every field of the last must have been read."""
        if self._fields:
            raise self._too_many_fields()
        while self.position < self.capacity:
            self.position += 1
            if line := self._lines[self.position - 1]:
                return line
        raise self.error(_TRUNCATED)

    def counts(self, least: int) -> list[int]:
        """Read a line of the header."""
        self.begin()
        counts = [self.integer() for _ in range(len(self._fields))]
        if len(counts) < least:
            raise self.error(f"this line of the header needs {least} counts")
        return counts

    def has_more(self) -> bool:
        if self._fields:
            raise self._too_many_fields()
        return self.position < self.capacity

    def key(self) -> str:
        line = self.line()
        key = line.split()[0] if line[0].isdigit() else line[0]
        self._fields = line[len(key) :].split()[::-1]
        return key

    def begin(self) -> None:
        self._fields = self.line().split()[::-1]

    def integer(self, end: int = MAX_COUNT, name: str = "a count") -> int:
        text = self.word()
        if text.isascii() and text.isdigit() and len(text) <= _MOST_DIGITS and int(text) < end:
            return int(text)
        raise self.error(f"expected {name} below {end}, not {text[:_QUOTED]!a}")

    def number(self, *, finite: bool = True, key: str = "n") -> float:
        text = self.word()
        try:
            value = float(text) if text.isascii() and "_" not in text else math.nan
        except ValueError:
            value = math.nan
        if math.isnan(value) or (finite and math.isinf(value)):
            raise self.error(f"expected a finite number, not {text[:_QUOTED]!a}")
        return value

    def operator(self) -> int:
        return self.integer(name="an operator's number")

    def word(self) -> str:
        if not self._fields:
            raise self.error(f"a field is missing from {self._quoted_line()}")
        return self._fields.pop()

    def _too_many_fields(self) -> ValueError:
        return self.error(f"there are too many fields in {self._quoted_line()}")

    def _quoted_line(self) -> str:
        return ascii(self._lines[self.position - 1][:_QUOTED])


class BinaryScanner(Scanner):
    unit = "byte"

    def __init__(self, path: Path, data: bytes, start: int, letter: str, order: str) -> None:
        """The records begin at ``start``, in the format that the file's first ``letter`` names."""
        super().__init__(path)
        integer, operator = BINARY_FORMATS[letter]
        self._data = data
        self._next = start
        self.position = start
        self.capacity = len(data) - start
        self._integer = struct.Struct(order + integer)
        self._operator = struct.Struct(order + operator)
        self._length = struct.Struct(order + "I")  # of a name, in every format
        codes = {"n": "d", "s": "h", "l": "i", "i": integer}
        self._numbers = {key: struct.Struct(order + code) for key, code in codes.items()}

    def has_more(self) -> bool:
        return self._next < len(self._data)

    def key(self) -> str:
        self.begin()
        return chr(self._data[self._advance(1)])

    def begin(self) -> None:
        self.position = self._next

    def integer(self, end: int = MAX_COUNT, name: str = "a count") -> int:
        value = int(self._unpack(self._integer))
        if not 0 <= value < end:
            raise self.error(f"expected {name} below {end}, not {value}")
        return value

    def number(self, *, finite: bool = True, key: str = "n") -> float:
        value = float(self._unpack(self._numbers[key]))
        if math.isnan(value) or (finite and math.isinf(value)):
            raise self.error(f"expected a finite number, not {value}")
        return value

    def operator(self) -> int:
        return int(self._unpack(self._operator))

    def word(self) -> str:
        length = int(self._unpack(self._length))
        return self._data[self._advance(length) : self._next].decode("latin-1")

    def _unpack(self, layout: struct.Struct) -> float:
        value: float = layout.unpack_from(self._data, self._advance(layout.size))[0]
        return value

    def _advance(self, size: int) -> int:
        """Pass over that many bytes, and return where they begin."""
        start = self._next
        self._next += size
        if self._next > len(self._data):
            raise self.error(_TRUNCATED)
        return start
