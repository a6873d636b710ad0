"""What has been released keeps working. Add to these tables with each release; never remove."""

import inspect
import json
import operator
from pathlib import Path

import pytest

import fastvi
import fastvi.cvxpy
from fastvi._cli import main

TOWN = Path(__file__).parents[2] / "examples/rivertown"
OPTIONS = (
    "problem, method='auto', *, x0=None, multipliers0=None, tol=1e-6, maxiter=None, "
    "time_limit=None, callback=None, verbose=False"
)
SETTINGS = "*, gamma=None, scaling=None, acceleration=None"
NEAREST = "C, *, fixed=None, weights=None, min_eigenvalue=0, **options"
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
}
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


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_binds(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    current = inspect.signature(read(fastvi, name)).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        assert new.default == old.default or (new.default is None and old.name in NOW_INFERRED)
        if old.kind is old.KEYWORD_ONLY:
            assert new.kind in (old.KEYWORD_ONLY, old.POSITIONAL_OR_KEYWORD)
        else:
            assert new.kind is old.kind
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(current)[position] == old.name
    for added in (new for key, new in current.items() if key not in released):
        assert added.default is not added.empty or added.kind is added.VAR_KEYWORD


def test_star_imports_and_statuses():
    for module, prefix, others in (
        (fastvi, "", {"Iterate", "Status", "traffic"}),
        (fastvi.traffic, "traffic.", {"Assignment"}),
    ):
        names = {n.removeprefix(prefix) for n in SIGNATURES if n.startswith(prefix)}
        assert {n for n in names if "." not in n} | others <= set(module.__all__)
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
        ("reproduce pdpcm --quick", ""),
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
