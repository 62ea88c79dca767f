"""Kernels that come compiled, as in the container, and the notice where they do not."""

import errno
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from llvmlite import binding
from numba.core import caching
from packaging.requirements import Requirement

from voxstat import compiled
from voxstat.compiled import FALLBACK, MODERN, PRECOMPILED, portable_processor

PROGRAM = """
import numpy as np
from voxstat.compiled import tell_of_compiling
from voxstat.inference import walsh

tell_of_compiling(print)
print(walsh.packed(np.ones((1, 2, 1)))["packed scores"].sum())
"""


def run(cache, **environment):
    environment = os.environ | {"VOXSTAT_CACHE_DIR": str(cache)} | environment
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.check_output(command, env=environment, text=True).splitlines()


def test_only_a_run_that_compiles_says_so(tmp_path):
    processor = portable_processor(binding.get_host_cpu_features())
    built = tmp_path / "built"
    notice, answer = run(built, NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES="")
    assert notice.startswith("Compiling")
    assert run(tmp_path / "new", **{PRECOMPILED: str(built)}) == [answer]
    assert run(tmp_path / "other", **{PRECOMPILED: str(tmp_path / "gone")}) == [notice, answer]


def doubled(number):
    return 2 * number


def is_from_cache(number):
    """Runs the kernel as a new process would."""
    kernel = compiled.kernel(doubled)
    assert kernel(number) == 2 * number
    return bool(kernel.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_kernel_folder", lambda: tmp_path)
    return tmp_path


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("length", [0, 100])
def test_a_truncated_cache_is_made_again(cache, suffix, length):
    assert not is_from_cache(1)
    (file,) = cache.rglob(f"*.{suffix}")
    os.truncate(file, length)
    assert [is_from_cache(1), is_from_cache(1)] == [False, True]


def test_a_kernel_runs_where_no_cache_can_be_made(cache, monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", full_disk)
    assert [is_from_cache(1), is_from_cache(1)] == [False, False]


def test_a_disk_that_fills_leaves_no_index_of_other_code(cache, monkeypatch):
    is_from_cache(1)
    next(cache.rglob("*.nbi")).unlink()  # the code for integers stays, under the first name
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full_disk)
        assert not is_from_cache(0.25)
    assert [is_from_cache(0.25), is_from_cache(0.25)] == [False, True]


def test_a_processor_that_lacks_one_feature_gets_the_fallback():
    haswell = ["avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave", "sse4.2"]
    features = dict.fromkeys(haswell, True)
    assert portable_processor(features) == MODERN
    assert portable_processor(features | {"fma": False}) == FALLBACK
    assert portable_processor({"neon": True}) == FALLBACK


def test_the_containers_pins_satisfy_the_requirements():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    lines = (root / "container" / "requirements.lock").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for text in project["dependencies"] + project["optional-dependencies"]["dask"]:
        required = Requirement(text)
        assert pins[required.name.lower()] in required.specifier, text
