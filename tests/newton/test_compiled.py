"""The Newton stages take the same steps compiled and interpreted, watched or not."""

import numpy as np
import pytest
from fastvi_kernels.compiler import states

import fastvi as vi
from benchmarks.suite.field import Denoising, electricity
from fastvi._workloads import obstacle

CASES = {
    "dispatch": lambda **how: electricity(12, 6, quadratic=True).solve(method="interior", **how),
    "cones": lambda **how: Denoising(8).solve(method="interior", **how),
    "nonsymmetric": lambda **how: vi.solve(obstacle(400).problem(), "interior", **how),
    "sparse guesses": lambda **how: vi.solve(obstacle(900).problem(), "active_set", **how),
    "dense guesses": lambda **how: vi.solve(
        obstacle(49).problem(), "pivoting", tol=1e-30, maxiter=3, **how
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_compiled_and_interpreted_runs_take_the_same_steps(name, monkeypatch):
    compiled_stages, call = [], states.call_on_mirror

    def watched_call(code, state, arguments):
        result = call(code, state, arguments)
        compiled_stages.append(result is not NotImplemented and getattr(state, "name", None))
        return result

    monkeypatch.setattr(states, "PATIENCE", 0.0)
    monkeypatch.setattr(states, "call_on_mirror", watched_call)
    compiled = CASES[name]()
    assert compiled.method in compiled_stages and False not in compiled_stages
    stepwise = CASES[name](callback=lambda _: False)

    monkeypatch.setattr(states, "call_on_mirror", lambda *_: NotImplemented)
    for other in (stepwise, CASES[name]()):
        assert (other.nit, other.status) == (compiled.nit, compiled.status)
        assert np.array_equal(other.x, compiled.x)
        assert np.array_equal(other.multipliers, compiled.multipliers)
