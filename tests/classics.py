"""Small published problems: each is F, its domain, its rows and its solution."""

import numpy as np

import fastvi as vi

FIRM_COSTS, ELASTICITIES = np.array([10, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
RIVER_A, RIVER_B = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])


def five_firms(x):
    with np.errstate(all="ignore"):
        price = (5000 / x.sum()) ** (1 / 1.1)
        return FIRM_COSTS + (x / 5) ** (1 / ELASTICITIES) - price + x * price / (1.1 * x.sum())


def kojima_shindo(x):
    a, b, c, d = x
    return [
        3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
        2 * a * a + a + b * b + 10 * c + 2 * d - 2,
        3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
        a * a + 3 * b * b + 2 * c + 3 * d - 3,
    ]


MONOTONE = {
    "Murphy, Sherali and Soyster": (
        five_firms,
        vi.NonNegative(5),
        None,
        [36.9325108, 41.8181417, 43.7065785, 42.6592397, 39.1789525],
    ),
    "Krawczyk and Uryasev": (
        lambda x: RIVER_A + 2 * RIVER_B * x - 3 + 0.01 * (x.sum() + x),
        vi.NonNegative(3),
        ([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], None, 100),
        [21.1447960, 16.0278534, 2.7259627],
    ),
    "Harker": (
        lambda x: np.array([[2, 8 / 3], [5 / 4, 2]]) @ x - [34, 24.25],
        vi.Box([0, 0], 10),
        ([1, 1], None, 15),
        [5, 9],
    ),
    "Facchinei and Kanzow": (
        lambda x: x + x.sum() - [25, 38, 25],
        vi.NonNegative(3),
        ([[1, 2, -1], [3, 2, 1]], None, [14, 30]),
        [0, 11, 8],
    ),
    "Chen, He, Ye and Yuan": (
        lambda x: 0 * x,
        vi.Reals(3),
        ([[1, 1, 1], [1, 1, 2], [1, 2, 2]], 0, 0),
        [0, 0, 0],
    ),
}
