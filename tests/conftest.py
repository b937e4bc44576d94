import os
from pathlib import Path

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which cannot be shipped with the project."""
    if not os.environ.get("TORCHCREDO_DATA"):
        pytest.skip("set TORCHCREDO_DATA to the folder of public data sets")
    return Path(os.environ["TORCHCREDO_DATA"])


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param, 0) if request.param == "cuda" else torch.device("cpu")
