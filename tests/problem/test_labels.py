"""Labelled arguments give the answer of plain ones, whatever the order of their labels."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi

pytestmark = pytest.mark.filterwarnings("error")

NAMES, ROWS = list("wzxy"), ["cap", "budget", "floor"]
P = pd.DataFrame(np.diag([2.0, 3, 4, 5]) + np.outer([1, -1, 2, 0], [1, -1, 2, 0]), NAMES, NAMES)
M = P + np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)
A = pd.DataFrame([[1.0, 2, 0, 1], [0, 1, 1, 3], [1, 0, -1, 0]], ROWS, NAMES)
q = pd.Series([-9.0, -4, 3, -20], NAMES)
lb, ub = pd.Series([0.1, 0.2, 0.3, 0.4], NAMES), pd.Series([1.0, 2, 3, 4], NAMES)
l, u = pd.Series([-1.0, -2, -3], ROWS), pd.Series([4.0, 6, 8], ROWS)


def mixed(value):
    """The same data, with each axis in another order."""
    value = value.iloc[np.roll(np.arange(len(value)), 1)]
    return value.iloc[:, ::-1] if value.ndim == 2 else value


def turned(frame):
    """Only the columns are in another order."""
    return frame.iloc[:, ::-1]


def F(x):
    return M @ x + q + x**3


def jacobian(x):
    return M + np.diag(3 * x**2)


def updated(**parts):
    solver = vi.Solver(vi.Problem(vi.Affine(M, q), vi.Box(lb, ub), (A, l, u)))
    solver.update(**parts)
    return solver.solve()


def assigned(**parts):
    problem = vi.Problem(vi.Affine(M, q), vi.Box(lb, ub))
    for name, value in parts.items():
        setattr(problem, name, value)
    return vi.solve(problem)


def nonlinear(first, later):
    rows = NonlinearConstraint(
        lambda x: (A @ x**2).iloc[:2],
        -np.inf,
        later(u.iloc[:2]),
        jac=lambda x: later((2 * A * x).iloc[:2]),
        hess=lambda x, w: later(pd.DataFrame(np.diag(2 * w @ A.iloc[:2]), NAMES, NAMES)),
    )
    return vi.solve(vi.Problem(vi.Affine(M, q), vi.Box(lb, ub), rows))


def blocks(first, later):
    one = vi.Block(vi.Affine(M, later(q)), vi.Box(later(lb), later(ub)), first(A))
    two = vi.Block(lambda x: later(F(x)), vi.Box(lb, later(ub)), later(A))
    three = vi.Block(vi.Affine(1, 0), vi.Reals(3), later(u))
    result = vi.solve(vi.Problem.from_blocks([one, two, three], later(u)))
    result.x = result.x[:8]  # the third block's order is that of its own argument
    return result


def game(first, later):
    def player(own):
        names = NAMES[own]
        return vi.Player(
            vi.Box(lb[names], later(ub[names])),
            lambda x: later(F(x)[names]),
            constraints=(later(A.loc[["cap"], names]), None, 2.5),
        )

    shared = first(A), None, later(u)
    return vi.solve_game([player(slice(2)), player(slice(2, 4))], shared, x0=later(lb))


def population(first, later):
    tops = pd.DataFrame(np.outer([1, 2, 3], ub), ROWS, NAMES)
    players = vi.Population(
        3,
        vi.Box(0 * tops, later(tops)),
        lambda X: later(pd.DataFrame(X, ROWS, NAMES) * np.c_[[1, 2, 4]] + q),
        constraints=(later(ub), None, later(u)),
    )
    return vi.solve_game(players, x0=later(tops))


DOORS = {
    "qp": lambda f, g: vi.solve_qp(f(P), g(q), f(A), g(l), g(u), lb=g(lb), ub=g(ub)),
    "lp": lambda f, g: vi.solve_qp(None, q, f(A), g(l), g(u), lb=g(lb), ub=g(ub)),
    "diagonal": lambda f, g: vi.solve_qp(ub, g(q), g(lb), None, 1),
    "column": lambda f, g: vi.solve_lcp(f(M), g(q.to_frame())),
    "lcp": lambda f, g: vi.solve_lcp(f(M), g(q)),
    "mcp": lambda f, g: vi.solve_mcp(lambda x: g(F(x)), lb, g(ub), jac=lambda x: g(jacobian(x))),
    "mcp by x0": lambda f, g: vi.solve_mcp(lambda x: g(F(x)), 0, None, x0=lb),
    "mcp affine": lambda f, g: vi.solve_mcp(vi.Affine(M, q), g(lb), g(ub)),
    "problem": lambda f, g: vi.solve(
        vi.Problem(vi.Affine(f(M), g(q)), vi.Box(g(lb), ub), [(f(A), g(l), u), (g(ub), None, 9)])
    ),
    "rows first": lambda f, g: vi.solve(
        vi.Problem(lambda x: g(F(x)), vi.Reals(4), [(A, None, g(u)), (g(ub), None, 3)])
    ),
    "ball": lambda f, g: vi.solve(vi.Problem(vi.Affine(M, q), vi.Ball(4, 1, g(ub)))),
    "product": lambda f, g: vi.solve(
        vi.Problem(vi.Affine(M, q), vi.Product(vi.Box(g(lb[:2]), ub[:2]), vi.Simplex(2)))
    ),
    "update": lambda f, g: updated(
        q=g(2 * q), lb=g(l + 1), ub=g(u - 1), domain=vi.Box(g(lb / 2), 9), M=g(P), A=g(A / 2)
    ),
    "assignment": lambda f, g: assigned(
        operator=vi.Affine(g(P), q), domain=vi.Box(g(2 * lb), 9), constraints=(f(A), l, g(u))
    ),
    "nonlinear": nonlinear,
    "blocks": blocks,
    "game": game,
    "population": population,
}


@pytest.mark.parametrize("door", DOORS)
def test_the_order_of_labels_does_not_matter(door):
    plain = DOORS[door](lambda value: value, lambda value: value)
    result = DOORS[door](turned, mixed)
    assert plain.success and result.success
    np.testing.assert_allclose(result.x, plain.x, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, plain.multipliers, atol=1e-4)


def test_the_result_has_the_order_of_the_first_labelled_argument():
    x = pd.Series(vi.solve_lcp(M.to_numpy(), q.to_numpy()).x, NAMES)
    np.testing.assert_allclose(vi.solve_lcp(mixed(M), q).x, x[mixed(M).index])


def test_starts_and_points():
    problem = vi.Problem(vi.Affine(M, q), vi.Box(lb, ub), (A, l, u))
    result = vi.solve(problem)
    x, multipliers = mixed(pd.Series(result.x, NAMES)), mixed(pd.Series(result.multipliers, ROWS))
    assert multipliers.any() and problem.residual(x, multipliers) < 1e-6
    assert vi.solve(problem, "adm", x0=x, multipliers0=multipliers, maxiter=0).success
    np.testing.assert_allclose(problem.operator(x), M @ x + q)
    np.testing.assert_allclose(problem.domain.project(mixed(2 * lb)), 2 * lb)


def test_a_batch_matches_problems_and_variables():
    offsets = pd.DataFrame(np.outer([1, 2, 0.1], q), ROWS, NAMES)
    tops = pd.DataFrame(np.outer([1, 2, 3], ub), ROWS, NAMES)
    plain = vi.solve_batch(*(value.to_numpy() for value in (M, offsets, lb, tops)))
    result = vi.solve_batch(turned(M), turned(offsets), mixed(lb), mixed(tops), x0=mixed(tops))
    np.testing.assert_allclose(result.x, plain.x, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_a_plain_matrix_moves_with_its_labelled_offset(form):
    names = mixed(q).index
    result = assigned(operator=vi.Affine(form(M.loc[names, names].to_numpy()), q[names]))
    np.testing.assert_allclose(result.x, assigned().x, atol=1e-5)


def test_a_pattern_and_a_diagonal_follow_the_variables():
    pattern = pd.DataFrame(np.tril(np.ones((4, 4))), NAMES, NAMES)
    operator = vi.Function(F, diagonal=lambda x: mixed(ub), sparsity=mixed(pattern))
    bound = vi.Problem(operator, vi.Box(lb, ub))._model().F
    np.testing.assert_array_equal(bound.sparsity.toarray(), pattern)
    np.testing.assert_array_equal(bound.diagonal(np.ones(4)), ub)


@pytest.mark.parametrize("index", [range(4), list("abcd"), ["w", "z", "x", "other"]])
def test_unrelated_labels_go_by_position_and_the_others_still_match(index):
    result = vi.solve_qp(pd.DataFrame(P.to_numpy(), index, index), q, lb=mixed(lb))
    np.testing.assert_allclose(result.x, vi.solve_qp(P, q, lb=lb).x)


def test_a_default_index_beside_other_numbers_goes_by_position():
    result = vi.solve_lcp(pd.DataFrame(M.to_numpy()), q.set_axis([1, 2, 3, 4]))
    np.testing.assert_allclose(result.x, vi.solve_lcp(M, q).x)


def test_equations_and_variables_may_have_their_own_names():
    named = M.set_axis(list("abcd"))
    problem = vi.Problem(vi.Affine(named, mixed(q.set_axis(named.index))), vi.Box(mixed(lb), ub))
    np.testing.assert_allclose(vi.solve(problem).x, assigned().x)


def test_labels_that_partly_overlap_go_by_position_with_a_warning():
    with pytest.warns(RuntimeWarning, match="q shares only some of its labels") as caught:
        result = vi.solve_lcp(M, q.set_axis(["z", "x", "y", "later"]))
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result.x, vi.solve_lcp(M, q).x)
    with pytest.warns(RuntimeWarning, match="lb shares only some"):
        vi.solve_qp(P, q, lb=lb[["x"]])


def test_repeated_labels_must_be_in_the_same_order():
    twice = list("aabb")
    assert vi.solve_lcp(ub.set_axis(twice), q.set_axis(twice)).success
    with pytest.raises(ValueError, match="labels repeat"):
        vi.solve_lcp(ub.set_axis(twice), q.set_axis(list("abab")))


def test_a_nearest_matrix_matches_its_columns_to_its_rows():
    pd.testing.assert_frame_equal(vi.nearest_psd(turned(P)).x, vi.nearest_psd(P).x)
