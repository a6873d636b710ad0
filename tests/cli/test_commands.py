"""The command line."""

import json

import numpy as np
import pytest

from fastvi._cli import main

from ..support import LCP, METHODS, write


def test_command_solves_and_writes(path, tmp_path, capsys):
    assert main(["solve", str(write(path, **LCP)), "--json", "-o", str(tmp_path / "x.npz")]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx([2, 0])
    assert np.load(tmp_path / "x.npz")["x"] == pytest.approx([2, 0])
    assert main(["solve", str(path), "--method", "lqp", "-o", str(tmp_path / "x.json")]) == 0
    assert json.loads((tmp_path / "x.json").read_text())["method"] == "lqp"
    assert main(["solve", str(write(path, M=[[0]], q=[-1]))]) == 1
    assert "no_solution" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments", ["absent.npz", ".", "a.npz --tol -1", "a.npz -o a.npz", "a.npz -o no/x.npz"]
)
def test_command_gives_one_line_on_bad_input(arguments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.npz", **LCP)
    assert main(["solve", *arguments.split()]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_demo_and_reproduce(capsys):
    assert main(["demo"]) == 0
    lines = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
    assert all([method, "solved"] in lines for method in METHODS)
    assert main(["reproduce", "padm"]) == 0
    assert "published" in capsys.readouterr().out


def test_command_on_public_files(data):
    assert main(["solve", str(data / "lcp/mmc.npz")]) == 0
    assert main(["solve", str(data / "qp/CVXQP1_S.mat")]) == 0
