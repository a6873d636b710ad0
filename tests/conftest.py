import os
from pathlib import Path

import numpy as np
import pytest
from fastvi_kernels.compiler.compilation import Dispatcher


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("FASTVI_DATA"):
        pytest.skip("FASTVI_DATA does not name a folder of public test problems")
    return Path(os.environ["FASTVI_DATA"])


@pytest.fixture(params=["problem.npz", "problem.mat"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.fixture(autouse=True)
def only_annotated_types():
    """`fastvi compile` knows only annotations, so no call may give a kernel other types."""
    yield
    ours = [call for call in Dispatcher.unforeseen if call.startswith("fastvi")]
    Dispatcher.unforeseen.clear()
    if ours:
        pytest.fail("\n".join(["These types are outside the annotations:", *ours]), pytrace=False)
