"""The public collections of affine problems and road networks, under ``FASTVI_DATA``."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.io import loadmat

import fastvi as vi

from ..harness import NETWORKS, data_folder
from .cases import RESIDUAL, VALUE, Case, index, is_near, is_small, solves_affine

_BEST_OBJECTIVES = {
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.17109603,
    "Winnipeg": 827911.494629963,
    "Chicago-Sketch": 17313018.7387477,
}
_LARGEST_CORRELATION = 1000  # the one larger matrix takes a minute
_LCP_TOL = 1e-9  # some of these have solutions near 1e-6


class Program(NamedTuple):
    """Minimise ``x·Px/2 + q·x + constant`` within ``bounds``, with ``rows = (A, l, u)``."""

    P: Any
    q: Vector
    rows: tuple[Any, Vector, Vector]
    bounds: tuple[Any, Any]
    constant: float
    optimum: float

    def solve(self, **options: Any) -> vi.Result:
        lower, upper = self.bounds
        return vi.solve_qp(self.P, self.q, *self.rows, lb=lower, ub=upper, **options)

    def is_solved_by(self, answer: Any) -> bool:
        value = answer.x @ (self.P @ answer.x / 2 + self.q) + self.constant
        is_stationary = solves_affine(self.P, self.q, self.bounds, self.rows, answer)
        return is_stationary and is_near(value, self.optimum)


def _sides(lower: Any, upper: Any) -> tuple[Vector, Vector]:
    lower, upper = (side.astype(float).ravel() for side in (lower, upper))
    return np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)


def maros_meszaros() -> Iterator[tuple[str, Program]]:
    folder = data_folder() / "qp"
    for entry in index(folder / "optimal_values.csv"):
        arrays = loadmat(folder / f"{entry['name']}.mat")
        P, q = arrays["P"].astype(float), arrays["q"].astype(float).ravel()
        rows = arrays["A"].astype(float), *_sides(arrays["l"], arrays["u"])
        values = float(arrays["r"].item()), float(entry["optimal_value"])
        yield entry["name"], Program(P, q, rows, (-np.inf, np.inf), *values)


def quadratic_programs() -> Iterator[Case]:
    for name, program in maros_meszaros():
        yield Case(name, program.solve, program.is_solved_by)


def linear_programs() -> Iterator[Case]:
    folder = data_folder() / "lp"
    for entry in index(folder / "index.csv"):
        arrays = np.load(folder / f"{entry['name']}.npz")
        parts = tuple(arrays[f"A_{part}"] for part in ("data", "indices", "indptr"))
        A = sp.csr_array(parts, shape=arrays["A_shape"])
        is_feasible = entry["optimal_value"] != "infeasible"
        program = Program(
            sp.csr_array((A.shape[1], A.shape[1])),
            arrays["q"],
            (A, *_sides(arrays["l"], arrays["u"])),
            _sides(arrays["lb"], arrays["ub"]),
            constant=0.0,
            optimum=float(entry["optimal_value"]) if is_feasible else np.nan,
        )
        truth = "solved" if is_feasible else "infeasible"
        yield Case(entry["name"], program.solve, program.is_solved_by, truth)


def complementarity_problems() -> Iterator[Case]:
    folder = data_folder() / "lcp"
    for entry in index(folder / "index.csv"):
        arrays = np.load(folder / f"{entry['name']}.npz")
        M, q = arrays["M"], arrays["q"]
        check = partial(solves_affine, M, q, (0, np.inf), None, tol=_LCP_TOL)
        truth = "no_solution" if entry["name"] == "Pang_isolated_sol_perturbed" else "solved"
        yield Case(entry["name"], partial(vi.solve_lcp, M, q, tol=_LCP_TOL), check, truth)


def _contact(path: Path, *, is_exact: bool) -> Case:
    M, q, mu = (np.load(path)[key] for key in ("M", "q", "mu"))
    cones = vi.Product(*(vi.SecondOrderCone(3, slope) for slope in mu))

    def F(x: Vector) -> Vector:
        velocities = (M @ x + q).reshape(-1, 3)
        velocities[:, 0] += is_exact * mu * np.hypot(velocities[:, 1], velocities[:, 2])
        return np.asarray(velocities.ravel())

    def is_right(result: vi.Result) -> bool:
        x = result.x
        return is_small(x - cones.project(x - F(x)), abs(M) @ abs(x))

    problem = vi.Problem(F if is_exact else vi.Affine(M, q), cones)
    return Case(path.stem, partial(vi.solve, problem), is_right)


def frictional_contacts(*, is_exact: bool) -> Iterator[Case]:
    """Exact Coulomb friction adds de Saxcé's term to the normal velocity. It is not monotone."""
    for path in sorted((data_folder() / "friction").glob("*.npz")):
        yield _contact(path, is_exact=is_exact)


def _read_sdpa(path: Path) -> tuple[Vector, list[Any]]:
    """Return ``c``, and for each block a matrix whose column k is ``Fₖ``, entry by entry."""
    lines = [line.split() for line in path.read_text().splitlines()]
    lines = [line for line in lines if line and line[0][0] not in '"*']
    sides, c, entries = np.abs(np.int_(lines[2])), np.float64(lines[3]), np.float64(lines[4:])
    blocks = []
    for number, side in enumerate(sides, 1):
        own = entries[entries[:, 1] == number]
        k, i, j = own[:, 0].astype(int), *(own[:, 2:4].astype(int).T - 1)
        values = np.where(i == j, 0.5, 1) * own[:, 4]
        places = np.r_[i * side + j, j * side + i], np.r_[k, k]
        blocks.append(sp.csr_array((np.r_[values, values], places), (side**2, len(c) + 1)))
    return c, blocks


def sdpa_program(path: Path) -> Any:
    """Return CVXPY's problem, with one matrix inequality for each block."""
    import cvxpy as cp

    c, blocks = _read_sdpa(path)
    x, slacks = cp.Variable(len(c)), []
    for block in blocks:
        side = round(block.shape[0] ** 0.5)
        slacks.append((block @ cp.hstack([-1, x])).reshape((side, side), order="C"))
    return cp.Problem(cp.Minimize(c @ x), [slack >> 0 for slack in slacks])


def _semidefinite(path: Path, optimum: str) -> Case:
    from fastvi.cvxpy import FastVI

    program = sdpa_program(path)

    def solve(**options: Any) -> vi.Result:
        """CVXPY would raise for a failure, so this takes the steps of its ``solve`` itself."""
        data, chain, inverse = program.get_problem_data(FastVI())
        answer = chain.solve_via_data(program, data, solver_opts=options)
        if answer.result.success:
            program.unpack(chain.invert(answer, inverse))
        return answer.result

    def is_right(_: vi.Result) -> bool:
        spectra = [np.linalg.eigvalsh(each.expr.value) for each in program.constraints]
        is_feasible = all(values[0] >= -VALUE * max(1, values[-1]) for values in spectra)
        return is_feasible and is_near(program.objective.value, float(optimum))

    if "infeasible" in optimum:
        return Case(path.stem, solve, lambda _: False, "infeasible")
    return Case(path.stem, solve, is_right)


def sdplib() -> Iterator[tuple[Path, str]]:
    """Yield each file, with its published optimum or status."""
    folder = data_folder() / "sdp"
    for entry in index(folder / "index.csv"):
        yield folder / f"{entry['name']}.dat-s", entry["optimal_value"]


def semidefinite_programs() -> Iterator[Case]:
    for path, optimum in sdplib():
        yield _semidefinite(path, optimum)


def _is_nearest(C: Vector, distance: float, result: vi.Result) -> bool:
    X = result.x
    is_correlation = np.linalg.eigvalsh(X)[0] >= -RESIDUAL and (X.diagonal() == 1).all()
    return bool(is_correlation) and is_near(np.linalg.norm(X - C), distance)


def correlation_matrices() -> Iterator[Case]:
    folder = data_folder() / "correlation"
    for entry in index(folder / "index.csv"):
        if int(entry["n"]) > _LARGEST_CORRELATION:
            continue
        name = entry["name"]
        C = np.load(folder / f"{name}.npy")
        check = partial(_is_nearest, C, float(entry["frobenius_distance"]))
        yield Case(name, partial(vi.nearest_correlation, C), check)
        if distance := entry["distance_with_fixed_pattern"]:
            fixed = np.load(folder / f"{name}_fixed_pattern.npy")
            solve = partial(vi.nearest_correlation, C, fixed=fixed)
            yield Case(f"{name}, fixed entries", solve, partial(_is_nearest, C, float(distance)))


def _has_objective(best: float, assignment: Any) -> bool:
    return bool(abs(assignment.objective / best - 1) <= 1e-7)


def road_networks() -> Iterator[Case]:
    for name, best in _BEST_OBJECTIVES.items():
        folder = data_folder() / "tntp" / name
        files = (next(folder.glob(f"*_{kind}.tntp")) for kind in ("net", "trips"))
        network = vi.traffic.read_tntp(*files, **NETWORKS[name])
        yield Case(name, partial(vi.traffic.assign, network), partial(_has_objective, best))
