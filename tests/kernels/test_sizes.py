"""The serial loops of the stopping test and of equilibration, against NumPy."""

import numpy as np
from fastvi_kernels.linalg import scaling
from fastvi_kernels.measures import sets, stopping
from numpy.testing import assert_allclose

FIRSTS, ENDS = np.array([[0, 3], [3, 6]], np.int32)


def test_each_set_gets_one_value(rng):
    x, values = rng.random((2, 7))
    totals, out = np.array([2.0, 0.0]), np.zeros(7)
    sets.fill(FIRSTS, ENDS, out, totals, -x)
    assert_allclose(out, [*(totals.repeat(3) + x[:6]), 0.0])
    sets.weighted_means(FIRSTS, ENDS, totals, x, values, out)
    assert_allclose(out[:6], [x[:3] @ values[:3] / 2] * 3 + [x[3:6] @ values[3:6]] * 3)
    values[4] = np.nan
    expected = [values[:3].max()] * 3 + [np.nan] * 3 + [values[6]]
    tails = values.copy()
    sets.level(FIRSTS, ENDS, tails, 1)
    assert_allclose(tails[:4], [values[0], *[values[1:3].max()] * 2, values[3]])
    sets.level(FIRSTS, ENDS, values, 0)
    assert_allclose(values, expected)


def test_steps_are_measured_in_the_sizes(rng):
    x, force = rng.standard_normal((2, 6))
    sizes, image = 1.0 + rng.random((2, 6)), np.empty(6)
    sets.sized_step(FIRSTS, ENDS, image, steps := np.empty(6), x, force, sizes)
    assert_allclose(steps, sizes[0] / sizes[1])
    assert_allclose(image, x - sizes[0] * force / sizes[1])
    sets.sized_distance(FIRSTS, ENDS, image, x, sizes, 0.2)
    assert_allclose(image, np.clip((np.abs(force) - 0.2) / sizes[1], 0.0, 1.0))


def test_pairs_are_written_from_a_column_on(rng):
    values, forces, upper = rng.random((3, 2))
    pairs = np.zeros((4, 3))
    stopping.write_pairs(pairs, 1, values, forces, 0.5, -1.0, upper)
    assert_allclose(pairs[:, 1:], [values, forces - 0.5, [-1.0, -1.0], upper])
    assert not pairs[:, 0].any()


def test_scales_are_divided_and_limited():
    scales, sizes = np.ones(3), np.array([4.0, 0.0, 16.0])
    assert scaling.divide_scales(scales, sizes, True) == 16.0
    assert scales.tolist() == [0.5, 1.0, 0.25] and not sizes.any()
    scaling.limit_ratio(scales, 3.0)
    assert scales.tolist() == [0.5, 0.75, 0.25]


def test_the_typical_force_and_length(rng):
    q, d, upper = rng.random((3, 5))
    e, lb, ub = np.full(2, 2.0), np.array([-np.inf, -1.0]), np.array([0.0, 3.0])
    length = max(np.mean([*(upper / d), 2.0, 6.0]), np.minimum(7.0 * d * q, upper / d).mean())
    found = scaling.offset_and_length(-q, 0.0, upper, lb, ub, d, e, 7.0)
    assert_allclose(found, [np.mean(7.0 * d * q), length])
    assert scaling.offset_and_length(q, 0.0, np.inf, lb[:1], ub[:1], d, e[:1], 7.0)[1] == 0.0
