"""The Jacobian of a model that lacks some of its derivatives, as a matrix or as products.

A model with nonlinear rows has parts: the caller's F, and gradients of the rows. Each is
differenced only if its derivative is missing, and with its own pattern. The rows' gradients, which
would make every column share a row with every other, are never differenced again.

The generators yield after each value, so that the caller can enforce its limits. ``sizes`` are the
typical magnitudes of the variables, to which the steps are proportional, in sign too.
"""

import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Implicit, Matrix
from .._problem.lagrangian import Lagrangian, Part
from .._problem.model import Model
from .._problem.probes import Probe
from .dense_rows import Solution
from .quotients import Quotients


class Differences:
    """Forms Jacobians for Newton's method, and keeps what it has learnt of each part.

    A few dense rows may be only estimates, so a linearisation must be solved through ``solved``.
    """

    def __init__(self) -> None:
        self._quotients: dict[int, Quotients] = {}

    def _parts(self, model: Model, x: Vector) -> list[tuple[Part, Quotients]]:
        F = model.F
        parts = F.parts(x) if isinstance(F, Lagrangian) else [Part(0, model, 1.0)]
        for key, own, _ in parts:
            if key not in self._quotients:
                self._quotients[key] = Quotients(
                    may_estimate=key == 0 and not own.F.has_jacobian,
                    may_be_affine=True,
                    may_be_constant=own is not model,
                )
        return [(part, self._quotients[part.key]) for part in parts]

    def evaluations(
        self, model: Model, x: Vector, sizes: Vector, budget: float
    ) -> Generator[bool, Any, int]:
        """Return the values of F that one Jacobian takes.

        Up to ``budget`` values may first go into the search for a pattern.
        """
        most = 0
        for (_, part, _), quotients in self._parts(model, x):
            n = part.n
            if _given_jacobian(model, part, x) is None:
                most = max(most, (yield from quotients.evaluations(part, x[:n], sizes[:n], budget)))
        return most

    def jacobian(
        self, model: Model, x: Vector, sizes: Vector, Fx: Vector | None = None
    ) -> Generator[bool, Any, Matrix | None]:
        """Return the Jacobian at ``x``, or None if it is not finite or is too large to store.

        ``Fx`` is the value at ``x``, if that is known.
        """
        parts = self._parts(model, x)
        if not isinstance(model.F, Lagrangian):
            return (yield from parts[0][1].jacobian(model, x, sizes, Fx))
        jacobians = []
        for (_, part, factor), quotients in parts:
            J = _given_jacobian(model, part, x)
            if J is None:
                J = yield from quotients.jacobian(part, x[: part.n], sizes[: part.n])
            if J is None:
                return None
            jacobians.append(J.scaled(np.full(part.n, factor), np.ones(part.n)))
        return model.F.completed(x, jacobians)

    def solved(self, J: Matrix, x: Vector, solve: Callable[[Matrix], Solution]) -> Solution:
        """Return ``solve(J)``, where ``J`` is the last Jacobian with any proximal term.

        Estimated rows are corrected, and the solve repeated, until they are right along the step.
        """
        dense_rows = self._quotients[0].dense_rows if self._quotients else None
        return dense_rows.solved(J, x, solve) if dense_rows else solve(J)


def _given_jacobian(model: Model, part: Model, x: Vector) -> Matrix | None:
    """Newton's method has already asked the whole model for its own."""
    return None if part is model else part.F.jacobian(x[: part.n])


def products(model: Model, x: Vector, sizes: Vector) -> Matrix:
    """Return the Jacobian on a box as an operator, which takes one value of F for each product."""
    reach = math.sqrt(model.F.precision) * sizes
    probe = Probe(model.F, model.domain, x, reach, both_ways=True)

    def product(v: Vector) -> Vector:
        """Go along ``v`` until some variable has taken its whole step."""
        in_steps = np.divide(v, probe.steps, out=np.zeros(model.n), where=probe.steps != 0.0)
        most_steps = largest(in_steps)
        return probe.product(v, 1.0 / most_steps) if most_steps else np.zeros(model.n)

    return Implicit((model.n, model.n), product, product)
