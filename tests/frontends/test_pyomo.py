"""A Pyomo model that is changed and solved again is as good as a new one."""

import io
import pickle

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.common.tempfiles import TempfileManager
from pyomo.mpec import Complementarity, complements

import fastvi.pyomo


def market():
    """Each quantity wants to be at ``want``, and its active condition limits it."""
    m = pyo.ConcreteModel()
    m.want = pyo.Param(initialize=9, mutable=True)
    m.limit = pyo.Param([0, 1], initialize={0: 2, 1: 6}, mutable=True)
    m.own = pyo.Param(initialize=20, mutable=True)
    m.x = pyo.Var(bounds=(None, m.own))
    m.quota = Complementarity(
        [0, 1], rule=lambda m, k: complements(pyo.inequality(0, m.x, m.limit[k]), m.x - m.want)
    )
    m.quota[1].deactivate()
    m.cost = pyo.Var(initialize=1)
    m.cost.fix()
    m.price = pyo.Var(within=pyo.NonNegativeReals)
    m.floor = Complementarity(expr=complements(m.price >= 3, m.price >= m.cost))
    m.no_floor = Complementarity(expr=complements(m.price >= -5, m.price >= m.cost))
    m.no_floor.deactivate()
    m.costing = pyo.Constraint(expr=m.cost == m.x + 2)
    m.costing.deactivate()
    m.region = pyo.Block([0, 1])
    m.y = pyo.Var(bounds=(None, 7))
    for k, region in m.region.items():
        region.plant = pyo.Block()
        region.plant.cap = Complementarity(expr=complements(m.y <= m.limit[k], m.y <= m.want))
    m.region[1].deactivate()
    return m


def swap(off, on):
    off.deactivate()
    on.activate()


def free_the_cost(m):
    m.cost.unfix()
    m.costing.activate()


def fix_the_output(m):
    m.x.fix(5)
    m.quota.deactivate()


def allow_negative_prices(m):
    swap(m.floor, m.no_floor)
    m.price.domain = pyo.Reals
    m.cost.fix(-2)


# Each change, and the x, price and y that follow it.
CHANGES = {
    "nothing": (lambda m: None, [2, 3, 2]),
    "indexed member": (lambda m: swap(m.quota[0], m.quota[1]), [6, 3, 2]),
    "condition": (lambda m: swap(m.floor, m.no_floor), [2, 1, 2]),
    "nested block": (lambda m: swap(m.region[0], m.region[1]), [2, 3, 6]),
    "looser parameter": (lambda m: m.limit[0].set_value(8), [8, 3, 7]),
    "tighter parameter": (lambda m: m.limit[0].set_value(1), [1, 3, 1]),
    "parameter in a variable's bound": (lambda m: m.own.set_value(0.5), [0.5, 3, 2]),
    "variable's bound": (lambda m: m.y.setub(1), [2, 3, 1]),
    "fixed value": (lambda m: m.cost.fix(5), [2, 5, 2]),
    "unfixed": (free_the_cost, [2, 4, 2]),
    "fixed": (fix_the_output, [5, 3, 2]),
    "domain": (allow_negative_prices, [2, -2, 2]),
}


def solved(m, **keywords):
    pyo.assert_optimal_termination(pyo.SolverFactory("fastvi").solve(m, **keywords))
    return [m.x.value, m.price.value, m.y.value]


def statement(m):
    """Everything about the model but the values of its variables."""
    twin, text = m.clone(), io.StringIO()
    for variable in twin.component_data_objects(pyo.Var):
        variable.set_value(0, skip_validation=True)
        variable.stale = True
    twin.pprint(text)
    return text.getvalue(), sorted(vars(m)), list(m.solutions.symbol_map)


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_model_is_solved_as_a_new_one(name):
    change, expected = CHANGES[name]
    used, new = market(), market()
    solved(used)
    for m in (used, new):
        change(m)
        assert solved(m) == pytest.approx(expected, abs=1e-6)


def test_a_solve_leaves_only_values():
    m = market()
    before = statement(m)
    values = solved(m, symbolic_solver_labels=True)
    assert statement(m) == before
    assert solved(m.clone()) == pytest.approx(values)


def test_a_solved_model_can_be_pickled():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.condition = Complementarity(expr=complements(2 * m.x >= 1, 3 * m.x >= 0))
    fastvi.pyomo.FastVI().solve(m)
    assert pickle.loads(pickle.dumps(m)).x.value == pytest.approx(0.5)


def test_a_solution_can_be_loaded_later():
    m = market()
    answer = pyo.SolverFactory("fastvi").solve(m, load_solutions=False)
    assert m.x.value is None
    m.solutions.load_from(answer)
    assert m.x.value == pytest.approx(2)


def three_bounds(m):
    m.last = Complementarity(expr=complements(pyo.inequality(0, m.x, 1), m.y >= 0))


def moving_bound(m):
    m.last = Complementarity(expr=complements(pyo.inequality(0, m.x, m.price), m.y))


@pytest.mark.parametrize(
    ("spoil", "keywords", "message"),
    [
        (three_bounds, {}, "last must have exactly two"),
        (moving_bound, {}, "bounds in last must be constant or fixed"),
        (lambda m: m.x.fix(1), {}, "fixed variable's condition should be deactivated"),
        (lambda m: m.cost.unfix(), {}, "not square"),
        (lambda m: None, {"options": {"tol": "small"}}, "tol must be a number"),
        (lambda m: None, {"no_such_keyword": 1}, "no_such_keyword"),
    ],
)
def test_a_solve_that_raises_leaves_nothing(spoil, keywords, message):
    m = market()
    spoil(m)
    before = statement(m)
    with TempfileManager.push() as files:
        with pytest.raises((ValueError, RuntimeError), match=message):
            solved(m, **keywords)
        assert TempfileManager.context() is files
    assert statement(m) == before


def test_a_fixed_variable_may_be_one_of_two_bounds():
    m = market()
    m.quota[0].set_value(complements(pyo.inequality(0, m.x, m.cost), m.x - m.want))
    for cost in (1, 2.5):
        m.cost.fix(cost)
        assert solved(m)[0] == pytest.approx(cost)


def test_a_kernel_model_is_solved_even_after_an_error():
    b = pmo.block()
    b.x = pmo.variable(value=1)
    b.y = pmo.variable(lb=0)
    b.cube = pmo.constraint(b.x**3 == 8 * b.y)
    with pytest.raises(ValueError, match=r"Too few equations determine [xy], [xy]"):
        pmo.SolverFactory("fastvi").solve(b)
    b.level = pmo.constraint(b.y == 1)
    pyo.assert_optimal_termination(pmo.SolverFactory("fastvi").solve(b))
    assert b.x.value == pytest.approx(2)


def test_a_complemented_variable_may_be_in_no_expression():
    m = pyo.ConcreteModel()
    m.output = pyo.Var()
    m.permit = pyo.Var(initialize=3)
    m.profit = Complementarity(expr=complements(m.output >= 0, 2 * m.output >= 10))
    m.cap = Complementarity(expr=complements(m.permit >= 0, 2 * m.output <= 12))
    pyo.assert_optimal_termination(pyo.SolverFactory("fastvi").solve(m))
    assert [m.output.value, m.permit.value] == pytest.approx([5, 0], abs=1e-6)


@pytest.mark.parametrize("load_solutions", [True, False])
def test_a_failure_is_no_limit_and_keeps_its_message(load_solutions):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1, bounds=(-5, 5))
    m.impossible = pyo.Constraint(expr=m.x**2 == -1)
    answer = pyo.SolverFactory("fastvi").solve(m, load_solutions=load_solutions).solver
    assert answer.termination_condition == pyo.TerminationCondition.internalSolverError
    assert "x with the equation impossible" in answer.message and m.x.value == 1
    assert "even where its variable is at a bound" in answer.message


def test_a_quota_without_a_price_is_explained():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.market = Complementarity(expr=complements(m.x >= 0, m.x >= 2))
    m.quota = pyo.Constraint(expr=m.x <= 1)
    message = pyo.SolverFactory("fastvi").solve(m).solver.message
    assert "the inequality quota" in message
    assert "pair it with a new variable" in message


def test_an_error_names_no_temporary_file():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.y = pyo.Var(initialize=1)
    m.market = Complementarity(expr=complements(m.x >= 0, m.x >= m.y))
    with pytest.raises(ValueError, match=r"\by\b") as caught:
        pyo.SolverFactory("fastvi").solve(m)
    assert ".nl" not in str(caught.value)
