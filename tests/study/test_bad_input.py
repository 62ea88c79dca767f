"""Cohorts as they really are: what is accepted, what is repaired and what is refused."""

import gzip
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import overriding, run_cli
from images import SHAPE, entries, load, oblique, random_tensors, save
from numpy.testing import assert_allclose

import voxstat

ROWS, FSL_ORDER = 16, "xx xy xz yy yz zz"
FORMULA = "dti ~ age + group"


class Cohort:
    def __init__(self, folder, rng):
        self.folder, self.table, self.mask = folder, folder / "table.csv", folder / "mask.nii.gz"
        self.frame = pd.DataFrame(
            {
                "participant_id": [f"sub-{row:02d}" for row in range(ROWS)],
                "age": rng.uniform(20, 80, ROWS).round(1),
                "group": ["control", "patient"] * (ROWS // 2),
            }
        )
        self.frame["dti"] = self.frame.participant_id + ".nii.gz"
        self.paths = [folder / name for name in self.frame.dti]
        for path in self.paths:
            save(path, entries(random_tensors(rng), FSL_ORDER))
        save(self.mask, np.ones(SHAPE))

    def change(self, row, where, function):
        values = load(self.paths[row])
        values[where] = function(values[where])
        save(self.paths[row], values)

    def run(self, *more, command="check"):
        self.frame.to_csv(self.table, index=False)
        words = ["--formula", FORMULA, "--type", "tensor-fsl", "--jobs", 1]
        return run_cli(*overriding([command, self.table, *words, "--mask", self.mask], *more))

    def fit(self, **options):
        self.frame.to_csv(self.table, index=False)
        usual = {"formula": FORMULA, "type": "tensor-fsl", "mask": self.mask, "test": "group"}
        quick = {"permutations": 40, "report": False, "quiet": True, "jobs": 1}
        return voxstat.fit(self.table, **(usual | quick | options))


@pytest.fixture
def cohort(tmp_path, rng):
    return Cohort(tmp_path, rng)


def assert_refused(run, *messages):
    assert run.exit_code == 2 and "Traceback" not in run.output, run.output
    for message in messages:
        assert re.search(message, run.output), run.output


def assert_same(result, other):
    for name in ("base", "coef-age", "test-group_stat"):
        expected = other.array(name)
        assert_allclose(result.array(name), expected, atol=1e-4 * np.abs(expected).max())


def claim_an_absurd_size(path):
    header = nib.load(path).header.copy()
    header.set_data_shape((30000, 30000, 30000, 6))
    path.write_bytes(gzip.compress(header.binaryblock + bytes(4000)))


def test_all_problems_are_listed_in_one_go_and_nothing_is_left(cohort):
    paths, out = cohort.paths, cohort.folder / "out"
    save(paths[0], load(paths[0])[1:])
    paths[1].write_bytes(paths[1].read_bytes()[:3000])
    paths[2].unlink()
    claim_an_absurd_size(paths[3])
    save(paths[4], load(paths[4]), oblique() + np.pad([[0.4]], [(0, 3), (3, 0)]))
    save(paths[5], load(paths[5])[..., :5])
    paths[6].write_text("not an image")
    paths[7].unlink()
    paths[7].symlink_to("not-fetched")
    cohort.frame.loc[9, "dti"] = "./sub-08.nii.gz"
    cohort.frame.loc[10, "dti"] = "~nobody-here/" + "long" * 99
    cohort.frame.loc[11, "group"] = "Patient"
    save(cohort.mask, np.zeros(SHAPE))
    assert_refused(
        cohort.run("-o", out, command="fit"),
        "12 problems",
        "sub-00.nii.gz is not on the grid.*8×8×7",
        "sub-01.nii.gz is damaged or cut short",
        r"line 4 \(sub-02\).*sub-02.nii.gz does not exist",
        "sub-03.nii.gz.*its header claims",
        "sub-04.nii.gz is not on the grid.*0.4 mm",
        "sub-05.nii.gz has 5 volume",
        "sub-06.nii.gz is damaged, or is not",
        "sub-07.nii.gz links to a file that does not exist",
        "sub-08.nii.gz is listed more than once, in lines 10.*11",
        r"line 12 \(sub-10\)",
        "'Patient' and 'patient'",
        "mask.nii.gz is empty",
    )
    assert not out.exists()


@pytest.mark.parametrize("rows", [2, 3])
def test_too_few_subjects(cohort, rows):
    cohort.frame = cohort.frame[:rows]
    assert_refused(cohort.run(), "Too few subjects.*table.csv")


def test_a_cause_shared_by_all_images_is_said_once(cohort):
    save(cohort.mask, np.ones((4, 4, 4)))
    run = cohort.run()
    assert_refused(run, "not on the grid of the mask.*All 16 images")
    assert run.output.count("not on the grid") == 1


def test_problems_in_the_voxels_are_listed_together(cohort):
    cohort.change(1, ..., lambda values: values * 1000)
    cohort.change(2, ..., lambda values: values[..., [0, 3, 5, 1, 2, 4]])
    cohort.change(3, ..., lambda values: values * np.nan)
    content = bytearray(cohort.paths[4].read_bytes())
    content[-200] ^= 1
    cohort.paths[4].write_bytes(content)
    assert_refused(
        cohort.run(),
        r"sub-01.nii.gz are (1e\+03|1.0\de\+03|9\d\d) times.*units",
        "sub-02.nii.gz.*not positive definite.*tensor-mrtrix",
        "sub-03.nii.gz has no data",
        "sub-04.nii.gz is damaged",
    )


def test_the_type_is_never_guessed(cohort):
    cohort.frame.to_csv(cohort.table)
    assert_refused(run_cli("check", cohort.table, "--formula", FORMULA), "--type.*tensor-fsl")


def test_missing_covariates_are_refused_or_dropped_by_name(cohort):
    cohort.frame = cohort.frame.astype(str)
    cohort.frame.loc[[3, 6], "age"] = ["n/a", ""]
    assert_refused(cohort.run(), r"lines 5 \(sub-03\), 8 \(sub-06\).*--drop-incomplete")
    dropped = cohort.fit(drop_incomplete=True)
    assert any("Dropped 2 of 16" in note for note in dropped.run["notes"])
    cohort.frame = cohort.frame.drop([3, 6])
    assert_same(dropped, cohort.fit())


def test_images_follow_their_rows_and_the_order_is_recorded(cohort, rng):
    plain = cohort.fit()
    cohort.frame = cohort.frame.iloc[rng.permutation(ROWS)]
    shuffled = cohort.fit()
    assert_same(shuffled, plain)
    assert ",".join(cohort.frame.participant_id) in [
        ",".join(map(str, column)) for _, column in shuffled.table("design").items()
    ]


def test_patterns_and_stacks_give_what_a_path_column_does(cohort):
    plain, stack = cohort.fit(), np.stack([load(path) for path in cohort.paths], axis=3)
    cohort.frame = cohort.frame.drop(columns="dti")
    assert_same(cohort.fit(images="{participant_id}.nii.gz"), plain)
    for layout in (stack, stack.swapaxes(3, 4), stack.reshape(*SHAPE, -1)):
        assert_same(cohort.fit(images=save(cohort.folder / "all.nii.gz", layout)), plain)
    cohort.frame = cohort.frame[:8]
    assert_refused(cohort.run("--images", cohort.folder / "all.nii.gz"), "12 volume.*8 rows")


def test_storage_order_singleton_axes_and_rounded_affines_change_nothing(cohort):
    plain, paths = cohort.fit(), cohort.paths
    # A flip of the first axis leaves FSL's components alone; an exchange of y and z exchanges them.
    nib.save(nib.load(paths[0]).as_reoriented([[0, -1], [1, 1], [2, 1]]), paths[0])
    turned = nib.load(paths[1]).as_reoriented([[0, -1], [2, 1], [1, 1]])
    save(
        paths[1], turned.get_fdata()[..., [0, 2, 1, 5, 4, 3]] * [1, -1, -1, 1, 1, 1], turned.affine
    )
    save(paths[2], load(paths[2])[..., None])
    save(paths[3], load(paths[3]), oblique().round(5))
    save(cohort.mask, np.ones((*SHAPE, 1)))
    assert_same(cohort.fit(), plain)


def test_bad_voxels_are_excluded_counted_and_mapped(cohort):
    cohort.change(3, (0, 0, 0), lambda values: np.nan)
    cohort.change(3, (1, 0, 0), lambda values: 0)
    cohort.change(4, (2, 0, 0, 1), lambda values: np.inf)
    for row in range(ROWS):
        cohort.change(row, (3, 0, 0), lambda values: [1e-3, 0, 0, 1e-3, 0, 1e-3])
        cohort.change(row, (4, 0, 0), lambda values: -values)
    result = cohort.fit(max_missing=0)
    excluded = result.array("excluded")
    assert excluded[:5, 0, 0].tolist() == [1, 1, 1, 2, 3] and np.count_nonzero(excluded) == 5
    assert np.array_equal(result.array("mask") == 0, excluded > 0)
    assert result.table("scans")["missing"].tolist()[2:6] == [0, 2, 1, 0]
    assert re.search(r"Excluded 5 of 504.*sub-03 \(2\).*--max-missing", result.run["warnings"][0])
    assert all(np.isfinite(load(path)).all() for path in result.folder.glob("*.nii.gz"))


def test_a_voxel_with_a_missing_image_is_fitted_to_the_others(cohort):
    cohort.change(3, (1, 2, 3), lambda values: 0)
    kept = cohort.fit(mask=None)
    cohort.frame = cohort.frame.drop(3)
    without = cohort.fit()
    assert kept.array("mask").all()
    for name in ("rss", "coef-age_norm", "coef-group.patient_norm"):
        assert_allclose(kept.array(name)[1, 2, 3], without.array(name)[1, 2, 3], rtol=1e-3)


def test_p_values_stay_uniform_where_images_are_missing(cohort, rng):
    for row in range(0, 8, 2):  # all from one group
        cohort.change(row, rng.random(SHAPE) < 0.7, lambda values: 0)
    p = cohort.fit(max_missing=0.25, permutations=200).array("test-group_p")
    print(f"share under 0.05: {np.mean(p <= 0.05):.3f}, mean {p.mean():.3f}")
    # Three standard errors of 504 independent voxels.
    assert np.mean(p <= 0.05) < 0.05 + 0.029 and abs(p.mean() - 0.5) < 0.039


def test_small_eigenvalues_are_raised_and_large_tensors_flagged(cohort):
    cohort.change(5, (1, 1, 1), lambda values: [1e-3, 0, 0, 1e-3, 0, -1e-4])
    cohort.change(6, (2, 2, 2), lambda values: values * 200)
    result = cohort.fit()
    assert np.argwhere(result.array("repaired")).tolist() == [[1, 1, 1]]
    assert result.table("scans")["repaired"].tolist() == [0] * 5 + [1] + [0] * 10
    assert re.search("Repaired 1 .*sub-05", str(result.run["notes"]))
    assert re.search("1 tensor is over 10.*sub-06", str(result.run["warnings"]))
    # The combined test raises a tensor's diagonal in local axes instead, which differs a little.
    whole = cohort.fit(statistic="pillai")
    sizes = [load(path)[1, 1, 1, [0, 3, 5]].mean() for path in cohort.paths]
    cohort.change(5, (1, 1, 1, 5), lambda values: 0.05 * np.median(sizes))
    assert_same(cohort.fit(eig_floor=1e-6, statistic="pillai"), whole)


def test_copied_images_are_refused_by_name(cohort):
    shutil.copy(cohort.paths[1], cohort.paths[2])
    assert_refused(cohort.run(), "sub-01.nii.gz, .*sub-02.nii.gz are the same", "identical-images")


def test_a_distant_image_is_named(cohort):
    cohort.change(7, ..., lambda values: values[..., [5, 4, 2, 3, 1, 0]])
    assert re.findall(r"(sub-\d+) \S+ is far", cohort.run().output) == ["sub-07"]


def test_an_axis_is_the_same_with_either_sign(cohort, rng):
    axes = rng.normal([1, 1, 0], 0.2, (ROWS, *SHAPE, 3))
    results = []
    for signs in (1, rng.choice([-1, 1], (ROWS, *SHAPE, 1))):
        for path, values in zip(cohort.paths, axes * signs, strict=True):
            save(path, values)
        results.append(cohort.fit(type="direction"))
    assert_same(*results)


def test_check_prints_the_design_and_names_collinear_columns(cohort, rng):
    cohort.frame["icv"] = 1.4e6 + 2e5 * (cohort.frame.group == "patient") + rng.normal(0, 1e4, ROWS)
    before, formula = set(cohort.folder.iterdir()), ("--formula", f"{FORMULA} + icv")
    run = cohort.run(*formula, "--test", "group", "--reference", "group=patient")
    assert run.exit_code == 0 and set(cohort.folder.iterdir()) == before | {cohort.table}
    for words in ("reference level of group is patient", "Voxels: 504 of 504", "Estimate"):
        assert words in run.output
    assert re.search("group.control, icv are nearly collinear.*of group loses power", run.output)
    assert "No test suffers" in cohort.run(*formula, "--test", "age").output


def test_a_one_sample_test_flips_signs(cohort, rng):
    assert_refused(cohort.run("--formula", "dti ~ 1"), "one-sample test")
    for path in cohort.paths:
        save(path, rng.normal(3, 1, SHAPE))
    options = {"formula": "dti ~ 1", "type": "scalar", "test": None, "permutations": 100}
    assert cohort.fit(**options).array("test-intercept_p").max() < 0.05
    with pytest.raises(voxstat.InputError, match="flip"):
        cohort.fit(**options, shuffle="permute")
