"""A disk cache for compiled code that can be neither stale nor in the way."""

import functools
import hashlib
import pickle
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_KERNELS = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (\.+|fastvi_kernels\.?)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def _imported_files(source: Path, text: str) -> Iterator[Path]:
    for prefix, module, names in _IMPORT.findall(text):
        root = source.parents[len(prefix) - 1] if prefix.startswith(".") else _KERNELS
        place = root.joinpath(*module.split("."))
        if place.is_dir():
            files = (place / f"{name}.py" for name in re.findall(r"\w+", names))
            yield from filter(Path.is_file, files)
        else:
            yield place.with_suffix(".py")


@functools.cache
def _fingerprint(source: Path) -> str:
    """Hash a file and all that it imports from the project. numba looks at the one file alone."""
    text = source.read_text("utf-8")
    imported = map(_fingerprint, _imported_files(source, text))
    return hashlib.sha256(" ".join([text, numba.__version__, *imported]).encode()).hexdigest()[:16]


class _CacheFiles:
    """One checksummed file for each signature, named by the source that it came from.

    numba's own index numbers its files, so after a failed write, or when two processes compile at
    once, it can point at other code.
    """

    def __init__(self, folder: str, function: Callable[..., Any], python: str) -> None:
        source = Path(function.__code__.co_filename)
        self._folder = Path(folder)
        self._stem = f"{source.stem}.{function.__qualname__}-{python}-"
        self._current = self._stem + _fingerprint(source)

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._current}-{digest}.nbc"

    def exist(self) -> bool:
        return any(self._folder.glob(f"{self._current}-*.nbc"))

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return pickle.loads(stored[32:])
        return None

    def save(self, key: Any, compiled: Any) -> None:
        for old in self._folder.glob(f"{self._stem}*.nbc"):
            if not old.name.startswith(self._current):
                old.unlink(missing_ok=True)
        partial, content = self._folder / f"{secrets.token_hex(8)}.tmp", dumps(compiled)
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        python = self._impl.filename_base.rpartition(".")[2]
        self._cache_file = _CacheFiles(self.cache_path, function, python)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only another compilation
            super().save_overload(sig, data)

    def has_code(self) -> bool:
        """Say whether today's source has been compiled before, by any process."""
        return bool(self._cache_file.exist())
