"""The experiments of the five papers, each with its paper's settings and stopping rule."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector

from .._driver.iterate import Iterate
from .._driver.result import Result, Status
from .._linalg.matrices import norm
from .._methods import ADM, LQP, PADM, PDPCM, PPDM, Settings
from .._problem.blocks import Block
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import Box, NonNegative, PSDCone, Reals
from .._solver.solver import solve
from .families import two_balls

_THRESHOLD = 1e-6

# Liu's matrix, with the three entries mended that keep (2, 2, 2, 2, 2) from being the solution.
ARCTAN_M = np.array(
    [
        [0.726, -0.949, 0.266, -1.193, -0.504],
        [1.645, 0.678, 0.333, -0.217, -1.443],
        [-1.016, -0.225, 0.769, 0.934, 1.007],
        [1.063, 0.567, -1.144, 0.550, -0.548],
        [-0.259, 1.453, -1.073, 0.509, 1.026],
    ]
)
ARCTAN_STARTS = ([0, 2.5, 2.5, 2.5, 2.5], [0, 0, 0, 0, 0], [25, 0, 0, 0, 0], [10, 0, 10, 0, 10])


class Row(NamedTuple):
    case: str
    published: int | None
    counts: dict[str, int | None]  # by variant; None where it did not converge


def arctan_problem(rho: float, M: Vector = ARCTAN_M) -> Problem:
    q = np.array([5.308, 0.008, -0.938, 1.024, -1.312])
    return Problem(
        lambda x: M @ x + rho * np.arctan(x - 2) + q, NonNegative(5), (np.ones(5), 10, 10)
    )


def three_blocks() -> Problem:
    """Chen, He, Ye and Yuan's system, on which direct ADMM diverges."""
    A = np.array([[1, 1, 1], [1, 1, 2], [1, 2, 2]])
    return Problem(Affine(0, 0), Reals(3), (A, 0, 0), blocks=[1, 1, 1])


def nearest_pair(n: int, cone: bool) -> Problem:
    """Two copies of the matrix nearest to a random one, on the PSD cone or entry by entry."""
    C = np.random.default_rng(0).random((n, n))
    f = Affine(1, -((C + C.T) / 2 if cone else C).reshape(-1))
    domain = PSDCone(n) if cone else NonNegative(n * n)
    return Problem.from_blocks([Block(f, domain, 1), Block(f, domain, -1)], 0)


def two_player_game(example: int) -> Problem:
    """Xu and Han's examples, with the second one's misprint mended."""
    if example == 1:
        F = Affine([[2, 1, 1], [1, 2, 1], [1, 1, 2]], [-25, -38, -25])
        return Problem(F, NonNegative(3), ([[1, 2, -1], [3, 2, 1]], [14, 30], [14, 30]), [2, 1])
    F = Affine([[2, 8 / 3], [5 / 4, 2]], [-34, -24.25])
    return Problem(F, Box(0, 10), ([1, 1], 15, 15), [1, 1])


def _euclidean(lengths: list[float]) -> float:
    return float(np.linalg.norm(lengths))


def run(
    problem: Problem,
    settings: Settings,
    rule: Callable[[list[float]], float] = _euclidean,
    **start: Any,
) -> Result:
    """Iterate until ``rule`` of the lengths of the steps, by block, is below the papers' 1e-6."""
    cuts = np.cumsum(problem.blocks)[:-1]

    def is_small(iterate: Iterate) -> bool:
        steps = [*np.split(iterate.x_step, cuts), iterate.multiplier_step]
        return rule([norm(step) for step in steps]) < _THRESHOLD

    return solve(problem, settings, tol=1e-300, callback=is_small, **start)


def _count(result: Result) -> int | None:
    """The predictions made, with the one that met the rule."""
    return result.nit if result.status in (Status.stopped, Status.solved) else None


def adm_rows(quick: bool = False) -> Iterator[Row]:
    tables = {10: (0.06, 1.96, (18, 17, 36, 26)), 20: (0.006, 1.98, (53, 42, 56, 44))}
    for rho, (beta, gamma, published) in tables.items():
        L, problem = float(np.linalg.norm(ARCTAN_M, 2)) + rho, arctan_problem(rho)
        variants = {
            "printed": ADM(beta=beta, gamma=gamma, lipschitz=L, variant="printed"),
            "corrected": ADM(beta=beta, gamma=gamma),
        }
        for x0, count in zip(ARCTAN_STARTS, published, strict=True):
            counts = {name: _count(run(problem, s, x0=x0)) for name, s in variants.items()}
            yield Row(f"rho={rho} from {x0}", count, counts)


def ppdm_rows(quick: bool = False) -> Iterator[Row]:
    for n, published in ((10, 36), (50, 37), (100, 39)):
        counts = {}
        for variant in ("printed", None):
            settings = PPDM(gamma=1.98, tau=1.414, H=1, R=1, S=1, variant=variant)
            counts[variant or "corrected"] = _count(run(two_balls(np.ones(n)), settings, sum))
        yield Row(f"two balls, n={n}", published, counts)


def pdpcm_rows(quick: bool = False) -> Iterator[Row]:
    """The paper has no experiment. These weights are the least that it allows."""
    settings = PDPCM(gamma=1.0, beta=1.0, r=[3**0.5 * squares for squares in (3, 6, 9)])
    count = _count(run(three_blocks(), settings, x0=np.ones(3)))
    yield Row("three blocks, not from the paper", None, {"printed": count})


def lqp_rows(quick: bool = False) -> Iterator[Row]:
    tables = {(0.5, 5): (48, 53, 56, 57), (1, 10): (109, 123, 128, 132)}
    for (r, s), published in tables.items():
        settings = LQP(gamma=1.98, sigma=0.95, mu=0.5, H=1, R=r, S=s)
        for n, count in zip((100,) if quick else (100, 300, 500, 700), published, strict=False):
            x0 = np.tile(np.eye(n).reshape(-1), 2)
            counts = {
                name: _count(run(nearest_pair(n, cone), settings, max, x0=x0))
                for name, cone in (("entrywise", False), ("PSD cone", True))
            }
            yield Row(f"r={r} s={s} n={n}", count, counts)


def padm_rows(quick: bool = False) -> Iterator[Row]:
    for example, gamma, published in ((1, 1.0, 24), (1, 1.5, 19), (2, 1.0, 24)):
        problem, counts = two_player_game(example), {}
        for variant in ("printed", None):
            settings = PADM(gamma=gamma, Q=10, H=1, variant=variant)
            counts[variant or "corrected"] = _count(run(problem, settings, x0=1, multipliers0=1))
        yield Row(f"example {example}, gamma={gamma}", published, counts)


EXPERIMENTS: dict[str, Callable[[bool], Iterator[Row]]] = {
    "adm": adm_rows,
    "ppdm": ppdm_rows,
    "pdpcm": pdpcm_rows,
    "lqp": lqp_rows,
    "padm": padm_rows,
}
