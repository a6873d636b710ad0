"""Newton's method on a smoothed natural residual, for affine problems on cones and balls.

The projection is smoothed by μ as Chen, Harker, Kanzow and Smale did. Its Jacobian D then lies
strictly between 0 and I, so a step solves a positive definite system in ``K + D⁻¹ - I``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels import vectors
from fastvi_kernels.scalars import Entries, Vector, at

from .._driver.stage import Stages
from .._linalg.assembly import add
from .._linalg.factorisation import System
from .._linalg.matrices import Matrix, Sparse, norm
from .._problem.layout import Family, Layout, membership
from .kkt import KKT, NewtonStage

_MOST_PAIRS = 4_000_000  # each set adds a full block to the system
_MOST_STEPS = 150
_NEAR, _SHRINK = 2.0, 0.3  # μ shrinks when the residual is within this many μ
_FLATTEST = 1e-11
_SHORTEST_STEP = 1e-5


def _smooth_plus(t: Vector, mu: float) -> tuple[Vector, Vector]:
    """How far the smoothed ``max(t, 0)`` lies above it, and its slope."""
    root = np.hypot(t, 2.0 * mu)
    excess = 2.0 * mu * mu / (root + np.abs(t))
    return excess, np.where(t > 0.0, 1.0 - excess / root, excess / root)


def _smooth_clip(v: Vector, lower: Entries, upper: Entries, mu: float) -> tuple[Vector, Vector]:
    (above, rise), (below, fall) = _smooth_plus(v - lower, mu), _smooth_plus(v - upper, mu)
    return np.clip(v, lower, upper) + above - below, rise - fall


class _Spectrum(NamedTuple):
    """The Jacobian on one family: ``rest``, but for a few eigenvalues with unit eigenvectors."""

    rest: Vector
    pairs: list[tuple[Vector, Vector]]


class _Curved:
    """One family of balls or cones. Vectors here hold its members only."""

    def __init__(self, family: Family, center: Entries | None) -> None:
        self.owners, self.members = membership(family)
        sizes = family.ends - family.firsts
        self._heads, self._parameters = np.cumsum(sizes) - sizes, family.parameters
        self._center = None if center is None else at(center, self.members)
        count = len(self.members)
        belongs = sp.csr_array((np.ones(count), (np.arange(count), self.owners)))
        pairs = (belongs @ belongs.T).tocoo()
        self.rows, self.columns = pairs.row, pairs.col

    def project(self, v: Vector, mu: float) -> tuple[Vector, _Spectrum]:
        owners, heads = self.owners, self._heads
        tail = v - (self._center if self._center is not None else 0.0)
        if self._center is None:
            tail[heads] = 0.0
        length = np.maximum(np.sqrt(np.add.reduceat(tail**2, heads)), 1e-6 * mu)
        unit = tail / length[owners]
        if self._center is not None:
            radius, slope = _smooth_clip(length, -self._parameters, self._parameters, mu)
            return self._center + radius[owners] * unit, _Spectrum(radius / length, [(slope, unit)])
        image, pairs, values, roots = np.zeros(len(v)), [], [], []
        for sign in (-1.0, 1.0):
            eigenvalue, vector = v[heads] + sign * length, sign * unit
            vector[heads] = 1.0
            value, slope = _smooth_clip(eigenvalue, 0.0, math.inf, mu)
            image += 0.5 * value[owners] * vector
            pairs.append((slope, vector / math.sqrt(2.0)))
            values.append(value)
            roots.append(np.hypot(eigenvalue, 2.0 * mu))
        return image, _Spectrum((values[0] + values[1]) / (roots[0] + roots[1]), pairs)

    def entries(self, spectrum: _Spectrum, function: Callable[[Vector], Vector]) -> Vector:
        """A function of the Jacobian, at ``rows`` and ``columns``."""
        i, j, owners = self.rows, self.columns, self.owners[self.rows]
        rest = function(spectrum.rest)
        total = rest[owners] * (i == j)
        for eigenvalue, vector in spectrum.pairs:
            total += (function(eigenvalue) - rest)[owners] * vector[i] * vector[j]
        return total


def _odds(slope: Vector) -> Vector:
    slope = np.clip(slope, _FLATTEST, 1.0 - _FLATTEST)
    return (1.0 - slope) / slope


def fits(domain: Layout) -> bool:
    curved = [family for kind, family in domain.families.items() if kind != "simplex"]
    pairs = sum(np.square(f.ends - f.firsts, dtype=float).sum() for f in curved)
    return not domain.uncompiled and pairs <= _MOST_PAIRS


class Smoothing(NewtonStage):
    """Works on ``w / stretch``, in which every cone has slope 1."""

    name = "smoothing"

    def __init__(self, kkt: KKT) -> None:
        super().__init__(kkt, np.zeros(kkt.size))
        domain = kkt.scaling.model.domain
        self._stretch, self._curved = np.ones(kkt.size), []
        if "ball" in domain.families:
            self._curved.append(_Curved(domain.families["ball"], domain.center))
        if "cone" in domain.families:
            cones = domain.families["cone"]
            curved, slopes = _Curved(cones, None), np.maximum(cones.parameters, 1e-8)
            self._stretch[curved.members] = np.sqrt(slopes)[curved.owners]
            self._stretch[cones.firsts] = 1.0 / np.sqrt(slopes)
            self._curved.append(curved)
        self._K = kkt.K.scaled(self._stretch, self._stretch)
        self._is_variable, self._rho = np.arange(kkt.size) < kkt.n, 1.0

    def pattern(self) -> Matrix:
        """A matrix with the nonzeros of every system that the steps solve."""
        blocks = [np.full(len(curved.rows), math.pi) for curved in self._curved]
        return add(self._K, self._matrix(np.ones(self.kkt.size), blocks))

    def _matrix(self, diagonal: Vector, blocks: list[Vector]) -> Matrix:
        diagonal, every = diagonal.copy(), np.arange(len(diagonal))
        for curved in self._curved:
            diagonal[curved.members] = 0.0
        rows = np.concatenate([every, *(c.members[c.rows] for c in self._curved)])
        columns = np.concatenate([every, *(c.members[c.columns] for c in self._curved)])
        data = np.concatenate([diagonal, *blocks])
        return Sparse.from_scipy(sp.coo_array((data, (rows, columns)), self._K.shape))

    def _sides(self, z: Vector) -> tuple[Vector, Vector]:
        """The values, and the forces that are complementary to them."""
        Q = self._K @ z + self._stretch * self.kkt.p
        return np.where(self._is_variable, z, Q), np.where(self._is_variable, Q, z)

    def _residual(self, z: Vector, mu: float) -> tuple[Vector, Vector, list[_Spectrum]]:
        values, forces = self._sides(z)
        shifted = values - self._rho * forces
        image, slopes = _smooth_clip(shifted, self.kkt.lower, self.kkt.upper, mu)
        spectra = []
        for curved in self._curved:
            image[curved.members], spectrum = curved.project(shifted[curved.members], mu)
            spectra.append(spectrum)
        return values - image, slopes, spectra

    def _follow_path(self, z: Vector, mu: float) -> float:
        """Lower μ while ``z`` is near its path, and keep values and forces of one size.

        The path depends on μ²/ρ alone, but it bends sharply unless ρ evens the two out.
        """
        for _ in range(4):
            if vectors.largest(self._residual(z, mu)[0]) > _NEAR * mu:
                break
            values, forces = self._sides(z)
            wanted = norm(values) / (norm(forces) or math.inf) or self._rho
            change = min(max(wanted / self._rho, 0.25), 4.0)
            self._rho, mu = change * self._rho, _SHRINK * math.sqrt(change) * mu
        return mu

    def _step(self, system: System, z: Vector, mu: float) -> tuple[Vector, float]:
        """Newton's step, and the size of the residual that it should remove."""
        (residual, slopes, spectra), rho = self._residual(z, mu), self._rho
        odds, is_variable = _odds(slopes), self._is_variable
        blocks = [c.entries(s, _odds) / rho for c, s in zip(self._curved, spectra, strict=True)]
        W = self._matrix(np.where(is_variable, odds / rho, rho / odds), blocks)
        system = system.like(add(self._K, W))
        system.factor(
            np.where(is_variable, _FLATTEST / rho, _FLATTEST * rho), np.ones(len(z), bool)
        )
        weights = np.where(is_variable, 1.0, 1.0 / rho)
        rhs = weights * (W @ residual) + np.where(is_variable, residual / rho, residual)
        return system.solve(-rhs), norm(residual)

    def run(self, system: System, w: Vector) -> Stages:
        z = w / self._stretch
        mu = max(vectors.largest(self._residual(z, 1e-100)[0]), 1e-12)
        for _ in range(_MOST_STEPS):
            mu = self._follow_path(z, mu)
            (step, merit), length = self._step(system, z, mu), 1.0
            if not vectors.largest(step) < 1e50 or mu < 1e-30:
                break
            while norm(self._residual(z + length * step, mu)[0]) > (1.0 - 1e-4 * length) * merit:
                length /= 2.0
                if length < _SHORTEST_STEP:
                    return None
            z += length * step
            self.w = z * self._stretch
            yield self
        return None
