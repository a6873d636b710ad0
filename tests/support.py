"""Independent statements of the truth, and problems with planted solutions."""

import subprocess
import sys
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.io import savemat

import fastvi as vi

METHODS = ["adm", "ppdm", "pdpcm", "lqp", "padm"]
EVERY_METHOD = ["auto", *METHODS]


def assert_solved(result, x=None, atol=1e-4):
    assert result.success, result
    if x is not None:
        np.testing.assert_allclose(result.x, x, rtol=0, atol=atol)


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def monotone(rng, n, shift=0.2):
    B, S = rng.standard_normal((2, n, n))
    return B.T @ B / n + (S - S.T) / n**0.5 + shift * np.eye(n)


def laplacian(*shape):
    """On a grid of this shape, whose edges are held at zero."""
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k)) for k in shape]
    return sp.csr_array(reduce(sp.kronsum, lines[::-1]))


def definite(rng, n):
    B = rng.standard_normal((n, n))
    return B.T @ B / n + 0.5 * np.eye(n)


class Planted(NamedTuple):
    """``x`` and ``multipliers`` solve ``M x + cubic x³ + q`` on the orthant with these rows."""

    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    x: np.ndarray
    multipliers: np.ndarray
    sizes: tuple
    cubic: float

    def problem(self, convert=np.asarray):
        rows, domain = (convert(self.A), self.lb, self.ub), vi.NonNegative(len(self.q))
        if not self.cubic:
            return vi.Problem(vi.Affine(convert(self.M), self.q), domain, rows, self.sizes)
        return vi.Problem(self.part(slice(None)), domain, rows, self.sizes)

    def part(self, block):
        return lambda x: self.M[block, block] @ x + self.cubic * x**3 + self.q[block]

    def separated(self):
        edges = np.cumsum((0, *self.sizes))
        blocks = [
            vi.Block(self.part(slice(a, b)), vi.NonNegative(int(b - a)), self.A[:, a:b])
            for a, b in zip(edges, edges[1:], strict=False)  # noqa: RUF007
        ]
        return vi.Problem.from_blocks(blocks, self.lb)


def planted(seed, sizes=(5, 4), m=3, coupled=False, inequalities=False, cubic=0.0):
    rng, n = np.random.default_rng(seed), sum(sizes)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    M = monotone(rng, n) * (coupled | (owners[:, None] == owners))
    inside = np.arange(n) % 3 > 0
    x, force = inside * rng.uniform(0.5, 2, n), ~inside * rng.uniform(0.5, 2, n)
    A, multipliers = rng.standard_normal((m, n)), rng.standard_normal(m)
    lb, ub = A @ x, A @ x
    if inequalities:  # one row at its lower bound, one at its upper, and one slack
        multipliers[:3] = 1.0, -0.5, 0.0
        ub[0], lb[1], lb[2], ub[2] = np.inf, lb[1] - 3, lb[2] - 1, ub[2] + 2
    q = force + A.T @ multipliers - M @ x - cubic * x**3
    return Planted(M, q, A, lb, ub, x, multipliers, sizes, cubic)


LCP = {"M": [[2.0, 1], [-1, 2]], "q": [-4.0, 5]}


def write(path, **arrays):
    savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path
