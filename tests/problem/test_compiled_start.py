"""The stopping test, equilibration and power iterations give the same bits compiled or not."""

import numpy as np
import pytest
from fastvi_kernels.compiler import states

import fastvi as vi
from fastvi._problem.equilibration import equilibrate
from fastvi._problem.residual import Residual
from fastvi._problem.stopping import judge
from fastvi._workloads import supply_chain, two_balls


def mixed():
    rng = np.random.default_rng(0)
    sets = vi.Simplex(3, 2), vi.Ball(2, 1, [1, 2]), vi.Box([0, -1], [1, 3]), vi.SecondOrderCone(3)
    F = vi.Affine(rng.standard_normal((10, 10)), rng.standard_normal(10))
    return vi.Problem(F, vi.Product(*sets), (rng.standard_normal((3, 10)), None, 1.0))


@pytest.mark.parametrize("problem", [mixed(), supply_chain(100), two_balls(np.arange(5.0))])
def test_both_ways_agree(problem, monkeypatch, rng):
    model = problem._model()
    x = problem.domain.project(rng.standard_normal(model.n))
    point = Residual(model)
    point(x, -rng.random(model.m))

    def measures():
        judgement = judge(point, noisy=False)
        return np.hstack([*judgement, *equilibrate(model, x), model.F.M.norm()])

    def counted(*arguments):
        result = call_on_mirror(*arguments)
        ran_compiled.append(result is not NotImplemented)
        return result

    ran_compiled, call_on_mirror = [], states.call_on_mirror
    monkeypatch.setattr(states, "PATIENCE", 0.0)
    monkeypatch.setattr(states, "call_on_mirror", counted)
    measures()
    compiled = measures()
    assert len(ran_compiled) >= 2 and all(ran_compiled)
    monkeypatch.setattr(states, "call_on_mirror", lambda *_: NotImplemented)
    np.testing.assert_array_equal(measures(), compiled)
