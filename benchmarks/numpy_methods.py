"""One iteration of each method in plain NumPy, written for one problem as a careful user would.

The problem has ``f = a x + p`` and ``g = c y + q`` on orthants, and ``x - y = b``. Every weight
is 1, so no pass is spent on one, and constants are computed once.
"""

from collections.abc import Callable

import numpy as np
from fastvi_kernels.scalars import Vector

import fastvi as vi
from fastvi._methods.base import Tuning

State = tuple[Vector, Vector, Vector]
GAMMA, BETA, MU, SIGMA = 1.5, 0.3, 0.5, 0.9


class Pair:
    def __init__(self, n: int) -> None:
        self.half, rng = n // 2, np.random.default_rng(0)
        self.a, self.c = rng.uniform(0.01, 1, (2, self.half))
        self.p, self.q, self.b = rng.standard_normal((3, self.half))
        self.a1, self.c1, self.a2, self.c2 = self.a + 1, self.c + 1, self.a + 2, self.c + 2

    def problem(self) -> vi.Problem:
        orthant = vi.NonNegative(self.half)
        x = vi.Block(vi.Affine(self.a, self.p), orthant, 1.0)
        y = vi.Block(vi.Affine(self.c, self.q), orthant, -1.0)
        return vi.Problem.from_blocks([x, y], self.b)

    def steppers(self, method: str) -> tuple[Callable[[], Vector], Callable[[], State]]:
        """Ours and NumPy's, from one start. Each call takes a step and returns the iterate."""
        settings, iteration = ITERATIONS[method]
        state = [(np.ones(self.half), np.ones(self.half), np.zeros(self.half))]
        start = np.ones(2 * self.half), np.zeros(self.half)
        compiled = settings._start(self.problem()._model(), start, Tuning(1.0, 2**0.5, 1.0))

        def ours() -> Vector:
            compiled.predict()
            compiled.correct(GAMMA * compiled.length)
            return compiled.w

        def theirs() -> State:
            state[0] = iteration(self, *state[0])
            return state[0]

        return ours, theirs


def adm(s: Pair, x: Vector, y: Vector, lam: Vector) -> State:
    f, g = s.a * x + s.p, s.c * y + s.q
    xt, yt = np.maximum(x - BETA * (f - lam), 0), np.maximum(y - BETA * (g + lam), 0)
    dx, dy, dl = x - xt, y - yt, BETA * (xt - yt - s.b)
    ux, uy = dx + BETA * (dl - f + (s.a * xt + s.p)), dy - BETA * (dl + g - (s.c * yt + s.q))
    ll = dl @ dl
    t = GAMMA * (dx @ ux + dy @ uy + ll) / (ux @ ux + uy @ uy + ll)
    return np.maximum(x - t * ux, 0), np.maximum(y - t * uy, 0), lam - t * dl


def ppdm(s: Pair, x: Vector, y: Vector, lam: Vector) -> State:
    u = lam - (x - y - s.b)
    xt, yt = np.maximum((2 * x - s.p + u) / s.a2, 0), np.maximum((2 * y - s.q - u) / s.c2, 0)
    dx, dy, e = x - xt, y - yt, xt - yt - s.b
    moved, ee = dx @ dx + dy @ dy, e @ e
    t = GAMMA * (1.5 * moved + ee + e @ dx - e @ dy) / (2 * moved + ee)
    return x - t * dx, y - t * dy, lam - t * e


def pdpcm(s: Pair, x: Vector, y: Vector, lam: Vector) -> State:
    xt, yt = np.maximum((x - s.p + lam) / s.a1, 0), np.maximum((y - s.q - lam) / s.c1, 0)
    dx, dy, dl = x - xt, y - yt, xt - yt - s.b
    px, py, ll = dx + dl, dy - dl, dl @ dl
    t = GAMMA * (dx @ px + dy @ py + ll) / (px @ px + py @ py + ll)
    return x - t * px, y - t * py, lam - t * dl


def _root(a: Vector, p: Vector, x: Vector) -> Vector:
    c = MU * x * x
    stable = np.abs(p) + np.sqrt(p * p + 4 * a * c)
    return np.maximum(np.where(p > 0, 2 * c / stable, stable / (2 * a)), 1e-100)


def lqp(s: Pair, x: Vector, y: Vector, lam: Vector) -> State:
    u = lam - (x - y - s.b)
    px, py = s.p - u, s.q + u
    xt, yt = _root(s.a2, px - (2 - MU) * x, x), _root(s.c2, py - (2 - MU) * y, y)
    dx, dy, e = x - xt, y - yt, xt - yt - s.b
    moved, ee = dx @ dx + dy @ dy, e @ e
    t = GAMMA * (2 * moved + ee + e @ dx - e @ dy) / ((2 + MU) * moved + ee)
    x = (1 - SIGMA) * x + SIGMA * np.maximum(x - t / (2 + MU) * (s.a * xt + px), 1e-100)
    y = (1 - SIGMA) * y + SIGMA * np.maximum(y - t / (2 + MU) * (s.c * yt + py), 1e-100)
    return x, y, lam - SIGMA * t * e


def padm(s: Pair, x: Vector, y: Vector, lam: Vector) -> State:
    base = lam + y + s.b
    xt = np.maximum((x - s.p + base) / s.a2, 0)
    yt = np.maximum((2 * y - s.q - base + xt) / s.c2, 0)
    dx, dy, e = x - xt, y - yt, xt - yt - s.b
    squares = dx @ dx + 2 * (dy @ dy) + e @ e
    t = GAMMA * (squares - e @ dy) / squares
    return x - t * dx, y - t * dy, lam - t * e


ITERATIONS = {
    "adm": (vi.ADM(beta=BETA), adm),
    "ppdm": (vi.PPDM(tau=1, H=1, R=1, S=1), ppdm),
    "pdpcm": (vi.PDPCM(beta=1, r=1), pdpcm),
    "lqp": (vi.LQP(mu=MU, sigma=SIGMA, H=1, R=1, S=1), lqp),
    "padm": (vi.PADM(H=1, Q=1, delta=1), padm),
}
