"""A short run of scripts/calibrate.py over every kind of p value."""

import nibabel as nib
import numpy as np
import pandas as pd
import power
import pytest
from calibrate import main
from calibration import cohorts
from calibration.analysis import analyse
from calibration.designs import DESIGNS
from calibration.rates import ALPHA, binomial_interval, error_rates
from click.testing import CliRunner

import voxstat
from voxstat.models.registry import MODELS


@pytest.mark.parametrize(
    "name", ["scalar", "one-sided", "one-sample", "paired-blocks", "mixed-interaction"]
)
def test_family_wise_errors_are_at_their_level(name):
    runs = 100
    rates = error_rates(name, runs)[""]
    assert rates.pop("p") == pytest.approx(ALPHA, abs=0.015)
    assert max(rates.values()) <= binomial_interval(runs, 0.999)[1]


@pytest.mark.parametrize(
    "name",
    [
        *("confounded-20", "pseudo-f", "factor", "contrast", "missing", "odf-20", "cramer"),
        *("palmr-gross", "l1-gross", "huber-gross", "tukey-gross", "mixed-nonlinear", "refit"),
        *("rcca", "image-covariate", "kernel", "kernel-image", "local-median"),
    ],
)
def test_voxelwise_errors_are_at_their_level(name):
    """A run holds dozens of nearly independent voxels, so a few runs show a rate that is off."""
    for rates in error_rates(name, 15).values():
        assert rates["p"] == pytest.approx(ALPHA, abs=0.035)


def test_false_discoveries_are_few_beside_a_true_effect():
    assert 0 < error_rates("partly-affected", 25)[""]["p-fdr"] <= ALPHA


def test_regions_are_unrelated_when_age_is_all_they_share():
    for rates in error_rates("regions", 8).values():
        assert rates["p"] <= binomial_interval(8, 0.999)[1]


def test_refitting_a_mixture_is_not_liberal():
    runs, voxels = 5, 8
    assert error_rates("dirichlet", runs)[""]["p"] <= binomial_interval(runs * voxels, 0.999)[1]


def test_every_model_has_a_null_design():
    covered = {design.options.get("model", "mmglm") for design in DESIGNS.values()}
    assert covered == set(MODELS)


@pytest.mark.parametrize("name", ["scalar", "paired-blocks", "mixed-interaction"])
def test_the_script_gives_the_p_maps_of_fit(name, rng):
    table, sample = DESIGNS[name].draw(rng)
    options = DESIGNS[name].options | {"cluster_z": 1.5}
    expected = analyse(table, sample, **options)[""]
    values = sample.points.reshape(*[cohorts.SIDE] * 3, *sample.points.shape[1:]).swapaxes(0, 2)
    if sample.space is cohorts.TENSORS:
        values = sample.space.unpack(values)[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    images = [nib.Nifti1Image(one.squeeze(), np.eye(4)) for one in np.moveaxis(values, 3, 0)]
    result = voxstat.fit(
        pd.DataFrame(table | {"y": pd.Series(images, dtype=object)}),
        formula=f"y ~ {options.pop('right')}",
        type="scalar" if sample.space.flat else "tensor-mrtrix",
        eig_floor=1e-6,
        report=False,
        quiet=True,
        jobs=1,
        **options,
    )
    for kind, p in expected.items():
        found = result.array(f"test-{result.tests[0]}_{kind}").ravel("F")
        assert np.mean(np.abs(found - p) < 1e-6) > 0.98, kind  # images hold float32


def test_the_script_keeps_and_reuses_its_results(tmp_path):
    def table(runs):
        return CliRunner().invoke(main, ["scalar", "--runs", runs, "-o", str(tmp_path)]).output

    assert "| `scalar` | 3 |" in table("3")
    assert table("2") == table("3")


def test_whole_tensors_show_a_turn_that_fa_cannot(rng):
    found = power.power(rng.normal(0, 0.1, (10**4, 6)), power.EFFECTS["orientation"], 0.1, 2)
    assert found["FA"] < 0.15 < found["Pillai"] < found["Huber + Pillai"]
