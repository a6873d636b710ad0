"""What has been released keeps working. Add to these tables with each release; never remove."""

import inspect
import json
import math
import operator
from pathlib import Path
from types import SimpleNamespace

import pytest
from pyomo.environ import SolverFactory

import fastvi
import fastvi.cvxpy
import fastvi.pyomo
from fastvi._cli import main
from fastvi._cli.main import _parser

from ..files.test_ampl import saved

TOWN = Path(__file__).parents[2] / "examples/rivertown"
OPTIONS = (
    "problem, method='auto', *, x0=None, multipliers0=None, tol=1e-6, maxiter=None, "
    "time_limit=None, callback=None, verbose=False"
)
SETTINGS = "*, gamma=None, scaling=None, acceleration=None"
NEAREST = "C, *, fixed=None, weights=None, min_eigenvalue=0, **options"
ASSIGNMENT = (
    "*, network, flows, costs, tolls, gap, objective, od_costs, status, message, nit, time, "
    "history, certificate, _routes, _capacity_tolls"
)
SETS = "Ball Box NonNegative PSDCone Product Reals SecondOrderCone Simplex"
SIGNATURES = {
    "ADM": f"{SETTINGS}, beta=None, multiplier_step=None, lipschitz=None, variant=None",
    "LQP": f"{SETTINGS}, mu=None, sigma=None, H=None, R=None, S=None",
    "PADM": f"{SETTINGS}, H=None, Q=None, delta=None, variant=None",
    "PDPCM": f"{SETTINGS}, beta=None, r=None, H=None, ergodic=False",
    "PPDM": f"{SETTINGS}, tau=None, H=None, R=None, S=None, variant=None",
    "Affine": "M, q",
    "Affine.__call__": "self, x",
    "Ball": "n, radius, center=None",
    "Block": "operator, domain, A",
    "Box": "lower, upper",
    "ConvexSet": "size",
    "ConvexSet.project": "self, x",
    "Function": "f, jac=None, *, diagonal=None",
    "Function.__call__": "self, x",
    "NonNegative": "n",
    "PSDCone": "n",
    "Player": "domain, gradient=None, cost=None",
    "Problem": "operator, domain, constraints=None, blocks=None, *, constant=None",
    "Problem.from_blocks": "blocks, b",
    "Problem.residual": "self, x, multipliers=None",
    "Product": "*sets",
    "Reals": "n",
    "Result": "*, x, multipliers, blocks, status, message, residual, nit, nfev, time, method, "
    "history, certificate=None, fun=None, error=None",
    "SecondOrderCone": "n, slope=1",
    "Simplex": "n, total=1",
    "Solver": OPTIONS,
    "Solver.solve": "self",
    "Solver.update": "self, q=None, lb=None, ub=None, domain=None",
    "load": "path",
    "nearest_correlation": NEAREST,
    "nearest_psd": NEAREST,
    "plot_history": "results, against='iteration', *, ax=None",
    "save": "path, problem",
    "scipy_method": "fun, x0, args=(), jac=None, hess=None, hessp=None, bounds=None, "
    "constraints=(), callback=None, **options",
    "solve": OPTIONS,
    "solve_game": "players, shared=None, **options",
    "solve_lcp": "M, q, **options",
    "solve_many": "problems, *, executor=None, progress=None, **options",
    "solve_mcp": "F, lb, ub, *, jac=None, **options",
    "solve_qp": "P, q, A=None, l=None, u=None, *, lb=None, ub=None, **options",
    "cvxpy.FastVI": "**options",
    "traffic.Network": "tails, heads, demand, *, free_flow_time, capacity, b=0.15, power=4, "
    "length=0, toll=0, toll_weight=0, distance_weight=0, first_thru_node=None",
    "traffic.Path": "origin, destination, links, flow",
    "traffic.assign": "network, *, gap=1e-8, capacities=None, cost=None, system_optimum=False, "
    "start=None, maxiter=1000, time_limit=None, verbose=False",
    "traffic.plot_map": "assignment, positions, *, ax=None",
    "traffic.read_nodes": "path",
    "traffic.read_tntp": "net, trips, *, toll_weight=0, distance_weight=0",
    "traffic.Assignment": ASSIGNMENT,
    "Iterate": "nit, stage, model",
    "History": "iteration, time, residual",
    "GameResult.gains": "self, x=None",
    **{f"{name}.project": "self, x" for name in SETS.split()},
}
# What the second release added or extended. The calls of the first must still bind as well.
SECOND_OPTIONS = OPTIONS.replace("tol=1e-6", "tol=None, rtol=None")
SECOND_SIGNATURES = {
    "BatchResult": "*, x, success, status, residual, nit, failures",
    "Function": "f, jac=None, *, diagonal=None, sparsity=None",
    "Player": "domain, gradient=None, cost=None, *, constraints=None",
    "Population": "count, domain, gradient, *, constraints=None",
    "Sensitivity.backward": "self, g",
    "Sensitivity.forward": "self, dF=0, dlb=0, dub=0",
    "Solver": SECOND_OPTIONS,
    "Solver.solve": "self, x0=None",
    "Solver.update": "self, q=None, lb=None, ub=None, domain=None, *, M=None, A=None",
    "sensitivity": "problem, result",
    "solve": SECOND_OPTIONS,
    "solve_batch": "M, q, lb=0, ub=inf, **options",
    "solve_mcp": "F, lb, ub, *, jac=None, sparsity=None, **options",
    "pyomo.FastVI": "**keywords",
    "pyomo.FastVI.available": "self, exception_flag=True",
    "pyomo.FastVI.executable": "self",
    "pyomo.FastVI.solve": "self, *args, **keywords",
    "Pairs": "classes, origins, destinations, trips",
    "traffic.Assignment": f"{ASSIGNMENT}, class_flows, pairs",
    "traffic.Assignment.select_link": "self, link",
    "traffic.VehicleClass": "demand, *, toll_weight=0, distance_weight=0, pce=1, banned=None, "
    "name=None",
    "traffic.assign": "network, *, classes=None, gap=1e-8, capacities=None, cost=None, "
    "system_optimum=False, start=None, maxiter=1000, time_limit=None, verbose=False",
    "traffic.read_tntp": "net, trips, *, toll_weight=None, distance_weight=None",
}
RELEASED_CALLS = [*SIGNATURES.items(), *SECOND_SIGNATURES.items()]
EXPORTS = {
    "": "ADM LQP PADM PDPCM PPDM Affine Ball Block Box ConvexSet Function Iterate NonNegative "
    "PSDCone Player Population Problem Product Reals Result SecondOrderCone Simplex "
    "Solver Status load nearest_correlation nearest_psd plot_history save scipy_method "
    "sensitivity solve solve_batch solve_game solve_lcp solve_many solve_mcp solve_qp "
    "traffic",
    "cvxpy.": "FastVI",
    "pyomo.": "FastVI",
    "traffic.": "Assignment Network Path VehicleClass assign plot_map read_nodes read_tntp",
}
# Classes that no module exports. A program gets them from the objects that fastvi returns.
RETURNED = ("BatchResult", "GameResult", "History", "Pairs", "Sensitivity")
COMMON_SETTINGS = "name gamma scaling acceleration"
FIELDS = {
    "ADM": f"{COMMON_SETTINGS} beta multiplier_step lipschitz variant",
    "LQP": f"{COMMON_SETTINGS} mu sigma H R S",
    "PADM": f"{COMMON_SETTINGS} H Q delta variant",
    "PDPCM": f"{COMMON_SETTINGS} beta r H ergodic",
    "PPDM": f"{COMMON_SETTINGS} tau H R S variant",
    "Assignment": "class_flows class_paths pairs",
    "BatchResult": "x success status residual nit failures",
    "GameResult": "problem",
    "Pairs": "classes origins destinations trips",
    "Population": "count gradient size",
    "VehicleClass": "origins destinations trips toll_weight distance_weight pce banned name",
}
# Each of these command lines must still be understood.
COMMANDS = [
    "demo",
    *(f"solve a.nl --method {name}" for name in ("auto", "adm", "ppdm", "pdpcm", "lqp", "padm")),
    "solve a.nl --rtol 1e-4 --json -o a.json",
    "traffic net cars lorries --pce 1 2.5 --od-costs a.csv --select-link 1 2 b.csv",
    *(f"reproduce {name}" for name in ("", "adm", "ppdm", "pdpcm", "lqp", "padm")),
]
# Left out, these come from the data: the released defaults gave wrong results.
NOW_INFERRED = {"tol", "toll_weight", "distance_weight"}
# In order: scipy_method reports a status by its position.
STATUSES = (
    "solved max_iterations time_limit stopped stalled diverged not_finite infeasible no_solution "
    "failed"
)
RESULT = (
    "x multipliers blocks status success message residual nit nfev time method certificate fun "
    "error history.iteration history.time history.residual"
)


def read(value, names):
    return operator.attrgetter(*names.split())(value)


@pytest.fixture(scope="module")
def examples():
    """An object of each class whose fields are pinned, or that is only ever returned."""
    problem = fastvi.Problem(fastvi.Affine(1, -1), fastvi.NonNegative(1))
    result = fastvi.solve(problem)
    firms = fastvi.Population(2, fastvi.NonNegative(1), lambda X: X - 1)
    cars = fastvi.traffic.VehicleClass({(1, 2): 1})
    road = fastvi.traffic.Network([1], [2], {}, free_flow_time=1, capacity=1)
    assignment = fastvi.traffic.assign(road, classes=[cars])
    settings = {name: read(fastvi, name)() for name in ("ADM", "LQP", "PADM", "PDPCM", "PPDM")}
    return settings | {
        "Assignment": assignment,
        "BatchResult": fastvi.solve_batch([[1]], [[-1]]),
        "GameResult": fastvi.solve_game(firms),
        "History": result.history,
        "Pairs": assignment.pairs,
        "Population": firms,
        "Sensitivity": fastvi.sensitivity(problem, result),
        "VehicleClass": cars,
    }


def assert_still_binds(signature, function):
    """Every call that the released signature took is taken, and means the same."""
    released = inspect.signature(eval(f"lambda {signature}: None", {"inf": math.inf})).parameters
    current = inspect.signature(function).parameters
    for position, old in enumerate(released.values()):
        assert old.name in current
        new = current[old.name]
        is_inferred = new.default is None and old.name in NOW_INFERRED
        assert old.default is old.empty or new.default == old.default or is_inferred
        if old.kind is old.KEYWORD_ONLY:
            assert new.kind in (old.KEYWORD_ONLY, old.POSITIONAL_OR_KEYWORD)
        else:
            assert new.kind is old.kind
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(current)[position] == old.name
    for added in (new for key, new in current.items() if key not in released):
        assert added.default is not added.empty or added.kind is added.VAR_KEYWORD


@pytest.mark.parametrize(("name", "signature"), RELEASED_CALLS, ids=[n for n, _ in RELEASED_CALLS])
def test_every_released_call_still_binds(name, signature, examples):
    returned = {kind: type(examples[kind]) for kind in RETURNED}
    assert_still_binds(signature, read(SimpleNamespace(**vars(fastvi) | returned), name))


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, b=1, *, c, required: None,
        lambda a, b=2, *, c: None,
        lambda a, b, *, c: None,
        lambda a, *, b=1, c: None,
        lambda a, new=0, b=1, *, c: None,
        lambda a, b=1: None,
    ],
)
def test_the_guard_catches_a_break_and_passes_an_addition(changed):
    assert_still_binds("a, b=1, *, c", lambda a, b=1, new=0, *, c=None, optional=None: None)
    with pytest.raises(AssertionError):
        assert_still_binds("a, b=1, *, c", changed)


def test_every_released_name_is_exported_and_has_its_call_pinned():
    """A constructor that no table holds could gain a required argument unseen."""
    pinned = SIGNATURES.keys() | SECOND_SIGNATURES.keys()
    for prefix, names in EXPORTS.items():
        module = read(fastvi, prefix.rstrip(".")) if prefix else fastvi
        assert set(names.split()) <= set(module.__all__)
        assert {prefix + name for name in names.split()} - {"Status", "traffic"} <= pinned


def test_a_released_subclass_of_a_set_can_still_be_built():
    assert fastvi.ConvexSet.__abstractmethods__ <= {"project"}


def test_tuples_still_unpack(examples):
    assert examples["History"]._fields == ("iteration", "time", "residual")
    assert examples["Pairs"]._fields == ("classes", "origins", "destinations", "trips")
    assert fastvi.traffic.Path._fields == ("origin", "destination", "links", "flow")


@pytest.mark.parametrize("name", FIELDS)
def test_released_fields_can_still_be_read(name, examples):
    assert [field for field in FIELDS[name].split() if not hasattr(examples[name], field)] == []


def test_star_imports_and_statuses():
    for module, prefix, others in (
        (fastvi, "", {"Iterate", "Status", "traffic"}),
        (fastvi.traffic, "traffic.", {"Assignment"}),
    ):
        names = {n.removeprefix(prefix) for n in SIGNATURES if n.startswith(prefix)}
        assert {n for n in names if "." not in n} - set(RETURNED) | others <= set(module.__all__)
    assert list(fastvi.Status)[:10] == STATUSES.split()
    assert fastvi.__version__


def test_fields_of_problems_and_results():
    block, seen = fastvi.Block(fastvi.Affine(1, -1), fastvi.NonNegative(1), 1), []
    problem = fastvi.Problem.from_blocks([block, block], 1)
    iterate = "nit method x multipliers residual x_step multiplier_step"
    solver = fastvi.Solver(problem, callback=lambda it: seen.append(read(it, iterate)))
    assert read(solver.solve(), RESULT) and seen and solver.problem is problem
    assert read(problem, "size rows blocks constant operator domain")[:4] == (2, 1, (1, 1), None)
    assert read(block, "domain.size operator")[0] == 1
    player = fastvi.Player(fastvi.NonNegative(1), gradient=lambda x: x - 1)
    assert read(player, "cost gradient domain")[0] is None
    assert read(fastvi.solve_game([player]), f"{RESULT} strategies prices gains")[-1]([1]) == 0
    minimum = fastvi.scipy_method(lambda x: x @ x, [1.0])
    assert read(minimum, "status x fun jac success message nit nfev njev multipliers residual")


def test_fields_of_networks_and_assignments():
    result = fastvi.traffic.assign(fastvi.traffic.read_tntp(TOWN / "net.tntp", TOWN / "trips.tntp"))
    fields = "success flows costs tolls gap objective od_costs paths status message nit time"
    assert read(result, f"{fields} history.residual certificate")[0]
    columns = "tails heads free_flow_time capacity b power length toll origins destinations trips"
    assert read(result.network, f"toll_weight distance_weight first_thru_node {columns}")[0] == 0


@pytest.mark.parametrize(
    ("command", "written"),
    [
        (
            "solve {here}/v1_dense.npz --method adm --tol 1e-7 --time-limit 99 --plot a.png",
            "a.png",
        ),
        ("solve {here}/v1_dense.mat -o a.mat", "a.mat"),
        ("solve {here}/v1_dense.mat --output a.npz", "a.npz"),
        (
            "traffic {town}/net.tntp {town}/trips.tntp --gap 1e-4 --toll-weight 1 -o a.csv "
            "--distance-weight 1 --time-limit 99",
            "a.csv",
        ),
        (
            "traffic {town}/net.tntp {town}/trips.tntp --nodes {town}/nodes.tntp --plot a.png "
            "--output a.txt",
            "a.png a.txt",
        ),
        (
            "traffic {town}/net.tntp {town}/trips.tntp --n {town}/nodes.tntp --p a.png --o a.txt",
            "a.png a.txt",
        ),
        ("reproduce pdpcm --quick", ""),
        ("solve {here}/v1_dense.npz --rtol 1e-4 -o a.json", "a.json"),
        (
            "traffic {town}/net.tntp {town}/trips.tntp {town}/trips.tntp --pce 0.5 0.25 --gap 1e-3 "
            "--od-costs a.csv --select-link 6 7 b.csv",
            "a.csv b.csv",
        ),
    ],
)
def test_flags(command, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([w.format(here=Path(__file__).parent, town=TOWN) for w in command.split()]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == written.split()


def test_version_flag_and_json_keys(capsys):
    assert main(["solve", str(Path(__file__).with_name("v1_sparse.npz")), "--json"]) == 0
    keys = "status success message method residual nit nfev time fun x multipliers"
    assert set(keys.split()) <= json.loads(capsys.readouterr().out).keys()
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"fastvi {fastvi.__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_released_command_lines_still_parse(command):
    _parser().parse_args(command.split())


def test_the_ampl_protocol_and_its_options(tmp_path, capsys):
    saved(tmp_path)
    options = "tol=1e-7 convergence_tolerance=1e-7 rtol=1e-6 maxiter=999 time_limit=99 method=auto"
    assert main([str(tmp_path / "model"), "-AMPL", *options.split(), "verbose=0"]) == 0
    assert (tmp_path / "model.sol").read_text().endswith("objno 0 0\n")
    assert "Ignored" not in capsys.readouterr().out
    (tmp_path / "model.col").write_text("x\ny\nz\n")
    assert list(fastvi.load(tmp_path / "model.nl").names) == ["x", "y", "z"]
    with pytest.raises(SystemExit, match="0"):
        main(["-v"])
    assert capsys.readouterr().out == f"fastvi {fastvi.__version__}\n"


def test_pyomo_finds_the_solver_by_name():
    assert isinstance(SolverFactory("fastvi"), fastvi.pyomo.FastVI)
