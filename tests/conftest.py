import os
from pathlib import Path

import numpy as np
import pytest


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
