"""Models in .nl files: from Pyomo by both routes, and written out here as AMPL would."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import fastvi as vi
import fastvi.pyomo
from benchmarks.equilibria import EQUILIBRIA
from fastvi._cli import main

from ..support import assert_solved

# x >= 0 complements d - 7, with the defined d = x² + 2 y; y + z = 3; z is fixed at 1.5.
MODEL = """g3 1 1 0\t# problem
 3 2 0 0 1
 1 0 0 1 0 0
 0 0
 2 0 0
 0 0 0 1
 0 0 0 0 0
 4 0
 0 0
 0 1 0 0 0
V3 1 0
1 2
o5
v0
n2
C0
o1
v3
n7
C1
n0
x1
0 1
r
5 1 1
4 3
b
2 0
3
4 1.5
k2
1
3
J0 2
0 0
1 0
J1 2
1 1
2 1
"""


def saved(folder, text=MODEL):
    (folder / "model.nl").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "model.nl"


def test_defined_and_fixed_variables(tmp_path):
    problem = vi.load(saved(tmp_path))
    result = vi.solve(problem)
    assert_solved(result, [2, 1.5, 1.5])
    assert problem.residual(result.x) <= 1e-6 and vi.solve(problem, x0=result).nit == 0
    assert main(["solve", str(tmp_path / "model.nl")]) == 0


def test_the_protocol(tmp_path, monkeypatch, capsys):
    saved(tmp_path)
    assert main([str(tmp_path / "model"), "-AMPL", "tol=1e-12", "crash_method=none"]) == 0
    message, rest = (tmp_path / "model.sol").read_text().split("\n\nOptions\n")
    assert "solved" in message and "crash_method" in message and message in capsys.readouterr().out
    numbers = np.array(rest.removesuffix("objno 0 0\n").split(), float)
    np.testing.assert_allclose(numbers, [3, 1, 1, 0, 2, 0, 3, 3, 2, 1.5, 1.5])
    monkeypatch.setenv("fastvi_options", "maxiter 0")
    (tmp_path / "model.col").write_text("output\nstock\nquota\n")
    (tmp_path / "model.row").write_text("profit\nbalance\n")
    assert main([str(tmp_path / "model.nl"), "-AMPL"]) == 0
    answer = (tmp_path / "model.sol").read_text()
    assert answer.endswith("objno 0 400\n") and "output with profit" in answer
    with pytest.raises(SystemExit, match="0"):
        main(["-v"])


UNARY = {13: np.floor, 14: np.ceil, 15: np.abs, 16: np.negative, 34: lambda a: a == 0, 37: np.tanh}
UNARY |= {38: np.tan, 39: np.sqrt, 40: np.sinh, 41: np.sin, 42: np.log10, 43: np.log, 44: np.exp}
UNARY |= {45: np.cosh, 46: np.cos, 47: np.arctanh, 49: np.arctan, 50: np.arcsinh, 51: np.arcsin}
BINARY = {0: np.add, 1: np.subtract, 2: np.multiply, 3: np.divide, 4: np.fmod, 5: np.power}
BINARY |= {20: np.logical_or, 21: np.logical_and, 22: np.less, 23: np.less_equal, 24: np.equal}
BINARY |= {28: np.greater_equal, 29: np.greater, 30: np.not_equal, 48: np.arctan2}
EXPRESSIONS = {
    **{f"o{code} v0": lambda a, b, f=f: f(a) for code, f in (UNARY | {53: np.arccos}).items()},
    **{f"o{code} v0 v1": f for code, f in BINARY.items()},
    "o52 v3": lambda a, b: np.arccosh(a * a + 2 * b + 0j).real,
    "o6 v0 v1": lambda a, b: max(a - b, 0),
    "o64 3 n2 n-1 n3 n0.5 n-4 v0": lambda a, b: np.interp(a, [0, 0.5, 1.5], [0, 1.5, -2.5]),
    "o64 3 s2 l-1 n3 n0.5 n-4 o16 v3": lambda a, b: -3 - 2 * (a * a + 2 * b - 1),
    "o59 2 o22 v0 v1 o22 v0 n2": lambda a, b: 1 + (a < b),
    "o70 2 o22 v0 v1 o22 v0 n2": lambda a, b: a < b,
    "o71 2 o22 v0 v1 o22 v0 n0": lambda a, b: a < b,
    "o11 3 v0 n9 v1": min,
    "o12 2 v0 v1": max,
    "o54 3 v0 v3 o2 v3 v1": lambda a, b: a + (a * a + 2 * b) * (1 + b),
    "o35 o22 v0 n0.5 o39 o1 n0.5 v0 v1": lambda a, b: (0.5 - a) ** 0.5 if a < 0.5 else b,
}


@pytest.mark.parametrize("words", EXPRESSIONS)
def test_operators_and_their_derivatives(words, tmp_path):
    text = MODEL.replace("o1\nv3\nn7", words.replace(" ", "\n"))
    F, truth = vi.load(saved(tmp_path, text))._model().F, EXPRESSIONS[words]
    for x in np.array([[0.3, 0.7, 1.5], [0.9, 0.4, 1.5]]):
        assert F(x)[0] == pytest.approx(float(truth(*x[:2])), rel=1e-13)
        differences = [(F(x + step) - F(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(F.jacobian(x).to_dense().T, differences, atol=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g3", "b3", "byte 96: expected a variable's number"),
        ("g3", "x", "line 1: not an .nl"),
        ("\n 0 0 0 0 0\n", "\n 0 1 0 0 0\n", "line 7: .*integer"),
        ("C1\n", "O0 0\nv0\nC1\n", "line 20: .*objective"),
        ("4 1.5", "3", "line 2: .*not square"),
        ("4 3", "2 3", "line 2: .*Too few equations determine variable 1"),
        ("4 3", "5 1 1", "line 26: variable 0 complements two"),
        ("o5", "o99", "line 13: .*o99"),
        ("v0\n", "v3\n", "line 14: .*before it is defined"),
        ("n7", "n__import__('os')", "line 19: .*number"),
        ("C1\n", "F0 1 -1 kth\nC1\n", "line 20: an imported function"),
        ("n7", "o16\n" * 10_000 + "n7", "line 10018: .*10,000"),
        (" 3 2 0", " 2000000000 2 0", "line 2: it declares"),
        ("J1 2\n1 1\n2 1\n", "", "truncated"),
        ("n7", "n7 8", "line 19: there are too many fields"),
        ("n7", "o64\n3\nn1\nn2\nn3\nn1\nn5\nv0", "line 24: the breakpoints"),
        ("n7", "o64\n2\nn1\nv1\nn3\nv0", "line 22: expected a slope"),
        ("C1\n", "S0 1 sosno\n0 1\nC1\n", "line 20: .*pl_linearize 0"),
        ("2 0\n3\n", "0 2 1\n3\n", "line 28: no value of variable 0"),
    ],
    ids=range(19),
)
def test_what_cannot_be_solved_is_refused_by_line(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        vi.load(saved(tmp_path, MODEL.replace(old, new)))


def test_damaged_files_never_crash(tmp_path, rng):
    lines, opened = MODEL.encode().splitlines(keepends=True), 0
    words = [
        b"-1",
        b"3",
        b"0",
        b"1e999",
        b"nan",
        b"99999999999999999999",
        b"\xff",
        b"",
        b"o54",
        b"4",
        b"5",
    ]
    for _ in range(1000):
        damaged, (i, j), kind = list(lines), rng.integers(len(lines), size=2), rng.integers(5)
        if kind == 0:
            damaged[i : i + 1] = [damaged[j]] * rng.integers(3)
        elif kind == 1:
            damaged[i], damaged[j] = damaged[j], damaged[i]
        elif kind == 2:
            damaged = [MODEL.encode()[: rng.integers(len(MODEL))]]
        else:
            fields, word = damaged[i].split(), words[rng.integers(len(words))]
            k = rng.integers(len(fields))
            fields[k] = fields[k][: kind - 3] + word
            damaged[i] = b" ".join(fields) + b"\n"
        try:
            problem = vi.load(saved(tmp_path, b"".join(damaged)))
        except ValueError as error:
            assert "model.nl" in str(error) and str(error).isascii()
        else:
            opened += vi.solve(problem, maxiter=2).x.shape == (problem.size,)
    assert opened > 50


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(encoding, tmp_path):
    assert_solved(
        vi.solve(vi.load(saved(tmp_path, MODEL.replace("\n", "\r\n").encode(encoding)))),
        [2, 1.5, 1.5],
    )


@pytest.mark.parametrize("name", [name for name in EQUILIBRIA if name != "ehl_kost"])
def test_pyomo_gives_the_answers_of_the_function(name):
    case = EQUILIBRIA[name]()
    model = case.in_pyomo(case.starts[0])
    pyo.assert_optimal_termination(pyo.SolverFactory("fastvi").solve(model))
    assert case.residual(np.array([x.value for x in model.x.values()])) <= 1e-6


def small_model():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (
        pyo.Var(initialize=1),
        pyo.Var(initialize=1),
        pyo.Var(bounds=(0.1, None), initialize=1),
    )
    m.cap = pyo.Param(initialize=1.5, mutable=True)
    m.first = Complementarity(expr=complements(m.x + m.y >= 1, m.x**3 >= 8))
    m.second = Complementarity(expr=complements(m.y <= m.cap, m.y - 4 <= 0))
    m.third = pyo.Constraint(expr=pyo.log(m.z) == m.y)
    return m


def test_in_the_place_of_path():
    m, command = small_model(), shutil.which("fastvi", path=Path(sys.executable).parent)
    pyo.assert_optimal_termination(pyo.SolverFactory("path", executable=command).solve(m))
    assert [m.x(), m.y(), m.z()] == pytest.approx([2, 1.5, np.exp(1.5)])


def test_two_bounds_and_a_second_solve(caplog):
    m, solver = small_model(), pyo.SolverFactory("fastvi")
    m.w = pyo.Var()
    m.fourth = Complementarity(expr=complements(pyo.inequality(0, m.w, 1), m.w - m.y))
    for m.cap.value, w in ((1.5, 1), (0.5, 0.5)):
        pyo.assert_optimal_termination(solver.solve(m))
        assert [m.y(), m.w()] == pytest.approx([m.cap.value, w])
    assert isinstance(solver, fastvi.pyomo.FastVI) and not caplog.records


def test_a_bound_does_not_excuse_an_equation():
    m = small_model()
    m.z.setlb(10)
    answer = pyo.SolverFactory("fastvi").solve(
        m, symbolic_solver_labels=True, options={"maxiter": 300}
    )
    assert not pyo.check_optimal_termination(answer) and "third" in answer.solver.message


def test_an_objective_is_an_error_that_leaves_the_model_whole():
    m, solver = small_model(), pyo.SolverFactory("fastvi")
    m.goal = pyo.Objective(expr=m.x)
    with pytest.raises(ValueError, match="objective"):
        solver.solve(m)
    m.goal.set_value(0)
    pyo.assert_optimal_termination(solver.solve(m))


def test_a_fixed_numeraire():
    m = pyo.ConcreteModel()
    m.output, m.price, m.wage = (pyo.Var(initialize=1) for _ in range(3))
    m.profit = Complementarity(expr=complements(m.output >= 0, 2 * m.wage >= m.price))
    m.goods = Complementarity(expr=complements(m.price >= 0, m.output >= 10 - m.price))
    for wage in (1, 3):
        m.wage.fix(wage)
        pyo.assert_optimal_termination(pyo.SolverFactory("fastvi").solve(m))
        assert [m.price.value, m.output.value] == pytest.approx([2 * wage, 10 - 2 * wage])
    m.labour = Complementarity(expr=complements(m.wage >= 0, 2 * m.output <= 8))
    with pytest.raises(ValueError, match="fixed variable's condition should be deactivated"):
        pyo.SolverFactory("fastvi").solve(m)


def test_json_has_the_names(tmp_path, capsys):
    (tmp_path / "m.nl").write_text(MODEL)
    (tmp_path / "m.col").write_text("x\ny\nz\n")
    assert main(["solve", str(tmp_path / "m.nl"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert dict(zip(report["names"], report["x"], strict=True))["z"] == 1.5


def test_a_model_refuses_assignments_that_its_solve_would_not_see(tmp_path):
    problem = vi.load(saved(tmp_path))
    for name, value in (("domain", vi.Box(0, 1)), ("operator", np.tanh), ("constraints", None)):
        with pytest.raises(AttributeError, match=f"{name} of a model"):
            setattr(problem, name, value)
    assert vi.solve(problem).success
