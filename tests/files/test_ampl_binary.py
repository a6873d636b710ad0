"""Binary .nl files, written here field by field beside their text."""

import struct
import warnings

import numpy as np
import pytest

import fastvi as vi
from fastvi._files.ampl import header

from ..support import assert_solved
from .test_ampl import saved

HEAD = "{letter}3 1 1 0\t# problem\n 3 4 1 1 1\n 1 0 0 1\n 0 0\n 2 0 0\n 0 0 {arithmetic} 1\n"
HEAD += " 0 0 0 0 0\n 6 1\n 0 0\n 0 1 0 0 0\n"
# x >= 0 complements d + <<1; 2, 3>> x - 12, with d = x² + 2 y; y + z = 3; z = 1.5; x <= 9, and a
# range on y. Each record is a key, the types of its fields, and the fields. The type o is an
# operator's number, and w a name.
RECORDS = [
    *(("S", "iiw", 0, 1, "priority"), ("", "ii", 1, 7)),
    *(("S", "iiw", 5, 1, "weight"), ("", "id", 0, 0.5)),
    *(("V", "iii", 3, 1, 0), ("", "id", 1, 2.0), ("o", "o", 5), ("v", "i", 0), ("s", "h", 2)),
    *(("C", "i", 0), ("o", "o", 54), ("", "i", 3), ("v", "i", 3), ("l", "l", -12)),
    *(("o", "o", 64), ("", "i", 2), ("s", "h", 2), ("l", "l", 1), ("n", "d", 3.0), ("v", "i", 0)),
    *(record for row in (1, 2, 3) for record in (("C", "i", row), ("n", "d", 0.0))),
    *(("O", "ii", 0, 0), ("n", "d", 0.0)),
    *(("d", "i", 1), ("", "id", 0, 1.0), ("x", "i", 1), ("", "id", 0, 0.25)),
    *(("r", ""), ("5", "ii", 1, 1), ("4", "d", 3.0), ("1", "d", 9.0), ("0", "dd", -1.0, 4.0)),
    *(("b", ""), ("2", "d", 0.0), ("3", ""), ("4", "d", 1.5)),
    *(("k", "i", 2), ("", "i", 2), ("", "i", 5)),
    *(("J", "ii", 0, 2), ("", "id", 0, 0.0), ("", "id", 1, 0.0)),
    *(("J", "ii", 1, 2), ("", "id", 1, 1.0), ("", "id", 2, 1.0)),
    *(("J", "ii", 2, 1), ("", "id", 0, 1.0), ("J", "ii", 3, 1), ("", "id", 1, 1.0)),
    *(("G", "ii", 0, 1), ("", "id", 0, 0.0)),
]
SOLUTION = [2, 1.5, 1.5]
WIDTHS = {"b": {"o": "i"}, "z": {"o": "h"}, "h": {"o": "h", "i": "q"}}


def as_text():
    lines = [key + " " * key.isdigit() + " ".join(map(str, row)) for key, _, *row in RECORDS]
    return HEAD.format(letter="g", arithmetic=0) + "\n".join(lines) + "\n"


def as_binary(letter="b", order="<"):
    pieces = [HEAD.format(letter=letter, arithmetic="=<>".index(order)).encode()]
    for key, types, *fields in RECORDS:
        pieces.append(key.encode())
        for kind, field in zip(types, fields, strict=True):
            if kind == "w":
                pieces += [struct.pack(order + "i", len(field)), field.encode()]
            else:
                pieces.append(struct.pack(order + WIDTHS[letter].get(kind, kind), field))
    return b"".join(pieces)


@pytest.mark.parametrize("order", "=<>")
@pytest.mark.parametrize("letter", WIDTHS)
def test_binary_gives_the_model_that_text_gives(letter, order, tmp_path):
    text = vi.solve(vi.load(saved(tmp_path, as_text())))
    binary = vi.solve(vi.load(saved(tmp_path, as_binary(letter, order))))
    assert_solved(binary, SOLUTION)
    assert binary.history.residual.tolist() == text.history.residual.tolist()


def test_every_truncation_is_refused_with_its_place(tmp_path):
    data = as_binary()
    before_gradient = data.rindex(b"G")  # the model is whole without that segment
    for length in set(range(len(data))) - {before_gradient}:
        with pytest.raises(ValueError, match=r"model.nl, (line|byte) \d+: "):
            vi.load(saved(tmp_path, data[:length]))


def test_an_error_names_the_byte_of_its_record(tmp_path):
    record = b"o" + struct.pack("<i", 64)
    data = as_binary()
    with pytest.raises(ValueError, match=f"byte {data.index(record)}: the operator o99"):
        vi.load(saved(tmp_path, data.replace(record, b"o" + struct.pack("<i", 99))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b" 3 4 1", b" 2000000000 4 1", "line 2: it declares 2000000000 variables"),
        (b" 0 0 1 1\n", b" 0 0 5 1\n", "line 6: .*unknown format 5"),
        (b"s\2\0", b"o\x10\0\0\0" * 10_000 + b"s\2\0", "nested past the limit"),
        (b"\x08\0\0\0priority", b"\xff\xff\xff\x7fpriority", "ends too soon"),
        (b"x\1\0\0\0", b"x\xff\xff\xff\xff", "expected a count below 2147483648, not -1"),
        (struct.pack("<d", 0.25), struct.pack("<d", np.nan), "expected a finite number"),
    ],
    ids=range(6),
)
def test_limits(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        vi.load(saved(tmp_path, as_binary().replace(old, new, 1)))


def test_the_size_of_the_file_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(header, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="past the limit"):
        vi.load(saved(tmp_path, as_binary()))


def test_damaged_files_never_crash(tmp_path, rng):
    originals = [as_binary(letter, order) for letter in WIDTHS for order in "<>"]
    opened = 0
    for trial in range(1000):
        data = bytearray(originals[trial % len(originals)])
        i, j = rng.integers(len(data), size=2)
        kind = rng.integers(4)
        if kind == 0:
            data[i] ^= 1 << int(rng.integers(8))
        elif kind == 1:
            data[i : i + 4] = rng.bytes(4)
        elif kind == 2:
            del data[i : i + rng.integers(1, 13)]
        else:
            data[i:i] = data[j : j + rng.integers(1, 13)]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*complementarity conditions")
                problem = vi.load(saved(tmp_path, bytes(data)))
        except ValueError as error:
            assert "model.nl, " in str(error) and str(error).isascii()
        else:
            opened += vi.solve(problem, maxiter=2).x.shape == (problem.size,)
    assert opened > 50
