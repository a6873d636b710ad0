"""What the caller gives is used, refused or warned of."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import fastvi as vi

pytestmark = pytest.mark.filterwarnings("error")

X = vi.NonNegative(2)
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)


def pulled_to(*point):
    return vi.Problem(vi.Affine(1, -np.array(point)), vi.NonNegative(len(point)))


def counted(function, calls):
    def wrapper(x):
        calls.append(x)
        return function(x)

    return wrapper


def cubic(x):
    return x**3 + x - 10


@pytest.mark.parametrize(
    ("name", "value", "x"),
    [
        ("domain", vi.Box(0, 1), [1, 1]),
        ("domain", vi.Ball(2, 1), [0.6, 0.8]),
        ("operator", vi.Affine([[1e4, 0], [0, 2]], -2), [2e-4, 1]),
        ("operator", cubic, [2, 2]),
        ("constraints", ([1, 1], None, 3), [1, 2]),
        ("constraints", DISC, [0.6, 0.8]),
    ],
)
@pytest.mark.parametrize("method", ["auto", "adm"])
def test_an_assignment_reaches_solves_and_solvers(name, value, x, method):
    problem = pulled_to(3, 4)
    solver = vi.Solver(problem, method)
    solver.solve()
    setattr(problem, name, value)
    for result in (vi.solve(problem), solver.solve()):
        assert result.success and problem.residual(result.x, result.multipliers) <= 1e-6
        np.testing.assert_allclose(result.x, x, atol=1e-5)


def test_blocks_a_constant_and_notes_can_be_assigned():
    problem = pulled_to(3, 4)
    problem.blocks, problem.constant, problem.size, problem.note = [1, 1], 12.5, 2, "mine"
    copy = pickle.loads(pickle.dumps(problem))
    result = vi.solve(copy)
    assert (len(result.blocks), result.fun, copy.note) == (2, pytest.approx(0), "mine")
    assert not hasattr(problem, "constraints")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("domain", vi.Reals(3), "size 3, but 2"),
        ("domain", vi.Ball(2, 1), "cut through"),
        ("operator", vi.Affine(1, [1, 2, 3]), "size 3, but 2"),
        ("constraints", ([1, 1, 1], 0, 1), "3 columns"),
        ("blocks", [3], "add up"),
        ("constant", "1", "must be a number"),
        ("size", 3, "cannot be changed"),
        ("rows", 1, "rows"),
    ],
)
def test_a_refused_assignment_changes_nothing(name, value, message):
    problem = vi.Problem(vi.Affine(1, [-3, -4]), X, blocks=[1, 1])
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        setattr(problem, name, value)
    np.testing.assert_allclose(vi.solve(problem).x, [3, 4])


def test_a_solver_takes_another_problem_even_while_paused():
    solver = vi.Solver(vi.Problem(cubic, X), "adm", callback=lambda it: len(it.x) == 2)
    assert solver.solve().status == "stopped"
    solver.problem = pulled_to(1, 2, 3)
    np.testing.assert_allclose(solver.solve().x, [1, 2, 3], atol=1e-5)
    with pytest.raises(TypeError, match="must be a Problem"):
        solver.problem = None


def test_blocks_and_players_take_assignments():
    block = vi.Block(vi.Affine(1, 0), X, 1)
    block.operator, block.domain, block.A = cubic, vi.Box(0, 9), [[1, 1]]
    np.testing.assert_allclose(vi.solve(vi.Problem.from_blocks([block], 6)).x, 3, atol=1e-5)
    player = vi.Player(X, cubic)
    player.domain, player.constraints = vi.Box([0, 0], [0.5, 9]), ([0, 1], None, 1)
    np.testing.assert_allclose(vi.solve_game([player]).x, [0.5, 1], atol=1e-5)
    player.gradient = None
    with pytest.raises(ValueError, match="gradient or a cost"):
        vi.solve_game([player])


@pytest.mark.parametrize(
    ("owner", "name"),
    [(X, "size"), (vi.Population(2, X, cubic), "count"), (vi.ADM(), "gamma")],
)
def test_what_cannot_change_is_refused(owner, name):
    with pytest.raises(AttributeError, match=name):
        setattr(owner, name, 1)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (vi.Affine(1, 0), "q"),
        (vi.Function(cubic), "jac"),
        (vi.Box(0, 1), "upper"),
        (vi.Ball(2, 1), "radius"),
        (vi.Population(2, X, cubic), "domain"),
        (vi.Solver(pulled_to(1)), "tol"),
    ],
)
def test_an_assignment_without_effect_warns_and_is_kept(owner, name):
    assert not hasattr(owner, name)
    with pytest.warns(RuntimeWarning, match=f"{name} does not affect"):
        setattr(owner, name, 5)
    assert getattr(owner, name) == 5


def test_subclasses_may_keep_their_arguments():
    class Disc(vi.Ball):
        def __init__(self, radius):
            super().__init__(2, radius)
            self.radius = radius

    class Market(vi.Problem):
        def __init__(self, domain):
            self.domain, self.constraints = domain, None
            super().__init__(cubic, domain)

    assert vi.solve(Market(Disc(1))).success


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vi.ADM(lipschitz=2), "lipschitz"),
        (lambda: vi.Problem(cubic, X, LinearConstraint([1, 1], 0, 1, True)), "keep_feasible"),
        (lambda: vi.Problem(cubic, X, NonlinearConstraint(sum, 0, 1, jac=[1, 1])), "jac is not"),
        (
            lambda: vi.Problem(cubic, X, NonlinearConstraint(sum, 0, 1, finite_diff_rel_step=1)),
            "finite_diff_rel_step",
        ),
        (lambda: vi.nearest_psd(np.eye(2), multipliers0=0), "multipliers0"),
    ],
)
def test_an_argument_that_is_not_used_warns(build, message):
    with pytest.warns(RuntimeWarning, match=message):
        build()


def beside_another_block(F, size=2):
    other = vi.Block(np.sinh, vi.Reals(2), np.eye(1, 2))
    return vi.Problem.from_blocks([vi.Block(F, vi.NonNegative(size), np.ones((1, size))), other], 1)


@pytest.mark.parametrize(
    "state",
    [
        beside_another_block,
        lambda F: vi.Problem(F, X, DISC),
        lambda F: vi.Problem(vi.Function(F, sparsity=np.eye(2)), X),
    ],
)
@pytest.mark.parametrize("method", ["auto", "adm"])
def test_a_diagonal_is_used(state, method):
    calls = []
    F = vi.Function(cubic, diagonal=counted(lambda x: 3 * x**2 + 1, calls))
    assert vi.solve(state(F), method).success and calls


def test_a_diagonal_beside_a_steep_row_keeps_the_solve_short(rng):
    w = 10 ** rng.uniform(-2, 2, 100)
    F = vi.Function(lambda x: w * cubic(x), diagonal=lambda x: w * (3 * x**2 + 1))
    assert vi.solve(vi.Problem(F, vi.NonNegative(100), DISC), "adm", maxiter=300).success


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("rows", [DISC, NonlinearConstraint(DISC.fun, -np.inf, 1)])
def test_a_jacobian_is_used_beside_rows_without_hess(form, rows):
    calls = []
    F = vi.Function(cubic, counted(lambda x: form(np.diag(3 * x**2 + 1)), calls))
    result = vi.solve(vi.Problem(F, X, rows))
    assert result.success and calls
    np.testing.assert_allclose(result.x, 0.5**0.5, atol=1e-5)


def test_a_large_matrix_free_jacobian_is_used_beside_rows():
    n = 300
    F = vi.Function(cubic, lambda x: aslinearoperator(sp.diags_array(3 * x**2 + 1)))
    rows = NonlinearConstraint(DISC.fun, -np.inf, 1, DISC.jac, lambda x, w: 2 * w[0])
    problem = vi.Problem(F, vi.NonNegative(n), rows)
    model, z = problem._solved_as(), np.ones(n + 1)
    slope = (model.F(z + 1e-6) - model.F(z - 1e-6)) / 2e-6
    np.testing.assert_allclose(model.F.jacobian(z) @ z, slope, rtol=1e-6)
    assert vi.solve(problem).success


def test_a_blocks_pattern_and_precision_reach_the_whole():
    F = vi.Function(lambda x: cubic(x).astype("f4"), sparsity=sp.eye_array(500))
    model = beside_another_block(F, 500)._model()
    ones = np.ones(502)
    for whole in (model.F, model.F.scaled(ones, ones, model.domain)):
        whole(ones)
        assert (whole.sparsity.nnz, whole.precision) == (504, 2.0**-23)


def test_the_precision_of_players_reaches_the_game():
    F = vi.solve_game([vi.Player(X, lambda x: (x - 1).astype("f4"))]).problem._model().F
    F(np.ones(2))
    assert F.precision == 2.0**-23


@pytest.mark.parametrize("M", [[[2, 0], [0, -2]], [[1, 2], [2, 1]], [[2, 1], [0, 2]]])
def test_an_objective_that_is_not_convex_is_named_and_its_file_loads(M, tmp_path):
    vi.save(tmp_path / "p.npz", vi.Problem(vi.Affine(M, 0), vi.Box(-1, 1), constant=0))
    assert "may not minimise" in vi.solve(vi.load(tmp_path / "p.npz")).message
    assert "minimise" not in vi.solve(vi.Problem(vi.Affine(np.eye(2), 0), X, constant=0)).message


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"P": [[1, 2], [0, 1]]}, "positive semidefinite"),
        ({"P": -1}, "positive semidefinite"),
        ({"M": np.eye(2), "M_data": [1.0]}, "given twice"),
    ],
)
def test_a_file_is_checked_as_arguments_are(arrays, message, tmp_path):
    np.savez(tmp_path / "p.npz", q=np.zeros(2), **arrays)
    with pytest.raises(ValueError, match=message):
        vi.load(tmp_path / "p.npz")


@pytest.mark.parametrize(
    ("F", "rows", "advice"),
    [
        (cubic, DISC, "the Jacobian of F"),
        (vi.Affine(1, -3), NonlinearConstraint(DISC.fun, -np.inf, 1), "A constraint has"),
        (vi.Affine(1, -3), DISC, "as hess"),
    ],
)
def test_advice_names_the_derivative_that_is_missing(F, rows, advice):
    assert advice in vi.solve(vi.Problem(F, X, rows), maxiter=1).message


def test_repr_calls_nothing():
    rows = NonlinearConstraint(lambda x: math.log(-1), 0, 1)
    assert "nonlinear rows" in repr(vi.Problem(cubic, X, rows))


def test_three_tuples_of_three():
    matrix = ((1, 0), (0, 1), (1, 1)), (0, None, 0), (1, 2, 2.5)
    groups = (((1, 0), 0, 1), ((0, 1), None, 2), ((1, 1), 0, 2.5))
    for rows in (matrix, groups):
        result = vi.solve(vi.Problem(vi.Affine(1, [-9, -5]), X, rows))
        np.testing.assert_allclose(result.x, [1, 1.5], atol=1e-6)


@pytest.mark.parametrize(
    "given", [{"P": np.eye(3)}, {"P": 1, "A": np.ones(3), "u": 9}, {"P": 1, "ub": [9, None, 9]}]
)
def test_a_scalar_q_repeats(given):
    np.testing.assert_allclose(vi.solve_qp(q=-1, **given).x, np.ones(3), atol=1e-6)
