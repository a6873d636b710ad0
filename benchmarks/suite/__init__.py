"""The asv suite. pytest-benchmark times the same cases.

A short solve stays in the interpreter until its loop is in the cache. Importing this package ends
that, here and in forked children, so one solve before the timing compiles or loads all it needs.
"""

from contextlib import suppress

with suppress(ImportError):  # asv also times releases that have no compiled loops
    from fastvi_kernels.compiler import states

    states.PATIENCE = 0.0
