import gc
import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from voxstat.execution.allocator import keep_freed_memory


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run in parallel, and idle threads would spin on each other's cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def memory_as_in_a_command():
    """Searching the libraries' objects for cycles, and returning freed memory, cost much time."""
    keep_freed_memory()
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_addoption(parser):
    text = "Try the laws on every pair of options with every model, which takes twice as long."
    parser.addoption("--all-pairs", action="store_true", help=text)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("VOXSTAT_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set VOXSTAT_TEST_DATA to the folder of real images")
    return Path(folder).resolve()


@pytest.fixture
def without_sections(monkeypatch):
    """Most of a report's time goes into figures that many tests do not look at."""
    monkeypatch.setattr("voxstat.report.page._sections", lambda result, log: [])
