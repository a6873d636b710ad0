"""Optional packages stay optional."""

from .support import run_python


def test_import_leaves_extras_alone_and_names_a_missing_one():
    code = """
import sys, fastvi
extras = {"matplotlib", "cvxpy", "pyomo", "dask", "pandas"}
extras |= {"loky", "pyamg", "tqdm", "scipy.optimize"}
assert not extras & set(sys.modules), extras & set(sys.modules)
sys.modules.update(matplotlib=None, cvxpy=None)
for attempt in (lambda: fastvi.plot_history([]), lambda: __import__("fastvi.cvxpy")):
    try:
        attempt()
    except ImportError as error:
        print(error)
"""
    plot, cvxpy = run_python(code).splitlines()
    assert "pip install matplotlib" in plot and "pip install cvxpy" in cvxpy
