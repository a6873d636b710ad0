"""Affine problems as users write them, in their own units, each with its own check."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

import fastvi as vi

eye = partial(sp.eye_array, format="csr")


class BoundedQP(NamedTuple):
    """Minimise ``x·Px/2 + q·x`` with ``l <= A x <= u`` and ``lb <= x <= ub``."""

    P: Any
    q: Vector
    A: Any
    l: Vector
    u: Vector
    lb: Vector
    ub: Vector

    def solve(self, **options: Any) -> vi.Result:
        return vi.solve_qp(*self[:5], lb=self.lb, ub=self.ub, **options)

    def problem(self) -> vi.Problem:
        F = vi.Affine(0 if self.P is None else self.P, self.q)
        return vi.Problem(F, vi.Box(self.lb, self.ub), (self.A, self.l, self.u), constant=0)

    def is_solved_by(self, x: Vector, multipliers: Vector) -> bool:
        """Feasibility, the signs of the forces and the relative gap, each to 1e-4."""
        Px = 0 * x if self.P is None else self.P @ x
        values = np.r_[x, self.A @ x]
        forces = np.r_[Px + self.q - self.A.T @ multipliers, multipliers]
        lower, upper = np.r_[self.lb, self.l], np.r_[self.ub, self.u]
        leaned_on = np.where(forces > 0, lower, upper)
        finite = np.isfinite(leaned_on)
        gap = np.abs(forces[finite] * (values - leaned_on)[finite]).sum() / abs(
            x @ (Px / 2 + self.q)
        )
        unheld = np.abs(forces[~finite]).max(initial=0) / max(np.abs(self.q).max(), 1)
        return max(np.abs(values - np.clip(values, lower, upper)).max(), gap, unheld) < 1e-4


def electricity(
    buses: int = 118, hours: int = 24, quadratic: bool = False, seed: int = 0
) -> BoundedQP:
    """Dispatch with ramps, storage and a DC network, in MW, $/MWh and radians."""
    rng, plants, stores = np.random.default_rng(seed), buses // 2, max(buses // 10, 1)
    sites = rng.random((buses, 2))
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)
    tree = [(distances[i, :i].argmin(), i) for i in range(1, buses)]
    near = [sorted((i, j)) for i in range(buses) for j in distances[i].argsort()[1:3]]
    ends = np.unique(tree + near, axis=0)
    incidence = eye(buses)[ends[:, 0]] - eye(buses)[ends[:, 1]]
    flows = sp.diags_array(100 / rng.uniform(0.01, 0.2, len(ends))) @ incidence
    plant_sites, store_sites = (
        eye(buses)[:, rng.integers(buses, size=k)] for k in (plants, stores)
    )
    capacity = rng.uniform(50, 500, plants)
    cost = rng.uniform(8, 120, plants)
    peak = rng.uniform(20, 150, buses)
    day = 0.75 + 0.25 * np.sin(2 * np.pi * (np.arange(hours) - 10) / 24)
    load = (np.outer(day, peak) * rng.uniform(0.95, 1.05, (hours, buses))).ravel()
    power, limits = rng.uniform(20, 100, stores), rng.choice([150.0, 250, 400, 800], len(ends))
    ramps = np.tile(capacity * rng.uniform(0.1, 0.5, plants), hours - 1)
    hourly, change = partial(sp.kron, eye(hours)), eye(hours) - eye(hours)[np.arange(hours) - 1]
    stored = eye(hours * stores)
    # Columns: generation, angles, charge, discharge, state of charge, lost load.
    balance = plant_sites, -incidence.T @ flows, -store_sites, store_sites
    A = sp.block_array(
        [
            [*map(hourly, balance), None, eye(len(load))],
            [None, None, -0.92 * stored, stored / 0.92, sp.kron(change, eye(stores)), None],
            [None, hourly(flows), None, None, None, None],
            [sp.kron(change[1:], eye(plants)), None, None, None, None, None],
        ],
        format="csr",
    )
    fixed, room = np.r_[load, np.zeros(hours * stores)], np.r_[np.tile(limits, hours), ramps]
    angles = np.r_[0, np.full(buses - 1, np.inf)]
    ub = np.concatenate(
        [*(np.tile(v, hours) for v in (capacity, angles, power, power, 4 * power)), load]
    )
    lb, q, curvature, made = *np.zeros((3, len(ub))), hours * plants
    lb[made : made + len(load)] = -np.tile(angles, hours)
    q[:made] = np.tile(cost, hours)
    q[-len(load) :] = 1e4
    curvature[:made] = np.tile(rng.uniform(0.002, 0.05, plants), hours)
    P = sp.diags_array(curvature, format="csc") if quadratic else None
    return BoundedQP(P, q, A, np.r_[fixed, -room], np.r_[fixed, room], lb, ub)


def mpc(
    horizon: int = 60, steps: int = 30, seed: int = 0
) -> Callable[[Any], list[tuple[BoundedQP, Any]]]:
    """Six masses on springs that stiffen and slacken, so each step has a new matrix.

    Returns the closed loop, which calls ``solver(qp, last_answer)`` for an answer that has ``x``.
    """
    dt, chain = 0.1, 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    B = np.vstack([np.zeros((6, 5)), dt * (np.eye(6, 5) - np.eye(6, 5, -1))])

    def motion(t: int) -> Vector:
        pull = -dt * (4 + 2 * np.sin(0.1 * t)) * chain
        return np.block([[np.eye(6) + dt * pull, dt * np.eye(6)], [pull, np.eye(6)]])

    def rows(t: int) -> Any:
        ahead = sp.block_diag([sp.csr_array(motion(t + j)) for j in range(horizon)])
        states = eye(12 * horizon) - ahead @ eye(12 * horizon, k=-12)
        return sp.hstack([states, -sp.kron(eye(horizon), sp.csr_array(B))], format="csr")

    P = sp.diags_array(
        np.r_[np.tile(np.repeat([100.0, 1], 6), horizon), [0.1] * 5 * horizon], format="csc"
    )
    ub = np.r_[np.tile(np.repeat([2.0, 6], 6), horizon), np.ones(5 * horizon)]
    start = np.r_[np.random.default_rng(seed).uniform(-1, 1, 6), np.zeros(6)]
    plans = [(motion(t), rows(t)) for t in range(steps)]

    def loop(solver: Any) -> list[tuple[BoundedQP, Any]]:
        state, answer, solved = start, None, []
        for now, A in plans:
            b = np.r_[now @ state, np.zeros(12 * horizon - 12)]
            answer = solver(qp := BoundedQP(P, 0 * ub, A, b, b, -ub, ub), answer)
            state = now @ state + B @ answer.x[12 * horizon :][:5]
            solved.append((qp, answer))
        return solved

    return loop


class MatrixGame:
    def __init__(self, n: int = 1000, seed: int = 0) -> None:
        self.payoff = A = np.random.default_rng(seed).uniform(-1, 1, (n, n))
        self._M = np.block([[0 * A, A], [-A.T, 0 * A]])

    def solve(self, **options: Any) -> vi.Result:
        strategies = vi.Product(*[vi.Simplex(len(self.payoff))] * 2)
        return vi.solve(vi.Problem(vi.Affine(self._M, 0), strategies), **options)

    def is_solved_by(self, both: Vector) -> bool:
        x, y = np.split(both, 2)
        mixed = both.min() >= -1e-9 and abs(both.sum() - 2) < 1e-8
        return mixed and (x @ self.payoff).max() - (self.payoff @ y).min() < 1e-5


class Denoising:
    """Rudin, Osher and Fatemi's total variation, as a saddle point with one disc a pixel."""

    def __init__(self, side: int = 128, weight: float = 0.1, seed: int = 0) -> None:
        (y, x), pixels = np.mgrid[:side, :side] / side, side * side
        shapes = (
            0.2 + 0.5 * (np.hypot(x - 0.4, y - 0.4) ** 2 < 0.06) + 0.3 * ((x > 0.55) & (y > 0.5))
        )
        self.image = (shapes + 0.1 * np.random.default_rng(seed).standard_normal(x.shape)).ravel()
        step = eye(side)[np.minimum(np.arange(side) + 1, side - 1)] - eye(side)
        both = sp.vstack([sp.kron(step, eye(side)), sp.kron(eye(side), step)], format="csr")
        self.D, self.weight = both[np.arange(2 * pixels).reshape(2, -1).T.ravel()], weight
        self._M = sp.block_array([[eye(pixels), self.D.T], [-self.D, None]], format="csr")

    def solve(self, **options: Any) -> vi.Result:
        pixels = len(self.image)
        domain = vi.Product(vi.Reals(pixels), *[vi.Ball(2, self.weight)] * pixels)
        F = vi.Affine(self._M, np.r_[-self.image, np.zeros(2 * pixels)])
        return vi.solve(vi.Problem(F, domain), **options)

    def is_solved_by(self, both: Vector) -> bool:
        f, (u, p) = self.image, np.split(both, [len(self.image)])
        primal = (
            np.square(u - f).sum() / 2
            + self.weight * np.hypot(*(self.D @ u).reshape(-1, 2).T).sum()
        )
        return abs(1 - (f @ f - np.square(f - self.D.T @ p).sum()) / 2 / primal) < 1e-5
