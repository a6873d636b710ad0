"""Contact problems from mechanics, each with its own check."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import fastvi as vi

from .obstacles import natural_residual

_RADIUS, _TIME_STEP, _GRAVITY = 0.05, 0.01, 9.81


class RoughContact:
    """A rough ball pressed on an elastic half-space, by Boussinesq's dense compliance matrix."""

    def __init__(self, size: int = 4096, seed: int = 0) -> None:
        rng, side = np.random.default_rng(seed), round(size**0.5)
        cells = np.indices((side, side)).reshape(2, -1).T / side - 0.5
        distances = cdist(cells, cells) * side
        np.fill_diagonal(distances, 1 / (4 * np.arcsinh(1)))  # a square's effect on its centre
        self.M = 1 / distances
        waves = rng.normal(size=(40, 2)) * 30
        roughness = np.cos(cells @ waves.T + rng.uniform(0, 7, 40)).sum(axis=1) / 200
        self.q = (cells**2).sum(axis=1) + roughness - 0.08

    def solve(self, **options: Any) -> Vector:
        return vi.solve_lcp(self.M, self.q, **options).x

    def is_solved_by(self, pressures: Vector) -> bool:
        return natural_residual(pressures, self.M @ pressures + self.q, 0) <= 1e-6


class Pile:
    """Five time steps of close-packed spheres on a tilting floor, with Anitescu's convex friction.

    A contact's impulse lies in a cone. ``frames`` has each step's Jacobian, by contact, body, axis
    and degree of freedom, and its velocities without impulses. The floor is the last body.
    """

    friction = 0.4
    tol = 1e-4  # m/s: a thousandth of what gravity adds in a step

    def __init__(self, size: int = 10_000, seed: int = 0, steps: int = 5) -> None:
        rng = np.random.default_rng(seed)
        sites = np.indices([max(round((size / 7) ** (1 / 3)), 3)] * 3).reshape(3, -1).T
        centres = _RADIUS * (2**0.5 * sites[sites.sum(axis=1) % 2 == 0] + [0, 0, 1])
        centres += rng.normal(0, 2e-3 * _RADIUS, centres.shape)
        floor = len(centres)
        per_mass = np.repeat([1, 2.5 / _RADIUS**2], 3)
        self.inverse_mass = np.outer(np.r_[1 / rng.uniform(0.5, 2, floor), 0], per_mass)
        touching = KDTree(centres).query_pairs(2.1 * _RADIUS, output_type="ndarray")
        resting = np.flatnonzero(centres[:, 2] < 1.5 * _RADIUS)
        self.bodies = np.r_[touching, np.c_[resting, np.full(len(resting), floor)]]
        creep = rng.normal(0, 1e-4 * _RADIUS, centres.shape)
        self.frames = [self._frame(centres + k * creep, 0.01 * k) for k in range(steps)]
        self._jacobians = [self._assembled(blocks) for blocks, _ in self.frames]

    def _frame(self, centres: Vector, tilt: float) -> tuple[Vector, Vector]:
        first, second = self.bodies.T
        is_floor = second == len(centres)
        apart = centres[first] - centres[np.where(is_floor, first, second)]
        apart[is_floor, 2] = centres[first[is_floor], 2] + _RADIUS
        distances = np.linalg.norm(apart, axis=1, keepdims=True)
        normals = apart / distances
        tangents = np.cross(normals, [0.3, 0.5, 0.8])
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        axes = np.stack([normals, tangents, np.cross(normals, tangents)], axis=1)
        levers = _RADIUS * np.cross(axes, normals[:, None])
        blocks = np.stack([np.dstack([axes, levers]), np.dstack([-axes, levers])], axis=1)
        fall = _GRAVITY * _TIME_STEP * np.array([np.sin(tilt), 0, -np.cos(tilt)])
        velocities = (axes @ fall) * is_floor[:, None]
        velocities[:, 0] += np.maximum(distances[:, 0] - 2 * _RADIUS, 0) / _TIME_STEP
        return np.ascontiguousarray(blocks), velocities

    def _assembled(self, blocks: Vector) -> Any:
        contact, side, axis, freedom = np.indices(blocks.shape).reshape(4, -1)
        places = 3 * contact + axis, 6 * self.bodies[contact, side] + freedom
        return sp.csr_array((blocks.ravel(), places), (3 * len(blocks), self.inverse_mass.size))

    def solve(self, **options: Any) -> list[Vector]:
        cones = vi.Product(*[vi.SecondOrderCone(3, self.friction)] * len(self.bodies))
        impulses = [np.zeros(cones.size)]
        for J, (_, velocities) in zip(self._jacobians, self.frames, strict=True):
            F = vi.Affine(vi.Gram(J.T, self.inverse_mass.ravel()), velocities.ravel())
            result = vi.solve(vi.Problem(F, cones), x0=impulses[-1], tol=self.tol, **options)
            impulses.append(result.x)
        return impulses[1:]

    def is_solved_by(self, impulses: Any) -> bool:
        errors = []
        for J, (_, velocities), r in zip(self._jacobians, self.frames, impulses, strict=True):
            moved = r - J @ (self.inverse_mass.ravel() * (J.T @ r))
            errors.append(np.abs(r - self._projected(moved.reshape(-1, 3) - velocities)).max())
        return max(errors) <= 2 * self.tol

    def _projected(self, z: Vector) -> Vector:
        sliding = np.linalg.norm(z[:, 1:], axis=1)
        on_edge = np.maximum(z[:, 0] + self.friction * sliding, 0) / (1 + self.friction**2)
        normal = np.maximum(z[:, 0], on_edge)
        kept = np.minimum(self.friction * normal / np.maximum(sliding, 1e-300), 1)
        return np.c_[normal, kept[:, None] * z[:, 1:]].ravel()
