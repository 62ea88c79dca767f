"""What a study's images and mask cover: gaps, skeletons, copies, and values that mean missing."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import refused, run_cli
from images import entries, load, random_tensors, save
from runs import QUICK, stack

import voxstat
from voxstat.inference.skeletons import is_skeleton
from voxstat.report import summary_text
from voxstat.report.methods import Methods
from voxstat.results.migrations import upgraded

SHAPE = 6, 6, 6
CHANGED = np.s_[:, :, :2]


def fit(values, table=None, **options):
    rows = values.shape[3]
    table = pd.DataFrame({"group": ["a", "b"] * (rows // 2)} | (table or {}))
    usual = {"formula": "y ~ group", "mask": stack(np.ones(values.shape[:3])), "jobs": 1}
    return voxstat.fit(table, images=stack(values), **QUICK | usual | options)


def found(result):
    return result.array("test-group_p-tfce") <= 0.0501


@pytest.fixture
def values(rng):
    values = rng.normal(1, 0.02, (*SHAPE, 40))
    values[CHANGED] -= 0.05 * (np.arange(40) % 2)
    return values


def test_what_one_scan_lacks_is_tested_with_the_others(values):
    values[:, :, :2, 0] = 0
    result = fit(values)
    assert found(result)[CHANGED].all() and not result.run["warnings"]
    assert result.array("present")[0, 0].tolist() == [39, 39, 40, 40, 40, 40]
    assert result.run["settings"]["max-missing"] == 0.1
    assert "Up to 10% of images could be missing" in Methods(result.record).text
    assert "not tested" not in summary_text(result.folder, "run.json")


def test_untested_voxels_are_counted_first_and_the_advice_brings_them_back(values):
    values[:, :, :2, :5] = 0
    result = fit(values, report=True)
    said = "72 voxels of the mask were not tested: 72 missing in too many images."
    assert said in summary_text(result.folder, "run.json")
    page = (result.folder / "report.html").read_text()
    assert page.index(said) < page.index('id="section-')
    assert "A --max-missing above 0.1 keeps more" in result.run["warnings"][0]
    advised = fit(values, max_missing=0.15)
    assert found(advised)[CHANGED].all() and not advised.run["warnings"]


@pytest.mark.parametrize(
    "options",
    [
        {"max_missing": 0},
        {"statistic": "cramer"},
        {"statistic": "cramer", "max_missing": 0},
        {"model": "rcca"},
    ],
)
def test_no_gap_is_allowed_where_none_is_wanted_or_possible(values, options):
    values[:, :, :2, 0] = 0
    result = fit(values, **options)
    assert result.run["settings"]["max-missing"] == 0 and not result.array("mask")[CHANGED].any()
    assert "could be missing" not in Methods(result.record).text
    is_advised = "--max-missing" in result.run["warnings"][0]
    assert is_advised == (options == {"max_missing": 0})


@pytest.mark.parametrize("smooth", [0, 2])
def test_the_allowance_changes_nothing_in_a_study_without_gaps(values, smooth):
    default, strict = (fit(values, smooth=smooth, max_missing=most) for most in (None, 0))
    assert Methods(default.record).text == Methods(strict.record).text
    for key in ("outputs", "notes", "warnings"):
        assert default.run[key] == strict.run[key]
    assert default.run["timings"].keys() == strict.run["timings"].keys()
    for name in ("test-group_z", "test-group_p-tfce"):
        assert np.array_equal(default.array(name), strict.array(name))


@pytest.mark.parametrize(
    ("given", "kept"), [(None, [1, 1, 0]), (0, [1, 0, 0]), (0.1, [0, 1, 0]), (0.5, [1, 1, 1])]
)
def test_exclusions_have_an_allowance_of_their_own(values, tmp_path, given, kept):
    lesion = np.zeros(SHAPE)
    lesion[0, 0, 0] = 1
    nib.save(stack(lesion), path := tmp_path / "lesion.nii")
    values[1, 0, 0, :4] = values[2, 0, 0, :5] = np.nan
    table = {"lesion": [str(path)] * 12 + [""] * 28}
    result = fit(values, table, exclude="lesion", max_missing=given, permutations=0)
    assert result.array("mask")[:3, 0, 0].tolist() == kept
    assert result.record.voxels.gaps.max_with_excluded == (given or 0.5)


def test_without_a_mask_the_first_scans_do_not_decide_the_voxels(values):
    values[0] = 0
    values[1, :, :, :4] = 0
    values[2, :, :, 20:] = 0
    result = fit(values, mask=None)
    assert result.array("mask")[:, 0, 0].tolist() == [0, 1, 0, 1, 1, 1]
    said = "36 voxels with data in some images were not tested"
    assert said in summary_text(result.folder, "run.json")


def test_a_folder_of_format_3_keeps_its_own_defaults():
    settings = {"max-missing": 0.0, "exclude": None, "tfce": True, "tfce-preset": "volume"}
    caution = "Noise may explain a finding of 'age'."
    settings["smooth"] = 0.0
    tests = [{"label": "age", "measures": {}}]
    stored = {"format_version": 3, "settings": settings, "tests": tests, "voxels": {}}
    stored["model"] = {"description": "a linear model"}
    run = upgraded(stored | {"warnings": [caution, "sub-03 is far from the group."]})
    assert run["shared_messages"] == [caution]
    assert run["tfce_preset"] == "volume" and run["settings"]["max-missing"] == 0
    assert "gaps" not in run["voxels"]


def shell(size, thickness=1):
    place = np.indices((size,) * 3) - (size - 1) / 2
    radius = np.linalg.norm(place, axis=0)
    return np.abs(radius - 0.4 * size) < thickness / 2 * np.abs(place).max(0) / radius


def test_a_skeleton_chooses_its_preset(rng):
    mask = shell(20)
    values = rng.normal(0.5, 0.02, (*mask.shape, 24))
    values[10:, 10:] -= 0.015 * (np.arange(24) % 2)
    values *= mask[..., None]
    auto = fit(values, mask=None)
    skeleton, volume = (fit(values, mask=None, tfce_preset=one) for one in ("skeleton", "volume"))
    assert np.array_equal(auto.array("test-group_p-tfce"), skeleton.array("test-group_p-tfce"))
    assert found(auto).sum() > 2 * found(volume).sum()
    assert [one.run["tfce_preset"] for one in (auto, volume)] == ["skeleton", "volume"]
    assert "E = 1, H = 2 and 26 neighbours" in Methods(auto.record).text
    assert any("is a skeleton" in note for note in auto.run["notes"])


def test_only_thin_sheets_in_space_are_skeletons(rng):
    tracts = np.zeros((30, 30, 30), dtype=bool)
    tracts[:, ::2, ::2] = True
    others = [shell(40, 3), np.ones((40, 40, 1)), tracts, rng.random((30, 30, 30)) < 0.02]
    assert not any(is_skeleton(np.argwhere(mask), np.ones(3)) for mask in others)
    assert is_skeleton(np.argwhere(shell(40)), np.full(3, 2))
    assert not is_skeleton(np.argwhere(shell(16)), np.full(3, 4))


def test_no_real_mask_is_a_skeleton(real_data):
    masks = [nib.load(path) for path in real_data.glob("*/mask*.nii.gz")]
    assert len(masks) >= 5
    for mask in masks:
        assert not is_skeleton(np.argwhere(mask.get_fdata()), mask.header.get_zooms())


def test_identical_images_are_refused(values, tmp_path):
    values[..., 7] = values[..., 2]
    with refused("identical-images", match=r"\b3\b.*\b8\b.* are the same in the mask"):
        fit(values, out=tmp_path / "out")
    assert not list(tmp_path.rglob("*.nii.gz"))
    assert "identical-images" in fit(values, accept="identical-images").run["accepted"]


def test_a_copy_is_found_whatever_its_row_excludes(values, tmp_path):
    values[..., 7] = values[..., 0]
    nib.save(stack(np.indices(SHAPE)[0] == 0), path := tmp_path / "lesion.nii")
    with refused("identical-images"):
        fit(values, {"lesion": [str(path)] + [""] * 39}, exclude="lesion")


def test_rounded_values_in_a_tiny_mask_may_be_equal(rng):
    result = fit(rng.normal(0.5, 0.02, (2, 1, 1, 40)).round(2))
    assert any("may be chance" in note for note in result.run["notes"])


LARGEST = np.finfo(np.float32).max


def test_the_largest_float_is_one_missing_value_in_a_fit(values):
    results = []
    for value in (np.inf, LARGEST, -LARGEST):
        values[3, 3, 3, 5] = value
        results.append(fit(values, smooth=3, permutations=0))
    assert results[0].array("mask").all() and np.sum(results[0].array("present") < 40) == 1
    for result in results[1:]:
        assert np.array_equal(result.array("base"), results[0].array("base"))


@pytest.mark.parametrize("kind", ["scalar", "tensor-mrtrix"])
@pytest.mark.parametrize("command", ["smooth", "resample"])
def test_the_largest_float_is_missing_in_a_single_image(rng, tmp_path, kind, command):
    image = entries(random_tensors(rng, SHAPE))
    image = image[..., :1] if kind == "scalar" else image
    shifted = np.eye(4)
    shifted[:3, 3] = 0.4
    save(like := tmp_path / "like.nii", np.ones(SHAPE), shifted)
    words = ["--fwhm", 2] if command == "smooth" else ["--like", like]
    outputs = []
    for number, value in enumerate((np.inf, LARGEST)):
        image[3, 3, 3, 0] = value
        save(path := tmp_path / f"in{number}.nii", image, np.eye(4))
        run = run_cli(command, path, out := tmp_path / f"out{number}.nii", "--type", kind, *words)
        assert run.exit_code == 0, run.output
        outputs.append(load(out))
    assert np.array_equal(*outputs) and 0 < np.abs(outputs[0]).max() < 1
