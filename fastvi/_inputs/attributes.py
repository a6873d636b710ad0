"""Attributes whose assignment is used, refused or warned of, and so never silently dropped."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .user_code import warn

T = TypeVar("T")


class _Guarded(Generic[T]):
    """A descriptor that intercepts assignment.

    It has no ``__get__``, so the value is read from the instance at full speed.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner = owner
        self._name = name

    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: type | None = None) -> T: ...


class _AbsentUntilSet(_Guarded[Any]):
    """A descriptor whose attribute does not exist until something is assigned to it."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if self._name not in vars(instance):
            kind = type(instance).__name__
            raise AttributeError(f"{kind!r} object has no attribute {self._name!r}")
        return vars(instance)[self._name]


class fixed(_Guarded[T]):
    """An attribute that is derived from other data, so assigning a different value is an error."""

    def __set__(self, instance: Any, value: T) -> None:
        if vars(instance).setdefault(self._name, value) != value:
            kind = type(instance).__name__
            raise AttributeError(f"{self._name} cannot be changed; make a new {kind}")


class checked(_Guarded[T]):
    """A decorator for a method that checks and applies an assigned value.

    The method returns the value to store. Until the instance has set ``_is_built``, a value is
    stored without a call, so that the constructor can assign freely.
    """

    def __init__(self, use: Callable[[Any, Any], T]) -> None:
        self._use = use
        self.__doc__ = use.__doc__

    def __set__(self, instance: Any, value: Any) -> None:
        is_built = vars(instance).get("_is_built")
        vars(instance)[self._name] = self._use(instance, value) if is_built else value


class checked_argument(checked[Any], _AbsentUntilSet):
    """Like ``checked``, for an argument of the constructor that is not stored as it was given."""


class consumed(_AbsentUntilSet):
    """An argument that only the constructor reads, so assigning to its name gives a warning.

    The value is still stored, since programs and subclasses may use the name for their own data.
    """

    def __set__(self, instance: Any, value: Any) -> None:
        if type(instance) is self._owner:
            kind = self._owner.__name__
            warn(f"Assigning to {kind}.{self._name} does not affect any solve. Make a new {kind}.")
        vars(instance)[self._name] = value
