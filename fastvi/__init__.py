"""Fast solvers for monotone variational inequalities.

A variational inequality asks for a point ``x`` in a closed convex set such that
``(y - x)·F(x) >= 0`` for every ``y`` in that set. Complementarity problems, convex optimisation,
Nash equilibria and traffic equilibria all have this form. Convergence is assured only if ``F`` is
monotone, which means that ``(F(x) - F(y))·(x - y) >= 0``, but many other problems solve too.

If your problem has one of these forms, one call solves it:

- `solve_lcp` and `solve_mcp`: linear and mixed complementarity problems.
- `solve_qp`: convex quadratic and linear programs.
- `solve_game`, with `Player` and `Population`: Nash equilibria.
- `nearest_correlation` and `nearest_psd`: the nearest correlation or semidefinite matrix.

Otherwise, state a `Problem` and pass it to `solve`. A problem is made of:

- An operator ``F``: an `Affine`, a `Function` or any callable.
- A domain: `Reals`, `NonNegative`, `Box`, `Ball`, `Simplex`, `SecondOrderCone`, `PSDCone`, a convex
  term such as `L1`, or a `Product` of these.
- Optional constraints, such as ``lb <= A x <= ub``.

All these calls return a `Result`. Check its ``success``, since a solve that fails does not raise.
``help(fastvi.solve)`` explains the options that they share. The method is chosen from the problem,
and `ADM`, `PPDM`, `PDPCM`, `LQP` and `PADM` let you run a published one with your own parameters.

There is also:

- `Solver`, `solve_many` and `solve_batch`, for many related problems.
- `sensitivity`, to differentiate a solution, and `plot_history`, to plot convergence.
- `load` and `save`, for problem files. `load` also reads the ``.nl`` files of AMPL.
- ``fastvi.traffic``, for equilibria on road networks.
- `scipy_method`, ``fastvi.cvxpy`` and ``fastvi.pyomo``, for use from SciPy, CVXPY and Pyomo.

The first solves are slow, because numba compiles the code that they need and caches it on disk.
The command ``fastvi compile`` compiles all of it in advance.

Examples
--------
Find ``x >= 0`` such that ``M x + q >= 0`` and ``x·(M x + q) = 0``.

>>> import fastvi as vi
>>> M, q = [[2, 1], [-1, 2]], [-4, -3]
>>> vi.solve_lcp(M, q).x.round(4)
array([1., 2.])

Keep the same operator, and add the constraint ``x[0] + x[1] <= 2``.

>>> problem = vi.Problem(vi.Affine(M, q), vi.NonNegative(2), constraints=([1, 1], None, 2))
>>> result = vi.solve(problem)
>>> result.success
True
>>> result.x.round(4)
array([0.75, 1.25])
"""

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
