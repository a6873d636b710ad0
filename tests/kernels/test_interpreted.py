"""Solves that run in the interpreter, because nothing may be compiled or nothing is yet."""

import os

from ..support import run_python

EXAMPLES = """
import numpy as np, fastvi as vi
from fastvi._workloads import obstacle
print(vi.solve_lcp([[2, 1], [-1, 2]], [-4, 5]).success)
problem = vi.Problem(lambda x: np.exp(x) - [2, 5], vi.NonNegative(2), ([1, 1], None, 2))
print(vi.solve(problem).success)
print(vi.solve_batch([[2, 1], [-1, 2]], [[-4, 5], [1, -2]]).success.all())
mesh = obstacle(400)
print(vi.solve_lcp(mesh.M, mesh.q).success)
"""
TWICE = """
import numpy as np, fastvi as vi
from fastvi_kernels.compiler import states
from fastvi_kernels.newton.small import advance
rng = np.random.default_rng(0)
B, q = rng.standard_normal((20, 20)), rng.standard_normal(20)
for states.PATIENCE in np.inf, 0.0:
    result = vi.solve_lcp(B @ B.T + B - B.T, q)
    forms = len(advance.link.dispatcher.overloads)
    print(forms, result.x.tobytes().hex(), result.relative_residual)
"""


def test_solves_without_the_compiler():
    printed = run_python(EXAMPLES, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert printed.split() == ["True"] * 4


def test_a_first_small_solve_is_interpreted_to_the_same_bits(tmp_path):
    printed = run_python(TWICE, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    first, second = map(str.split, printed.splitlines())
    assert (first[0], second[0]) == ("0", "1")
    assert first[1:] == second[1:]
