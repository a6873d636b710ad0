"""What the interior method asks of the cones of one kind."""

from abc import ABC, abstractmethod

from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.scalars import Vector

from .._linalg.refinement import RefinedSystem


class Barrier(State, ABC):
    """The slacks ``s`` and the duals ``z`` of one run, with their steps and their scaling.

    A step calls ``scale`` once. Each of its directions then calls ``aim``, ``add_to_rhs`` and
    ``complete_step``.
    """

    count: int  # of the products that it adds to mu

    @abstractmethod
    @jitable
    def scale(self, diagonal: Vector, w: Vector) -> None:
        """Write the terms of Nesterov and Todd's scaling to the Newton matrix."""

    @abstractmethod
    @jitable
    def aim(self, mu: float, share: float) -> None:
        """Aim at the central point of ``mu``, with that share of Mehrotra's correction."""

    @abstractmethod
    @jitable
    def add_to_rhs(self, rhs: Vector) -> None:
        """Add the cones' terms to the right-hand side of the Newton system."""

    @abstractmethod
    @jitable
    def complete_step(self, w: Vector, dw: Vector) -> float:
        """Find the steps of ``s`` and ``z`` from ``dw``, and return the length to the boundary."""

    @abstractmethod
    @jitable
    def products_after(self, length: float, keep: bool) -> float:
        """Return ``s·z`` after a step of this length, which with ``keep`` is taken."""

    @abstractmethod
    @jitable
    def recentre(self) -> None:
        """Move the slacks and the duals far inside."""

    @jitable
    def refine(self, dw: Vector, rhs: Vector, system: RefinedSystem, tolerance: float) -> None:
        """Improve ``dw``, before ``complete_step``, if the Newton matrix has lost digits."""

    @jitable
    def add_dual_terms(self, Q: Vector) -> None:
        """Add the terms of any duals that stand in for unknowns of the problem."""
