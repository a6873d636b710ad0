"""Linear maps, which are known by their products, and the power iterations on them."""

import math
from abc import abstractmethod

import numpy as np
from fastvi_kernels import norms, vectors
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.scalars import Entries, Vector


class LinearMap(State):
    """The abstract base of anything that can multiply a vector.

    It does not derive from ``ABC``, which would make every ``isinstance`` ten times slower.
    """

    shape: tuple[int, int]
    work: int  # entries touched by one product

    @abstractmethod
    @jitable
    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        """Set ``out = self @ x + offset``. ``out`` must not be ``x`` or ``offset``."""

    @jitable
    def term(self, x: Vector, buffer: Vector) -> tuple[Entries, Vector]:
        """Return ``c`` and ``v`` whose entrywise product is ``self @ x``. It may use ``buffer``.

        A diagonal matrix returns its entries and ``x``, so the calling kernel saves a pass.
        """
        self.apply(buffer, x)
        return 1.0, buffer

    def __matmul__(self, x: Vector) -> Vector:
        out = np.empty(self.shape[0])
        self.apply(out, x)
        return out


class PowerIteration(State):
    """Applies two maps in turn: a matrix and its transpose, or a square matrix twice."""

    first: LinearMap
    second: LinearMap
    work: int

    def __init__(self, first: LinearMap, second: LinearMap) -> None:
        self.first = first
        self.second = second
        self.work = first.work

    @entry
    def largest_gain(self, x: Vector, products: int) -> float:
        """Return the largest factor by which a product lengthened a vector. It overwrites ``x``."""
        image = np.empty(self.first.shape[0])
        length = math.sqrt(norms.inner(x, 1.0, x))
        gain = 0.0
        for k in range(products):
            vectors.affine(x, 1.0 / length, x, 0.0)
            if k % 2:
                self.second.apply(image, x, 0.0)
            else:
                self.first.apply(image, x, 0.0)
            length = math.sqrt(norms.inner(image, 1.0, image))
            if not 0.0 < length < math.inf:
                break
            gain = max(gain, length)
            x, image = image, x
        return gain
