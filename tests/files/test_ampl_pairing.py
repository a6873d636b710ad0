"""The layouts in which modellers state a complementarity problem all give its solutions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import fastvi as vi
import fastvi.pyomo

from ..support import assert_solved
from .test_ampl import MODEL, saved

N = 12


def written(m, folder):
    """Load the file that Pyomo writes for an outside solver."""
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(folder / "m.nl"), io_options={"symbolic_solver_labels": True})
    return vi.load(folder / "m.nl")


def values(problem, result, name):
    found = dict(zip(problem.names, result.x, strict=True))
    return np.array([found[f"{name}[{i}]"] for i in range(N)])


def planted(rng):
    """Return a strongly monotone LCP that is far from diagonal, and its only solution."""
    A = rng.normal(size=(N, N))
    M = A - A.T + 0.1 * np.eye(N)
    z = rng.uniform(1, 5, N) * (np.arange(N) % 2)
    return M, rng.uniform(1, 2, N) * (z == 0) - M @ z, z


CONDITIONS = {
    "z, w": lambda z, w, i: (z >= 0, w >= 0),
    "w, z": lambda z, w, i: (w >= 0, z >= 0),
    "in turn": lambda z, w, i: (z >= 0, w >= 0)[:: (-1) ** i],
    "negated": lambda z, w, i: (-2 * z <= 0, -w <= 0),
    "shifted": lambda z, w, i: (3 * w + 1 >= 1, z + 2 >= 2),
}


@pytest.mark.parametrize("bounds", [(None, None), (0, None), (0, 100), (-1, None)])
@pytest.mark.parametrize("layout", CONDITIONS)
def test_a_slack_with_a_defining_equation(layout, bounds, rng, tmp_path):
    M, q, z = planted(rng)
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(N), bounds=bounds)
    m.w = pyo.Var(range(N), bounds=bounds)
    m.e = pyo.Constraint(range(N), rule=lambda m, i: m.w[i] == M[i] @ list(m.z.values()) + q[i])
    m.c = Complementarity(range(N), rule=lambda m, i: CONDITIONS[layout](m.z[i], m.w[i], i))
    m.total = pyo.Var()
    m.report = pyo.Constraint(expr=m.total == sum(m.w.values()))
    problem = written(m, tmp_path)
    result = vi.solve(problem)
    assert result.success and problem.residual(result.x) <= 1e-6
    np.testing.assert_allclose(values(problem, result, "z"), z, atol=1e-5)
    np.testing.assert_allclose(values(problem, result, "w"), M @ z + q, atol=1e-5)
    if bounds[1] is None:
        inner = problem._solved_as()
        assert inner.n - 2 * (0 if inner.guards is None else inner.guards.sum()) == N + 1


def test_a_slack_of_a_nonlinear_function_with_a_limited_domain(tmp_path):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(N), within=pyo.NonNegativeReals)
    m.w = pyo.Var(range(N), within=pyo.NonNegativeReals)
    m.e = pyo.Constraint(range(N), rule=lambda m, i: m.w[i] == m.z[i] ** 1.5 + 4 - i)
    m.c = Complementarity(range(N), rule=lambda m, i: (m.z[i] >= 0, m.w[i] >= 0))
    problem = written(m, tmp_path)
    expected = np.maximum(np.arange(N) - 4, 0) ** (2 / 3)
    np.testing.assert_allclose(values(problem, vi.solve(problem), "z"), expected, atol=1e-4)


def test_linear_equations_on_nonnegative_variables(rng, tmp_path):
    A = rng.normal(size=(N, N))
    x = rng.random(N) * (np.arange(N) % 3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N), within=pyo.NonNegativeReals)
    m.e = pyo.Constraint(range(N), rule=lambda m, i: A[i] @ list(m.x.values()) == A[i] @ x)
    problem = written(m, tmp_path)
    found = values(problem, vi.solve(problem), "x")
    assert found == pytest.approx(x, abs=1e-6) and found.min() >= 0


def test_constraints_in_any_order_go_with_their_multipliers(rng, tmp_path):
    """The optimality conditions of a linear program, in which two variables are free."""
    A = rng.normal(size=(5, N))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N))
    m.y = pyo.Var(range(5))
    x = list(m.x.values())
    costs = [1 - A[:, j] @ list(m.y.values()) for j in range(N)]
    m.free = pyo.Constraint([1, 0], rule=lambda m, j: (-1) ** j * costs[j] == 0)
    m.c = Complementarity(range(2, N), rule=lambda m, j: (m.x[j] >= 0, costs[j] >= 0))
    m.e = pyo.Constraint([3, 0, 4, 1, 2], rule=lambda m, i: (-1) ** i * A[i] @ x == 1)
    M = written(m, tmp_path)._solved_as().F.M.to_dense()
    np.testing.assert_allclose(M, -M.T, atol=1e-12)


def two_plants():
    """Any outputs that add up to 2 are a solution."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.c = Complementarity([0, 1], rule=lambda m, i: (m.x[i] >= 0, m.x[0] + m.x[1] >= 2))
    return m


def solve(m):
    return fastvi.pyomo.FastVI().solve(m)


@pytest.mark.parametrize(
    "side",
    [
        lambda x: x[0] ** 2 + x[1] ** 2 <= 100,
        lambda x: x[0] + x[1] <= 2,
        lambda x: x[0] >= 1.5,
        lambda x: (0.2, x[1] - x[0], 0.3),
    ],
    ids=["slack", "always active", "choosing", "range"],
)
def test_a_side_inequality_holds_at_the_solution(side):
    m = two_plants()
    m.side = pyo.Constraint(expr=side(m.x))
    pyo.assert_optimal_termination(solve(m))
    assert m.x[0]() + m.x[1]() == pytest.approx(2) and m.side.slack() > -1e-6


def test_a_side_inequality_that_no_solution_meets_is_named(tmp_path):
    m = two_plants()
    m.quota = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
    problem = written(m, tmp_path)
    result = vi.solve(problem)
    assert not result.success and "the inequality quota" in result.message
    assert problem.residual([float(name.startswith("x")) for name in problem.names]) == 1


def test_a_bound_that_a_slack_must_cross_is_named():
    m = pyo.ConcreteModel()
    m.z = pyo.Var()
    m.w = pyo.Var(bounds=(0, 3))
    m.e = pyo.Constraint(expr=m.w == m.z + 5)
    m.c = Complementarity(expr=complements(m.w >= 0, m.z >= 0))
    answer = solve(m)
    assert not pyo.check_optimal_termination(answer) and "upper bound of w" in answer.solver.message


@pytest.mark.parametrize("limit", [-1, 0])
def test_an_inequality_chooses_between_roots(limit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=m.x**2 == 4)
    m.sign = pyo.Constraint(expr=2 * m.x <= limit)
    pyo.assert_optimal_termination(solve(m))
    assert m.x() == pytest.approx(-2)


def test_a_variable_in_no_row_keeps_its_start(tmp_path):
    text = MODEL.replace(" 3 2 0", " 4 2 0").replace("V3", "V4").replace("v3", "v4")
    text = text.replace("x1\n", "x2\n3 9\n").replace("4 1.5\n", "4 1.5\n0 1 5\n")
    assert_solved(vi.solve(vi.load(saved(tmp_path, text))), [2, 1.5, 1.5, 5])


def test_a_variable_in_an_inequality_alone():
    m = two_plants()
    m.spare = pyo.Var()
    m.side = pyo.Constraint(expr=m.spare >= m.x[0] + 3)
    pyo.assert_optimal_termination(solve(m))
    assert m.side.slack() > -1e-6


@pytest.mark.parametrize("capacity", [3, 5])
@pytest.mark.parametrize("order", [1, -1])
def test_a_bound_that_is_a_fixed_variable(capacity, order):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.capacity = pyo.Var()
    m.capacity.fix(capacity)
    m.c = Complementarity(expr=(m.x <= m.capacity, m.x**3 <= 64)[::order])
    pyo.assert_optimal_termination(solve(m))
    assert m.x() == pytest.approx(min(capacity, 4))


@pytest.mark.parametrize("value", [1, 2])
def test_an_equation_of_fixed_variables_is_only_checked(value):
    m = two_plants()
    m.wage = pyo.Var()
    m.wage.fix(value)
    m.numeraire = pyo.Constraint(expr=m.wage == 1)
    answer = solve(m)
    assert pyo.check_optimal_termination(answer) == (value == 1)
    assert ("the equation numeraire" in answer.solver.message) == (value != 1)


def test_a_model_that_cannot_be_paired_is_told_in_its_own_names():
    m = pyo.ConcreteModel()
    m.wage, m.rent, m.tax = (pyo.Var(initialize=1) for _ in range(3))
    m.budget = pyo.Constraint(expr=m.tax**3 == 8)
    m.income = pyo.Constraint(expr=m.wage * m.rent == m.tax)
    with pytest.raises(ValueError, match=r"determine (wage, rent|rent, wage);"):
        solve(m)
    m.rent.fix()
    m.treaty = pyo.Constraint(expr=m.tax == 2)
    with pytest.raises(ValueError, match=r"left for (budget, treaty|treaty, budget);"):
        solve(m)


def test_conditions_that_have_lost_their_variables(tmp_path):
    """AMPL's library copies a condition as an inequality, and leaves the count in the header."""
    head = "g3 1 1 0| 2 2 0 0 0| 0 0 2 0| 0 0| 0 0 0| 0 0 0 1| 0 0 0 0 0| 2 0| 0 0| 0 0 0 0 0|"
    body = "C0|n0|C1|n0|r|2 3|1 4|b|2 0|1 1|J0 1|0 1|J1 1|1 1|"
    text = (head + body).replace("|", "\n")
    with pytest.warns(RuntimeWarning, match="variable of the same number"):
        assert_solved(vi.solve(vi.load(saved(tmp_path, text))), [3, 1])
    with pytest.raises(ValueError, match="does not say which variable"):
        vi.load(saved(tmp_path, text.replace("2 0\n1 1\n", "1 1\n2 0\n")))
