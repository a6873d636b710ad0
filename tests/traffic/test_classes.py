"""Classes of vehicle, with each one's gap recomputed by SciPy's shortest paths."""

import numpy as np
import pandas as pd
import pytest

from fastvi._cli import main
from fastvi.traffic import Network, VehicleClass, assign, read_tntp

from .test_traffic import TOWN, bpr, changed, least_costs, public


@pytest.fixture(scope="module")
def town():
    plain = read_tntp(TOWN / "net.tntp", TOWN / "trips.tntp")
    return changed(plain, toll=3.0 * bridge(plain))


def bridge(net, tail=6, head=7):
    return (net.tails == tail) & (net.heads == head)


def share(net, part, **settings):
    return VehicleClass((net.origins, net.destinations, part * net.trips), **settings)


def fleet(net, banned):
    return [
        share(net, 0.5, toll_weight=0.2),
        share(net, 0.2, toll_weight=2, distance_weight=0.3),
        share(net, 0.1, distance_weight=1, pce=2.5, banned=banned),
    ]


def assert_class_equilibria(result, classes, gap):
    net, sizes = result.network, [vehicles.pce for vehicles in classes]
    assert result.success
    np.testing.assert_allclose(result.flows, sizes @ result.class_flows, atol=1e-8)
    times = bpr(changed(net), result.flows) + result.tolls
    for k, (vehicles, flows) in enumerate(zip(classes, result.class_flows, strict=True)):
        own = changed(net, demand=(vehicles.origins, vehicles.destinations, vehicles.trips))
        costs = times + vehicles.toll_weight * net.toll + vehicles.distance_weight * net.length
        banned = vehicles.banned if vehicles.banned.size else []
        costs[banned] = 1e9
        least = least_costs(own, costs)
        assert not flows[banned].any() and flows.min() >= 0
        assert -1e-13 <= 1 - least @ own.trips / (flows @ costs) <= gap + 1e-13
        np.testing.assert_allclose(result.od_costs[result.pairs.classes == k], least, rtol=1e-11)
        ends = np.r_[net.tails, net.heads, own.origins, own.destinations]
        balance = np.bincount(ends, np.r_[flows, -flows, -own.trips, own.trips])
        assert np.abs(balance).max() <= 1e-11 * own.trips.sum()


@pytest.mark.parametrize("limit", [np.inf, 1200])
@pytest.mark.parametrize("as_positions", [False, True])
def test_each_class_is_in_equilibrium(town, limit, as_positions):
    classes = fleet(town, np.flatnonzero(bridge(town)) if as_positions else bridge(town))
    limits = np.where(bridge(town, 14, 15), limit, np.inf)
    result = assign(town, classes=classes, capacities=limits, gap=1e-10)
    assert_class_equilibria(result, classes, 1e-10)
    assert (result.flows <= limits + 1e-6).all() and result.tolls.any() == (limit < np.inf)
    for paths, flows in zip(result.class_paths, result.class_flows, strict=True):
        carried = sum(np.bincount(path.links, minlength=len(flows)) * path.flow for path in paths)
        np.testing.assert_allclose(carried, flows, atol=1e-8)


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim", "Winnipeg"])
def test_classes_on_public_networks(data, name):
    net = public(data, name)
    net = changed(net, length=net.length / net.length.mean() * net.free_flow_time.mean())
    classes = fleet(net, None)
    assert_class_equilibria(assign(net, classes=classes), classes, 1e-8)


def test_equal_classes_give_the_flows_of_one(town):
    weights = {"toll_weight": 0.5, "distance_weight": 0.2}
    one = assign(changed(town, **weights), gap=1e-12)
    classes = [share(town, 0.4, **weights), share(town, 0.3, pce=2, **weights)]
    two = assign(changed(town, toll_weight=9), classes=classes, gap=1e-12)
    np.testing.assert_allclose(two.flows, one.flows, atol=1e-3)
    assert two.objective == pytest.approx(one.objective, rel=1e-10)
    np.testing.assert_allclose(one.class_flows, [one.flows])


def test_a_start_loses_the_routes_that_are_now_banned(town):
    free, classes = assign(town, classes=fleet(town, None)), fleet(town, bridge(town))
    assert free.class_flows[2] @ bridge(town) > 0
    for start in (free, assign(town)):
        result = assign(town, classes=classes, start=start)
        assert_class_equilibria(result, classes, 1e-8)
    assert assign(town, classes=classes, start=result).nit == 0


def test_a_ban_can_make_capacities_too_small(town):
    limits = np.where(bridge(town, 14, 15), 500, np.inf)
    assert assign(town, classes=[share(town, 0.5)], capacities=limits).success
    classes = [share(town, 0.5, banned=bridge(town))]
    assert assign(town, classes=classes, capacities=limits).status == "infeasible"


def test_bad_classes(town):
    both = bridge(town) | bridge(town, 14, 15)
    for settings, words in (
        ({"banned": both}, r"class 1: there is demand from 1 to \d, but no route that it may use"),
        ({"banned": both, "name": "lorries"}, "class lorries"),
        ({"banned": [44]}, "44 is not the position"),
        ({"banned": [True, False]}, "2 flags for 44 links"),
        ({"pce": 0}, "pce"),
    ):
        with pytest.raises(ValueError, match=words):
            assign(town, classes=[share(town, 1), share(town, 0.1, **settings)])
    with pytest.raises(ValueError, match="class 0: the toll"):
        assign(changed(town, toll=-1), classes=[share(town, 1, toll_weight=99)])
    with pytest.raises(TypeError, match="VehicleClass"):
        assign(town, classes=[])


def test_select_link(town):
    result, link = assign(town, classes=fleet(town, None)), np.flatnonzero(bridge(town))[0]
    expected = {}
    for k, paths in enumerate(result.class_paths):
        for path in (path for path in paths if link in path.links):
            key = k, path.origin, path.destination
            expected[key] = expected.get(key, 0) + path.flow
    *keys, trips = result.select_link(link)
    assert dict(zip(zip(*keys, strict=True), trips, strict=True)) == pytest.approx(expected)
    assert trips.sum() == pytest.approx(result.class_flows[:, link].sum())


def test_the_command_takes_a_file_for_each_class(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "vans.tntp").write_text(
        "<DISTANCE FACTOR> 2\n<NUMBER OF ZONES> 4\nOrigin 1\n2 : 90;\n"
    )
    files = ["traffic", str(TOWN / "net.tntp"), str(TOWN / "trips.tntp")]
    tables = ["-o", "flows.csv", "--od-costs", "od.csv", "--select-link", "6", "7", "bridge.csv"]
    assert main([*files, "vans.tntp", "--pce", "1", "2", *tables]) == 0
    net = read_tntp(*files[1:])
    classes = [share(net, 1), VehicleClass({(1, 2): 90}, distance_weight=2, pce=2)]
    expected, (flows, od, through) = (
        assign(net, classes=classes),
        map(pd.read_csv, tables[1::2][:2] + tables[-1:]),
    )
    np.testing.assert_allclose(flows[["flow_trips", "flow_vans"]].T, expected.class_flows)
    np.testing.assert_allclose(od["cost"], expected.od_costs)
    assert od.iloc[-1].tolist()[:4] == ["vans", 1, 2, 90]
    assert through["trips"].sum() == pytest.approx(expected.class_flows.sum(axis=0) @ bridge(net))
    assert main([*files, "--od-costs", "od.csv"]) == 0
    assert list(pd.read_csv("od.csv")) == ["origin", "destination", "trips", "cost"]
    for wrong in ("--pce 1 2", "--select-link 1 2 a.csv", "-o a.csv --od-costs a.csv"):
        assert main([*files, *wrong.split()]) == 2
    assert not (tmp_path / "a.csv").exists()


@pytest.mark.parametrize("kind", [int, float, bool])
def test_flags_may_be_zeros_and_ones(town, kind):
    classes = fleet(town, pd.Series(bridge(town), dtype=kind))
    assert_class_equilibria(assign(town, classes=classes), fleet(town, bridge(town)), 1e-8)


@pytest.mark.parametrize("capacities", [None, [1e9, np.inf]])
@pytest.mark.parametrize(("trips", "weight"), [(2000, 1e-3), (2000, 1e-5), (1e-2, 1), (1e-6, 1)])
def test_a_slight_preference_or_a_tiny_class_sorts_the_traffic(capacities, trips, weight):
    """The second class prefers the short road, and so leaves the long one to the first."""
    net = Network([1, 1], [2, 2], {}, free_flow_time=[10, 12], capacity=1000, length=[2, 1])
    classes = [VehicleClass({(1, 2): 2000}), VehicleClass({(1, 2): trips}, distance_weight=weight)]
    result = assign(net, classes=classes, capacities=capacities, gap=1e-10)
    assert_class_equilibria(result, classes, 1e-10)
    assert min(result.class_flows[0, 1], result.class_flows[1, 0] / trips) < 1e-3
