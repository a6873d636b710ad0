"""Pictures of the residual."""

import numpy as np
from matplotlib.figure import Figure

import fastvi as vi
from fastvi._cli import main

from ..support import planted


def test_plots(tmp_path):
    results = [vi.solve(planted(0).problem(), method) for method in ("adm", "lqp")]
    lines = vi.plot_history(results, "time", ax=Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["adm", "lqp"]
    np.testing.assert_array_equal(lines[1].get_xydata().T, results[1].history[1:])
    vi.save(tmp_path / "a.npz", planted(0).problem())
    assert main(["solve", str(tmp_path / "a.npz"), "--plot", str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
