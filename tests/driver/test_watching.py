"""Seeing a solve, and steering it."""

import logging

import numpy as np
import pytest

import fastvi as vi
from fastvi._cli.main import main

STAGES = ["active_set", "interior", "pivoting", "newton"]


def planted(n, seed=0):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(n, n))
    M = B @ B.T / n + B - B.T + 0.1 * np.eye(n)
    x = np.maximum(rng.normal(size=n), 0)
    return M, (x == 0) * rng.uniform(0.1, 1, n) - M @ x, x


def lcp(n):
    M, q, _ = planted(n)
    return vi.Problem(vi.Affine(M, q), vi.NonNegative(n))


def cubic(n):
    M, q, _ = planted(n)
    return vi.Problem(lambda x: M @ x + q + x**3, vi.NonNegative(n))


def on_a_ball(n):
    return vi.Problem(lcp(n).operator, vi.Ball(n, 1.0))


@pytest.mark.parametrize("build", [lcp, cubic, on_a_ball])
@pytest.mark.parametrize("n", [8, 150])
def test_watching_changes_nothing(build, n, caplog):
    alone = vi.solve(build(n))
    caplog.set_level(logging.DEBUG, "fastvi")
    for options in ({}, {"verbose": 1}, {"verbose": 2}, {"callback": lambda it: it.residual < 0}):
        watched = vi.solve(build(n), **options)
        assert (watched.method, watched.nit) == (alone.method, alone.nit)
        assert watched.success and np.array_equal(watched.x, alone.x)


def test_the_table_and_the_logger_give_each_stage_its_reason(capsys, caplog):
    caplog.set_level(logging.INFO, "fastvi")
    result = vi.solve(cubic(8), verbose=2)
    output = capsys.readouterr()
    lines = output.err.splitlines()
    assert not output.out and lines[-1] == "* solved"
    assert "* newton, because linearising looks cheaper than first-order steps" in lines
    assert caplog.messages == ["newton, because linearising looks cheaper than first-order steps"]
    rows = [line.split() for line in lines if line.split()[1] == "newton"]
    assert [int(row[0]) for row in rows] == list(range(1, result.nit + 1))
    assert float(rows[-1][2]) == pytest.approx(result.history.residual[-1], rel=0.01)


@pytest.mark.parametrize("method", STAGES)
def test_a_named_stage_runs_alone(method):
    M, q, x = planted(12)
    result = vi.solve_lcp(M, q, method=method)
    assert result.success and result.method == method
    assert result.x == pytest.approx(x, abs=1e-5)


@pytest.mark.parametrize(
    ("build", "method", "need"),
    [(cubic, "interior", "an Affine operator"), (on_a_ball, "pivoting", "a domain of boxes")],
)
def test_a_stage_that_does_not_fit_says_which_do(build, method, need):
    with pytest.raises(ValueError, match=f"{method} needs {need}.*fits auto.*newton"):
        vi.solve(build(4), method)


def test_the_command_takes_a_stage_and_prints_the_table(tmp_path, capsys):
    M, q, _ = planted(5)
    np.savez(tmp_path / "lcp.npz", M=M, q=q, lb=np.zeros(5))
    assert main(["solve", str(tmp_path / "lcp.npz"), "--method", "interior", "--verbose"]) == 0
    assert "* interior, because it was asked for" in capsys.readouterr().err
