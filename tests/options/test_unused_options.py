"""Options without an effect get a warning, and the run goes on."""

import numpy as np
import pandas as pd
import pytest
from runs import QUICK, stack

import voxstat
from voxstat import VoxstatWarning
from voxstat.io.conventions import image_type
from voxstat.messages import Log
from voxstat.models.registry import build_model
from voxstat.options.parsing import resolve
from voxstat.options.unused import warn_of_unused


def warnings_of(types, **options):
    settings = resolve(None, None, options)[1]
    log = Log()
    kinds = [image_type(name) for name in types.split()]
    warn_of_unused(settings, build_model(settings.fit.model, {}), kinds, log)
    return " ".join(log.warnings)


@pytest.mark.parametrize(
    ("types", "options", "words"),
    [
        ("scalar", {"odf_order": 6, "eig_floor": 0.1}, "--odf-order, --eig-floor have no"),
        ("tensor-fsl", {"keep_zeros": True}, "--keep-zeros has no"),
        ("odf-mrtrix", {"directions": "directions.txt"}, "--directions has no"),
        ("scalar", {"tfce": False, "tfce_preset": "skeleton"}, "--tfce-preset has no"),
        ("scalar", {"permutations": 0, "test": "age", "cluster_z": 3}, "--test, --cluster-z have"),
    ],
)
def test_an_unused_option_is_named(types, options, words):
    assert words in warnings_of(types, **options)


@pytest.mark.parametrize(
    ("types", "options"),
    [
        ("tensor-fsl scalar", {"eig_floor": 0.1, "keep_zeros": True}),
        ("odf-amplitudes", {"odf_order": 6, "directions": "directions.txt"}),
        ("scalar", {"tfce_preset": "skeleton", "test": "age"}),
        ("tensor-fsl", {"model": "rcca", "permutations": 0, "test": "age"}),
    ],
)
def test_a_used_option_is_not(types, options):
    assert warnings_of(types, **options) == ""


def test_the_run_warns_and_gives_the_same_maps(rng):
    table = pd.DataFrame({"age": rng.normal(50, 10, 20)})
    options = QUICK | {"formula": "fa ~ age", "images": stack(rng.normal(5, 1, (3, 3, 3, 20)))}
    with pytest.warns(VoxstatWarning, match="--eig-floor has no effect on --type scalar"):
        warned = voxstat.fit(table, eig_floor=0.5, **options)
    plain = voxstat.fit(table, **options)
    np.testing.assert_array_equal(warned.array("test-age_z"), plain.array("test-age_z"))


@pytest.mark.parametrize("version", ["1", '"1"', "2", '"2"'])
def test_a_config_may_quote_its_version_or_copy_that_of_a_result(tmp_path, version):
    config = tmp_path / "study.toml"
    config.write_text(f"format_version = {version}\nseed = 7")
    assert resolve(None, config, {})[1].fit.seed == 7
