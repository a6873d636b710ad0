"""A disk cache for compiled code that can be neither stale nor in the way.

It has one checksummed file for each signature, named by the source that it came from. numba's own
index numbers its files, so after a failed write, or when two processes compile at once, it can
point at other code.
"""

import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import address_of_symbol
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from .fingerprints import fingerprint

_CHECKSUM = hashlib.sha256().digest_size  # bytes at the start of a file
_PYTHON = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
_FOLDERS: dict[str, Path | None] = {}  # by source file


def _external_symbols(library: Any) -> list[str]:
    module = library._final_module
    values = *module.functions, *module.global_variables
    names = (value.name for value in values if value.is_declaration)
    return [name for name in names if not name.startswith("llvm.")]


class Cache(NullCache):
    """The compiled forms of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = function.__code__.co_filename
        # The source does not say what a closure holds.
        self._fingerprint = None if function.__closure__ else fingerprint(self._source)

    @property
    def cache_path(self) -> Path | None:
        """The folder that numba would write to, or None if it finds none that is writable."""
        if self._source not in _FOLDERS:
            try:
                _FOLDERS[self._source] = Path(FunctionCache(self._function).cache_path)
            except (RuntimeError, OSError):
                _FOLDERS[self._source] = None
        return _FOLDERS[self._source]

    def has(self, signature: Any, context: Any) -> bool:
        return self._read(signature, context) is not None

    def load_overload(self, signature: Any, context: Any) -> Any:
        content = self._read(signature, context)
        if not content:
            context.refresh()  # for the compilation that follows
            return None
        symbols, compiled = pickle.loads(content)
        rtsys.initialize(context)
        # Refreshing imports all that numba can compile, which takes longer than loading a solve's
        # kernels. Loaded code needs that only if it calls something that is not known yet.
        if not all(map(address_of_symbol, symbols)):
            context.refresh()
        return CompileResult._rebuild(context, *compiled)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = self.cache_path
        # Dynamic globals are addresses, which hold in this process only.
        if not (folder and self._fingerprint) or compiled.library.has_dynamic_globals:
            return
        content = dumps((_external_symbols(compiled.library), compiled._reduce()))
        partial = folder / f"{secrets.token_hex(8)}.tmp"
        with suppress(OSError):  # a full disk costs only another compilation
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(folder / self._name(signature, compiled.target_context))
            finally:
                partial.unlink(missing_ok=True)
            for old in folder.glob(f"{self._stem()}-*.nbc"):
                if self._fingerprint not in old.name:
                    old.unlink(missing_ok=True)

    def _stem(self) -> str:
        return f"{Path(self._source).stem}.{self._function.__qualname__}-{_PYTHON}"

    def _name(self, signature: Any, context: Any) -> str:
        key = repr((signature, context.codegen().magic_tuple()))  # the latter names the processor
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return f"{self._stem()}-{self._fingerprint}-{digest}.nbc"

    def _read(self, signature: Any, context: Any) -> bytes | None:
        if not self._fingerprint:
            return None
        # An installation that this user cannot write to may have been compiled by its owner.
        installed = None if numba.config.CACHE_DIR else Path(self._source).with_name("__pycache__")
        for folder in filter(None, (installed, self.cache_path)):
            with suppress(OSError):
                stored = (folder / self._name(signature, context)).read_bytes()
                checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
                if checksum == hashlib.sha256(content).digest():
                    return content
        return None
