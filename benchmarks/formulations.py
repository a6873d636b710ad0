"""Each benchmark problem as each solver takes it, and the one residual that judges them all."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import daqp
import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from quantecon.optimize import lcp_lemke

import fastvi as vi
from fastvi._workloads import Workload, two_balls

from .peers import QP, QP_SOLVERS, clarabel_solve, scs_solve

MOST_DENSE = 3500  # unknowns for the solvers that need a dense matrix
Run = Callable[[float], Any]  # from the solver's accuracy to its answer


class Case(NamedTuple):
    """``solvers`` prepare a run each, untimed."""

    solvers: dict[str, Callable[[], Run]]
    residual: Callable[[Any], float]


class _Standard:
    """The workload as ``0 <= z ⊥ K z + p >= 0``, with ``z = (x - lower, prices)``."""

    def __init__(self, work: Workload) -> None:
        self.work, self.n = work, len(work.q)
        self.lower = np.zeros(self.n) if work.lower is None else work.lower
        self.upper = np.full(self.n, np.inf) if work.upper is None else work.upper
        self.A = sp.csr_array((0, self.n)) if work.A is None else work.A
        self.capacity = np.empty(0) if work.capacity is None else work.capacity
        self.K, self.p = sp.csr_array(work.M), work.M @ self.lower + work.q
        if work.A is not None:
            rows = sp.vstack([self.A, sp.eye_array(self.n)])
            self.K = sp.block_array([[self.K, rows.T], [-rows, None]], format="csr")
            self.p = np.r_[self.p, np.r_[self.capacity, self.upper] - rows @ self.lower]

    def answer(self, z: Vector) -> tuple[Vector, Vector]:
        return z[: self.n] + self.lower, -z[self.n : self.n + len(self.capacity)]

    def residual(self, answer: tuple[Vector, Vector]) -> float:
        x, multipliers = answer
        force = self.work.M @ x + self.work.q - self.A.T @ multipliers
        rows = np.maximum(multipliers, self.A @ x - self.capacity)
        return float(np.abs(np.r_[np.clip(force, x - self.upper, x - self.lower), rows]).max())

    def as_qp(self, solver: str) -> Run:
        """Minimise ``z·(K z + p)``, which is what users of QP solvers do."""
        size = len(self.p)
        rows = sp.vstack([self.K, sp.eye_array(size)]), np.r_[-self.p, np.zeros(size)]
        solve = QP_SOLVERS[solver](QP(self.K + self.K.T, self.p, *rows, np.full(2 * size, np.inf)))
        return lambda accuracy: self.answer(np.asarray(solve(accuracy)[0], float))

    def lemke(self) -> Run:
        K = self.K.toarray()
        return lambda accuracy: self.answer(lcp_lemke(K, self.p).z)

    def daqp(self) -> Run:
        M, A = sp.csr_array(self.work.M).toarray(), self.A.toarray()
        upper = np.minimum(np.r_[self.upper, self.capacity], 1e30)
        lower = np.r_[self.lower, np.full(len(A), -1e30)]

        def run(accuracy: float) -> Any:
            settings = {"is_avi": True, "primal_tol": accuracy, "iter_limit": 10**7}
            x, _, _, info = daqp.solve(M, self.work.q, A, upper, lower, **settings)
            return x, -info["lam"][self.n :]

        return run


def _fastvi(build: Callable[[], vi.Problem]) -> Run:
    def run(accuracy: float) -> Any:
        result = vi.solve(build(), tol=accuracy)
        return result.x, result.multipliers

    return run


def affine_case(work: Workload) -> Case:
    form = _Standard(work)
    solvers = {"fastvi": partial(_fastvi, work.problem)}
    solvers |= {name: partial(form.as_qp, name) for name in QP_SOLVERS}
    solvers |= {"DAQP": form.daqp} if form.n <= MOST_DENSE else {}
    solvers |= {"Lemke": form.lemke} if len(form.p) <= MOST_DENSE else {}
    return Case(solvers, form.residual)


def siconos_time(work: Workload, python: str, limit: float) -> float | None:
    """Of the faster of two of its solvers. It may live in another Python, as Debian's does."""
    form, times = _Standard(work), []
    if len(form.p) > MOST_DENSE:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "lcp.npz"), K=form.K.toarray(), p=form.p)
        for solver in ("NEWTONMIN", "PGS"):
            command = [python, Path(__file__).with_name("siconos_worker.py"), path, solver]
            try:
                done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
            except subprocess.TimeoutExpired:
                continue
            times += [float(done.stdout.split()[-1])] if done.returncode == 0 else []
    return min(times, default=np.inf)


def find_siconos() -> str | None:
    for python in (sys.executable, "/usr/bin/python3"):
        command = [python, "-c", "import siconos.numerics"]
        if Path(python).exists() and not subprocess.run(command, capture_output=True).returncode:
            return python
    return None


def two_balls_case(n: int, seed: int) -> Case:
    """The conic solvers get the smaller form, in ``x`` alone."""
    c, b = np.random.default_rng(seed).uniform(0, 2, n), np.full(n, 10.0)
    radii, cone = np.array([5.0, 6.0]) * n**0.5, sp.eye_array(n + 1, n, k=-1)
    A, offsets = sp.csc_matrix(sp.vstack([-cone, cone])), np.r_[radii[0], 0 * b, radii[1], b]

    def answer(x: Any, duals: Any) -> Any:
        return np.r_[x, b - x], -np.asarray(duals)[n + 2 :]

    def by_scs(accuracy: float) -> Any:
        found = scs_solve({"A": A, "b": offsets, "c": c}, {"q": [n + 1] * 2}, accuracy)
        return answer(found["x"], found["y"])

    def by_clarabel(accuracy: float) -> Any:
        cones = [clarabel.SecondOrderConeT(n + 1)] * 2
        found = clarabel_solve(sp.csc_matrix((n, n)), c, A, offsets, cones, accuracy)
        return answer(np.array(found.x), found.z)

    def residual(found: Any) -> float:
        points, multipliers = found[0].reshape(2, n), found[1]
        moved = points - [c - multipliers, -multipliers]
        moved *= np.minimum(1, radii / np.linalg.norm(moved, axis=1))[:, None]
        return float(max(np.abs(points - moved).max(), np.abs(points.sum(axis=0) - b).max()))

    solvers = {"fastvi": partial(_fastvi, partial(two_balls, c))}
    return Case(solvers | {"SCS": lambda: by_scs, "Clarabel": lambda: by_clarabel}, residual)


def correlation_case(n: int, seed: int) -> Case:
    """A matrix passes when it is feasible, and at the least distance, to within 1e-6."""
    C = np.triu(np.random.default_rng(seed).uniform(-1, 1, (n, n)), 1)
    C = C + C.T + np.eye(n)
    least = vi.nearest_correlation(C, tol=1e-11).fun

    def by_scs() -> Run:
        i, j = np.triu_indices(n)
        off = np.flatnonzero(i != j)
        A = sp.csc_matrix((-np.ones(len(off)), (off, np.arange(len(off)))), (len(i), len(off)))
        P, c = sp.csc_matrix(sp.eye_array(len(off))), -(2**0.5) * C[i, j][off]

        def run(accuracy: float) -> Vector:
            X, data = np.eye(n), {"P": P, "A": A, "b": 1.0 * (i == j), "c": c}
            X[i[off], j[off]] = X[j[off], i[off]] = (
                scs_solve(data, {"s": [n]}, accuracy)["x"] / 2**0.5
            )
            return X

        return run

    def by_statsmodels() -> Run:
        from statsmodels.stats.correlation_tools import corr_nearest

        warnings.simplefilter("ignore")
        # It never stops early here, so the accuracy sets its number of iterations.
        return lambda accuracy: corr_nearest(C, n_fact=(-np.log10(accuracy) - 5) / 3)

    def residual(X: Vector) -> float:
        excess = abs(np.linalg.norm(X - C) / least - 1)
        return float(max(-np.linalg.eigvalsh(X)[0], np.abs(X.diagonal() - 1).max(), excess))

    solvers = {"fastvi": lambda: lambda accuracy: vi.nearest_correlation(C, tol=accuracy).x}
    return Case(solvers | {"SCS": by_scs, "statsmodels": by_statsmodels}, residual)
