"""The two mechanisms of differencing, and the duality gap, on cases with known answers."""

import numpy as np
import pytest

import fastvi as vi
from fastvi._problem.layout import Layout
from fastvi._problem.probes import Probe
from fastvi._problem.residual import duality_gap
from fastvi._problem.stencils import differentiate


@pytest.mark.parametrize(
    "domain", [vi.Box(np.zeros(4), 1), vi.Simplex(4), vi.Ball(4, 1), vi.SecondOrderCone(4)]
)
def test_a_probe_takes_all_its_steps_together_within_the_domain(domain):
    x = domain.project(np.array([0.5, 3.0, -2.0, 0.2]))
    layout = vi.Problem(lambda y: y, domain)._layout
    probe = Probe(lambda y: 2 * y, layout, x, np.full(4, 1e-3))
    y = probe.point(np.ones(4))
    moves = probe.steps != 0.0
    assert moves.sum() >= 3
    np.testing.assert_allclose(domain.project(y), y, atol=1e-14)
    np.testing.assert_allclose(probe.change(np.ones(4))[moves], 2 * probe.steps[moves])


def test_a_stencil_shortens_only_the_steps_that_are_too_long():
    x = np.array([7.0, 1e-8, 2.0, 3.0])
    box = np.array([0.0, 2.0, 3.0]), np.array([1.0, 5.0, 3.0])

    def g(y):
        assert y[0] == 7.0 and (box[0] <= y[1:]).all() and (y[1:] <= box[1]).all()
        return np.sqrt(y).sum()

    def is_too_long(found):
        return np.abs(found.second_differences) > 1e-3 * found.steps * np.abs(found.gradients)

    found = differentiate(g, x, g(x), box, is_too_long, first=1)
    np.testing.assert_allclose(found.gradients, [5e3, 0.5 / 2**0.5, 0.0], rtol=1e-5)
    assert found.steps[0] < 1e-10 and found.steps[1] > 1e-6


def test_no_share_of_the_duality_gap_hides_another():
    box = Layout(3, np.array([1.0, 1.0, -np.inf]), np.array([4.0, 4.0, np.inf]))
    gap = duality_gap(box, np.array([2.0, 5.0, 3.0]), np.array([1.0, -1.0, 2.0]))
    assert gap == 1.0 + 1.0 + 6.0
