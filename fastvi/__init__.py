"""Fast solvers for monotone variational inequalities."""

from . import traffic
from ._driver.iterate import Iterate
from ._driver.result import History, Result, Status
from ._files.plots import plot_history
from ._files.problems import load, save
from ._frontends.batch import BatchResult, solve_batch
from ._frontends.complementarity import solve_lcp, solve_mcp
from ._frontends.games import GameResult, solve_game
from ._frontends.minimize import scipy_method
from ._frontends.nearest import nearest_correlation, nearest_psd
from ._frontends.players import Player, Population
from ._frontends.qp import solve_qp
from ._frontends.sensitivity import Sensitivity, sensitivity
from ._frontends.sweeps import solve_many
from ._methods import ADM, LQP, PADM, PDPCM, PPDM
from ._problem.blocks import Block
from ._problem.gram import Gram
from ._problem.operators import Affine, Function
from ._problem.problem import Problem
from ._problem.sets import (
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
from ._problem.terms import L1, ConvexTerm, L2Norm, NuclearNorm
from ._solver.solver import Solver, solve

__version__ = "0.1.0"

__all__ = [
    "ADM",
    "L1",
    "LQP",
    "PADM",
    "PDPCM",
    "PPDM",
    "Affine",
    "Ball",
    "BatchResult",
    "Block",
    "Box",
    "ConvexSet",
    "ConvexTerm",
    "Function",
    "GameResult",
    "Gram",
    "History",
    "Iterate",
    "L2Norm",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Player",
    "Population",
    "Problem",
    "Product",
    "Reals",
    "Result",
    "SecondOrderCone",
    "Sensitivity",
    "Simplex",
    "Solver",
    "Status",
    "load",
    "nearest_correlation",
    "nearest_psd",
    "plot_history",
    "save",
    "scipy_method",
    "sensitivity",
    "solve",
    "solve_batch",
    "solve_game",
    "solve_lcp",
    "solve_many",
    "solve_mcp",
    "solve_qp",
    "traffic",
]
