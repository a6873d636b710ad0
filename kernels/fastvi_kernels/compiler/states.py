"""One source for the interpreter and the compiler: plain classes whose methods can be compiled.

A ``State`` annotates, in its class body, the attributes that compiled code needs. Their types are
numbers, arrays, ``Entries``, flat tuples of arrays and integers, and other states: alone, optional
or in a list. Its ``@jitable`` methods stay ordinary Python. Calling an ``@entry`` runs them all as
machine code instead, unless some object that it refers to has overridden one in plain Python, as
the evaluator of a callable does. Both ways call the same kernels, and give the same bits.

Compiled code can assign only numbers, and writes to arrays in place. numba's ``jitclass`` is no
substitute: it has no cache, no inheritance and no room for a callable.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .compilation import Dispatcher
from .linking import Link
from .mirrors import call_on_mirror
from .signatures import State as _State
from .signatures import signatures

Method = TypeVar("Method", bound=Callable[..., Any])

MOST_WORK = 1 << 17  # entries in one kernel call; from there threads gain more than compiling does
PATIENCE = 0.2  # seconds of interpreted entries, after which compiling them is worth the wait


class State(_State):
    """The base of every class that compiled code can use."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for value in vars(cls).values():
            if isinstance(link := getattr(value, "link", None), Link):
                link.function.__dict__.setdefault("owner", cls)


def _linked(method: Method, **options: Any) -> Method:
    dispatcher = functools.cache(lambda: Dispatcher(method, **options))
    method.__dict__["link"] = Link(method, dispatcher)
    return method


def jitable(method: Method) -> Method:
    """Let compiled code call this method. Python calls it as it is written."""
    return _linked(method, no_cpython_wrapper=True)


class _Entry:
    """Decides when an entry's code is worth having."""

    interpreted = 0.0  # seconds, in all entries together

    def __init__(self, link: Link) -> None:
        self._link = link
        self._was_cached: bool | None = None
        self.code: Callable[..., Any] | None = None

    def load_if_worthwhile(self) -> None:
        if numba.config.DISABLE_JIT:
            return
        dispatcher = self._link.dispatcher()
        if self._was_cached is None:
            self._was_cached = dispatcher.is_cached
        if self._was_cached or _Entry.interpreted >= PATIENCE:
            self.code = dispatcher.compile(signatures(self._link.function)[0])


def entry(method: Method) -> Method:
    """Make a call from Python run as machine code where it can.

    The state needs an attribute ``work``, the entries that its largest kernel call touches. The
    arguments are positional, and their types are not checked. Until the code is in the cache, short
    solves stay in the interpreter, which is quicker than compiling.
    """
    link = _linked(method).link  # type: ignore[attr-defined]
    own = _Entry(link)

    @functools.wraps(method)
    def call(state: Any, *arguments: Any) -> Any:
        if state.work >= MOST_WORK:
            return method(state, *arguments)
        if not own.code:
            own.load_if_worthwhile()
        if own.code:
            result = call_on_mirror(own.code, state, arguments)
            return method(state, *arguments) if result is NotImplemented else result
        began = time.perf_counter() - Dispatcher.seconds
        result = method(state, *arguments)
        _Entry.interpreted += time.perf_counter() - Dispatcher.seconds - began
        return result

    return cast(Method, call)
