"""Find the unit costs that explain what three firms were seen to sell in three markets."""

import numpy as np
from scipy.optimize import minimize

import fastvi as vi

choke_prices, slopes = np.array([90, 70, 110]), np.array([1.0, 0.6, 1.2])
lines = np.tile(np.eye(3), 3), None, [200, 200, 45]  # only the third is ever full
# Cournot: a firm's marginal loss is its cost less the price, plus the slope times its own sales.
M = np.kron(np.ones((3, 3)) + np.eye(3), np.diag(slopes))


def market(costs: np.ndarray) -> vi.Problem:
    """Each firm has one cost for all markets."""
    return vi.Problem(
        vi.Affine(M, (costs[:, None] - choke_prices).ravel()), vi.NonNegative(9), lines
    )


true_costs = np.array([10.0, 15, 21])
observed = vi.solve(market(true_costs)).x + np.random.default_rng(0).normal(0, 0.1, 9)


def misfit(costs: np.ndarray) -> tuple[float, np.ndarray]:
    problem = market(costs)
    equilibrium = vi.solve(problem)
    error = equilibrium.x - observed
    # One solve gives the gradient in every entry of F. A cost enters three of them.
    in_F, _, _ = vi.sensitivity(problem, equilibrium).backward(error)
    return error @ error / 2, in_F.reshape(3, 3).sum(axis=1)


result = minimize(misfit, np.full(3, 20.0), jac=True)
assert np.allclose(result.x, true_costs, atol=0.5)
print("estimated costs:", result.x.round(2), "true costs:", true_costs)
