"""Ordinary studies in which an answer could mislead without any error."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import fit_words, make_cohort, run_cli
from scipy import stats

import voxstat
from voxstat import models
from voxstat.io.log import Log
from voxstat.io.table import read_table
from voxstat.manifolds import Euclidean

QUICK = {"type": "scalar", "permutations": 100, "report": False, "quiet": True}


def stack(values):
    return nib.Nifti1Image(values.astype(np.float32), np.eye(4))


@pytest.mark.parametrize(("formula", "warned"), [("y ~ age", True), ("y ~ age + site", False)])
def test_a_fit_that_ignores_the_blocks_of_its_test_is_flagged(rng, formula, warned):
    site = np.repeat(range(3), 12)
    table = pd.DataFrame(
        {"site": np.array([*"abc"])[site], "age": 20 * site + rng.uniform(20, 35, 36)}
    )
    values = 2 + 0.2 * site - 0.003 * table["age"].to_numpy() + rng.normal(0, 0.005, (4, 4, 4, 36))
    options = QUICK | {"report": True, "blocks": "site", "test": "age"}
    result = voxstat.fit(table, formula=formula, images=stack(values), **options)
    assert (result.array("test-age_stat") < 0).all()
    assert (result.array("coef-age") > 0).all() == warned
    assert any("other sign" in warning for warning in result.run["warnings"]) == warned
    assert ("Rises in" in (result.folder / "report.html").read_text()) != warned


@pytest.mark.parametrize(("few", "shuffle"), [(6, "auto"), (6, "flip"), (10, "auto")])
def test_permuting_very_unequal_groups_gets_a_warning(rng, few, shuffle):
    table = pd.DataFrame({"group": ["patient"] * few + ["control"] * (24 - few)})
    images = stack(rng.normal(5, 1, (3, 3, 3, 24)))
    result = voxstat.fit(table, formula="y ~ group", images=images, shuffle=shuffle, **QUICK)
    assert ("equal variances" in str(result.run["warnings"])) == ((few, shuffle) == (6, "auto"))


@pytest.mark.parametrize("cropped", [0, 1, 11])
def test_a_cropped_image_is_named_whatever_its_row(rng, cropped):
    values = rng.normal(5, 1, (4, 4, 4, 12))
    values[0, :, :, cropped] = 0
    table = pd.DataFrame({"age": rng.uniform(20, 80, 12)})
    result = voxstat.fit(table, formula="y ~ age", images=stack(values), **QUICK)
    assert result.table("scans")["missing"].tolist() == [16 * (row == cropped) for row in range(12)]


def test_a_one_sample_test_needs_no_table_and_its_maps_outlive_it(rng):
    values = rng.normal(0.5, 1, (4, 4, 4, 12))
    image = voxstat.fit(formula="y ~ 1", images=stack(values), **QUICK).image("test-intercept_stat")
    expected = stats.ttest_1samp(values, 0, axis=-1).statistic
    np.testing.assert_allclose(image.get_fdata(), expected, atol=1e-3)


@pytest.mark.parametrize("model", ["mixed", "mixed-nonlinear"])
def test_repeated_measures_take_a_one_sample_test(rng, model):
    table = pd.DataFrame({"who": np.repeat([*"abcdefghijkl"], 3), "time": [0, 1, 2] * 12})
    options = QUICK | {"subject": "who", "time": "time", "model": model}
    result = voxstat.fit(
        table, formula="y ~ 1", images=stack(rng.normal(5, 1, (3, 3, 3, 36))), **options
    )
    assert (result.array("test-intercept_p-fwe") <= 0.05).all()


def test_paces_survive_their_prior_when_noise_lies_across_the_change(rng):
    subject, time = np.repeat(np.arange(40), 3), np.tile([-1.0, 0, 1], 40)
    pace = np.where(np.arange(40) % 2, 1.33, 0.67)
    y = rng.normal(0, 1, (20, 120, 6)) * [0.005, *[0.04] * 5]
    y[..., 0] += 0.05 * pace[subject] * time
    fit = models.fit(Euclidean(6), None, y, "mixed-nonlinear", subject=subject, time=time)
    np.testing.assert_allclose(fit.maps["random-acceleration"].mean(0), pace, atol=0.15)


def test_a_cell_that_equals_a_name_does_not_make_its_row_the_header(tmp_path):
    (tmp_path / "t.csv").write_text("id,age,smoker\na,31,n\nb,45.5,y\nc,52,n\nd,60,y\n")
    table = read_table(tmp_path / "t.csv", ["y", "agee"], Log())
    assert table.cells("id") == [*"abcd"]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("cohort"))


@pytest.mark.parametrize(
    ("test", "remedy"),
    [("intercept + age", "on its own"), ("age,group", "repeat"), ("group.patient", "--contrast")],
)
def test_a_mistaken_test_gets_its_remedy(table, tmp_path, test, remedy):
    run = run_cli(*fit_words(table, tmp_path), "--test", test)
    assert run.exit_code == 2 and remedy in run.output


def test_tensors_are_not_taken_for_odfs(table):
    with pytest.raises(voxstat.InputError, match="Give a tensor --type"):
        voxstat.fit(table, formula="image ~ age", **QUICK | {"type": "odf-mrtrix"})


def test_a_background_may_cover_only_part_of_the_mask(table, tmp_path):
    nib.save(nib.load(table.with_name("mask.nii.gz")).slicer[7:, 7:], tmp_path / "part.nii")
    run = run_cli(
        *fit_words(table, tmp_path / "out"), "--report", "--background", tmp_path / "part.nii"
    )
    assert run.exit_code == 0 and "Warning" not in run.output
