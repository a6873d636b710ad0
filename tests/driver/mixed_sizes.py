"""Nonlinear models whose variables and entries differ in size by up to 1e12."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

import fastvi as vi

from ..support import monotone

RISING = (
    lambda u: u**3,
    lambda u: np.expm1(np.minimum(u, 200)),
    np.tanh,
    np.sqrt,
    np.log,
    lambda u: -(u**-1.5),
)
DEFINED_AT_ZERO = 4  # the first of those
# Each is negative for all u >= 0, and tends to zero.
TAILS = (
    lambda u: -np.exp(-u),
    lambda u: -1 / (1 + u),
    lambda u: -(u**-1.5),
    lambda u: -expit(12 - 4 * u),
    lambda u: np.tanh(u) - 1,
    lambda u: -np.exp(-(u**2)),
    lambda u: -(1 + u) * np.exp(-u),
)


class Mixed(NamedTuple):
    problem: vi.Problem
    start: np.ndarray
    units: np.ndarray
    x: np.ndarray  # the solution, in those units

    def solve(self, method="auto", **options):
        with np.errstate(all="ignore"):
            return vi.solve(self.problem, method, x0=self.start, **options)

    def error(self, result):
        """Each variable counts in its own unit."""
        return np.abs(result.x / self.units - self.x).max()


def mixed(seed, *, tail=False):
    """The solution is planted and unique. With ``tail``, one entry only tends to zero instead."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    units, scales = 10 ** (rng.uniform(-6, 6, (2, n)) + rng.choice([-6, 0, 6], (2, 1)))
    M = monotone(rng, n, shift=0.5) * (seed % 3 > 0 or np.eye(n))
    kinds = rng.integers(len(RISING), size=n)
    is_zero = (rng.random(n) < 0.3) & (kinds < DEFINED_AT_ZERO)
    x = ~is_zero * rng.uniform(0.5, 2, n)
    pressure = is_zero * rng.choice([0, 1], n)  # some zeros are degenerate
    faded, fade = rng.integers(n), TAILS[seed % len(TAILS)]
    if tail:
        M[:, faded] = 0

    def G(u):
        return M @ u + [RISING[kind](entry) for kind, entry in zip(kinds, u, strict=True)]

    offset = pressure - G(x)

    def F(y):
        u = y / units
        value = G(u) + offset
        if tail:
            value[faded] = fade(u[faded]) * (2 + np.tanh(u[faded - 1]))
        return scales * value

    start = units * 10 ** rng.uniform(-1, 0.7, n)
    return Mixed(vi.Problem(F, vi.NonNegative(n)), start, units, x)
