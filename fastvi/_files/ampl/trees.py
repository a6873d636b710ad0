"""Expression trees: how they are built, evaluated and differentiated. They are data, never code."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.newton import expressions
from fastvi_kernels.newton.expressions import CONSTANT, VARIABLE
from fastvi_kernels.scalars import Flags, Vector

MAX_ENTRIES = 2 * 10**8  # of the Jacobian, with the rows of the defined variables


class TreeBuilder:
    """Nodes in prefix order, as ``fastvi_kernels.newton.expressions`` describes them."""

    def __init__(self) -> None:
        self.codes = list[int]()
        self.ends = list[int]()
        self.reads = list[int]()
        self.constants = list[float]()

    def add(self, code: int, reads: int = 0, constant: float = 1.0) -> int:
        """Add a node and return its index. Set the end of an operator after adding its operands."""
        self.codes.append(code)
        self.reads.append(reads)
        self.constants.append(constant)
        self.ends.append(len(self.codes))
        return len(self.codes) - 1


class Trees:
    """The nonlinear parts of a model's rows, as functions of its ``n`` variables.

    The defined variables come first, each after those that it reads.
    """

    def __init__(
        self, built: TreeBuilder, n: int, defined: dict[int, int], rows: list[int]
    ) -> None:
        """``defined`` maps each defined variable to its root node, and ``rows`` has each row's."""
        self.n = n
        self._defined = len(defined)
        self._first_row = max(defined, default=n - 1) + 1
        integers = (np.array(values, np.int32) for values in (built.codes, built.ends, built.reads))
        self._nodes = (
            *integers,
            np.array(built.constants),
            np.array([*defined.values(), *rows], np.int32),
        )
        self._outputs = np.array(
            [*defined, *range(self._first_row, self._first_row + len(rows))], np.int32
        )
        self._tree_of = np.full(self._first_row + len(rows), -1, np.int32)
        self._tree_of[self._outputs] = np.arange(len(self._outputs))
        self._buffer_size = len(built.codes) + 1

    def constant_rows(self) -> tuple[Flags, Vector]:
        """Flag the rows whose tree is one finite number, and return those numbers, or else 0."""
        codes, _, _, constants, roots = self._nodes
        roots = roots[self._defined :]
        is_constant = (codes[roots] == CONSTANT) & np.isfinite(constants[roots])
        return is_constant, np.where(is_constant, constants[roots], 0.0)

    def variables_used(self) -> Flags:
        """Flag the variables that appear in some tree."""
        codes, _, reads, *_ = self._nodes
        return np.bincount(reads[codes == VARIABLE], minlength=self.n)[: self.n] > 0

    def _evaluated(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the value of each row's tree, and the derivative of each node's parent by it."""
        slots = np.zeros(len(self._tree_of))
        values, partials = np.empty((2, len(self._nodes[0])))
        slots[: self.n] = x
        expressions.evaluate(slots, values, partials, *self._nodes, self._outputs)
        return slots[self._first_row :], partials

    def __call__(self, x: Vector) -> Vector:
        return self._evaluated(x)[0]

    def jacobian(self, x: Vector) -> Any:
        return self._chained(self._evaluated(x)[1])

    def pattern(self) -> Any:
        """Return a matrix that has a 1 wherever a row's tree reads a variable."""
        pattern = self._chained(np.ones(len(self._nodes[0])))
        pattern.data[:] = 1.0
        return pattern

    def _chained(self, partials: Vector) -> Any:
        """Apply the chain rule to get the Jacobian. The buffers grow until it fits in them."""
        while True:
            size = self._buffer_size
            indptr = np.zeros(len(self._outputs) + 1, np.int32)
            indices = np.empty(size, np.int32)
            data = np.empty(size)
            if expressions.differentiate(
                indptr, indices, data, partials.copy(), *self._nodes, self._tree_of
            ):
                break
            if size >= MAX_ENTRIES:
                raise ValueError(
                    f"the model's Jacobian is past the limit of {MAX_ENTRIES:,} entries"
                )
            self._buffer_size = min(4 * size, MAX_ENTRIES)
        indptr = indptr[self._defined :]
        entries = slice(indptr[0], indptr[-1])
        return sp.csr_array(
            (data[entries], indices[entries], indptr - indptr[0]), (len(indptr) - 1, self.n)
        )
