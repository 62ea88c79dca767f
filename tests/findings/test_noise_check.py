"""The caution that noise or poor alignment may explain a finding."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from runs import fit

import voxstat
from simulations.noisier_group import Study, misaligned, scanned, smooth_noise, two_groups
from voxstat.findings import noise_check
from voxstat.manifolds.tensors import TENSORS

SHAPE = (16, 5, 5)
COORDINATES = np.argwhere(np.ones(SHAPE))
LEFT, RIGHT = COORDINATES[:, 0] < 4, COORDINATES[:, 0] >= 12
ROWS = 40
TABLE = two_groups(ROWS // 2, ROWS // 2)
IS_PATIENT = (TABLE["group"] == "patient").to_numpy()
CAUTION = "Noise or poor alignment may explain this"


def people(rng, factors=1.0):
    """(V, N, 6) true tensors, whose eigenvalues are multiplied by the factors."""
    own = np.exp(0.02 * smooth_noise(rng, COORDINATES, 3 * ROWS, fwhm=3)).reshape(-1, ROWS, 3)
    return TENSORS.pack((own * factors * [1.1e-3, 6e-4, 6e-4])[..., None] * np.eye(3))


def radial(where, factor, who=IS_PATIENT):
    """The factors that change RD."""
    return np.where((where[:, None] & who)[..., None], [1, factor, factor], 1)


def study(rng, snr=30, factors=1.0, table=TABLE, shared_fwhm=0):
    points = scanned(rng, people(rng, factors), COORDINATES, snr, shared_fwhm)
    return Study(points, COORDINATES, table)


def both_kinds(rng, who=IS_PATIENT, table=TABLE, **options):
    """Some scans are noisy at the left end, and have a true change at the right end."""
    snr = np.where(LEFT[:, None] & who, 10, 30)
    return study(rng, snr, radial(RIGHT, 1.12, who), table, **options)


def cautions(result):
    return [text for text in result.run["warnings"] if text.startswith("Noise may explain")]


def assert_only_the_left_is_doubted(result):
    findings = result.table("findings")
    assert findings.query("x < 10")["caution"].notna().mean() == 1
    assert findings.query("x >= 30")["caution"].isna().mean() == 1


@pytest.mark.parametrize("options", [{}, {"smooth": 4}, {"model": "huber"}])
def test_regional_noise_is_said_on_its_own_row(rng, options):
    result = both_kinds(rng).fit(measures="eigenvalues", **options)
    assert_only_the_left_is_doubted(result)
    (caution,) = cautions(result)
    assert "'group, eigenvalues'" in caution


def test_noise_that_neighbours_share_is_seen(rng):
    result = both_kinds(rng, shared_fwhm=2).fit(measures="eigenvalues")
    assert_only_the_left_is_doubted(result)


def test_the_test_of_whole_tensors_is_checked(rng):
    # Fast diffusion brings the signal down to the noise floor.
    result = study(rng, np.where(IS_PATIENT, 7, 30), factors=2).fit(statistic="pillai")
    clusters = result.table("test-group_clusters")
    assert len(clusters) and clusters["noise_may_explain"].all()
    assert (clusters["noise_ratio"] > 2).all()


def test_noisier_controls_count_too(rng):
    result = both_kinds(rng, who=~IS_PATIENT).fit(measures="eigenvalues")
    assert_only_the_left_is_doubted(result)
    clusters = result.table("test-group_measure-eigenvalues_clusters")
    assert (clusters.query("x < 10")["noise_ratio"] < 0.5).all()


def test_poor_alignment_is_seen(rng):
    in_tract = COORDINATES[:, 0] % 4 == 0
    true = people(rng, np.where(in_tract[:, None, None], [1.5, 0.5, 0.5], 1))
    box = scanned(rng, true, COORDINATES, 30).reshape(*SHAPE, ROWS, 6)
    moved = misaligned(rng, box, COORDINATES, np.where(IS_PATIENT, 2, 0.3))
    findings = Study(moved, COORDINATES, TABLE).fit(measures="fa").table("findings")
    assert findings["caution"].notna().mean() == 1


def test_a_change_in_a_third_of_the_patients_is_no_noise(rng):
    stripes = COORDINATES[:, 0] % 4 < 2  # so that it has many edges
    result = study(rng, factors=radial(stripes, 1.4, np.arange(ROWS) < 7)).fit(measures="rd")
    assert len(result.table("findings")) and not cautions(result)


def test_a_number_is_compared_over_two_standard_deviations(rng):
    age = rng.uniform(20, 80, ROWS)
    snr = np.where(LEFT[:, None], 30 * np.exp(-0.02 * (age - 20)), 30)
    factors = radial(RIGHT, 1.003, np.ones(ROWS, bool)) ** age[:, None]
    aged = study(rng, snr, factors, pd.DataFrame({"age": age}))
    result = aged.fit(formula="y ~ age", test="age", measures="fa")
    assert_only_the_left_is_doubted(result)
    ratio = result.table("test-age_measure-fa_clusters").query("x < 10")["noise_ratio"].iloc[0]
    assert ratio == pytest.approx(np.exp(0.02 * 2 * age.std()), rel=0.15)


def test_one_noisy_level_of_three_is_enough(rng):
    table = pd.DataFrame({"group": np.resize(["a", "b", "c"], ROWS)})
    result = both_kinds(rng, (table["group"] == "c").to_numpy(), table).fit(measures="eigenvalues")
    assert_only_the_left_is_doubted(result)


@pytest.mark.parametrize(
    "options",
    [{"blocks": "who"}, {"formula": "y ~ group + who"}, {"model": "mixed", "subject": "who"}],
)
def test_a_noisier_visit_is_seen(rng, options):
    table = TABLE.assign(who=[f"s{row % (ROWS // 2)}" for row in range(ROWS)])
    assert_only_the_left_is_doubted(both_kinds(rng, table=table).fit(measures="fa", **options))


def test_missing_voxels_are_left_out(rng):
    gappy = both_kinds(rng)
    gappy.points[rng.random(gappy.points.shape[:2]) < 0.05] = np.nan
    gappy.points[LEFT, :3] = np.nan
    assert_only_the_left_is_doubted(gappy.fit(measures="fa", max_missing=0.3))


def test_places_share_voxels_when_memory_is_short(rng, monkeypatch):
    monkeypatch.setattr(noise_check, "_VALUES_AT_ONCE", 5000)
    monkeypatch.setattr(noise_check, "_SCANS_AT_PLACES", ROWS)
    monkeypatch.setattr(noise_check, "_AT_FINDING", 40)
    monkeypatch.setattr(noise_check, "_MOST_VALUES", 60 * 8 * ROWS)
    assert_only_the_left_is_doubted(both_kinds(rng).fit(measures="fa"))


def test_the_parts_of_a_cluster_are_checked_apart(rng):
    rises, falls = COORDINATES[:, 0] < 8, COORDINATES[:, 0] >= 8
    snr = np.where(rises[:, None] & IS_PATIENT, 18, 30)
    factors = radial(rises, 1.2) * radial(falls, 1 / 1.2)
    parts = study(rng, snr, factors).fit().table("findings").query("is_part == 1")
    assert parts.query("x < 20")["caution"].notna().mean() == 1
    assert parts.query("x >= 20")["caution"].isna().mean() == 1


def test_the_advice_removes_the_false_finding_and_keeps_the_true_one(rng):
    snr = np.where(IS_PATIENT, 10, 16) * rng.lognormal(0, 0.25, ROWS)
    noisy = study(rng, np.where(LEFT[:, None], snr, 30), radial(RIGHT, 1.12), TABLE.assign(snr=snr))
    assert_only_the_left_is_doubted(noisy.fit(measures="fa"))
    advised = noisy.fit(formula="y ~ group + snr", measures="fa")
    found = advised.array("test-group_measure-fa_p-tfce").ravel() <= 0.05
    assert not found[LEFT].any() and found[RIGHT].mean() > 0.5 and not cautions(advised)


def test_the_report_says_the_same_at_any_level(rng, tmp_path):
    noisy, images, out = both_kinds(rng), tmp_path / "images.nii", tmp_path / "out"
    nib.save(noisy.image(), images)
    fitted = noisy.fit(images=images, measures="fa", out=out).table("findings")
    stricter = noisy.fit(images=images, measures="fa", alpha=0.02).table("findings")

    said = run_cli("report", out, "--alpha", 0.02).output
    assert voxstat.Result(out).table("findings")["caution"].equals(stricter["caution"])
    on_first_rows = stricter["caution"][:5].notna().sum()
    assert 0 < on_first_rows == said.count(CAUTION)
    assert (out / "report.html").read_text().count(CAUTION) == on_first_rows

    images.unlink()
    run_cli("report", out, "--alpha", 0.05)
    assert voxstat.Result(out).table("findings")["caution"].equals(fitted["caution"])


@pytest.mark.parametrize("levels", [(0.05, 0.001, 0.05), (0.001, 0.05, 0.001)])
def test_the_warning_comes_and_goes_with_the_findings(rng, tmp_path, levels):
    noisy, images, out = both_kinds(rng), tmp_path / "images.nii", tmp_path / "out"
    nib.save(noisy.image(), images)
    noisy.fit(images=images, measures="fa", alpha=levels[0], out=out)
    for alpha in levels[1:]:
        run_cli("report", out, "--alpha", alpha)
        expected = alpha > 1 / 200  # the least p that the shuffles can give
        assert len(cautions(voxstat.Result(out))) == expected
        for name in ("report.html", "run.json"):
            assert ("Noise may explain findings" in (out / name).read_text()) == expected


@pytest.mark.parametrize(("kind", "measure"), [("odf-mrtrix", "gfa"), ("warp-ants", "fa")])
def test_other_images_are_checked_too(tmp_path, kind, measure):
    tables = []
    for noise in (0.08, 0.13):
        folder = tmp_path / str(noise)
        run_cli(
            "simulate",
            "-o",
            folder,
            *f"--type {kind} --voxel-size 12 --effect 0".split(),
            "--noise",
            noise,
        )
        table = pd.read_csv(folder / "participants.csv")
        tables.append(table.assign(image=[str(folder / path) for path in table["image"]]))
    mixed = tables[0].where(table["group"] == "control", tables[1])
    result = fit(mixed, type=kind, mask=folder / "mask.nii.gz", measures=measure, solver="tangent")
    clusters = result.table(f"test-group_measure-{measure}_clusters")
    assert clusters["noise_may_explain"].mean() == 1
