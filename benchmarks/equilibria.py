"""Nonlinear complementarity problems. `PUBLISHED` are from MCPLIB, by S. Dirkse and M. Ferris.

Each ``F`` uses only arithmetic that also works on complex numbers, which gives exact Jacobians, and
on Pyomo's variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import fastvi as vi

INF = np.inf


class Equilibrium(NamedTuple):
    F: Callable[[Any], Any]
    starts: list[Any]
    lower: Any = 0.0
    upper: Any = INF
    constant_jacobian: Any = None

    def jacobian(self, x: Any) -> Any:
        if self.constant_jacobian is not None:
            return self.constant_jacobian
        dense = np.column_stack([self.F(x + 1e-30j * unit).imag for unit in np.eye(len(x))]) / 1e-30
        return sp.csr_array(dense) if len(x) > 200 else dense

    def residual(self, x: Any) -> float:
        if (x < self.lower).any() or (x > self.upper).any():
            return INF
        return float(np.abs(np.clip(self.F(x), x - self.upper, x - self.lower)).max())

    def solve(self, start: Any, jac: Any = None, **options: Any) -> vi.Result:
        with np.errstate(all="ignore"):
            return vi.solve_mcp(self.F, self.lower, self.upper, jac=jac, x0=start, **options)

    def in_pyomo(self, start: Any) -> Any:
        """Upper bounds go on the variables: Pyomo's own writer fails on two in a condition."""
        from pyomo.environ import ConcreteModel, Var
        from pyomo.mpec import Complementarity, complements

        model, n = ConcreteModel(), len(start)
        lower, upper = (np.broadcast_to(b, n).tolist() for b in (self.lower, self.upper))
        model.x = Var(
            range(n), initialize=lambda _, i: float(start[i]), bounds=lambda _, i: (None, upper[i])
        )
        F = self.F(np.array(list(model.x.values()), object))

        def condition(_: Any, i: int) -> Any:
            x = model.x[i]
            if lower[i] > -INF:
                return complements(x >= lower[i], F[i] >= 0)
            return (
                complements(x <= upper[i], F[i] <= 0)
                if upper[i] < INF
                else complements(F[i] == 0, x)
            )

        model.conditions = Complementarity(range(n), rule=condition)
        return model


def _apply(name: str, values: Any) -> Any:
    if values.dtype != object:
        return getattr(np, name)(values)
    import pyomo.environ

    return np.vectorize(getattr(pyomo.environ, name), otypes=[object])(values)


def _times(matrix: Any, x: Any) -> Any:
    if x.dtype != object:
        return matrix @ x
    rows = sp.csr_array(matrix)
    pieces = zip(
        np.split(rows.data, rows.indptr[1:-1]),
        np.split(rows.indices, rows.indptr[1:-1]),
        strict=True,
    )
    return np.array(
        [sum(float(a) * x[j] for a, j in zip(*piece, strict=True)) for piece in pieces], object
    )


def _four_quadratics(linear: list[list[int]], constant: list[int]) -> Equilibrium:
    squares = np.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])
    starts = [[0, 0, 0, 0], [1, 1, 1, 1], [100] * 4, [1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0]]
    return Equilibrium(
        lambda x: (
            squares @ np.array([x[0] ** 2, x[0] * x[1], x[1] ** 2])
            + np.array(linear) @ x
            - constant
        ),
        [*starts, [0, 1, 0, 1], [1.25, 0, 0, 0.5]],
    )


def josephy() -> Equilibrium:
    return _four_quadratics([[0, 0, 1, 3], [1, 0, 3, 2], [0, 0, 2, 3], [0, 0, 2, 3]], [6, 2, 1, 3])


def kojshin() -> Equilibrium:
    return _four_quadratics([[0, 0, 1, 3], [1, 0, 10, 2], [0, 0, 2, 9], [0, 0, 2, 3]], [6, 2, 9, 3])


def billups() -> Equilibrium:
    return Equilibrium(lambda x: (x - 1) ** 2 - 1.01, [[0], [3]])


def munson1() -> Equilibrium:
    return Equilibrium(
        lambda x: np.array([[1, 2, 3], [0, 1, -1], [1, 1, 0]]) @ x + [-1, 1, 1], [[0, 0, 0]]
    )


def nash() -> Equilibrium:
    costs = np.array([5, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    elasticities = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])

    def F(x: Any) -> Any:
        revenue = (1 - x / (1.2 * x.sum())) * (5000 / x.sum()) ** (1 / 1.2)
        return costs + (10 * x) ** (1 / elasticities) - revenue

    rising = [1, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9]
    return Equilibrium(F, [[1] * 10, [10] * 10, rising, [7, 4, 3, 1, 18, 4, 1, 6, 3, 2]])


def ehl_kost(points: int = 100, step: float = 0.05) -> Equilibrium:
    """The film's offset, then the pressures, in a lubricated line contact."""
    nodes, trapezoid = np.arange(points + 1), np.r_[0.5, np.ones(points - 1), 0.5]
    distances = step * (nodes - 0.5 - nodes[:, None])
    slopes = (np.eye(points + 1, k=1) - np.eye(points + 1, k=-1))[:, 1:]
    elastic = (trapezoid * distances * np.log(np.abs(distances))) @ slopes / np.pi

    def F(z: Any) -> Any:
        film = elastic @ z[1:] + z[0] + 1 + (step * (nodes + 0.5) - 3) ** 2
        p = np.concatenate([[0], z[1:], [0]])
        fluidity = _apply("exp", -1.416 * (p[1:] + p[:-1]))
        flow = 6.057 * film / step - film**3 * np.diff(p) * fluidity / step**2
        return np.concatenate([[1 - 2 * step / np.pi * (trapezoid[1:] @ z[1:])], np.diff(flow)])

    hat = np.maximum(1 - np.abs(step * nodes[1:] / 2 - 1), 0)
    return Equilibrium(F, [np.r_[1.6, hat]], np.r_[-INF, np.zeros(points)])


def obstacle(side: int = 50) -> Equilibrium:
    grid = np.arange(1, side + 1) / (side + 1)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    M, bumps = sp.csr_array(sp.kronsum(line, line)), np.kron(np.sin(9.2 * grid), np.sin(9.3 * grid))
    return Equilibrium(
        lambda v: _times(M, v) - grid[0] ** 2,
        [np.maximum(bumps**3, 0)],
        bumps**3,
        bumps**2 + 0.2,
        M,
    )


def pies() -> Equilibrium:
    """Hogan's energy market: mines, wells, four kinds of haulage, prices, rents and balances."""
    use = np.array([[1, 5, 10, 1, 5, 6, 0, 10, 0, 15], [1, 2, 3, 1, 4, 5, 0, 4, 0, 2]])
    by_region = np.repeat(np.eye(4), [3, 3, 2, 2], axis=1)
    leaving, arriving = np.kron(np.eye(2), [1, 1]), np.kron([1, 1], np.eye(2))
    balances = np.zeros((16, 26))  # six demands, two resources, and eight conservations
    balances[6:8, :10], balances[8:12, :10] = -use, by_region
    for k, first in enumerate((10, 14, 18, 22)):
        balances[8 + 2 * k : 10 + 2 * k, first : first + 4] = -leaving
    for k, first in enumerate((10, 18, 22)):
        balances[2 * k : 2 * k + 2, first : first + 4] = arriving
    balances[12:, 14:18] = np.array([0.6, 0.5, 0.4, 0.5])[:, None] * np.vstack([arriving] * 2)
    making, hauling = [5, 6, 8, 4, 5, 7, 1, 1.5, 1.25, 1.5], [1, 2.5, 0.75, 2.75, 8.5, 8, 10.5, 7]
    costs = np.array(making + hauling + [1, 1.2, 1, 1.5] * 2)
    elasticities = np.array([[-0.75, 0.1, 0.2], [0.1, -0.5, 0.2], [0.2, 0.1, -0.5]])

    def F(z: Any) -> Any:
        logs = _apply("log", z[26:32].reshape(3, 2) / [[12], [16], [12]])
        demand = (_apply("exp", elasticities @ logs) * [[1000], [1200], [1000]]).ravel()
        needs = np.concatenate([demand, [-35000, -12000], np.zeros(8)])
        return np.concatenate(
            [costs - _times(balances.T, z[26:]), _times(balances, z[:26]) - needs]
        )

    limits = [300, 300, 400, 200, 300, 600, 1100, 1200, 1300, 1100]
    flows = [0, 828, 1016, 84, 2075, 0, 0, 2358, 22, 1223, 1179, 0, 0, 830, 998, 180]
    start = np.r_[limits[:7], 1000, 1300, 1000, flows, 11.7, 13.7, 15.8, 16, 11.9, 12.4, [1] * 10]
    return Equilibrium(
        F, [start], np.r_[[0] * 26, [0.1] * 6, 0, 0, [-INF] * 8], np.r_[limits, [INF] * 32]
    )


def isoelastic() -> Equilibrium:
    return Equilibrium(lambda z: np.array([0.2 - z[1], z[0] - 1e4 * (0.2 / z[1]) ** 1.2]), [[1, 1]])


def elastic_transport(plants: int = 2, markets: int = 3, seed: int = 0) -> Equilibrium:
    """Shipments, rents and prices, with demand calibrated to the duals of a linear program."""
    rng, routes = np.random.default_rng(seed), plants * markets
    costs, demand = rng.uniform(0.1, 0.3, routes), rng.uniform(200, 400, markets)
    supply = rng.dirichlet([5] * plants) * demand.sum() * 1.2
    powers = rng.uniform(1.1, 2.2, markets)
    net = np.vstack([-np.repeat(np.eye(plants), markets, axis=1), np.tile(np.eye(markets), plants)])
    prices = -linprog(costs, -net, np.r_[supply, -demand]).ineqlin.marginals[plants:]

    def F(z: Any) -> Any:
        needs = np.concatenate([-supply, demand * (prices / z[-markets:]) ** powers])
        return np.concatenate([costs - _times(net.T, z[routes:]), _times(net, z[:routes]) - needs])

    return Equilibrium(F, [np.ones(routes + plants + markets)])


def capacity_market(regions: int = 30) -> Equilibrium:
    """A linear program's optimality conditions: capacity, sales, purchases and their prices."""
    one, hours, M = np.eye(3), np.diag([50.0, 25, 90]), np.zeros((16, 16))
    M[:3, 12:15], M[3:6, 9:15], M[6:9, 9:12], M[6:9, 15] = hours, -np.hstack([one, one]), one, -1
    M = sp.block_diag([M - M.T] * regions, format="csr")
    q = np.tile(np.r_[5, 1.5, 16, 0.04, 0.05, 0.18 - 16 / 90, np.zeros(9), -9250], regions)
    lower = np.tile(np.r_[np.zeros(12), [-INF] * 4], regions)
    upper = np.tile(np.r_[90, 100, 100, [INF] * 9, 0, 0, 0, INF], regions)
    return Equilibrium(lambda z: _times(M, z) + q, [np.zeros(len(q))], lower, upper)


def economy(n: int = 40, seed: int = 0) -> Equilibrium:
    """A general equilibrium of ``n`` sectors, after taxes and a loss of capital. Not monotone.

    It starts from the equilibrium before them, and its equations stand in a random order.
    """
    rng = np.random.default_rng(seed)
    final = 10 ** rng.uniform(1, 4, n)
    inputs = rng.random((n, n)) * (rng.random((n, n)) < 4 / n)
    inputs *= rng.uniform(0.2, 0.5, n) / np.maximum(inputs.sum(axis=0), 1e-9)
    output, added = np.linalg.solve(np.eye(n) - inputs, final), 1 - inputs.sum(axis=0)
    wage_share, sigma = rng.uniform(0.3, 0.8, n), rng.uniform(0.4, 0.9, n)
    labour, capital = output * added * np.array([wage_share, 1 - wage_share])
    tax, backstop, stock = 0.3 * rng.random(n), rng.uniform(1.2, 3, n), 0.7 * capital.sum()
    order, inputs = np.r_[: 3 * n, 3 * n + rng.permutation(4 * n + 2)], sp.csr_array(inputs)

    def F(z: Any) -> Any:
        activity, imports, price, value, workers, machines, bought = z[:-2].reshape(7, n)
        rent, income = z[-2:-1], z[-1:]
        cost, made = _times(inputs.T, price) + added * value, output * activity
        entries = (
            (1 + tax) * cost - price,
            backstop - price,
            made + output * imports - _times(inputs, made) - bought,
            value - (wage_share + (1 - wage_share) * rent ** (1 - sigma)) ** (1 / (1 - sigma)),
            workers - labour * activity * value**sigma - output * backstop * imports,
            machines - capital * activity * (value / rent) ** sigma,
            price * bought - income * final / final.sum(),
            [stock - machines.sum()],
            [income[0] - labour.sum() - stock * rent[0] - (tax * cost * made).sum()],
        )
        return np.concatenate(entries)[order]

    start = np.concatenate(
        [[1] * n, [0] * n, [1] * 2 * n, labour, capital, final, [1, final.sum()]]
    )
    return Equilibrium(F, [start], np.r_[[0] * 3 * n, [-INF] * (4 * n + 2)])


PUBLISHED = (josephy, kojshin, billups, munson1, nash, ehl_kost, obstacle, pies)
EQUILIBRIA = {
    make.__name__: make
    for make in (*PUBLISHED, isoelastic, elastic_transport, capacity_market, economy)
}
