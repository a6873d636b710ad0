"""The disk cache never runs old code, and never stands in the way of a result."""

import os
import shutil
from pathlib import Path

import fastvi_kernels
import pytest

from ..support import run_python

CLIP = """
import numpy as np
from fastvi_kernels.projections import project_box
project_box(x := np.array([5.0]), 0.0, 2.0)
print(x[0], sum(project_box.serial.stats.cache_hits.values()))
"""


@pytest.fixture
def clip(tmp_path):
    package = Path(fastvi_kernels.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return lambda before="": run_python(before + CLIP, cwd=tmp_path, env=env)


def test_an_edit_to_a_helper_in_another_file_recompiles(clip, tmp_path):
    assert (clip(), clip()) == ("2.0 0", "2.0 1")
    helpers = tmp_path / "fastvi_kernels/scalars.py"
    helpers.write_text(helpers.read_text().replace("return upper if", "return upper - 1 if"))
    assert clip() == "1.0 0"
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_a_full_disk_or_a_damaged_file_costs_a_compilation(clip, tmp_path):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    assert (clip(full), clip()) == ("2.0 0", "2.0 0")
    (stored,) = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    content = stored.read_bytes()
    stored.write_bytes(content[:2000] + bytes(100) + content[2100:])
    assert (clip(), clip()) == ("2.0 0", "2.0 1")


def test_ctrl_c_inside_llvm_is_not_lost(clip):
    interrupt = """
import signal, sys
from numba.core.codegen import JITCodeLibrary
signal.signal(signal.SIGINT, signal.default_int_handler)
hook = JITCodeLibrary._object_compiled_hook.__func__
def interrupted(cls, module, buffer):
    if module.name == "project_box":
        signal.raise_signal(signal.SIGINT)
    hook(cls, module, buffer)
JITCodeLibrary._object_compiled_hook = classmethod(interrupted)
sys.excepthook = lambda kind, *_: (print(kind.__name__, flush=True), __import__("os")._exit(0))
"""
    assert (clip(interrupt), clip()) == ("KeyboardInterrupt", "2.0 1")


def test_a_terminal_is_told_once_and_only_of_our_compiling(clip):
    terminal = """
import io, sys, atexit, numba
sys.stderr = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
atexit.register(lambda: print(sys.stderr.getvalue().count("fastvi compile")))
numba.njit(lambda: 0)()
from fastvi_kernels.norms import largest
largest(__import__("numpy").ones(1))
"""
    assert (clip(terminal), clip(terminal)) == ("2.0 0\n1", "2.0 1\n0")


def test_a_link_and_a_call_from_python_share_one_file(clip, tmp_path):
    link = "from fastvi_kernels.projections import project_box as p; p.serial.link.bind(0); exit()"
    assert (clip(link), clip()) == ("", "2.0 1")
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_an_edit_after_the_import_does_not_rename_old_code(clip):
    edit = """
import pathlib, fastvi_kernels.projections
helpers = pathlib.Path(fastvi_kernels.scalars.__file__)
helpers.write_text(helpers.read_text().replace("return upper if", "return upper - 1 if"))
"""
    assert (clip(edit), clip()) == ("2.0 0", "1.0 0")


def test_an_installation_that_is_not_writable_serves_its_cache(clip):
    in_tree = "import os; del os.environ['NUMBA_CACHE_DIR']\n"
    no_folder = "from fastvi_kernels.compiler.cache import Cache; Cache.cache_path = None"
    assert (clip(in_tree), clip(in_tree + no_folder)) == ("2.0 0", "2.0 1")


def test_loading_imports_numbas_routines_only_for_an_unknown_symbol(clip):
    report = (
        "import atexit, sys; atexit.register(lambda: print('numba.np.linalg' in sys.modules))\n"
    )
    unknown = "from fastvi_kernels.compiler import cache; cache.address_of_symbol = lambda _: None"
    assert clip() == "2.0 0"
    assert (clip(report), clip(report + unknown)) == ("2.0 1\nFalse", "2.0 1\nTrue")
