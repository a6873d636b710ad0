"""Published games, and costs that are differenced."""

import numpy as np
import pytest
from scipy.optimize import minimize

import fastvi as vi

from ..classics import ELASTICITIES, FIRM_COSTS, MONOTONE, RIVER_A, RIVER_B
from ..support import assert_solved


def firm_cost(i):
    power = 1 + 1 / ELASTICITIES[i]
    return lambda x: (
        FIRM_COSTS[i] * x[i]
        + 5 * (x[i] / 5) ** power / power
        - x[i] * (5000 / x.sum()) ** (1 / 1.1)
    )


def river_cost(i):
    return lambda x: x[i] * (RIVER_A[i] + RIVER_B[i] * x[i] - 3 + 0.01 * x.sum())


ONE = vi.NonNegative(1)
GAMES = {
    "Murphy, Sherali and Soyster": ([(ONE, firm_cost(i)) for i in range(5)], []),
    "Krawczyk and Uryasev": ([(ONE, river_cost(i)) for i in range(3)], [0.57436, 0]),
    "Harker": (
        [
            (vi.Box(0, 10), lambda x: x[0] * (x[0] + 8 / 3 * x[1] - 34)),
            (vi.Box(0, 10), lambda x: x[1] * (x[1] + 5 / 4 * x[0] - 24.25)),
        ],
        [0],
    ),
    "Facchinei and Kanzow": (
        [
            (vi.NonNegative(2), lambda x: x[0] * (x.sum() - 25) + x[1] * (x[1] + x[2] - 38)),
            (ONE, lambda x: x[2] * (x.sum() - 25)),
        ],
        [3, 1],
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_published_games_from_costs_alone(name):
    players, prices = GAMES[name]
    *_, shared, x = MONOTONE[name]
    result = vi.solve_game([vi.Player(domain, cost=cost) for domain, cost in players], shared)
    assert_solved(result, x)
    np.testing.assert_allclose(result.prices, prices, atol=1e-4)
    np.testing.assert_array_equal(np.hstack(result.strategies), result.x)
    assert result.gains().max() < 1e-5


@pytest.mark.parametrize("given", ["gradient", "cost"])
def test_gains_away_from_the_equilibrium(given):
    def firm(i):
        known = {"gradient": lambda x: x.sum() + x[i] - 12, "cost": lambda x: x[i] * (x.sum() - 12)}
        return vi.Player(ONE, **{given: known[given]})

    result = vi.solve_game([firm(0), firm(1)], ([1, 1], None, 6))
    # The first can rise to 4, where it earns 24 against 9; the second to 5, earning 30 against 18.
    assert result.gains([1, 2]) == pytest.approx([15, 12], abs=1e-4)


def test_differences_that_round_to_zero_are_not_a_solution():
    def cost(x):
        return 1e12 + (x[0] - 4.1) ** 2

    assert "too large" in vi.solve_game([vi.Player(ONE, cost=cost)]).message
    assert not minimize(cost, [4.0], method=vi.scipy_method).success
