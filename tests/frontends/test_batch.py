"""The short way for small problems, alone and in batches."""

import numpy as np
import pytest

import fastvi as vi
from fastvi._solver.small import try_small
from fastvi._workloads import WORKLOADS

from ..support import assert_solved, monotone, planted


def boxes(seed, count, n):
    """Planted solutions at the lower bound, inside and at the upper bound."""
    rng = np.random.default_rng(seed)
    M = np.array([monotone(rng, n) for _ in range(count)])
    lower, side = rng.standard_normal((count, n)), rng.integers(-1, 2, (count, n))
    x = lower + 1 + side
    q = -side * rng.uniform(0.1, 2, (count, n)) - np.einsum("kij,kj->ki", M, x)
    return M, q, lower, lower + 2, x


@pytest.mark.parametrize(("count", "n"), [(1, 1), (2, 7), (3000, 10), (20, 60), (2, 120)])
def test_planted_batches(count, n):
    *data, x = boxes(0, count, n)
    kept = [array.copy() for array in data]
    result = vi.solve_batch(*data)
    np.testing.assert_allclose(result.x, x, atol=1e-7)
    assert result.success.all() and (result.status == "solved").all() and not result.failures
    assert result.residual.shape == (count,) and result.residual.max() <= 1e-6
    assert all(map(np.array_equal, data, kept))
    assert (data[2] <= result.x).all() and (result.x <= data[3]).all()
    assert not vi.solve_batch(*data, x0=result).nit.any()


def test_one_matrix_and_shared_bounds(rng):
    M, q = monotone(rng, 6), rng.standard_normal((50, 6))
    upper = [1, 1, None, 1e20, 0.5, 0]
    result = vi.solve_batch(M.astype(np.float32).T, q.tolist(), ub=upper, tol=1e-10)
    forces, top = result.x @ M.astype(np.float32) + q, [1, 1, np.inf, np.inf, 0.5, 0]
    np.testing.assert_allclose(result.x, np.clip(result.x - forces, 0, top), atol=1e-10)
    assert vi.solve_batch(M, np.empty((0, 6))).x.shape == (0, 6)


@pytest.mark.parametrize("options", [{}, {"method": "adm"}, {"rtol": 1e-7}, {"maxiter": 10**4}])
def test_each_problem_has_its_own_status(options):
    M = [np.eye(2), np.zeros((2, 2)), [[0, 1], [-1, 0]]]
    result = vi.solve_batch(M, [[-1, 2], [-1, 1], [-1, 2]], **options)
    assert result.status.tolist() == ["solved", "no_solution", "solved"]
    assert result.success.tolist() == [True, False, True]
    np.testing.assert_allclose(result.x[[0, 2]], [[1, 0], [2, 1]], atol=1e-5)
    assert list(result.failures) == [1] and result.failures[1].certificate is not None


def test_a_batch_in_any_units(rng):
    M, q, lower, upper, x = boxes(1, 200, 6)
    size, force = 10 ** rng.uniform(-8, 8, (2, 200, 1))
    own = 10 ** rng.uniform(-2, 2, (200, 6))
    size, force = size * own, force / own
    result = vi.solve_batch(
        force[:, :, None] * M / size[:, None], force * q, size * lower, size * upper
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x / size, x, atol=1e-3)


EYE, ONES = np.eye(2), np.ones((3, 2))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((EYE, [1, 1]), {}, "a row for each problem"),
        ((np.ones((2, 2, 2)), ONES), {}, "M has shape"),
        ((EYE, [[1, 1], [1, np.nan]]), {}, r"q\[1, 1\] is NaN"),
        ((EYE, ONES, [0, 0, 0]), {}, "lb has shape"),
        ((EYE, ONES, 0, [[1, 1], [1, -1], [1, 1]]), {}, r"ub\[1\]\[1\] = -1"),
        ((EYE, ONES), {"x0": np.ones((2, 2))}, "x0 has shape"),
        ((EYE, ONES), {"tol": -1}, "tol"),
        ((1j * EYE, ONES), {}, "complex"),
    ],
)
def test_bad_batches(arguments, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vi.solve_batch(*arguments, **options)


@pytest.mark.parametrize("name", WORKLOADS)
@pytest.mark.parametrize("seed", range(3))
def test_the_short_way_takes_the_steps_of_the_stage(name, seed):
    problem = WORKLOADS[name](16, seed).problem()
    model, general = problem._model(), vi.Solver(problem).solve()
    short = try_small(model, (model.default_start(), np.zeros(model.m)), None)
    assert (short.nit, short.method) == (general.nit, general.method)
    np.testing.assert_allclose(short.x, general.x, atol=1e-9)
    np.testing.assert_allclose(short.multipliers, general.multipliers, atol=1e-9)
    assert short.residual == pytest.approx(problem.residual(short.x, short.multipliers), abs=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_small_problems_with_rows(seed):
    case = planted(seed, inequalities=True)
    result = vi.solve(case.problem())
    assert_solved(result, case.x)
    assert [len(block) for block in result.blocks] == [5, 4]


def test_guesses_that_cycle_are_changed_one_at_a_time():
    M, q = np.array([[4.0, 5, -5], [5, 9, -5], [-5, -5, 7]]), np.array([-2.0, -1, 3])
    result = vi.solve_lcp(M, q)
    assert_solved(result, [0.5, 0, 0])
    assert result.method == "active_set"


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_the_short_way_still_refuses_bad_entries(bad):
    with pytest.raises(ValueError, match=r"q\[1\]"):
        vi.solve_lcp(np.eye(2), np.array([-1, bad]))
    with pytest.raises(ValueError, match=r"M\[1, 1\]"):
        vi.solve_lcp(np.diag([1, bad]), np.array([-1.0, 1]))
