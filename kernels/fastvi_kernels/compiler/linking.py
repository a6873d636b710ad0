"""Calls from one compiled function to another, bound on first use as in a shared library.

numba would copy the callee into each caller and optimise it again. That multiplies the time to
compile by the depth of the calls, and lets the copies round differently. Through a link there is
one copy, which Python calls too, and only the functions that run are ever compiled.
"""

import ctypes
from functools import partial
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model

from .signatures import MOST_SIGNATURES, signatures

ADDRESS = cgutils.voidptr_t


class Cell(ctypes.Structure):
    """The address of some machine code, and what to call while that is still null."""

    _fields_ = (("address", ctypes.c_void_p), ("bind", ctypes.py_object))


class Link:
    """A function with a cell for each of its annotated signatures."""

    def __init__(self, dispatcher: Any) -> None:
        self.function = dispatcher.py_func
        self.dispatcher = dispatcher
        self.name = dispatcher.name
        self.cells = (Cell * MOST_SIGNATURES)()
        for index, cell in enumerate(self.cells):
            cell.bind = partial(self.bind, index)
        binding.add_symbol(self.name, ctypes.addressof(self.cells))
        lower_builtin(self, types.VarArg(types.Any))(self._lower)

    def bind(self, index: int) -> None:
        """Compile the function for this signature, or load it from the cache."""
        signature = signatures(self.function)[index]
        code = self.dispatcher.get_compile_result(signature)
        self.cells[index].address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)

    def _lower(self, context: Any, builder: Any, signature: Signature, values: Any) -> Any:
        index = signatures(self.function).index(signature)
        cells = builder.module.globals.get(self.name)
        cells = cells or ir.GlobalVariable(builder.module, ADDRESS, self.name)
        cell = builder.gep(cells, [cgutils.intp_t(index * len(Cell._fields_))])
        return call_through(context, builder, cell, signature, values)


class FunctionType(types.Opaque, types.Callable):
    """What numba sees when compiled code names a linked function."""

    def __init__(self, link: Link) -> None:
        self.link = link
        super().__init__(link.name)

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Signature:
        for signature in self.get_call_signatures()[0]:
            given = signature.pysig.bind(*arguments, **keywords).arguments
            wanted = dict(zip(signature.pysig.parameters, signature.args, strict=True))
            if all(context.can_convert(given[name], wanted[name]) is not None for name in given):
                return signature
        known = self.get_call_signatures()[0] or "types that compiled code cannot hold"
        raise TypingError(f"{self.link.name} is annotated with {known}, but is given {arguments}")

    def get_call_signatures(self) -> tuple[tuple[Signature, ...], bool]:
        return signatures(self.link.function), False

    def get_impl_key(self, signature: Signature) -> Any:
        return self.link


register_model(FunctionType)(models.OpaqueModel)


def call_through(context: Any, builder: Any, cell: Any, signature: Signature, values: Any) -> Any:
    """Emit a call of the code in a cell. An exception passes on to the caller."""
    convention = context.call_conv
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(cell))):
        has_failed = builder.call(_binder(context, builder.module), [cell])
        with cgutils.if_unlikely(builder, has_failed):
            convention.return_exc(builder)
    kinds = signature.return_type, signature.args
    code = builder.bitcast(builder.load(cell), convention.get_function_type(*kinds).as_pointer())
    status, result = convention.call_function(builder, code, *kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _binder(context: Any, module: Any) -> Any:
    """Emit, once a module, a function that calls a cell's ``bind`` and says if that raised."""
    kind = ir.FunctionType(cgutils.bool_t, [ADDRESS.as_pointer()])
    binder = cgutils.get_or_insert_function(module, kind, "bind_cell")
    if binder.is_declaration:
        binder.linkage = "internal"
        binder.attributes.add("noinline")
        builder = ir.IRBuilder(binder.append_basic_block())
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        bind = builder.load(builder.gep(binder.args[0], [cgutils.intp_t(1)]))
        result = python.call_function_objargs(bind, ())
        python.decref(result)
        python.gil_release(lock)
        builder.ret(cgutils.is_null(builder, result))
    return binder
