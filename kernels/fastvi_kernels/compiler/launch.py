"""Compiles a ``prange`` loop twice: a serial form for small work, and a parallel one for large."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba

from .compilation import REORDERED, Compiled, Dispatcher
from .signatures import signatures
from .threads import Job, gate

THREADED_WORK = 1 << 17  # entries; below this a launch costs more than it saves
TASK = THREADED_WORK // 2  # the cost of an item so large that two are worth threads

# numba would also spread array expressions over threads, and sums would then depend on their count.
_OTHER_LOOPS = (
    "comprehension",
    "reduction",
    "inplace_binop",
    "setitem",
    "numpy",
    "stencil",
    "fusion",
)
_ONLY_PRANGE = dict.fromkeys(_OTHER_LOOPS, False)


def _twin(source: Compiled) -> Compiled:
    """Copy a function under another name, since the cache would confuse the two forms."""
    copy = FunctionType(source.__code__, source.__globals__, f"{source.__name__}_in_parallel")
    copy.__qualname__ = copy.__name__
    copy.__defaults__ = source.__defaults__
    copy.__annotations__ = source.__annotations__
    return copy


@functools.cache
def _bind_callees(source: Compiled) -> None:
    """A worker thread could not report an error or Ctrl-C while it compiled one."""
    for name in source.__code__.co_names:
        if link := getattr(source.__globals__.get(name), "link", None):
            for index, _ in enumerate(signatures(link.function)):
                if not link.cells[index].address:
                    link.bind(index)


def kernel(
    *, work: int = 0, cost: int = 1, reorder: bool = False
) -> Callable[[Compiled], Compiled]:
    """Compile a loop over ``prange``. No result may depend on how threads share that loop.

    The size of argument number ``work``, times the ``cost`` of an entry, decides which form runs.
    Both round every operation as IEEE 754 does. With ``reorder``, a sum may be reordered and so
    vectorise. The two forms might do that differently, so large work then stays with the parallel
    one, on one thread if need be. Compiled code always calls the serial form.
    """

    def decorate(source: Compiled) -> Compiled:
        if numba.config.DISABLE_JIT:
            return source
        flags = set(REORDERED) if reorder else False
        serial: Any = Dispatcher(source, is_linked=True, fastmath=flags)
        parallel: Any = Dispatcher(_twin(source), fastmath=flags, parallel=dict(_ONLY_PRANGE))
        job = functools.lru_cache(32)(lambda size: Job())

        def launch_large(arguments: tuple[Any, ...]) -> Any:
            _bind_callees(source)
            threaded = functools.partial(parallel, *arguments)
            alone = functools.partial(serial, *arguments)
            if reorder:
                alone = functools.partial(gate.on_one_thread, threaded, alone)
            return gate.run(job(arguments[work].size), threaded, alone)

        @functools.wraps(source)
        def launch(*arguments: Any) -> Any:
            if cost * arguments[work].size < THREADED_WORK:
                return serial(*arguments)
            return launch_large(arguments)

        vars(launch).update(serial=serial, parallel=parallel, cost=cost)
        vars(launch).update(_numba_type_=serial._numba_type_)  # for a call from compiled code
        return launch

    return decorate
