"""Malformed input is refused, by name, before any iteration."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import fastvi as vi

from ..support import planted

F, X = vi.Affine(np.eye(2), [1, -1]), vi.NonNegative(2)
PROBLEM = vi.Problem(F, X)


def corrupt(layout, part, value):
    matrix = sp.csr_array(np.ones((2, 2))).asformat(layout)
    array = getattr(matrix, part)
    if part != "row" and abs(value) > 2**31:
        setattr(matrix, part, array := array.astype(np.int64))
    array[-1] = value
    return vi.Affine(matrix, 0)


MALFORMED = [
    (lambda: vi.Affine([[1, np.nan], [0, 1]], 0), r"M\[0, 1\] is NaN"),
    (lambda: vi.Affine(sp.csc_array([[1, 0], [np.inf, 1]]), 0), r"M\[1, 0\] is infinite"),
    (lambda: vi.Affine(1, [0, np.nan]), r"q\[1\] is NaN"),
    (lambda: vi.Affine(1j, 0), "M .* complex"),
    (lambda: vi.Affine(sp.eye_array(2, dtype=complex), 0), "M .* complex"),
    (lambda: vi.Affine(1, ["1", "2"]), "q .* text"),
    (lambda: vi.Affine(1, [1, None]), "q must hold real numbers"),
    (lambda: vi.Affine([[1, 2], [3]], 0), "M is not a rectangular"),
    (lambda: vi.Affine(np.ones((2, 3)), 0), "M must be square"),
    (lambda: vi.Affine(np.eye(2), [1, 2, 3]), "q has length 3"),
    (lambda: corrupt("csr", "indices", 7), "M .* out of range"),
    (lambda: corrupt("csr", "indices", 2**32), "M .* out of range"),
    (lambda: corrupt("csc", "indices", -1), "M .* out of range"),
    (lambda: corrupt("csr", "indptr", 99), "M .* out of range"),
    (lambda: corrupt("coo", "row", 5), "M .* out of range"),
    (lambda: corrupt("bsr", "indices", 5), "M .* out of range"),
    (lambda: vi.Function(3), "f must be callable"),
    (lambda: vi.Box([0, 2], [1, 1]), r"lower\[1\] = 2 and upper\[1\] = 1"),
    (lambda: vi.Box([0, np.nan], 1), r"lower\[1\] is NaN"),
    (lambda: vi.Box([0, 0], [1, 1, 1]), "upper has length 3"),
    (lambda: vi.Box(np.inf, np.inf), "lower"),
    (lambda: vi.Ball(2, -1), "radius"),
    (lambda: vi.Simplex(2, -1), "total"),
    (lambda: vi.NonNegative(2.5), "n must be an integer"),
    (lambda: vi.NonNegative(10**12), "n must be from 1 to"),
    (lambda: vi.Problem(np.eye(2), X), "operator must be"),
    (lambda: vi.Problem(F, "orthant"), "domain must be"),
    (lambda: vi.Problem(F, vi.Reals(3)), "operator has size 2, but domain has size 3"),
    (lambda: vi.Problem(F, X, ([1, 1, 1], 0, 1)), "A has 3 columns"),
    (lambda: vi.Problem(F, X, [([1, 1], 0, 1), ([1, 1], 2, 1)]), r"constraints\[1\].lb"),
    (lambda: vi.Problem(F, X, ([1, 1], [0, 0], 1)), "lb has length 2"),
    (lambda: vi.Problem(F, X, NonlinearConstraint(3, 0, 1)), "fun must be callable"),
    (lambda: vi.Problem(F, X, {"type": "<=", "fun": sum}), "ineq"),
    (lambda: vi.Problem(F, X, "x < 1"), "LinearConstraint"),
    (lambda: vi.solve(vi.Problem(F, X, NonlinearConstraint(abs, [0, 0, 0], 1))), "lb has length 3"),
    (lambda: vi.Problem(F, vi.Box(0, np.ones((2, 2)))), "must be vectors"),
    (lambda: vi.Problem(F, X, (LinearOperator((2, 2), lambda x: x), 0, 1)), "A .* rmatvec"),
    (lambda: vi.Problem(F, X, blocks=[1, 2]), "blocks add up to 3"),
    (lambda: vi.Problem(F, vi.Ball(2, 1), blocks=[1, 1]), "blocks cut through"),
    (lambda: vi.Problem.from_blocks([vi.Block(F, X, 1)], [1, 2, 3]), "b has length 3"),
    (lambda: vi.Block(F, X, np.ones((2, 3))), "A has 3 columns"),
    (lambda: vi.ADM(gamma=2), r"gamma must lie in \(0, 2\)"),
    (lambda: vi.ADM(variant="typed"), "variant"),
    (lambda: vi.PPDM(tau=2), "tau"),
    (lambda: vi.PPDM(H=0), "H must be positive definite"),
    (lambda: vi.PPDM(R=[[1, 2], [2, 1]]), "R must be positive semidefinite"),
    (lambda: vi.PADM(Q=[[1, 1], [0, 1]]), "Q must be symmetric"),
    (lambda: vi.LQP(mu=1), "mu"),
    (lambda: vi.LQP(R=[[2, 1], [1, 2]]), "R must be diagonal"),
    (lambda: vi.PDPCM(r=[1, -1]), "r must lie"),
    (lambda: vi.solve(PROBLEM, vi.PPDM(R=np.eye(3))), "R has shape"),
    (lambda: vi.solve(PROBLEM, "simplex"), "auto, adm, ppdm, pdpcm, lqp, padm"),
    (lambda: vi.solve(vi.Problem(F, vi.Ball(2, 1)), "lqp"), "fits auto, adm, ppdm, pdpcm, padm"),
    (lambda: vi.solve(planted(0, coupled=True).problem(), "ppdm"), "separable.* auto, adm, padm"),
    (lambda: vi.solve(planted(0, (3, 3, 3)).problem(), "padm"), "two blocks.* adm, pdpcm"),
    (lambda: vi.solve(PROBLEM, x0=[1, 2, 3]), "x0 has length 3"),
    (lambda: vi.solve(PROBLEM, multipliers0=[1]), "multipliers0 has length 1"),
    (lambda: vi.solve(PROBLEM, tol=-1), "tol"),
    (lambda: vi.solve(PROBLEM, tol=np.nan), "tol"),
    (lambda: vi.solve(PROBLEM, maxiter=-1), "maxiter"),
    (lambda: vi.solve(PROBLEM, time_limit="1"), "time_limit"),
    (lambda: vi.solve(vi.Problem(lambda x: [1, 2, 3], X)), "F has length 3"),
    (lambda: vi.solve(vi.Problem(lambda x: 1.0, X)), "F has length 1"),
    (lambda: vi.solve(vi.Problem(lambda x: x * 1j, X)), "F .* complex"),
    (lambda: vi.solve(vi.Problem(vi.Function(np.sin, lambda x: np.eye(3)), X)), "jac"),
]


@pytest.mark.parametrize(("build", "message"), MALFORMED, ids=[case[1] for case in MALFORMED])
def test_malformed(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt(), ValueError("mine")])
@pytest.mark.parametrize("method", ["auto", "ppdm"])
def test_callers_exceptions_arrive_unchanged(error, method):
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) > 15:
            raise error
        return x**3 - 5

    def callback(iterate):
        raise error

    for problem, options in ((vi.Problem(failing, X), {}), (PROBLEM, {"callback": callback})):
        with pytest.raises(type(error)) as caught:
            vi.solve(problem, method, **options)
        assert caught.value is error
