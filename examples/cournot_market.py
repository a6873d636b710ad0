"""Three firms sell in three markets, and share the capacity of the line into each market."""

import numpy as np

import fastvi as vi

unit_costs = np.array([[10, 14, 19], [15, 11, 14], [20, 16, 9]])  # by firm and market
plant_capacities = [60, 45, 50]
choke_prices, slopes = np.array([90, 70, 110]), np.array([1.0, 0.6, 1.2])
line_capacities = [40, 80, 45]


def firm(i: int) -> vi.Player:
    def marginal_loss(x: np.ndarray) -> np.ndarray:
        sales = x.reshape(3, 3)
        prices = choke_prices - slopes * sales.sum(axis=0)
        return unit_costs[i] - prices + slopes * sales[i]

    return vi.Player(vi.NonNegative(3), gradient=marginal_loss)


lines = (np.tile(np.eye(3), 3), None, line_capacities)
plants = (np.repeat(np.eye(3), 3, axis=1), None, plant_capacities)
result = vi.solve_game([firm(i) for i in range(3)], shared=[lines, plants])
assert result.success

for i, sales in enumerate(result.strategies):
    print(f"firm {i} sells {sales.round(2)}")
print("congestion price of each line:", result.prices[:3].round(2))
print("value of more plant capacity:", result.prices[3:].round(2))
print("most that a firm gains by deviating:", result.gains().max().round(6))
