"""Reads text files in any common encoding, and with any line ends."""

import codecs
import re
from pathlib import Path

from .archives import read_bytes

MAX_BYTES = 2**30  # of one file


def _decoded(raw: bytes) -> str:
    """Decode the text. Only comments may go beyond ASCII, so Latin-1 serves for any code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def read_lines(path: Path, comment: str | None = None) -> list[str]:
    """Return every line, without its comment and without surrounding white space.

    ``comment`` is a regular expression for the character that begins a comment.
    """
    is_huge = path.is_file() and path.stat().st_size > MAX_BYTES
    if is_huge or len(raw := read_bytes(path, MAX_BYTES + 1)) > MAX_BYTES:
        raise ValueError(f"{path}: it is past the limit of {MAX_BYTES // 2**30} GiB")
    text = _decoded(raw).replace(codecs.BOM_UTF8.decode(), "")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if comment:
        text = re.sub(f"{comment}.*", "", text)
    return [line.strip() for line in text.split("\n")]
