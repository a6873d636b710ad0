"""Games in which each player has a nonlinear constraint of its own."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import fastvi as vi

from ..support import assert_solved


def disc(radius, derivatives, shared=None):
    """With ``shared``, the functions return the same array every time, and spoil their argument."""

    def jac(x):
        if shared is None:
            return 2 * x
        shared[: len(x)] = 2 * x
        x[:] = np.nan
        return shared[: len(x)]

    given = [("jac", jac), ("hess", lambda x, v: 2 * v[0] * np.eye(len(x)))]
    return NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2, **dict(given[:derivatives]))


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_players_of_mixed_shapes_reach_their_projections(method, rng):
    sizes = rng.integers(1, 5, 60)
    targets = [rng.standard_normal(size) for size in sizes]
    ends, buffer = np.cumsum(sizes), np.empty(4)

    def player(k):
        block = slice(ends[k] - sizes[k], ends[k])
        rows = [disc(1.0, k % 3, buffer)] + [disc(2.0, 1)] * (k % 2)
        return vi.Player(vi.Reals(sizes[k]), lambda x: x[block] - targets[k], constraints=rows)

    result = vi.solve_game([player(k) for k in range(len(sizes))], method=method)
    expected = [target / max(np.linalg.norm(target), 1) for target in targets]
    assert_solved(result, np.concatenate(expected), atol=1e-4)


@pytest.mark.parametrize("derivatives", range(3))
@pytest.mark.parametrize("unit", [1e-2, 1.0, 1e2])
def test_a_population_reaches_its_planted_equilibrium(derivatives, unit, rng):
    count, size = 40, 3
    X, prices = unit * rng.uniform(0.5, 2, (count, size)), rng.uniform(0.1, 1, (count, 1))
    margins = X + X.mean(axis=0) + 2 * prices * X
    rows = disc(np.linalg.norm(X, axis=1), derivatives)
    firms = vi.Population(
        count, vi.NonNegative(size), lambda Y: Y + Y.mean(axis=0) - margins, constraints=rows
    )
    result = vi.solve_game(firms)
    assert result.success
    np.testing.assert_allclose(result.strategies, X, rtol=1e-3)
    np.testing.assert_allclose(result.multipliers, -prices.ravel(), atol=1e-3)
