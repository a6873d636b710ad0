"""Planted problems, restated in random units."""

from typing import NamedTuple

import numpy as np

import fastvi as vi

from ..support import monotone


class Restated(NamedTuple):
    problem: vi.Problem
    units: np.ndarray  # of x
    x: np.ndarray | None = None  # the solution, at unit size

    def error(self, result):
        return np.abs(result.x / self.units - self.x).max() / np.abs(self.x).max()


def draw_units(rng, count, groups=None):
    """One factor from 1e-8 to 1e8, and a further 100 times up or down for single entries."""
    single = 10 ** rng.uniform(-2, 2, count)
    return 10 ** rng.uniform(-8, 8) * (single if groups is None else single[groups])


def operator(form, M, q, cubic, units, force):
    """``force / units * F(x / units)``, which is as monotone as F."""
    left = force / units
    if form == "affine":
        return vi.Affine(left[:, None] * M / units, left * q)
    return lambda x: left * (M @ (x / units) + cubic * (x / units) ** 3 + q)


def restated(seed, shape, form, n=12):
    rng = np.random.default_rng(seed)
    M, cubic = monotone(rng, n, shift=0.5), 0.2 * (form == "cubic")
    units = draw_units(rng, n, None if shape in ("orthant", "box") else np.arange(n) // 3)

    def domain(units):
        if shape == "ball":
            return vi.Product(*(vi.Ball(3, 1.5 * u, 0.3 * u) for u in units[::3]))
        if shape == "cone":
            return vi.Product(*[vi.SecondOrderCone(3, 0.7)] * (n // 3))
        return vi.NonNegative(n) if shape == "orthant" else vi.Box(-0.7 * units, units)

    outside = rng.standard_normal(n) + 0.5
    x = domain(np.ones(n)).project(outside)
    m = 3 * (seed % 2)
    A, multipliers = rng.standard_normal((m, n)), np.array([1.0, -0.5, 0.0])[:m]
    lb, ub = A @ x - np.array([0, 3, 1])[:m], A @ x + np.array([np.inf, 0, 2])[:m]
    q = (x - outside) + A.T @ multipliers - M @ x - cubic * x**3
    force = 10 ** rng.uniform(-8, 8) * np.exp(np.log(units).mean())
    rows = 10 ** rng.uniform(-8, 8, m)
    constraints = rows[:, None] * A / units, rows * lb, rows * ub
    F = operator(form, M, q, cubic, units, force)
    return Restated(vi.Problem(F, domain(units), constraints), units, x)


def unsolvable(seed, form, n=6):
    """Odd seeds have rows that conflict. Even ones have a direction along which F pushes."""
    rng = np.random.default_rng(seed)
    M, q, units = monotone(rng, n), rng.standard_normal(n), draw_units(rng, n)
    force, constraints = 10 ** rng.uniform(-8, 8) * np.exp(np.log(units).mean()), None
    if seed % 2:
        rows, a = 10 ** rng.uniform(-8, 8, 2), rng.standard_normal(n)
        constraints = np.outer(rows, a / units), rows * [1.01, -np.inf], rows * [np.inf, 1]
    else:
        escape = rng.uniform(0.5, 1, n) * (np.arange(n) < 3)
        across = np.eye(n) - np.outer(escape, escape) / (escape @ escape)
        M, q = across @ M @ across, across @ q - 0.1 * escape
    F = operator(form, M, q, 0.0, units, force)
    return Restated(vi.Problem(F, vi.NonNegative(n), constraints), units)
