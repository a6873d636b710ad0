"""One compiled type for a vector, or for the number that all its entries share.

numba would compile a kernel again for each choice between the two, and some kernels have seven such
arguments. A value of this type borrows its array, so it must not outlive it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_cast, lower_constant
from numba.core.typeconv import Conversion
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

_VECTOR = types.float64[::1]


class EntriesType(types.Type):
    def __init__(self) -> None:
        super().__init__("entries")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if is_entries(other) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if is_entries(other) else None


ENTRIES = EntriesType()


def is_entries(kind: Any) -> bool:
    if isinstance(kind, types.Array):
        return bool(kind.copy(readonly=False) == _VECTOR)
    return isinstance(kind, types.Float | types.Integer | EntriesType)


@register_model(EntriesType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("shared", types.float64), ("data", types.CPointer(types.float64))]
        super().__init__(manager, kind, members)  # data is null for a number


@lower_cast(types.Number, EntriesType)
@lower_cast(types.Array, EntriesType)
def _convert(context: Any, builder: Any, given: Any, kind: Any, value: Any) -> Any:
    entries = context.make_helper(builder, kind)
    if isinstance(given, types.Array):
        entries.data = context.make_array(given)(context, builder, value).data
    else:
        entries.shared = context.cast(builder, value, given, types.float64)
    return entries._getvalue()


@lower_constant(EntriesType)
def _default(context: Any, builder: Any, kind: Any, number: float) -> Any:
    value = context.get_constant(types.float64, number)
    return _convert(context, builder, types.float64, kind, value)


@unbox(EntriesType)
def _from_python(kind: Any, value: Any, c: Any) -> Any:
    """The dispatcher has checked that it is a number or a contiguous vector."""
    context, builder, api = c.context, c.builder, c.pyapi
    entries = context.make_helper(builder, kind)
    array = context.make_array(_VECTOR)(context, builder)
    place = builder.bitcast(array._getpointer(), api.voidptr)
    # numba's own routine describes an array without taking a reference, and fails on a number.
    routine = ir.FunctionType(cgutils.int32_t, [api.pyobj, api.voidptr])
    describe = cgutils.get_or_insert_function(builder.module, routine, "numba_adapt_ndarray")
    failure = builder.call(describe, [value, place])
    with builder.if_else(cgutils.is_null(builder, failure)) as (is_array, is_number):
        with is_array:
            entries.data = array.data
        with is_number:
            entries.shared = api.float_as_double(value)
    return NativeValue(entries._getvalue(), is_error=api.c_api_error())


@intrinsic
def read_entry(_: Any, entries: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_helper(builder, ENTRIES, values[0])
        entry = cgutils.alloca_once_value(builder, given.shared)
        with builder.if_then(cgutils.is_not_null(builder, given.data)):
            builder.store(builder.load(builder.gep(given.data, [values[1]], inbounds=True)), entry)
        return builder.load(entry)

    return types.float64(ENTRIES, types.intp), generate
