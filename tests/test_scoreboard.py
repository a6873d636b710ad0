"""The scoreboard's checks tell a false status from a true one, and it compares runs."""

import json
from types import SimpleNamespace

import numpy as np

from benchmarks.scoreboard.__main__ import attempt, main
from benchmarks.scoreboard.cases import Case, solves_mcp


def test_a_flat_tail_fails_the_check_and_a_root_passes():
    def decay(x):
        return np.exp(-x)

    def slope(x):
        return np.diag(-np.exp(-x))

    assert not solves_mcp(decay, slope, -np.inf, np.inf, np.array([30.0]))
    assert solves_mcp(lambda x: decay(x) - 0.5, slope, -np.inf, np.inf, np.log([2]))


def test_each_claim_is_checked():
    def verdict(status, is_right, truth="solved"):
        result = SimpleNamespace(status=status, success=status == "solved", nit=1)
        return attempt(Case("", lambda **_: result, lambda _: is_right, truth), 1, 0).verdict

    assert verdict("solved", True) == verdict("infeasible", False, "infeasible") == "right"
    assert verdict("solved", False) == verdict("infeasible", True) == "false"
    assert verdict("solved", True, "infeasible") == "false"
    assert verdict("stalled", True) == "unsolved"


def test_a_saved_run_shows_what_changed(tmp_path, capsys):
    path = tmp_path / "run.json"
    assert main(["methods", "--quick", "--save", str(path)]) == 0
    run = json.loads(path.read_text())
    run["methods"]["cournot(1000) by lqp"][:2] = "unsolved", "stalled"
    path.write_text(json.dumps(run))
    assert main(["methods", "--quick", "--against", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "cournot(1000) by lqp | unsolved (stalled)" in printed and "| all | 1 | 0 |" in printed
