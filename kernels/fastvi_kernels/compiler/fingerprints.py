"""Names a source file by its text and that of all it imports. numba looks at the one file alone."""

import functools
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

import numba

_KERNELS = Path(__file__).parents[1]
_IMPORT = re.compile(r"\nfrom (\.+|fastvi_kernels\.?)([\w.]*) import (\([^)]*|.*)")


def _imported_files(source: Path, text: str) -> Iterator[Path]:
    for prefix, module, names in _IMPORT.findall("\n" + text):
        root = source.parents[len(prefix) - 1] if prefix.startswith(".") else _KERNELS
        place = root.joinpath(*module.split("."))
        if not place.is_dir():
            yield place.with_suffix(".py")
            continue
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            file = place / f"{name}.py"
            yield file if file.is_file() else place / "__init__.py"


@functools.cache
def _read(source: Path) -> tuple[str, frozenset[Path]]:
    """Return the hash of one file, and the files that it imports from the project."""
    content = source.read_bytes()
    imported = frozenset(_imported_files(source, content.decode()))
    return hashlib.sha256(content).hexdigest(), imported


@functools.cache
def fingerprint(filename: str) -> str | None:
    """Return None if a source cannot be read.

    Call it while the file is being imported. Later it may have been edited or upgraded, and old
    code would be stored under the name of the new.
    """
    pending = {Path(filename)}
    hashes: dict[Path, str] = {}
    try:
        while pending:
            source = pending.pop()
            hashes[source], imported = _read(source)
            pending |= imported.difference(hashes)
    except OSError:
        return None
    everything = " ".join([numba.__version__, *sorted(hashes.values())])
    return hashlib.sha256(everything.encode()).hexdigest()[:16]
