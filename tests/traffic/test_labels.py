"""Pandas columns in different orders are matched by label."""

import numpy as np
import pandas as pd
import pytest

from fastvi.traffic import Network, VehicleClass, assign

LINKS = pd.DataFrame(
    {
        "tails": [1, 2, 1, 3],
        "heads": [2, 4, 3, 4],
        "free_flow_time": [1, 2, 3, 4],
        "capacity": [10, 20, 30, 40],
        "b": [0.1, 0.2, 0.3, 0.4],
        "power": [4, 3, 2, 1],
        "length": [5, 1, 2, 3],
        "toll": [0, 2, 0, 1],
    },
    ["mill", "bridge", "quay", "ferry"],
)
TRIPS = pd.DataFrame({"from": [1, 1, 2], "to": [4, 3, 4], "trips": [50, 9, 3]}, ["c", "a", "b"])
DEMAND = tuple(TRIPS[name] for name in TRIPS)


def roads(demand=DEMAND, **changes):
    return Network(**dict(LINKS.items()) | changes, demand=demand, toll_weight=1, distance_weight=1)


def assert_same(one, other):
    assert one.success
    np.testing.assert_array_equal(one.flows, other.flows)
    np.testing.assert_array_equal(one.costs, other.costs)


@pytest.mark.parametrize("name", LINKS.columns[1:])
def test_a_link_column_given_or_assigned(name):
    edited = roads()
    setattr(edited, name, LINKS[name].sort_index())
    for network in (roads(**{name: LINKS[name].sort_index()}), edited):
        assert_same(assign(network), assign(roads()))


def test_unrelated_labels_go_by_position():
    capacity = LINKS["capacity"].set_axis([9, 7, 8, 6])
    demand = (*DEMAND[:2], DEMAND[2].set_axis(["z", "y", "x"]))
    assert_same(assign(roads(demand, capacity=capacity)), assign(roads()))


def test_demand_columns():
    demand = (DEMAND[0], DEMAND[1].sort_index(), DEMAND[2][::-1])
    assert roads(demand).demand == VehicleClass(demand).demand == {(1, 4): 50, (1, 3): 9, (2, 4): 3}


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize(
    ("entries", "options"),
    [
        ([5, np.inf, np.inf, np.inf], lambda column: {"capacities": column}),
        ([9, 9, 1, 2], lambda column: {"cost": lambda flows: column}),
        ([1, 0, 0, 0], lambda column: {"classes": [VehicleClass(DEMAND, banned=column)]}),
        ([1, 0, 0, 0], lambda column: {"classes": [VehicleClass(DEMAND, banned=column > 0)]}),
    ],
)
def test_the_columns_that_assign_takes(entries, options, is_edited):
    network, column = roads(), pd.Series(entries, LINKS.index)
    if is_edited:
        network.capacity = network.capacity.copy()
    expected = assign(roads(), **options(column.to_numpy()))
    assert_same(assign(network, **options(column.sort_index())), expected)
