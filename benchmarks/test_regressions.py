"""The pytest-benchmark suite. Without --benchmark-enable, each case runs once as a plain test."""

import numpy as np
import pytest

import fastvi as vi
from fastvi._workloads import WORKLOADS, supply_chain

from .suite.cases import KERNELS, METHODS, grid_network, kernel_arguments, kernel_call
from .suite.kernels import NAMES
from .suite.solves import Iterations


@pytest.mark.parametrize("name", sorted(KERNELS))
def test_kernel(benchmark, name):
    benchmark(kernel_call(name, 10_000))
    arguments = kernel_arguments(name, 10_000)
    KERNELS[name](*arguments.values())
    assert not any(np.isnan(value).any() for value in arguments.values())


def test_asv_knows_every_kernel():
    assert sorted(KERNELS) == NAMES


@pytest.mark.parametrize("method", METHODS)
def test_method(benchmark, method):
    problem = supply_chain(1000)
    vi.solve(problem, method)
    assert benchmark(vi.solve, problem, method).success


@pytest.mark.parametrize("method", Iterations.params[0])
def test_asv_can_time_an_iteration(method):
    case = Iterations()
    case.seconds = 0.0
    case.setup(method, 100)
    assert case.steps > 0 and np.isfinite(case.track_microseconds(method, 100))


@pytest.mark.parametrize("n", [10, 1000])
@pytest.mark.parametrize("name", WORKLOADS)
def test_workload(benchmark, name, n):
    workload = WORKLOADS[name](n)
    vi.solve(workload.problem())
    assert benchmark(lambda: vi.solve(workload.problem())).success


def test_traffic(benchmark):
    network = grid_network(10)
    vi.traffic.assign(network)
    assert benchmark(vi.traffic.assign, network).success
