"""What the settings objects share, and the checks of their parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from .._inputs.caching import cached_property
from .._inputs.labels import matched_square
from .._inputs.values import number
from .._linalg.assembly import as_matrix, sized
from .._linalg.matrices import Diagonal, Matrix, signs
from .._linalg.symmetry import symmetrised
from .._problem.model import Model, Point
from .base import Method
from .tuning import Tuning

_EIGENVALUE_LIMIT = 1000  # larger matrices are checked by probing


@dataclass(frozen=True, kw_only=True)
class Settings(ABC):
    """``scaling`` and ``acceleration`` default to on when no other parameter is given."""

    name: ClassVar[str]
    gamma: float | None = None
    scaling: bool | None = None
    acceleration: bool | None = None

    def __post_init__(self) -> None:
        self._check_numbers("gamma", high=2.0)
        for switch in ("scaling", "acceleration"):
            if getattr(self, switch) not in (None, True, False):
                raise TypeError(f"{switch} must be True, False or None")

    @cached_property
    def _untouched(self) -> bool:
        """Whether every parameter of the paper is left to us."""
        return all(
            getattr(self, f.name) is f.default
            for f in fields(self)
            if f.name not in ("scaling", "acceleration")
        )

    def _lacks(self, model: Model) -> str | None:
        """What the method needs and the problem does not have."""
        return None

    @abstractmethod
    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method: ...

    def _check_numbers(self, *names: str, low: float = 0.0, high: float = np.inf) -> None:
        for name in names:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number(getattr(self, name), name, low, high))

    def _check_variant(self, *known: str) -> None:
        variant = getattr(self, "variant", None)
        if variant is not None and variant not in known:
            raise ValueError(f"variant must be None or one of {known}, not {variant!r}")

    def _check_matrices(self, *names: str, singular: bool = False) -> None:
        """Keep checked copies of symmetric positive definite, or semidefinite, parameters."""
        for name in names:
            if getattr(self, name) is not None:
                matrix = as_matrix(matched_square(getattr(self, name), (), name)[0], name)
                matrix = _symmetric(matrix, name) if isinstance(matrix, Matrix) else matrix
                _require_definite(sized(matrix, 1), name, singular)
                object.__setattr__(self, name, matrix)


def _symmetric(matrix: Matrix, name: str) -> Matrix:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {matrix.shape}")
    symmetric = symmetrised(matrix)
    if symmetric is None:
        raise ValueError(f"{name} must be symmetric")
    return symmetric


def _require_definite(matrix: Matrix, name: str, singular: bool) -> None:
    size = matrix.shape[0]
    if isinstance(matrix, Diagonal):
        lowest = float(np.min(matrix.entries))
    else:
        if size <= _EIGENVALUE_LIMIT:
            lowest = float(np.linalg.eigvalsh(matrix.to_dense())[0])
        else:
            lowest = float(signs(size) @ (matrix @ signs(size))) / size
            if matrix.explicit:
                lowest = min(lowest, matrix.to_sparse().diagonal().min())
        if abs(lowest) <= 1e-14 * size * matrix.largest():
            lowest = 0.0
    if not (lowest > 0.0 or (singular and lowest == 0.0)):
        raise ValueError(f"{name} must be positive {'semi' if singular else ''}definite")


def parameter(value: Any, name: str, size: int) -> Matrix:
    """A checked parameter as a matrix of the size that the problem needs."""
    matrix = sized(value, size)
    if matrix.shape[0] != size:
        raise ValueError(f"{name} has shape {matrix.shape}, but ({size}, {size}) is needed")
    return matrix.simplified()
