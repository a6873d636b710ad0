"""Nonlinear models, with and without their Jacobians, from their own starts and from poor ones."""

import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector

import fastvi as vi

from ..equilibria import EQUILIBRIA, economy, elastic_transport
from ..harness import data_folder
from .cases import Case, index, solves_mcp

_MOST_FOR_POOR_STARTS = 300  # variables
_SPREADS = (0.3, 1.0, 2.0)  # powers of ten by which a poor start's entries are off, at most
_SEEDS = 10  # of the families of markets


class Model(NamedTuple):
    name: str
    F: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any]
    lower: Any
    upper: Any
    start: Vector
    problem: vi.Problem  # with the Jacobian

    def case(self, name: str, start: Vector, *, jac: bool) -> Case:
        problem = self.problem if jac else vi.Problem(self.F, self.problem.domain)
        return Case(name, partial(vi.solve, problem, x0=start), self.is_solved_by)

    def is_solved_by(self, result: vi.Result) -> bool:
        return solves_mcp(self.F, self.jacobian, self.lower, self.upper, result.x)


def _from_file(name: str) -> Model:
    problem = vi.load(data_folder() / f"mcp/{name}.nl")
    F = problem._model().F
    lower, upper = problem._layout.bounding_box()

    def jacobian(x: Vector) -> Any:
        """A root has no slope at its bound, so there it is taken just inside."""
        J = F.jacobian(x) or F.jacobian(np.clip(x, lower + 1e-12, upper - 1e-12))
        return J.to_sparse() if J else np.zeros((len(x), len(x)))

    start = vi.solve(problem, maxiter=0).x
    return Model(name, F, jacobian, lower, upper, start, problem)


@cache
def from_files() -> list[Model]:
    return [_from_file(entry["name"]) for entry in index(data_folder() / "mcp/index.csv")]


def _from_function(name: str, source: Any, start: Any) -> Model:
    start = np.array(start, float)
    box = vi.Box(source.lower + 0 * start, source.upper + 0 * start)
    problem = vi.Problem(vi.Function(source.F, source.jacobian), box)
    return Model(name, source.F, source.jacobian, source.lower, source.upper, start, problem)


@cache
def from_functions() -> list[Model]:
    sources = {name: make() for name, make in EQUILIBRIA.items()}
    for seed in range(1, _SEEDS):
        sources[f"economy, seed {seed}"] = economy(40, seed)
        sources[f"elastic_transport, seed {seed}"] = elastic_transport(10, 15, seed)
    return [
        _from_function(f"{name}, start {k}" if k else name, source, start)
        for name, source in sources.items()
        for k, start in enumerate(source.starts)
    ]


def own_starts(models: Callable[[], list[Model]], *, jac: bool) -> Iterator[Case]:
    for model in models():
        yield model.case(model.name, model.start, jac=jac)


def poor_starts(count: int, first: int, *, jac: bool) -> Iterator[Case]:
    """Each entry of the start, or 1 in place of a zero, is multiplied by a random factor."""
    own = [model for model in from_functions() if model.name in EQUILIBRIA]
    for model in from_files() + own:
        if len(model.start) > _MOST_FOR_POOR_STARTS:
            continue
        for seed in range(first, first + count):
            rng = np.random.default_rng([seed, zlib.crc32(model.name.encode())])
            spread = _SPREADS[seed % len(_SPREADS)]
            factors = 10 ** rng.uniform(-spread, spread, len(model.start))
            start = factors * np.where(model.start, model.start, 1)
            yield model.case(f"{model.name}, poor start {seed}", start, jac=jac)
