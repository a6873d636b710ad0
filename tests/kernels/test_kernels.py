"""Each kernel, serial and threaded, against a NumPy statement of it."""

import hashlib
import importlib
import os
import pickle
import pkgutil
from pathlib import Path

import fastvi_kernels
import numba
import numpy as np
import pytest
import scipy.sparse as sp
from fastvi_kernels import (
    anderson,
    corrections,
    lqp,
    metrics,
    norms,
    predictions,
    projections,
    proximal,
    vectors,
)
from fastvi_kernels.compiler import launch
from fastvi_kernels.compiler.compilation import jit
from fastvi_kernels.linalg import scaling, sparse
from fastvi_kernels.linalg.rows import has_row_below
from fastvi_kernels.measures import residuals
from fastvi_kernels.traffic import network, shortest_paths
from scipy.sparse.csgraph import dijkstra

from ..support import run_python

N = 12_000  # three shards of a sum
a, b, c, x, y, z, u = np.random.default_rng(0).standard_normal((7, N))
p, r = np.abs(a) + 0.1, np.abs(b) + 0.1
low, high = -r, np.where(c > 0, p, np.inf)
M = sp.random_array((N, N), density=0.0005, format="csr", rng=0)
firsts, ends = np.arange(0, N, 4, dtype=np.int32), np.arange(4, N + 1, 4, dtype=np.int32)
sizes = p[: N // 4].copy()
rows = x.reshape(-1, 4)
csr = M.indptr, M.indices, M.data


def balls():
    offsets = rows - y.reshape(-1, 4)
    shrink = np.minimum(1, sizes / np.linalg.norm(offsets, axis=1))
    return y + (shrink[:, None] * offsets).ravel()


def simplices():
    sums = np.cumsum(-np.sort(-rows), axis=1)
    threshold = ((sums - sizes[:, None]) / np.arange(1, 5)).max(axis=1)
    return np.maximum(rows - threshold[:, None], 0).ravel()


def cones():
    length = np.linalg.norm(rows[:, 1:], axis=1)
    ray = np.c_[length, sizes[:, None] * rows[:, 1:]]
    along = np.maximum((ray * rows).sum(axis=1), 0) / (ray * ray).sum(axis=1)
    return np.where((length <= sizes * rows[:, 0])[:, None], rows, along[:, None] * ray).ravel()


def root():
    A, P, C = p + 2.0 + r, c - 2.0 * y - a * z - 0.5 * r * p, 0.5 * r * p**2
    return (np.sqrt(P * P + 4 * A * C) - P) / (2 * A)


e, du, dv = a * y + b * u - c, a * (x - y), b * (z - u)
d = x - y + 0.3 * (a * c - z + u)
t = np.clip(r * (p * x - c + a * y), low, high)
dual = np.clip(y - x / 0.3, low, high) - (y - x / 0.3)
natural = 2 * x - np.clip(2 * x - 10 * y, 2 * low, 2 * high)
OUT = "out"  # a fresh output buffer

# kernel: (arguments, what it returns, {position: what it leaves there})
CASES = {
    projections.project_box: ((x, low, high), None, {0: np.clip(x, low, high)}),
    projections.project_balls: ((firsts, ends, sizes, x, y), None, {3: balls()}),
    projections.project_simplices: ((firsts, ends, sizes, x), None, {3: simplices()}),
    projections.project_cones: ((firsts, ends, sizes, x), None, {3: cones()}),
    proximal.soft_threshold: (
        (np.arange(N, dtype=np.int32), p, x, r),
        None,
        {2: np.sign(x) * np.maximum(np.abs(x) - p * r, 0)},
    ),
    proximal.shrink_groups: (
        (firsts, ends, sizes, x, 2.0),
        None,
        {3: x * np.maximum(1 - 2 * sizes / np.linalg.norm(rows, axis=1), 0).repeat(4)},
    ),
    vectors.affine: ((OUT, a, x, 2.0), None, {0: a * x + 2}),
    vectors.weighted_sum: ((OUT, a, x, 2.0, y), None, {0: a * x + 2 * y}),
    vectors.spread_pair: (
        (x, a, 2.0, np.r_[y, z], np.empty(2 * N)),
        None,
        {4: np.r_[a * x + y, 2 * x + z]},
    ),
    vectors.sum_pair: ((OUT, a, 2.0, np.r_[x, y], z), None, {0: a * x + 2 * y + z}),
    vectors.difference: ((OUT, x, y), None, {0: x - y}),
    corrections.accumulate: ((y, 2.0, x), None, {0: y + 2 * x}),
    corrections.note_move: (
        (a, b, x, y),
        ((x - a) @ (x - a), (y - b) @ (y - b), x @ x),
        {0: x, 1: y},
    ),
    corrections.momentum_test: ((x, y, z), ((x - y) @ (x - y), (x - y) @ (y - z)), {}),
    corrections.add_momentum: ((OUT, y, x, 0.3), None, {0: x + 0.3 * (x - y), 1: x}),
    norms.inner: ((x, p, y), x @ (p * y), {}),
    norms.squared_distance: ((x, p, y), p @ (x - y) ** 2, {}),
    norms.largest: ((x,), np.abs(x).max(), {}),
    corrections.move_towards: ((x, y, 0.3), None, {0: x - 0.3 * (x - y)}),
    corrections.descend: ((x, y, 0.3, 0.0, np.inf), None, {0: np.maximum(x - 0.3 * y, 0)}),
    sparse.product: ((OUT, *csr, x, y), None, {0: M @ x + y}),
    sparse.scale_entries: (
        (a, *csr, b, np.empty(M.nnz)),
        None,
        {5: a[M.tocoo().row] * M.data * b[M.indices]},
    ),
    scaling.unscale: (
        (OUT, x, p, low / p, high / p, low, high),
        None,
        {0: np.clip(p * x, low, high)},
    ),
    residuals.box_residual: (
        (OUT, x, y, low, high, 0.5, 0.1),
        (abs(natural).max(), abs(x).max()),
        {0: natural},
    ),
    residuals.step_against: ((OUT, x, y, p, 0.5, 3.0), None, {0: x - 6.0 * p * y}),
    residuals.step_taken: ((y, x, p, 2.0), abs((x - y) / p).max() / 2, {0: (x - y) / p / 2}),
    residuals.secant: ((x, a, y, b), ((a - b) @ (x - y), (x - y) @ (x - y), a @ a + b @ b), {}),
    lqp.lqp_root: (
        (OUT, p, p, c, 2.0, y, a, z, r, 0.5, 0.0, np.inf),
        r @ (p - root()) ** 2,
        {0: root()},
    ),
    lqp.lqp_correct: (
        (p, r, x, c, a, y, r, 0.3, 0.9, 0.0, np.inf),
        None,
        {0: 0.1 * p + 0.9 * np.maximum(p - 0.3 * r * (r * x + c - a * y), 0)},
    ),
    predictions.forward_step: (
        (OUT, x, y, a, z, 0.3, low, high),
        None,
        {0: np.clip(x - 0.3 * (y - a * z), low, high)},
    ),
    predictions.multiplier_step: (
        (OUT, OUT, x, y, 0.3, low, high),
        np.sum((x - 0.3 * dual) ** 2),
        {0: 0.3 * dual, 1: x - 0.3 * dual},
    ),
    corrections.adm_direction: (
        (OUT, x, y, z, u, a, c, 0.3),
        ((x - y) @ (x - y), (x - y) @ d, d @ d),
        {0: d},
    ),
    corrections.skewed_direction: (
        (OUT, x, y, a, z, r, 1 / r),
        ((x - y) @ (r * (x - y) + a * z), r @ (x - y + a * z / r) ** 2),
        {0: x - y + a * z / r},
    ),
    predictions.resolvent: ((OUT, x, a, y, p, c, r, low, high), p @ (x - t) ** 2, {0: t}),
    predictions.penalised_multipliers: ((OUT, x, p, a, y, b, u, c), None, {0: x - p * e}),
    predictions.coupled_multipliers: (
        (OUT, r, p, 1.2, a, x, y, b, z, u, c),
        (p @ e**2, p @ (e * du), p @ (e * dv), p @ du**2, p @ dv**2),
        {0: r - 1.2 * p * e},
    ),
    corrections.subproblem_error: (
        (OUT, x, y, z, u),
        ((x - y) @ (x - y), (x - y) @ (u - z), (u - z) @ (u - z)),
        {0: u - z},
    ),
    metrics.assign: ((OUT, x), None, {0: x}),
    vectors.add_shift: ((y, a, x, c), None, {0: y + a * x - c}),
}

history = np.random.default_rng(1).standard_normal((120, 3, 100))
f = p * (y - x)
changed = [history.copy(), history.copy()]
changed[0][:, 1], changed[1][:, 1] = (f - a).reshape(120, 100), (y - b).reshape(120, 100)
products = np.einsum("cjk,sck->csj", changed[0], np.reshape([f - a, f], (2, 120, 100)))
CASES[anderson.record] = (
    (np.empty((120, 2, 3)), history, history, 1, 3, x, y, p, a, b),
    None,
    {0: products, 1: changed[0], 2: changed[1], 8: f, 9: y},
)
CASES[anderson.extrapolate] = (
    (history, a[:3], 3, x),
    None,
    {3: x - np.einsum("cjk,j->ck", history, a[:3]).ravel()},
)

CASES[network.remove_means] = (
    (firsts, ends, x),
    None,
    {2: (rows - rows.mean(axis=1, keepdims=True)).ravel()},
)
powers = np.where(a > 0, 4.0, r)
CASES[network.link_costs] = (
    (OUT, x, c, b, p, powers),
    None,
    {0: c + b * (np.maximum(x, 0) / p) ** powers},
)
origins, links = np.arange(16, dtype=np.int32), np.arange(M.nnz, dtype=np.int32)
trees = np.zeros((16, N), np.int32), np.empty((16, N)), np.full((8, N), -1, np.int32)
CASES[shortest_paths.shortest_trees] = (
    (origins, *trees, M.indptr, links, M.indices, M.data, 0),
    None,
    {2: dijkstra(M, indices=origins)},
)


def call(kernel):
    arguments = [
        np.empty(N) if value is OUT else value.copy() if isinstance(value, np.ndarray) else value
        for value in CASES[kernel][0]
    ]
    return kernel(*arguments), arguments


def test_every_vector_kernel_has_a_case():
    modules = pkgutil.walk_packages(fastvi_kernels.__path__, "fastvi_kernels.")
    everything = [v for m in modules for v in vars(importlib.import_module(m.name)).values()]
    found = {value for value in everything if callable(value) and hasattr(value, "parallel")}
    assert {kernel for kernel in found if kernel.cost < launch.TASK} == set(CASES)


@pytest.mark.parametrize("kernel", CASES, ids=lambda kernel: kernel.__name__)
def test_kernel_and_twin_agree_with_numpy(kernel, monkeypatch):
    _, expected, written = CASES[kernel]
    outcomes = [call(kernel)]
    monkeypatch.setattr(launch, "THREADED_WORK", 200)
    monkeypatch.setattr(launch.gate, "run", lambda job, threaded, serial: threaded())
    outcomes.append(threaded := call(kernel))
    monkeypatch.setattr(launch.gate, "run", lambda job, threaded, serial: serial())
    outcomes.append(unthreaded := call(kernel))
    for returned, arguments in outcomes:
        assert returned == (expected and pytest.approx(expected, rel=1e-10))
        for position, values in written.items():
            np.testing.assert_allclose(arguments[position], values, rtol=1e-9, atol=1e-12)
    # Bit for bit, so that the load on the machine cannot change a result.
    assert threaded[0] == unthreaded[0]
    for position in written:
        np.testing.assert_array_equal(threaded[1][position], unthreaded[1][position])


def digests():
    """Hash all that each kernel returns and writes, when it takes its work for large."""
    launch.THREADED_WORK = 200
    for kernel in CASES:
        returned, arguments = call(kernel)
        outcome = pickle.dumps([returned, *(arguments[place] for place in CASES[kernel][2])])
        print(kernel.__name__, hashlib.sha256(outcome).hexdigest())


def test_no_bit_depends_on_the_number_of_threads():
    code = f"from {__name__} import digests; digests()"
    one, two = (
        run_python(code, cwd=Path(__file__).parents[2], env=os.environ | {"NUMBA_NUM_THREADS": n})
        for n in "12"
    )
    assert one.splitlines() == two.splitlines() and len(one.splitlines()) == len(CASES)


def test_a_second_request_for_the_same_types_leaves_calls_unambiguous():
    """Two Python threads can both find that a kernel has no code for their arguments."""
    for _ in range(2):
        norms.inner.serial.compile(tuple(map(numba.typeof, (x, 1, x))))
    assert norms.inner(x, 1, x) == pytest.approx(x @ x)


def test_kernels_pickle_by_name():
    for kernel in (norms.inner, anderson.fit):
        assert pickle.loads(pickle.dumps(kernel)) is kernel


def test_lqp_root_is_stable_where_the_school_formula_gives_zero():
    assert lqp.positive_root(2.0, 1.0, 1e-20) == pytest.approx(1e-20, rel=1e-14, abs=0)
    out, tiny = np.empty(1), np.array([1e-100])
    lqp.lqp_root(out, tiny, 1.0, 1.0, 0.0, tiny, 0.0, tiny, 1.0, 0.5, 0.0, np.inf)
    assert out[0] ** 2 > np.finfo(float).tiny


@pytest.mark.parametrize("floor", [0.01, 0.5, 9.0])
def test_has_row_below(floor):
    assert has_row_below(rows, floor) == (np.abs(rows).max(axis=1) < floor).any()


def test_nan_reaches_the_maximum():
    assert np.isnan(norms.largest(np.array([1.0, np.nan, np.inf, 2.0])))


THREADS = """
import os, numpy as np
from fastvi_kernels.norms import inner
x = np.ones(2_000_000)
inner(x[:10], 1.0, x[:10])
before = len(os.listdir("/proc/self/task"))
assert inner(x, 1.0, x) == len(x)
print(len(os.listdir("/proc/self/task")) > before, sum(inner.parallel.stats.cache_hits.values()))
"""


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads through /proc")
def test_twin_starts_threads_in_a_fresh_process_with_a_warm_cache(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "2"}
    assert run_python(THREADS, env=env) == "True 0"
    assert run_python(THREADS, env=env) == "True 1"


def test_compiles_uncached_when_no_folder_is_writable():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # no file, so numba finds no place for a cache
    assert jit(namespace["double"])(2.0) == 4.0


def test_lqp_root_on_any_box():
    """A shifted, a reflected and a clipped root, no bound, and a bound that is far away."""
    lower, upper = np.array([[2, -np.inf, 2, -np.inf, -1e15], [np.inf, 5, 3.1, np.inf, np.inf]])
    start, force, t = np.full(5, 3.0), np.array([4.0, -4, -4, 4, 4]), np.empty(5)
    lqp.lqp_root(t, start, 0.0, force, 0.0, start, 0.0, start, 2.0, 0.5, lower, upper)
    room, new_room = np.array([[1, -2], t[:2] - [2, 5]])
    equations = force[:2] + 2 * (t[:2] - 3 + 0.5 * (room - room**2 / new_room))
    np.testing.assert_allclose(equations, 0, atol=1e-14)
    np.testing.assert_allclose(t[2:], [3.1, 3 - 4 / 3, 3 - 4 / 3], rtol=1e-14)
    assert t[0] > 2 and t[1] < 5
