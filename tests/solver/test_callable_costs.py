"""What a named method spends on a callable, beside its steps."""

import numpy as np
import pytest

import fastvi as vi
from fastvi._driver import monitor
from fastvi._solver import workspace


def planted(n, seed):
    """Return a strongly monotone problem on the orthant, and its solution."""
    rng = np.random.default_rng(seed)
    skew = rng.normal(size=(n, n)) / np.sqrt(n)
    M = np.eye(n) + skew - skew.T
    solution = np.maximum(rng.normal(size=n), 0)
    slack = (solution == 0) * rng.uniform(0.1, 1, n)
    return vi.Problem(lambda x: M @ (x - solution) + slack, vi.NonNegative(n)), solution


def test_weights_stand_while_the_steps_gain_fast(monkeypatch):
    problem, solution = planted(200, 0)
    calls, equilibrate = [], workspace.equilibrate
    monkeypatch.setattr(workspace, "equilibrate", lambda *a: calls.append(a) or equilibrate(*a))
    result = vi.solve(problem, "adm")
    assert result.success and result.x == pytest.approx(solution, abs=1e-5)
    assert result.nit > 24 and len(calls) == 1


def test_a_point_with_exact_zeros_says_when_to_measure_next(monkeypatch):
    """The iterates of lqp never reach a bound, so their own error stays at its largest."""
    problem, solution = planted(200, 0)
    readings, read = [], monitor.Monitor.read
    monkeypatch.setattr(
        monitor.Monitor, "read", lambda *a: readings.append(read(*a)) or readings[-1]
    )
    result = vi.solve(problem, "lqp")
    assert result.success and result.x == pytest.approx(solution, abs=1e-5)
    assert readings[-1].error > 0.1 and readings[-1].error_with_zeros <= 1e-6
