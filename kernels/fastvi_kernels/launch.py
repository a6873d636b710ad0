"""Compiles a loop body into a kernel: a serial form, and a threaded twin for large work."""

import functools
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import prange
from numba.extending import overload

from .threads import Job, gate

Compiled = Callable[..., Any]

THREADED_WORK = 1 << 17  # entries; below this a launch costs more than it saves
# Never nnan or ninf: bounds are infinite, and NaN has to reach the residual.
_ORDERED = frozenset({"contract", "nsz"})
_REORDERED = _ORDERED | {"reassoc"}


def jit(function: Compiled, *, reorder: bool = False, parallel: bool = False) -> Compiled:
    """Compile on first use, without the GIL, cached on disk where a folder is writable."""
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": set(_REORDERED if reorder else _ORDERED),
        "parallel": parallel,
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def _store(partials: Any, shard: Any, value: Any) -> None:
    """Keep what a body returned for one shard: nothing, a number or a tuple."""
    if value is not None:
        partials[shard, :] = value


@overload(_store)
def _compile_store(partials: Any, shard: Any, value: Any) -> Compiled:
    def nothing(partials: Any, shard: Any, value: Any) -> None:
        return

    def number(partials: Any, shard: Any, value: Any) -> None:
        partials[shard, 0] = value

    def several(partials: Any, shard: Any, value: Any) -> None:
        for j in range(len(value)):
            partials[shard, j] = value[j]

    if isinstance(value, numba.types.NoneType):
        return nothing
    return several if isinstance(value, numba.types.BaseTuple) else number


_body: Compiled  # each twin has globals of its own, in which this is its serial body


def _over_shards(partials: Any, count: int, args: tuple[Any, ...]) -> None:
    shards = len(partials)
    for shard in prange(shards):
        s = np.int64(shard)
        value = _body(count * s // shards, count * (s + 1) // shards, *args)  # noqa: F821
        _store(partials, s, value)


def _threaded_twin(source: Compiled, serial: Compiled) -> Compiled:
    """``_over_shards`` around one body.

    A closure would miss numba's cache. The cache ignores flags, so the twin has its own name, and
    it claims the body's file, so that an edit there recompiles it.
    """
    name = f"{source.__name__}_threaded"
    code = _over_shards.__code__.replace(
        co_filename=source.__code__.co_filename,
        co_firstlineno=source.__code__.co_firstlineno,
        co_name=name,
        co_qualname=name,
    )
    return jit(types.FunctionType(code, {**globals(), "_body": serial}), parallel=True)


def kernel(
    *,
    returns: int = 0,
    combine: np.ufunc = np.add,
    work: int = 0,
    cost: int = 1,
    reorder: bool | None = None,
) -> Callable[[Compiled], Compiled]:
    """Turn ``body(start, stop, first, ...)`` into ``kernel(first, ...)`` over ``len(first)`` items.

    The body ``returns`` that many floats, which ``combine`` merges across shards. The size of
    argument number ``work``, times the ``cost`` of an entry, decides on sharding. Shards depend on
    nothing else, so neither does a result. ``reorder`` lets sums vectorise, and goes with them.
    """

    def decorate(source: Compiled) -> Compiled:
        serial = jit(source, reorder=returns > 0 if reorder is None else reorder)
        twin = functools.cache(lambda: _threaded_twin(source, serial))
        job = functools.lru_cache(32)(lambda *sizes: Job())

        def sharded(args: tuple[Any, ...]) -> Any:
            count = len(args[0])
            shards = min(count, 8 if cost * args[work].size < 8 * THREADED_WORK else 32)
            partials = np.empty((shards, returns))

            def in_turn() -> None:
                for s in range(shards):
                    start, stop = count * s // shards, count * (s + 1) // shards
                    _store(partials, s, serial(start, stop, *args))

            if shards < 2:
                in_turn()
            else:
                gate.run(
                    job(count, args[work].size), lambda: twin()(partials, count, args), in_turn
                )
            if not returns:
                return None
            totals = combine.reduce(partials).tolist()
            return totals[0] if returns == 1 else tuple(totals)

        @functools.wraps(source)
        def launch(*args: Any) -> Any:
            if cost * args[work].size < THREADED_WORK:
                return serial(0, len(args[0]), *args)
            return sharded(args)

        launch.__dict__.update(serial=serial, twin=twin)
        return launch

    return decorate
