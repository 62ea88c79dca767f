"""--exclude, lesion maps as covariates, and extract from a table or from moved images."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import refused, run_cli
from runs import QUICK, stack
from scipy import stats

import voxstat

ROWS = 16
SHAPE = (6, 5, 4)
PATIENTS = np.arange(ROWS) % 2 == 1


def write_study(folder, values, lesions):
    (folder / "data").mkdir(exist_ok=True)
    rows = []
    for row in range(ROWS):
        names = {"fa": f"data/{row}/fa.nii", "lesion": f"data/{row}/lesion.nii"}
        (folder / "data" / str(row)).mkdir(exist_ok=True)
        nib.save(stack(values[..., row]), folder / names["fa"])
        nib.save(stack(lesions[..., row]), folder / names["lesion"])
        given = names["lesion"] if lesions[..., row].any() else ""
        rows.append({"id": f"s{row}", "group": "cp"[row % 2], **names, "given": given})
    pd.DataFrame(rows).to_csv(folder / "t.csv", index=False)
    return folder / "t.csv"


@pytest.fixture
def study(tmp_path, rng):
    """Patients have lesions, in which the values are far off."""
    lesions = (rng.random((*SHAPE, ROWS)) < 0.25) & PATIENTS
    lesions[..., 1:5] = False
    values = 0.5 + 0.03 * rng.normal(size=lesions.shape)
    regions = np.stack([np.indices(SHAPE)[0] < 4, np.indices(SHAPE)[0] > 1], axis=-1)
    nib.save(stack(regions), tmp_path / "atlas.nii")
    damaged = np.where(lesions, rng.uniform(0.01, 0.2, lesions.shape), values)
    return write_study(tmp_path, damaged, lesions), values, lesions


def fit(table, **options):
    return voxstat.fit(table, **{"formula": "fa ~ group", "exclude": "given"} | QUICK | options)


def extract(source, *words):
    out = source.parent / "means.tsv"
    run = run_cli("extract", source, "-o", out, "--overwrite", *words)
    assert run.exit_code == 0, run.output
    return pd.read_csv(out, sep="\t")


def test_each_voxel_has_the_test_of_its_complete_cases(study):
    table, values, lesions = study
    result = fit(table, report=True)
    known = np.where(lesions, np.nan, values)
    groups = known[..., PATIENTS], known[..., ~PATIENTS]
    expected = stats.ttest_ind(*groups, axis=-1, nan_policy="omit")
    np.testing.assert_allclose(result.array("test-group_stat"), expected.statistic, atol=1e-3)
    np.testing.assert_array_equal(result.array("present"), ROWS - lesions.sum(-1))
    assert result.table("scans")["excluded"].tolist() == lesions.sum((0, 1, 2)).tolist()
    page = (result.folder / "report.html").read_text()
    assert f"and {ROWS} of the {ROWS} images" in page and not result.run["warnings"]


def test_what_lies_in_a_lesion_changes_nothing_even_when_smoothed(study, tmp_path):
    table, values, lesions = study
    options = {"smooth": 2, "atlas": tmp_path / "atlas.nii", "exclude": "data/{n}/lesion.nii"}
    pd.read_csv(table).assign(n=range(ROWS)).to_csv(tmp_path / "n.csv", index=False)
    damaged = fit(tmp_path / "n.csv", **options)
    again = damaged.extract(atlas=tmp_path / "atlas.nii")
    write_study(tmp_path, values, lesions)
    clean = fit(tmp_path / "n.csv", **options)
    np.testing.assert_array_equal(damaged.array("test-group_z"), clean.array("test-group_z"))
    pd.testing.assert_frame_equal(again, clean.extract(), rtol=1e-5)


def test_the_masks_of_several_options_are_united_in_every_command(study, tmp_path):
    table, values, lesions = study
    artefact = np.indices(SHAPE)[2] == 0
    nib.save(stack(artefact), tmp_path / "artefact.nii")
    has_artefact = np.isin(range(ROWS), (0, 7))
    rows = pd.read_csv(table).assign(artefact=np.where(has_artefact, "artefact.nii", ""))
    rows.to_csv(table, index=False)
    united = lesions | (artefact[..., None] & has_artefact)
    options = {"exclude": ["given", "artefact"], "out": tmp_path / "out"}
    result = fit(table, **options)
    np.testing.assert_array_equal(result.array("present"), ROWS - united.sum(-1))

    atlas = ["--atlas", tmp_path / "atlas.nii"]
    reading = [*atlas, "--images", "fa", "--type", "scalar", "--exclude", "given"]
    (tmp_path / "one").mkdir()
    expected = extract(write_study(tmp_path / "one", values, united), *reading).iloc[:, -2:]
    for means in (
        extract(result.folder, *atlas),
        extract(table, *reading, "--exclude", "artefact"),
    ):
        np.testing.assert_allclose(means.iloc[:, -2:], expected, rtol=1e-5)

    with pytest.raises(voxstat.InputError, match=r"artefact\.nii is no longer used"):
        fit(table, out=tmp_path / "out", resume=True)
    nib.save(stack(~artefact), tmp_path / "artefact.nii")
    with pytest.raises(voxstat.InputError, match=r"artefact\.nii has changed"):
        fit(table, **options, resume=True)


@pytest.mark.parametrize("column", ["lesion", "given"], ids=["empty masks", "empty cells"])
def test_exclusions_without_any_voxel_are_refused(study, tmp_path, column):
    _, values, lesions = study
    table = write_study(tmp_path, values, np.zeros_like(lesions))
    with refused("empty-exclusions"):
        fit(table, exclude=column)
    accepted = fit(table, exclude=column, accept="empty-exclusions")
    without = fit(table, exclude=None)
    np.testing.assert_array_equal(accepted.array("test-group_z"), without.array("test-group_z"))
    assert not accepted.run["warnings"] and not without.run["warnings"]


def test_lesions_outside_the_mask_are_no_fault(study, tmp_path):
    _, values, lesions = study
    lesions[:3] = False
    result = fit(write_study(tmp_path, values, lesions), mask=stack(np.indices(SHAPE)[0] < 3))
    assert not result.run["warnings"]
    assert any("leaves out nothing" in note for note in result.run["notes"])


def test_a_changed_lesion_is_noticed_on_resume(study, tmp_path):
    table, _, lesions = study
    fit(table, out=tmp_path / "out")
    nib.save(stack(~lesions[..., 7]), tmp_path / "data/7/lesion.nii")
    with pytest.raises(voxstat.InputError, match=r"lesion\.nii has changed"):
        fit(table, out=tmp_path / "out", resume=True)


def test_where_all_patients_have_a_lesion_the_message_says_what_to_do(study, tmp_path):
    _, values, lesions = study
    lesions[0, 0, 0] = PATIENTS
    result = fit(write_study(tmp_path, values, lesions))
    assert result.array("excluded")[0, 0, 0] and result.array("present")[0, 0, 0] == ROWS / 2
    assert "Report those voxels as not tested" in result.run["warnings"][0]
    with pytest.raises(voxstat.InputError, match="1 in the lesion"):
        fit(write_study(tmp_path, values, np.ones_like(lesions)))


def test_a_lesion_on_another_grid_is_refused_and_the_advice_helps(study, tmp_path):
    table, _, lesions = study
    path = tmp_path / "data/7/lesion.nii"
    nib.save(stack(np.pad(lesions[..., 7], [(0, 1)] * 3)), path)
    with pytest.raises(voxstat.InputError, match="resample --type labels"):
        fit(table)
    like = ["--like", tmp_path / "data/7/fa.nii"]
    assert run_cli("resample", path, path, "--type", "labels", *like, "--overwrite").exit_code == 0
    np.testing.assert_array_equal(fit(table).array("present"), ROWS - lesions.sum(-1))


def test_a_lesion_map_as_a_covariate_drops_out_where_nobody_has_one(study, tmp_path):
    _, values, lesions = study
    lesions[:3] = False
    table = write_study(tmp_path, values - 0.2 * lesions, lesions)
    options = {"type": {"fa": "scalar", "lesion": "scalar"}, "test": "group", "exclude": None}
    result = fit(table, formula="fa ~ group + lesion", **options)
    expected = stats.ttest_ind(values[..., PATIENTS], values[..., ~PATIENTS], axis=-1).statistic
    assert result.array("mask").all()
    np.testing.assert_allclose(result.array("test-group_stat")[:3], expected[:3], atol=1e-3)


def test_a_table_gives_the_means_of_overlapping_regions_without_a_fit(study, tmp_path):
    table, values, lesions = study
    atlas = tmp_path / "atlas.nii"
    (tmp_path / "names.txt").write_text("0 Back\n1 Front\n")
    words = ["--images", "fa", "--type", "scalar", "--atlas", atlas]
    named = [*words, "--atlas-names", tmp_path / "names.txt"]
    without = extract(table, *named, "--exclude", "given")
    result = fit(table, atlas=atlas, atlas_names=tmp_path / "names.txt")
    assert result.table("test-group_regions")["voxels"].tolist() == [80, 80]
    columns = ["id", "group", "Back_value", "Front_value"]
    pd.testing.assert_frame_equal(without[columns], result.extract()[columns], rtol=1e-5)

    values[0, 0] = 0  # which no image has
    plain = extract(write_study(tmp_path, values, lesions), *named)
    np.testing.assert_allclose(plain["Back_value"], values[:4].sum((0, 1, 2)) / 76, rtol=1e-5)
    np.testing.assert_allclose(plain["Front_value"], values[2:].mean((0, 1, 2)), rtol=1e-5)
    np.testing.assert_allclose(without["Front_value"], plain["Front_value"], atol=0.006)

    nib.save(stack(np.zeros(SHAPE)), atlas)
    empty = run_cli("extract", table, *words, "-o", tmp_path / "none.tsv")
    assert empty.exit_code == 2 and "is empty" in empty.output


def test_images_that_have_moved_are_found_by_their_checksums(study, tmp_path):
    result = fit(study[0], out=tmp_path / "out")
    words = ["--atlas", tmp_path / "atlas.nii"]
    before = extract(result.folder, *words)
    root = shutil.move(tmp_path / "data", tmp_path / "elsewhere")
    lost = run_cli("extract", result.folder, *words, "-o", tmp_path / "lost.tsv")
    assert lost.exit_code == 2 and "--images-root" in lost.output
    pd.testing.assert_frame_equal(extract(result.folder, *words, "--images-root", root), before)
    shutil.copy(root / "0/fa.nii", root / "1/fa.nii")
    changed = run_cli("report", result.folder, "--alpha", 0.4, "--images-root", root)
    assert changed.exit_code == 2 and "has changed" in changed.output
