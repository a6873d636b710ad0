"""The tests that CVXPY sets its own solvers, but for integers, exponential and power cones."""

import pytest
from cvxpy.tests import solver_test_helpers as standard

from fastvi.cvxpy import FastVI

SUITES = (
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
    standard.StandardTestInfeasibleProblems,
)
UNSUPPORTED = "_mi_", "exp", "power"
TIED_TO_OTHER_SOLVERS = "test_lp_7", "test_qp_bound_attr"
TESTS = {
    name: getattr(suite, name)
    for suite in SUITES
    for name in vars(suite)
    if name.startswith("test_")
    and name not in TIED_TO_OTHER_SOLVERS
    and not any(word in name for word in UNSUPPORTED)
}


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("name", TESTS)
def test_standard(name):
    TESTS[name](solver=FastVI())
