"""Compiling ahead of time. The command gets two kernels here, and all of them in `.ci/run`."""

import os

import pytest
from fastvi_kernels.compiler import cache
from fastvi_kernels.compiler.signatures import signatures

from fastvi._cli import compiling, main

from ..support import run_python

COMPILE = """
from fastvi._cli import compiling, main
from fastvi_kernels.vectors import difference
forms = difference.serial, difference.parallel
compiling.compiled_functions = lambda: {form.name: form for form in forms}
assert main(["compile"]) == 0
"""
USE = """
import numpy as np
from fastvi_kernels.vectors import difference
from numba.core.event import install_recorder
with install_recorder("numba:compile") as compilations:
    for x in np.ones(3), np.ones(1_000_000):
        difference(x, x, x)
        difference(x.astype(np.float32), x, x)
    difference.serial.link.bind(0)
print(len(compilations.buffer))
"""


def test_every_compiled_function_has_a_signature():
    functions = compiling.compiled_functions()
    assert "fastvi_kernels.compiler.mirrors.copy_in" in functions
    assert "fastvi_kernels.norms.inner_in_parallel" in functions
    assert "fastvi._problem.layout.Layout.project" in functions
    assert [name for name, own in functions.items() if not signatures(own.py_func)] == []


def test_a_later_process_compiles_nothing(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(COMPILE, env=env).endswith("4 of 4 are in the cache.")
    assert run_python(USE + COMPILE, env=env) == "0\nAll 4 kernels are already in the cache."


def test_no_writable_folder_is_an_error(monkeypatch, capsys):
    monkeypatch.setattr(cache.Cache, "cache_path", None)
    monkeypatch.setattr(cache.Cache, "has", lambda *_: False)
    monkeypatch.setattr(compiling, "_failures", pytest.fail)
    assert main(["compile"]) == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
