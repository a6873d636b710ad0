"""Fast solvers for monotone variational inequalities."""

from ._driver import Iterate
from ._files import load, save
from ._methods import ADM, LQP, PADM, PDPCM, PPDM
from ._operators import Affine, Function
from ._problem import Block, Problem
from ._result import Result, Status
from ._sets import (
    Ball,
    Box,
    ConvexSet,
    NonNegative,
    Product,
    PSDCone,
    Reals,
    SecondOrderCone,
    Simplex,
)
from ._solver import Solver, solve

__version__ = "0.1.0"

__all__ = [
    "ADM",
    "LQP",
    "PADM",
    "PDPCM",
    "PPDM",
    "Affine",
    "Ball",
    "Block",
    "Box",
    "ConvexSet",
    "Function",
    "Iterate",
    "NonNegative",
    "PSDCone",
    "Problem",
    "Product",
    "Reals",
    "Result",
    "SecondOrderCone",
    "Simplex",
    "Solver",
    "Status",
    "load",
    "save",
    "solve",
]
