import csv

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import fastvi as vi


def invalid(rng, n):
    C = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    return C + C.T + np.eye(n)


def assert_correlation(X, floor=0.0):
    assert (X == X.T).all() and (np.diag(X) == 1).all()
    assert np.linalg.eigvalsh(X)[0] >= floor - 1e-14 * len(X) - 1e-12


@pytest.mark.parametrize("unit", [True, False])
@pytest.mark.parametrize("weighting", [None, "vector", "matrix"])
@pytest.mark.parametrize(("floor", "fixing"), [(0, False), (0.05, False), (0.02, True)])
def test_agrees_with_a_semidefinite_program(unit, weighting, floor, fixing, rng):
    n, C, w = 8, invalid(rng, 8), rng.uniform(0.3, 3, 8)
    weights = {None: None, "vector": w, "matrix": np.add.outer(w, w) ** 2}[weighting]
    W = np.outer(w, w) if weighting == "vector" else np.ones((n, n)) if weights is None else weights
    fixed = np.zeros((n, n), bool)
    fixed[[0, 2], [1, 5]] = fixing
    X = cp.Variable((n, n), symmetric=True)
    constraints = [X >> floor * np.eye(n), cp.multiply(fixed, X - C) == 0]
    distance = cp.norm(cp.multiply(np.sqrt(W), X - C), "fro")
    cp.Problem(cp.Minimize(distance), constraints + [cp.diag(X) == 1] * unit).solve(cp.CLARABEL)
    nearest = vi.nearest_correlation if unit else vi.nearest_psd
    result = nearest(C, fixed=fixed, weights=weights, min_eigenvalue=floor)
    assert result.success and result.fun == pytest.approx(distance.value, abs=1e-5)
    np.testing.assert_allclose(result.x, X.value, atol=1e-3)
    np.testing.assert_allclose(
        result.x[fixed], C[fixed], atol=1e-7 * (weighting == "matrix"), rtol=0
    )
    if unit:
        assert_correlation(result.x, floor)


def test_labels_come_back_and_arguments_align_by_label(rng):
    C = pd.DataFrame(invalid(rng, 5), list("abcde"), list("abcde"))
    weights = pd.Series([9.0, 1, 1, 1, 1], list("edcba"))
    X = vi.nearest_correlation(C, weights=weights).x
    assert X.index.equals(C.index) and X.columns.equals(C.columns)
    np.testing.assert_allclose(X, vi.nearest_correlation(C.to_numpy(), weights=[1, 1, 1, 1, 9]).x)
    C.loc["b", "d"] = np.nan
    with pytest.raises(ValueError, match=r"C.loc\['b', 'd'\].*NaN"):
        vi.nearest_correlation(C)


def test_nonsymmetric_input_names_the_entry():
    with pytest.raises(ValueError, match=r"C\[0, 1\] = 0.5, but C\[1, 0\] = 0.4"):
        vi.nearest_psd([[1, 0.5], [0.4, 1]])


@pytest.mark.parametrize(
    "C", [np.eye(1), np.ones((3, 3)), np.zeros((2, 2)), -np.eye(3), 50 * np.eye(2)]
)
def test_edge_matrices(C):
    result = vi.nearest_correlation(C)
    assert result.success
    np.testing.assert_allclose(result.x, np.where(np.eye(len(C)), 1, C), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_nearest_psd_in_any_units(scale):
    result = vi.nearest_psd(scale * np.array([[1, 2], [2, 1]]))
    assert result.success
    np.testing.assert_allclose(result.x, np.full((2, 2), 1.5 * scale))


@pytest.mark.parametrize("weights", [None, np.ones((3, 3))])
def test_impossible_fixed_entries(weights):
    C = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    result = vi.nearest_correlation(C, fixed=np.ones((3, 3), bool), weights=weights)
    Y = result.certificate
    assert result.status == "infeasible" and (Y * C).sum() > 3 * np.linalg.eigvalsh(Y)[-1]


def test_limits_still_return_a_correlation_matrix(rng):
    C = invalid(rng, 40)
    rough = vi.nearest_correlation(C, maxiter=1)
    assert rough.status == "max_iterations"
    assert_correlation(rough.x)
    cold = vi.nearest_correlation(C)
    assert cold.nit <= 8 and vi.nearest_correlation(C, x0=cold).nit == 0


def test_public_matrices(data):
    folder = data / "correlation"
    for row in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        if int(row["n"]) > 1000:
            continue  # the peer comparison solves it
        C = np.load(folder / f"{row['name']}.npy")
        cases = [(None, row["frobenius_distance"])]
        if distance := row["distance_with_fixed_pattern"]:
            cases.append((np.load(folder / f"{row['name']}_fixed_pattern.npy"), distance))
        for fixed, distance in cases:
            result = vi.nearest_correlation(C, fixed=fixed)
            assert result.success
            assert np.linalg.norm(result.x - C) == pytest.approx(float(distance), abs=1e-5)
            assert_correlation(result.x)
            assert fixed is None or (result.x == C)[fixed > 0].all()


@pytest.mark.parametrize("weight", [1e-4, 1e-6, 1e-8])
def test_a_light_weight_does_not_loosen_a_fixed_entry(weight):
    C, fixed = [[1, 0.9, 0.7], [0.9, 1, -0.9], [0.7, -0.9, 1]], np.eye(3, k=2)
    result = vi.nearest_correlation(C, fixed=fixed, weights=[1, 1, weight], maxiter=100)
    assert result.success == (abs(result.x[0, 2] - 0.7) < 1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1e2, 1e3])
def test_a_covariance_with_one_variable_in_other_units(unit):
    C, s = np.array([[1, 0.9, 0.7], [0.9, 1, -0.9], [0.7, -0.9, 1]]), np.array([1, 1, unit])

    def on_the_boundary(angles):
        vectors = np.array([np.cos([0, *angles]), np.sin([0, *angles])])
        return np.linalg.norm((vectors.T @ vectors - C) * np.outer(s, s))

    options = dict(xatol=1e-12, fatol=1e-14, maxiter=9999)
    best = min(
        minimize(on_the_boundary, a, method="Nelder-Mead", options=options).fun
        for a in ([1, -1], [2, -1])
    )
    for result in (
        vi.nearest_psd(C * np.outer(s, s), fixed=np.eye(3, dtype=bool)),
        vi.nearest_correlation(C, weights=s**2),
    ):
        assert result.success and result.fun == pytest.approx(best, rel=1e-3)
