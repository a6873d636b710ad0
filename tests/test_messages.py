"""Messages print on any console."""

import ast
from pathlib import Path

import fastvi
from fastvi._cli import commands, main


def test_every_string_but_a_docstring_is_ascii():
    for path in Path(fastvi.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert node.value.isascii(), (path, node.lineno)


def test_an_error_without_text_is_named(monkeypatch, capsys):
    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(commands, "load", out_of_memory)
    assert main(["solve", "a.npz"]) == 2
    assert capsys.readouterr().err == "fastvi: error: MemoryError\n"
