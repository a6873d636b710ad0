"""Fast solvers for monotone variational inequalities."""

from . import traffic
from ._driver import Iterate
from ._files import load, save
from ._many import solve_many
from ._methods import ADM, LQP, PADM, PDPCM, PPDM
from ._models.complementarity import solve_lcp, solve_mcp
from ._models.games import Player, solve_game
from ._models.nearest import nearest_correlation, nearest_psd
from ._models.qp import solve_qp
from ._operators import Affine, Function
from ._plots import plot_history
from ._problem import Block, Problem
from ._result import Result, Status
from ._scipy import scipy_method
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
    "Player",
    "Problem",
    "Product",
    "Reals",
    "Result",
    "SecondOrderCone",
    "Simplex",
    "Solver",
    "Status",
    "load",
    "nearest_correlation",
    "nearest_psd",
    "plot_history",
    "save",
    "scipy_method",
    "solve",
    "solve_game",
    "solve_lcp",
    "solve_many",
    "solve_mcp",
    "solve_qp",
    "traffic",
]
