"""Data that is right but for rounding, and data with no variables."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds

import fastvi as vi

pytestmark = pytest.mark.filterwarnings("error")
FORMS = [np.asarray, sp.csr_array]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_matrix_asymmetric_by_rounding_is_symmetrised(form, dtype, rng):
    B = (rng.standard_normal((30, 90)) * np.logspace(-1, 1, 30)[:, None]).astype("f4")
    P = ((B * rng.uniform(1, 2, 90).astype("f4")) @ B.T).astype(dtype)
    assert (P != P.T).any()
    result = vi.solve_qp(form(P), np.ones(30), tol=1e-10)
    mean = (P.astype(float) + P.T) / 2
    np.testing.assert_allclose(mean @ result.x, -1, atol=1e-9)
    vi.PADM(Q=form(P))


@pytest.mark.parametrize("form", FORMS)
def test_a_large_entry_does_not_hide_a_small_triangle_or_asymmetry(form):
    P = np.array([[1e12, 0, 0], [0, 2, 1], [0, 0, 2]])
    np.testing.assert_allclose(vi.solve_qp(form(P), [0, -3, -3]).x, [0, 1, 1], atol=1e-6)
    with pytest.raises(ValueError, match="symmetric"):
        vi.solve_qp(form([[1e8, 0, 0], [0, 2, 1], [0, -1, 2]]), np.zeros(3))


def updated(low, high):
    solver = vi.Solver(vi.Problem(vi.Affine(1, 0), vi.Reals(1), ([1], 0, 1)))
    solver.update(lb=low, ub=high)
    return solver.solve()


BOUNDED = [
    lambda low, high: vi.solve_qp(1, [0], lb=low, ub=high),
    lambda low, high: vi.solve_qp(1, [0], [1], low, high),
    lambda low, high: vi.solve_mcp(np.arctan, [low], [high]),
    lambda low, high: vi.solve(vi.Problem(np.arctan, Bounds(low, high))),
    lambda low, high: vi.solve_batch([[1]], [[0], [1]], [[low], [low]], high),
    updated,
]


@pytest.mark.parametrize("door", BOUNDED)
def test_bounds_that_cross(door):
    for high in (-3e7, 0.7):
        np.testing.assert_allclose(door(np.nextafter(high, np.inf), high).x, high)
    with pytest.raises(ValueError, match=r"= 0.700000001 and .* = 0.7$"):
        door(0.700000001, 0.7)


def test_a_message_shows_the_digits_that_matter():
    with pytest.raises(ValueError, match=r"not 2\.0000001"):
        vi.ADM(gamma=2.0000001)
    with pytest.raises(ValueError, match=r"1\.000001, but .* 1\.000003"):
        vi.nearest_psd([[1, 1.000001], [1.000003, 1]])


@pytest.mark.parametrize("M", [np.empty((0, 0)), sp.csr_array((0, 0)), [], 1])
def test_an_empty_lcp_is_solved(M):
    result = vi.solve_lcp(M, [], tol=1e-9)
    assert result.success and result.x.shape == (0,)
    assert vi.solve_lcp(M, [], x0=result).success
    with pytest.raises(ValueError, match="tol"):
        vi.solve_lcp(M, [], tol=-1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: vi.solve_qp(np.empty((0, 0)), []),
        lambda: vi.solve_qp(None, [], np.empty((2, 0)), 0, 1),
        lambda: vi.solve_mcp(np.arctan, [], []),
        lambda: vi.solve_mcp(np.arctan, 0, 1, x0=[]),
        lambda: vi.solve_mcp(vi.Affine(1, []), 0, 1),
        lambda: vi.solve_batch(np.empty((0, 0)), np.empty((3, 0))),
        lambda: vi.Problem(vi.Affine(1, []), vi.Box(0, 1)),
        lambda: vi.scipy_method(sum, []),
        lambda: vi.nearest_correlation(np.empty((0, 0))),
        lambda: vi.NonNegative(0),
        lambda: vi.Simplex(0),
        lambda: vi.PSDCone(0),
    ],
)
def test_other_empty_problems_say_so(build):
    with pytest.raises(ValueError, match="no variables"):
        build()


@pytest.mark.parametrize("form", FORMS)
def test_a_row_of_rounding_is_named_and_enforced(form):
    A = form([[1.0, 1], [0, 0], [np.sin(np.pi), 0]])
    rows = [([1, 0], None, 9), (A, [2, 0, 0], [2, 0, 0])]
    with pytest.warns(RuntimeWarning, match=r"row 2 of constraints\[1\]\.A") as caught:
        problem = vi.Problem(vi.Affine(1, [0, 0]), vi.Reals(2), rows)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(vi.solve(problem, "adm").x, [0, 2], atol=1e-4)
    solver = vi.Solver(vi.Problem(vi.Affine(1, 0), vi.Reals(2), (np.ones((3, 2)), 0, 0)))
    with pytest.warns(RuntimeWarning, match="row 2 of A"):
        solver.update(A=A)


@pytest.mark.parametrize(
    ("sizes", "room"), [([1e8, 1e-8], 0), ([1e-16, 1e-17], 0), ([1, 0], 0), ([1, 1e-16], 1)]
)
def test_rows_that_are_meant_or_harmless_do_not_warn(sizes, room):
    vi.Problem(vi.Affine(1, 0), vi.Reals(2), (np.diag(sizes), -room, room))
