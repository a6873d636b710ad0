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
from .layouts import needs_python
from .linking import Link
from .mirrors import call_on_mirror, load_copiers
from .signatures import State as _State
from .signatures import signatures

Method = TypeVar("Method", bound=Callable[..., Any])

MOST_WORK = 1 << 17  # entries in one kernel call; from there threads gain more than compiling does
# Seconds of interpreted entries, after which compiling them is worth the wait. With zero, each is
# compiled at its first call.
PATIENCE = 0.2


class State(_State):
    """The base of every class that compiled code can use."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for value in vars(cls).values():
            if isinstance(link := getattr(value, "link", None), Link):
                link.function.__dict__.setdefault("owner", cls)


def _linked(method: Method, **options: Any) -> Method:
    method.__dict__["link"] = Dispatcher(method, is_linked=True, **options).link
    return method


def jitable(method: Method) -> Method:
    """Let compiled code call this method. Python calls it as it is written."""
    return _linked(method, no_cpython_wrapper=True)


class _Entry:
    """Runs one method, and decides when its machine code is worth having."""

    _interpreted = 0.0  # seconds, in all entries together

    def __init__(self, link: Link) -> None:
        self._method = link.function
        self._dispatcher = link.dispatcher
        self._code: Callable[..., Any] | None = None
        self._was_cached: bool | None = None
        self._waiting_since = 0.0  # on the clock of _interpreted

    def run(self, state: Any, arguments: tuple[Any, ...]) -> Any:
        if not self._code and self._is_worthwhile(state):
            load_copiers()
            self._code = self._dispatcher.compile(self._signature())
        if not self._code:
            return self._interpret(state, arguments)
        result = call_on_mirror(self._code, state, arguments)
        return self._method(state, *arguments) if result is NotImplemented else result

    def _signature(self) -> Any:
        if not (known := signatures(self._method)):
            raise TypeError(f"{self._dispatcher.name} has types that compiled code cannot hold")
        return known[0]

    def _is_worthwhile(self, state: Any) -> bool:
        if self._was_cached is None:
            self._was_cached = self._dispatcher.is_cached(self._signature())
        if self._was_cached or not PATIENCE:
            return True
        if _Entry._interpreted - self._waiting_since < PATIENCE:
            return False
        self._waiting_since = _Entry._interpreted
        return not needs_python(state)  # a solve with a callable would wait for code in vain

    def _interpret(self, state: Any, arguments: tuple[Any, ...]) -> Any:
        before = _Entry._interpreted  # so that an entry within an entry counts once
        began = time.perf_counter() - Dispatcher.seconds
        result = self._method(state, *arguments)
        _Entry._interpreted = before + time.perf_counter() - Dispatcher.seconds - began
        return result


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
        if state.work >= MOST_WORK or numba.config.DISABLE_JIT:
            return method(state, *arguments)
        return own.run(state, arguments)

    return cast(Method, call)
