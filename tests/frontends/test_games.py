"""Published games, and costs that are differenced."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq, minimize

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


@pytest.mark.parametrize("jac", ["2-point", lambda x: 2 * x])
def test_a_game_in_a_shared_disc(jac):
    """Nabetani, Tseng and Fukushima's. For a price p its conditions are linear."""
    players = [
        vi.Player(ONE, cost=lambda x: x[0] * (x[0] - x[1] - 1)),
        vi.Player(ONE, cost=lambda x: x[1] * (x[1] - x[0] / 2 - 2)),
    ]

    def at(p):
        return np.linalg.solve([[2 + 2 * p, -1], [-0.5, 2 + 2 * p]], [1, 2])

    price = brentq(lambda p: at(p) @ at(p) - 1, 0, 9)
    result = vi.solve_game(players, NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac))
    assert_solved(result, at(price))
    assert result.prices == pytest.approx([price], abs=1e-5) and result.gains().max() < 1e-5
    # From (0.6, 0), the first would go to 0.5, and the second to the rim at 0.8.
    assert result.gains([0.6, 0]) == pytest.approx([0.01, 1.2], abs=1e-5)


@pytest.mark.parametrize("curved", [False, True])
def test_players_own_constraints_a_population_and_slsqp_agree(curved, rng):
    """A potential game, so the equilibrium is a minimum."""
    count, top, need = 5, rng.uniform(1, 2, (5, 3)), rng.uniform(1, 2, 5)
    costs, limits = rng.uniform(0, 2, (count, 3)), need[:, None] ** 2 * 0.36
    shared = np.tile(np.eye(3), count), None, [2.4, 9, 9]

    def gradient(X):
        return costs + X.sum(axis=0) + X

    def own(need, limit):
        return [([1, 1, 1], need, need), *[NonlinearConstraint(lambda v: v @ v, 0, limit)] * curved]

    def potential(x):
        return costs.ravel() @ x + (x @ x + np.square(x.reshape(-1, 3).sum(axis=0)).sum()) / 2

    rows = [LinearConstraint(shared[0], ub=shared[2])]
    rows += [LinearConstraint(np.kron(np.eye(count), np.ones(3)), need, need)]
    rows += [
        NonlinearConstraint(lambda x: (x.reshape(-1, 3) ** 2).sum(1), 0, limits[:, 0])
    ] * curved
    box = Bounds(0, top.ravel())
    expected = minimize(potential, np.ones(15), bounds=box, constraints=rows, tol=1e-12).x
    players = [
        vi.Player(
            vi.Box(0, top[k]),
            lambda x, k=k: gradient(x.reshape(-1, 3))[k],
            constraints=own(need[k], limits[k]),
        )
        for k in range(count)
    ]
    population = vi.Population(count, vi.Box(0, top), gradient, constraints=own(need, limits))
    results = [vi.solve_game(cast, shared) for cast in (players, population)]
    for result in results:
        assert_solved(result, expected, atol=1e-4)
        assert result.prices.shape == (3,) and result.gains().max() < 1e-5
    assert results[1].strategies.shape == (count, 3)
    even = np.repeat(need[:, None] / 3, 3, axis=1)
    np.testing.assert_allclose(results[0].gains(even.ravel()), results[1].gains(even), atol=1e-6)
    assert results[1].gains(even).max() > 1e-3


def test_a_population_on_simplices():
    drivers = vi.Population(50, vi.Simplex(2), lambda X: (X.sum(axis=0) + X) * [1, 3])
    assert_solved(vi.solve_game(drivers, x0=np.ones((50, 2))), np.tile([0.75, 0.25], 50))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: vi.Population(0, ONE, abs), "count"),
        (lambda: vi.Population(2, ONE, None), "gradient"),
        (lambda: vi.Population(2, vi.Box(0, np.ones((3, 2))), abs), "count is 2"),
        (lambda: vi.Population(2, ONE, abs, constraints=([1], [0, 0, 0], 1)), "lb has shape"),
        (lambda: vi.Population(2, ONE, abs, constraints=([1, 1], 0, 1)), "2 columns"),
        (lambda: vi.Player(ONE, abs, constraints=([1, 1], 0, 1)), "2 columns"),
        (lambda: vi.solve_game(vi.Population(2, vi.Reals(3), np.transpose)), "returned shape"),
    ],
)
def test_bad_players(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


@pytest.mark.parametrize(
    ("domain", "constraints", "expected"),
    [
        (vi.Box(0, [[1], [2]]), None, [[1], [2]]),
        (vi.Box([0, 0], np.array([[1], [2]])), None, [[1, 1], [2, 2]]),
        (vi.Box(np.zeros((1, 2)), [[1], [2]]), None, [[1, 1], [2, 2]]),
        (vi.Box(0, [1, 2]), None, [[1, 2], [1, 2]]),
        (Bounds(0, [[1, 2], [3, 4]]), None, [[1, 2], [3, 4]]),
        (vi.Box(0, [[1, None], [3, 4]]), None, [[1, 10], [3, 4]]),
        (ONE, NonlinearConstraint(np.square, -np.inf, [1, 4]), [[1], [2]]),
    ],
)
def test_bounds_for_each_player(domain, constraints, expected):
    result = vi.solve_game(vi.Population(2, domain, lambda X: X - 10, constraints=constraints))
    np.testing.assert_allclose(result.strategies, expected, atol=1e-5)


def test_gains_reveal_a_gradient_that_does_not_match_the_cost():
    player = vi.Player(vi.Reals(1), gradient=lambda x: 2 * (x - 3), cost=lambda x: (x[0] - 1) ** 2)
    assert vi.solve_game([player]).gains() == pytest.approx([4])


@pytest.mark.parametrize(("upper", "shared"), [(20, None), (np.inf, ([1, 1], None, 20))])
def test_gains_reveal_a_profit_given_as_a_cost(upper, shared):
    def firm(i):
        return vi.Player(vi.Box([0], [upper]), cost=lambda x: x[i] * (10 - x.sum()))

    result = vi.solve_game([firm(0), firm(1)], shared, x0=[0, 0])
    assert result.success
    assert result.gains() == pytest.approx([200, 200])  # by moving alone to 20


def test_gains_survive_a_cost_that_overflows_far_away():
    player = vi.Player(vi.Reals(1), cost=lambda x: math.cosh(10 * (x[0] - 0.1)))
    assert vi.solve_game([player]).gains() == pytest.approx([0], abs=1e-9)


def test_a_cost_of_the_wrong_shape_names_its_player():
    players = [vi.Player(vi.Reals(1), cost=cost) for cost in (lambda x: x @ x, lambda x: x)]
    with pytest.raises(ValueError, match="cost of player 1"):
        vi.solve_game(players)


def test_gains_reveal_a_concave_cost_under_an_equation():
    """The centre of the simplex is a stationary point, but every other point costs less."""
    player = vi.Player(vi.Box([0] * 3, 1), cost=lambda x: -x @ x, constraints=(np.ones(3), 1, 1))
    result = vi.solve_game([player], x0=np.full(3, 1 / 3))
    assert result.x == pytest.approx(np.full(3, 1 / 3))
    assert result.gains() == pytest.approx([2 / 3], abs=1e-5)  # at a corner


def test_a_cost_in_the_place_of_the_gradient_is_explained():
    with pytest.raises(ValueError, match="pass it as cost="):
        vi.solve_game([vi.Player(vi.Reals(2), lambda x: x @ x)])
