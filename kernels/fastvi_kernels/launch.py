"""Compiles a loop body into a kernel: a serial form, and a threaded twin for large work."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import prange
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic, overload

from .compilation import Compiled, jit
from .threads import Job, gate

THREADED_WORK = 1 << 17  # entries; below this a launch costs more than it saves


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


@intrinsic
def _call(_: Any, address: Any, like: Any, args: Any) -> Any:
    """Call the compiled function at ``address``, which takes ``args`` and returns a ``like``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(args)
        pointer = convention.get_function_type(like, kinds).as_pointer()
        function, arguments = builder.inttoptr(values[0], pointer), unpack_tuple(builder, values[2])
        return convention.call_function(builder, function, like, kinds, arguments)[1]

    return like(address, like, args), generate


def _over_shards(partials: Any, count: int, body: int, like: Any, args: tuple[Any, ...]) -> None:
    """The threaded twin of every kernel.

    It calls the serial machine code by its address. An inlined copy would be optimised a second
    time, and on some processors would then round differently.
    """
    shards = len(partials)
    for shard in prange(shards):
        s = np.int64(shard)
        ends = count * s // shards, count * (s + 1) // shards
        _store(partials, s, _call(body, like, ends + args))


twin = jit(_over_shards, parallel=True)


def _kind(value: Any) -> Any:
    """All that decides its type in numba, found far sooner than by ``typeof``."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value)


def _address(serial: Any, like: Any, args: tuple[Any, ...]) -> int:
    signature = tuple(map(numba.typeof, (0, 0, *args)))
    serial.compile(signature)
    compiled = serial.overloads[signature]
    if compiled.signature.return_type != numba.typeof(like):
        raise TypeError(f"{serial.__name__} must return a {numba.typeof(like)}")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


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
        like = (0.0,) * returns if returns > 1 else 0.0 if returns else None
        addresses: dict[tuple[Any, ...], int] = {}
        job = functools.lru_cache(32)(lambda *sizes: Job())

        def sharded(args: tuple[Any, ...]) -> Any:
            count = len(args[0])
            shards = min(count, 8 if cost * args[work].size < 8 * THREADED_WORK else 32)
            partials = np.empty((shards, returns))

            def in_turn() -> None:
                for s in range(shards):
                    start, stop = count * s // shards, count * (s + 1) // shards
                    _store(partials, s, serial(start, stop, *args))

            def at_once() -> None:
                if (kinds := tuple(map(_kind, args))) not in addresses:
                    addresses[kinds] = _address(serial, like, args)
                twin(partials, count, addresses[kinds], like, args)

            if shards < 2:
                in_turn()
            else:
                gate.run(job(count, args[work].size), at_once, in_turn)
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


def tasks(source: Compiled) -> Compiled:
    """A kernel over a few large, independent items: it is sharded whenever there are two."""
    launch = kernel(cost=THREADED_WORK // 2, reorder=True)(source)
    del launch.__dict__["twin"]  # which marks the kernels over plain vectors
    return launch
