"""Files that a release saved open whole. They are never written again: add new ones instead."""

from pathlib import Path

import numpy as np
import pytest

import fastvi as vi

INF = np.inf
STORED = {
    "v1_dense": dict(
        M=[[2, 1, 0], [-1, 2, 0], [0, 0, 4]],
        q=[-4, 5, -2],
        box=([0, 0, 0], [INF, INF, INF]),
        rows=(np.empty((0, 3)), [], []),
        blocks=(3,),
        constant=None,
        x=[2, 0, 0.5],
    ),
    "v1_sparse": dict(
        M=[[2, 1, 0], [1, 2, 0], [0, 0, 4]],
        q=[-4, -5, -8],
        box=([0, -INF, -1], [INF, 3, 1.5]),
        rows=(np.array([[1, 1, 0], [0, 1, -1]]), [-INF, -7], [2, INF]),
        blocks=(2, 1),
        constant=2.5,
        x=[0.5, 1.5, 1.5],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", STORED)
def test_opens_whole(name, suffix, rng):
    problem, stored = vi.load(Path(__file__).with_name(name + suffix)), STORED[name]
    A, l, u = stored["rows"]
    assert (problem.blocks, problem.constant) == (stored["blocks"], stored["constant"])
    for scale in np.logspace(-1, 3, 200):
        x, multipliers = scale * rng.standard_normal(3), scale * rng.standard_normal(len(A))
        Fx = stored["M"] @ x + stored["q"]
        np.testing.assert_allclose(problem.operator(x), Fx)
        np.testing.assert_array_equal(problem.domain.project(x), np.clip(x, *stored["box"]))
        primal = x - np.clip(x - Fx + A.T @ multipliers, *stored["box"])
        dual = A @ x - np.clip(A @ x - multipliers, l, u)
        assert problem.residual(x, multipliers) == pytest.approx(np.abs([*primal, *dual]).max())
    np.testing.assert_allclose(vi.solve(problem).x, stored["x"], atol=1e-6)
