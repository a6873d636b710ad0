"""The Fischer-Burmeister function, and Newton's steps on it."""

import numpy as np
import pytest
from fastvi_kernels.newton.merit import fischer_burmeister

import fastvi as vi
from fastvi._driver.situation import Choice

from ..support import assert_solved, planted

INF = np.inf
BOUNDS = np.array([[0, -INF, -1, -INF, 0.5], [INF, 2, 1, INF, 0.5]])


def Phi(w, Q, n):
    out = np.empty((3, 5))
    size = fischer_burmeister(out, w, Q, BOUNDS, np.ones(5), np.ones(5), n)
    assert size == pytest.approx(np.linalg.norm(out[0]))
    return out


@pytest.mark.parametrize("n", [0, 5])
def test_its_zeros_and_derivatives(n, rng):
    solved = np.array([0, 2, 1, 7, 0.5]), np.array([3.0, -1, -2, 0, 9])
    assert not Phi(*(solved if n else solved[::-1]), n)[0].any()
    w, Q = rng.standard_normal((2, 5))
    value, by_w, by_Q = Phi(w, Q, n)
    assert value.all()
    np.testing.assert_allclose((Phi(w + 1e-7, Q, n)[0] - value) / 1e-7, by_w, atol=1e-5)
    np.testing.assert_allclose((Phi(w, Q + 1e-7, n)[0] - value) / 1e-7, by_Q, atol=1e-5)


@pytest.fixture
def semismooth_alone(monkeypatch):
    def only(facts, record):
        return None if record else Choice("semismooth")

    monkeypatch.setattr("fastvi._driver.run.next_stage", only)


@pytest.mark.usefixtures("semismooth_alone")
@pytest.mark.parametrize("seed", range(5))
def test_a_planted_solution_with_rows(seed):
    case = planted(seed, coupled=True, inequalities=True, cubic=0.3)

    def F(x):
        assert (x >= 0).all()
        return case.part(slice(None))(x)

    result = vi.solve(vi.Problem(F, vi.NonNegative(9), (case.A, case.lb, case.ub)))
    assert_solved(result, case.x)
    assert result.method == "newton" and result.nit < 30
