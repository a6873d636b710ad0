"""A start at which F has no value is moved inside the bounds."""

import numpy as np
import pytest

import fastvi as vi

from ..files.test_ampl import MODEL, saved
from ..support import assert_solved

INF = np.inf
# F, the bounds, the start and the solution.
CASES = {
    "pole at the bound": (lambda x: 2 * x - 8 / x, 0, INF, [0], [2]),
    "at the upper bound": (lambda x: 1 / (3 - x) - 2, 0, 3, [3], [2.5]),
    "free variable": (lambda x: np.log(x) - 1, -INF, INF, [0], [np.e]),
    "negative variable": (lambda x: 1 - np.log(-x), -INF, INF, [0], [-np.e]),
    "narrow domain": (lambda x: np.log(x / (0.3 - x.sum())), 0, INF, [0, 0], [0.1, 0.1]),
    "far domain": (lambda x: np.log(x - 50), 0, INF, [0], [51]),
    "overflow": (lambda x: np.exp(x) - 1, -INF, INF, [1000], [0]),
    "equal entries": (lambda x: x - [2, 1] + 0 * np.log(x[0] - x[1]), 0, INF, [0, 0], [2, 1]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_callable(name):
    F, lower, upper, start, solution = CASES[name]
    with np.errstate(all="ignore"):
        assert_solved(vi.solve_mcp(F, np.full(len(start), lower), upper, x0=start), solution)


def test_the_entries_inside_their_bounds_stay():
    with np.errstate(all="ignore"):
        result = vi.solve_mcp(np.log, [0, 0, 0], INF, x0=[0, 1e-3, 7], maxiter=0)
    assert result.x.tolist() == [1, 1e-3, 7]


def test_f_is_called_only_in_the_domain():
    def entropy(x):
        assert x.min() >= 0 and x.sum() == pytest.approx(1)
        return np.log(x / [0.5, 0.3, 0.2])

    with np.errstate(all="ignore"):
        result = vi.solve(vi.Problem(entropy, vi.Simplex(3)), x0=[1, 0, 0], maxiter=0)
    assert result.x.min() > 0


def test_a_hopeless_function_keeps_its_start():
    result = vi.solve_mcp(lambda x: x * np.nan, [0, 0], 5, x0=[0, 3])
    assert result.status == "not_finite" and result.x.tolist() == [0, 3] and result.nfev < 30


def test_the_zeros_that_jump_writes(tmp_path):
    text = MODEL.replace("o1\nv3\nn7", "o1\nv3\no3\nn14\nv0").replace("x1\n0 1", "x2\n0 0\n1 0")
    assert_solved(vi.solve(vi.load(saved(tmp_path, text))), [2, 1.5, 1.5])
