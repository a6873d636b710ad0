import math
import time

import numpy as np

import fastvi as vi
from fastvi._workloads import WORKLOADS, supply_chain

from .cases import METHODS, SIZES, grid_network
from .contacts import Pile
from .field import Denoising, MatrixGame, electricity, mpc
from .fitting import Correlations, Lasso, Projection, RobustPca, Svm
from .games import GasMarket, Platoon
from .obstacles import MinimalSurface, Put, Torsion


class _Solves:
    """Set-up solves once, which keeps compilation out of the measurements."""

    rounds, repeat, timeout = 1, 3, 300
    problem: vi.Problem
    method = "auto"

    def _solve(self) -> vi.Result:
        result = vi.solve(self.problem, self.method)
        assert result.success
        return result

    def time_solve(self, *_: object) -> None:
        self._solve()

    def peakmem_solve(self, *_: object) -> None:
        self._solve()

    def track_iterations(self, *_: object) -> int:
        return self._solve().nit

    track_iterations.unit = "iterations"


class Methods(_Solves):
    params = (METHODS, SIZES)
    param_names = ("method", "n")

    def setup(self, method: str, n: int) -> None:
        self.problem, self.method = supply_chain(n), method
        self._solve()


class Iterations:
    """The time of one iteration: what a tight solve takes beyond a loose one, for each step more.

    Both solves have the same set-up and end in the same way, so those costs cancel.
    """

    params = ([method for method in METHODS if method != "auto"], SIZES)
    param_names = ("method", "n")
    timeout = 300
    tolerances = 1e-2, 1e-10
    seconds = 1.0  # in which the two solves take turns, for their best times

    def setup(self, method: str, n: int) -> None:
        self.problem = supply_chain(n)
        loose, tight = (vi.solve(self.problem, method, tol=tol) for tol in self.tolerances)
        assert loose.success and tight.success
        self.steps = tight.nit - loose.nit

    def track_microseconds(self, method: str, n: int) -> float:
        best = dict.fromkeys(self.tolerances, math.inf)
        deadline = time.perf_counter() + self.seconds
        while math.inf in best.values() or time.perf_counter() < deadline:
            for tol in best:
                began = time.perf_counter()
                vi.solve(self.problem, method, tol=tol)
                best[tol] = min(best[tol], time.perf_counter() - began)
        loose, tight = best.values()
        return 1e6 * (tight - loose) / self.steps

    track_microseconds.unit = "µs"


class Workloads(_Solves):
    params = (list(WORKLOADS), SIZES)
    param_names = ("workload", "n")

    def setup(self, name: str, n: int) -> None:
        if name == "dense_lcp" and n > 1000:
            raise NotImplementedError  # how asv skips: the matrix alone takes a minute to make
        self.problem = WORKLOADS[name](n).problem()
        self._solve()


class Field:
    """Small instances of users' families."""

    params = (("electricity", "mpc", "matrix_game", "denoising"),)
    param_names = ("family",)
    rounds, repeat, timeout = 1, 3, 300

    def setup(self, family: str) -> None:
        loop = mpc(20, 10)
        self.solve = {
            "electricity": electricity(30).solve,
            "mpc": lambda: loop(lambda qp, last: qp.solve(x0=last))[-1][1],
            "matrix_game": MatrixGame(200).solve,
            "denoising": Denoising(32).solve,
        }[family]
        self.solve()

    def time_solve(self, family: str) -> None:
        assert self.solve().success


class Structures:
    """A small instance of each structure that ``auto`` finds in a large problem."""

    families = {  # noqa: RUF012
        "sequence": (Platoon, 100),
        "band": (Put, 1000),
        "few_free": (Svm, 1000),
        "tall": (Projection, 5000),
        "symmetric": (Correlations, 100),
        "gram": (Pile, 1000),
        "mesh": (Torsion, 10_000),
        "nonlinear_mesh": (MinimalSurface, 22_500),
        "nearly_symmetric": (GasMarket, 10_000),
        "l1": (Lasso, 1000),
        "nuclear_norm": (RobustPca, 40),
    }
    params = (list(families),)
    param_names = ("structure",)
    rounds, repeat, timeout = 1, 3, 300

    def setup(self, structure: str) -> None:
        if not hasattr(
            vi, {"gram": "Gram", "l1": "L1", "nuclear_norm": "L1"}.get(structure, "solve")
        ):
            raise NotImplementedError
        family, size = self.families[structure]
        self.instance = family(size)
        assert self.instance.is_solved_by(self.instance.solve())

    def time_solve(self, structure: str) -> None:
        self.instance.solve()


class Batch:
    params = ((1, 100, 10_000),)
    param_names = ("problems",)
    rounds, repeat, timeout = 1, 3, 300

    def setup(self, count: int) -> None:
        if not hasattr(vi, "solve_batch"):
            raise NotImplementedError
        works = [WORKLOADS["dense_lcp"](10, seed) for seed in range(count)]
        self.data = np.array([work.M for work in works]), np.array([work.q for work in works])
        vi.solve_batch(*self.data)

    def time_solve(self, count: int) -> None:
        assert vi.solve_batch(*self.data).success.all()


class Traffic:
    rounds, repeat, timeout = 1, 3, 300

    def setup(self) -> None:
        if not hasattr(vi, "traffic"):
            raise NotImplementedError
        self.network = grid_network(20)
        self.rounds_taken = vi.traffic.assign(self.network).nit

    def time_assign(self) -> None:
        assert vi.traffic.assign(self.network).success

    def track_rounds(self) -> int:
        return self.rounds_taken

    track_rounds.unit = "rounds"
