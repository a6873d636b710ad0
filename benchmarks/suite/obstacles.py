"""Free-boundary problems on meshes, and sequences of them in time. Each has its own check."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

import fastvi as vi


def natural_residual(x: Vector, force: Vector, lower: Any, upper: Any = np.inf) -> float:
    return float(np.abs(x - np.clip(x - force, lower, upper)).max(initial=0.0))


def _tridiagonal(size: int, below: Any, middle: Any, above: Any) -> Any:
    return sp.diags_array(
        [below, middle, above], offsets=[-1, 0, 1], shape=(size, size), dtype=float
    ).tocsr()


def _differences(side: int) -> Any:
    """Between neighbours on a line whose two ends are held at zero."""
    return (sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1)).tocsr()


def _inner_points(side: int) -> tuple[Vector, float]:
    spacing = 1 / (side + 1)
    return spacing * np.arange(1, side + 1), spacing


class Option:
    """An American option by implicit Euler steps. Each is an obstacle problem in a ``Solver``."""

    M: Any
    payoff: Vector
    steps: int

    def solve(self, **options: Any) -> list[Vector]:
        problem = vi.Problem(vi.Affine(self.M, -self.payoff), vi.Box(self.payoff, None))
        solver = vi.Solver(problem, **options)
        values = [self.payoff]
        for _ in range(self.steps):
            solver.update(q=-values[-1])
            values.append(solver.solve().x)
        return values[1:]

    def is_solved_by(self, values: Any) -> bool:
        before = [self.payoff, *values[:-1]]
        forces = (self.M @ new - old for new, old in zip(values, before, strict=True))
        errors = [natural_residual(*pair, self.payoff) for pair in zip(values, forces, strict=True)]
        return max(errors) <= 1e-5


def _black_scholes(size: int, volatility: float, rate: float) -> tuple[Vector, Any]:
    """Return the logarithms of the spots over the strike, and minus the generator on them."""
    logs, spacing = np.linspace(-1.5, 1.5, size, retstep=True)
    diffusion = volatility**2 / (2 * spacing**2)
    drift = (rate - volatility**2 / 2) / (2 * spacing)
    return logs, _tridiagonal(size, drift - diffusion, 2 * diffusion, -drift - diffusion)


class Put(Option):
    """One year, a strike of 100 and a rate of 5%."""

    def __init__(self, size: int = 10_000, seed: int = 0, steps: int = 200) -> None:
        logs, generator = _black_scholes(size, 0.25 + 0.01 * seed, 0.05)
        self.M = ((1 + 0.05 / steps) * sp.eye_array(size) + generator / steps).tocsr()
        self.payoff = np.maximum(100 * (1 - np.exp(logs)), 0)
        self.steps = steps


class BasketPut(Option):
    """On the mean of two assets, whose returns have a correlation of 0.4."""

    def __init__(self, size: int = 40_000, seed: int = 0, steps: int = 50) -> None:
        side = round(size**0.5)
        volatilities = 0.25 + 0.01 * seed, 0.35
        (logs, first), (_, second) = (_black_scholes(side, v, 0.05) for v in volatilities)
        slope = _tridiagonal(side, -0.5, 0, 0.5) / (logs[1] - logs[0])
        generator = sp.kronsum(second, first) - 0.4 * np.prod(volatilities) * sp.kron(slope, slope)
        self.M = ((1 + 0.05 / steps) * sp.eye_array(side**2) + generator / steps).tocsr()
        spots = 100 * np.exp(logs)
        self.payoff = np.maximum(100 - np.add.outer(spots, spots) / 2, 0).ravel()
        self.steps = steps


class Membrane:
    """A linear obstacle problem on the unit square. Forces count against the largest load."""

    M: Any
    q: Vector
    lower: Vector
    upper: Vector

    def __init__(self, size: int, seed: int = 0) -> None:
        self.side = round(size**0.5)
        self.seed = seed

    def solve(self, **options: Any) -> Vector:
        domain = vi.Box(self.lower, self.upper)
        return vi.solve(vi.Problem(vi.Affine(self.M, self.q), domain), **options).x

    def is_solved_by(self, x: Vector) -> bool:
        force = (self.M @ x + self.q) / np.abs(self.q).max()
        return natural_residual(x, force, self.lower, self.upper) <= 1e-4


class Torsion(Membrane):
    """The stress potential of a twisted elastic-plastic bar, from MINPACK-2."""

    def __init__(self, size: int = 300_000, seed: int = 0) -> None:
        super().__init__(size, seed)
        points, spacing = _inner_points(self.side)
        line = _tridiagonal(self.side, -1, 2, -1)
        to_edge = np.minimum(points, 1 - points)
        self.M = sp.kronsum(line, line, "csr")
        self.upper = np.minimum.outer(to_edge, to_edge).ravel()
        self.lower = -self.upper
        self.q = np.full(self.side**2, -(5 + seed) * spacing**2)


class Bearing(Membrane):
    """The pressure in a journal bearing's film of oil, which cannot be negative, from MINPACK-2."""

    def __init__(self, size: int = 300_000, seed: int = 0) -> None:
        super().__init__(size, seed)
        side, eccentricity = self.side, 0.6 + 0.03 * seed
        points, spacing = _inner_points(side)

        def conductance(turns: Vector) -> Any:
            return sp.diags_array((1 + eccentricity * np.cos(2 * np.pi * turns)) ** 3)

        D = _differences(side)
        around = D.T @ conductance(spacing * (np.arange(side + 1) + 0.5)) @ D / (2 * np.pi) ** 2
        along = D.T @ D / 20**2
        self.M = (sp.kron(around, sp.eye_array(side)) + sp.kron(conductance(points), along)).tocsr()
        self.q = np.repeat(-eccentricity * np.sin(2 * np.pi * points) * spacing**2, side)
        self.lower = np.zeros(side**2)
        self.upper = np.full(side**2, np.inf)


class MinimalSurface:
    """A soap film pushed up by a cap, on linear triangles, with its exact Jacobian."""

    def __init__(self, size: int = 40_000, seed: int = 0) -> None:
        self.side = side = round(size**0.5)
        self.seed = seed
        points, spacing = _inner_points(side)
        self.cell = spacing**2
        D = _differences(side) / spacing
        corners = [sp.eye_array(side + 1, side, k=k) for k in (-1, 0)]  # of a cell's two triangles
        self._Dx = sp.vstack([sp.kron(D, corner) for corner in corners], "csr")
        self._Dy = sp.vstack([sp.kron(corner, D) for corner in corners], "csr")
        squares = np.add.outer((points - 0.45) ** 2, (points - 0.5 + 0.01 * seed) ** 2)
        self.lower = 0.25 - 4 * squares.ravel()

    def F(self, u: Vector) -> Vector:
        ux, uy = self._Dx @ u, self._Dy @ u
        weights = self.cell / 2 / np.sqrt(1 + ux**2 + uy**2)
        return self._Dx.T @ (weights * ux) + self._Dy.T @ (weights * uy)

    def jacobian(self, u: Vector) -> Any:
        Dx, Dy = self._Dx, self._Dy
        ux, uy = Dx @ u, Dy @ u
        weights = self.cell / 2 / (1 + ux**2 + uy**2) ** 1.5
        xx = sp.diags_array(weights * (1 + uy**2))
        xy = sp.diags_array(-weights * ux * uy)
        yy = sp.diags_array(weights * (1 + ux**2))
        return (Dx.T @ (xx @ Dx + xy @ Dy) + Dy.T @ (xy @ Dx + yy @ Dy)).tocsr()

    def solve(self, **options: Any) -> Vector:
        start = np.maximum(self.lower, 0)
        return vi.solve_mcp(self.F, self.lower, np.inf, jac=self.jacobian, x0=start, **options).x

    def is_solved_by(self, u: Vector) -> bool:
        """To a curvature of 0.01."""
        return natural_residual(u, self.F(u) / self.cell, self.lower) <= 1e-2
