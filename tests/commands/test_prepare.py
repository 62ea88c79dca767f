"""`prepare`, on people made from one phantom by known warps."""

import json
import re
import shlex
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from images import convert, load
from native import native_cohort, phantom, prepare
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from simulations.known_warps import (
    ants_affine,
    ants_warp,
    degrees_between,
    fa_and_directions,
    fsl_image,
    positions,
    world_tensors,
)
from voxstat import Result
from voxstat.commands.prepare import run as stages
from voxstat.commands.prepare.agreement import Agreement
from voxstat.commands.prepare.warping import Warping
from voxstat.io.affines import read_affine

PEOPLE = 8


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("native")
    rng = np.random.default_rng(0)
    table = native_cohort(folder, [phantom(rng) for _ in range(PEOPLE)], phantom(), rng)
    run = prepare(table, folder / "out")
    assert run.exit_code == 0, run.output
    return folder, run.output


@pytest.fixture
def table(original, tmp_path):
    """A copy of the cohort, with its finished folder `out` beside it."""
    return shutil.copytree(original[0], tmp_path / "copy") / "people.csv"


def edited(table, change):
    change(pd.read_csv(table)).to_csv(table.with_name("edited.csv"), index=False)
    return table.with_name("edited.csv")


def problems(out):
    scans = pd.read_csv(out / "scans.tsv", sep="\t").dropna(subset="problem")
    return dict(zip(scans["id"], scans["problem"], strict=True))


def contents(out):
    files = [path for path in out.rglob("*") if path.is_file() and ".voxstat" not in str(path)]
    return {str(path.relative_to(out)): path.read_bytes() for path in files}


def test_the_mean_is_the_template_and_nothing_is_warned_of(original):
    folder, said = original
    out = folder / "out"
    assert "Warning" not in said and problems(out) == {}
    fa, directions = fa_and_directions(world_tensors(nib.load(out / "mean.nii.gz")))
    true_fa, true_directions = fa_and_directions(world_tensors(phantom()))
    mask, white = load(out / "mask.nii.gz") > 0, load(out / "mask_wm.nii.gz") > 0
    assert np.array_equal(mask, load(out / "coverage.nii.gz") == PEOPLE)
    assert np.array_equal(white, mask & (fa > 0.2)) and white.sum() > 500
    assert np.corrcoef(fa[mask], true_fa[mask])[0, 1] > 0.95
    assert np.median(degrees_between(directions[white], true_directions[white])) < 4
    assert_allclose(load(out / "mean_fa.nii.gz"), fa, atol=1e-5)
    colours = fa[white, None] * np.abs(directions[white])
    assert_allclose(load(out / "mean_colour_fa.nii.gz")[white], colours, atol=1e-3)


def test_each_image_is_that_of_resample(original, tmp_path):
    folder, _ = original
    words = ["--warp", folder / "sub-03_warp.nii.gz", "--affine", folder / "sub-03.txt"]
    alone = tmp_path / "alone.nii.gz"
    run_cli("resample", folder / "sub-03_dti.nii.gz", alone, "--type", "tensor-fsl", *words)
    assert alone.read_bytes() == (folder / "out/images/sub-03.nii.gz").read_bytes()


def test_the_advised_command_fits(original, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = original[1].splitlines()[-1].replace("TERMS", "score")
    run = run_cli(*shlex.split(command)[1:], "--permutations", 50, "--no-report")
    assert run.exit_code == 0 and "--model" not in command
    assert "turn" not in run.output.partition("findings.tsv")[0]  # a finding may be a turn
    given = pd.read_csv(original[0] / "people.csv")
    assert_allclose(Result("results").table("design")["score"], given["score"])


def spoilt(rows):
    rows.loc[1, "warp"] = rows.loc[1, "other"]
    rows.loc[4, "warp"] = rows.loc[5, "warp"]
    return rows


def test_bad_warps_are_named_and_shown_first(table):
    out = table.with_name("out")
    run = prepare(edited(table, spoilt), out, "--resume")
    assert "Already warped: 6 of 8 scans" in run.output
    assert problems(out) == {"sub-02": "warp reversed", "sub-05": "warp of another scan"}
    assert re.search("failed the checks: sub-02 .* sub-05 ", run.output)
    page = (out / "checks.html").read_text()
    assert set(re.findall(r'<h3 class="scan">(sub-\d+)', page)[:2]) == {"sub-02", "sub-05"}
    assert page.count('src="data:image/jpeg') == page.count("src=") == PEOPLE + 1
    assert prepare(table, out, "--resume").exit_code == 0 and problems(out) == {}
    assert "prepare_failed" not in (out / "participants.csv").read_text()


def test_a_failed_scan_enters_no_map_and_its_row_is_refused(table):
    out = table.with_name("out")
    prepare(edited(table, spoilt), out, "--resume")
    with_failed = contents(out)
    marked = out / "participants.csv"
    reading = ["--type", "tensor-fsl", "--mask", out / "mask_wm.nii.gz"]
    study = [*reading, "--formula", "dti ~ score"]
    results = table.with_name("results")
    regions = ["--images", "dti", "--atlas", out / "mask.nii.gz", "-o", out / "means.tsv"]
    for words in (
        ["fit", *study, "-o", results],
        ["check", *study],
        ["extract", *reading, *regions],
    ):
        run = run_cli(words[0], marked, *words[1:])
        assert run.exit_code == 2 and re.search("sub-02.*sub-05.*--accept failed-scan", run.output)
    assert not results.exists()
    assert run_cli("extract", marked, *reading, *regions, "--accept", "failed-scan").exit_code == 0
    pd.read_csv(marked).drop(index=[1, 4]).to_csv(out / "fewer.csv", index=False)
    assert run_cli("check", out / "fewer.csv", *study).exit_code == 0

    prepare(edited(table, lambda rows: rows.drop(index=[1, 4])), out, "--resume")
    for name in ("mean", "mask", "mask_wm", "coverage"):
        assert contents(out)[f"{name}.nii.gz"] == with_failed[f"{name}.nii.gz"]


def test_failed_scans_that_prepare_is_told_to_accept_count_as_sound(table):
    out = table.with_name("out")
    prepare(edited(table, spoilt), out, "--resume", "--accept", "failed-scan")
    assert load(out / "coverage.nii.gz").max() == PEOPLE
    assert "prepare_failed" not in (out / "participants.csv").read_text()
    assert list(json.loads((out / "prepare.json").read_text())["accepted"]) == ["failed-scan"]


def test_a_scan_whose_fibres_are_turned_fails(table):
    path = table.with_name("sub-06_dti.nii.gz")
    turn = Rotation.from_euler("z", 15, degrees=True).as_matrix()
    scan = nib.load(path)
    nib.save(fsl_image(turn @ world_tensors(scan) @ turn.T, scan.affine), path)
    out = table.with_name("out")
    prepare(table, out, "--resume")
    assert list(pd.read_csv(out / "participants.csv")["prepare_failed"].dropna()) == [
        "fibres turned"
    ]
    assert load(out / "coverage.nii.gz").max() == PEOPLE - 1


def test_a_cohort_of_inverse_warps_is_refused_and_goes_on_as_advised(table):
    new = table.with_name("new")
    said = prepare(table, new, warp="other").output
    assert re.search("better when reversed.*--resume.*--accept inverse-warp", said)
    assert contents(new) == {}
    assert prepare(table, new, "--resume").exit_code == 0 and problems(new) == {}


def test_a_fault_of_all_rows_stops_a_large_cohort_early(table, monkeypatch):
    monkeypatch.setattr(stages, "_FIRST_SCANS", 3)
    new = table.with_name("new")
    assert "inverse-warp" in prepare(table, new, "--jobs", 1, warp="other").output
    assert len(list(new.rglob("*.nii.gz"))) == 3
    assert prepare(table, new, "--jobs", 1, "--resume").exit_code == 0
    assert contents(new / "images") == contents(table.with_name("out") / "images")


@pytest.mark.parametrize(
    ("ending", "doubt"), [("1Warp", "forgotten-affine"), ("1InverseWarp", "inverse-warp")]
)
def test_doubts_of_names_are_raised_before_any_warping(table, ending, doubt):
    for name in pd.read_csv(table)["participant_id"]:
        table.with_name(f"{name}_warp.nii.gz").rename(table.with_name(f"{name}_{ending}.nii.gz"))
        table.with_name(f"{name}.txt").rename(table.with_name(f"{name}_0GenericAffine.mat"))
    words = ["--images", "dti", "--type", "tensor-fsl", "-o", table.with_name("new")]
    run = run_cli("prepare", table, *words, "--warp", f"{{participant_id}}_{ending}.nii.gz")
    assert re.search(f"sub-01: .*Likewise for sub-02.*--accept {doubt}", run.output)
    assert run.output.count("--accept") == 1 and not table.with_name("new").exists()


@pytest.mark.parametrize("workers", [[], ["--scheduler", "local"]])
def test_a_workers_doubt_is_accepted_without_warping_again(table, workers):
    field = nib.load(table.with_name("sub-03_warp.nii.gz"))
    here = positions(field)
    back = np.linalg.inv(read_affine(table.with_name("sub-03.txt"), "ants", None, None))
    including = ants_warp(nib.affines.apply_affine(back, here) - here, field.affine)
    nib.save(including, table.with_name("sub-03_warp.nii.gz"))
    out = table.with_name("out")
    before = contents(out)
    run = prepare(table, out, "--resume", "--jobs", 1, *workers)
    assert re.search("sub-03: .*--accept affine-twice", run.output) and contents(out) == before
    run = prepare(table, out, "--resume", "--accept", "affine-twice")
    assert run.exit_code == 0 and "Already warped: 8 of 8" in run.output
    assert list(json.loads((out / "prepare.json").read_text())["accepted"]) == ["affine-twice"]
    assert "affine-twice was accepted" in (out / "checks.html").read_text()
    assert "--accept affine-twice" in prepare(table, out, "--resume").output


def test_an_affine_is_inverted_in_a_pattern_or_a_column(table):
    for path in table.parent.glob("sub-*.txt"):
        path.write_text(ants_affine(read_affine(path, "ants", None, None)))
    expected = load(table.with_name("out") / "mean.nii.gz")
    new = table.with_name("new")
    words = ["--images", "dti", "--type", "tensor-fsl", "--warp", "warp", "-o", new, "--resume"]
    run_cli("prepare", table, *words, "--affine", "[affine,0]")
    for affine in ("[affine,1]", "[{participant_id}.txt,1]"):
        assert run_cli("prepare", table, *words, "--affine", affine).exit_code == 0
        assert_allclose(load(new / "mean.nii.gz"), expected, atol=1e-7)


def test_a_row_whose_pattern_names_no_file_can_be_dropped(table):
    table.with_name("sub-04_warp.nii.gz").unlink()
    out, warp = table.with_name("out"), "{participant_id}_warp.nii.gz"
    assert "--drop-incomplete" in prepare(table, out, "--resume", warp=warp).output
    assert (
        "Dropped 1 of 8" in prepare(table, out, "--resume", "--drop-incomplete", warp=warp).output
    )


def test_an_inverse_on_its_scans_grid_is_refused_before_any_work(table):
    for role in ("dti", "warp"):
        path = table.with_name(f"sub-04_{role}.nii.gz")
        nib.save(nib.load(path).slicer[1:], path)
    run = prepare(table, table.with_name("new"))
    assert run.exit_code == 2 and re.search("sub-04.* points the wrong way", run.output)
    assert not table.with_name("new").exists()


def test_inverses_on_every_scans_grid_are_refused_as_one_mistake(table):
    for number in range(1, PEOPLE + 1):
        for role in ("dti", "warp"):
            path = table.with_name(f"sub-0{number}_{role}.nii.gz")
            nib.save(nib.load(path).slicer[number:], path)
    run = prepare(table, table.with_name("new"))
    assert run.exit_code == 2 and "Each warp lies on its scan's grid" in run.output


def test_a_forgotten_affine_is_refused(table):
    words = ["--images", "dti", "--type", "tensor-fsl", "--warp", "warp"]
    said = run_cli("prepare", table, *words, "-o", table.with_name("new")).output
    assert re.search("match each other poorly.*--affine.*--accept unaligned-scans", said)


@pytest.mark.parametrize(
    ("warped", "unwarped", "is_poor"),
    [
        (0.55, 0.54, True),
        (0.1, 0.1, True),
        (0.65, 0.5, False),
        (0.9, 0.89, False),
        (0.74, 0.72, False),  # good for so few scans
        (0.55, 0.55, False),
    ],
)
def test_warps_must_help_unless_the_match_is_good_or_there_are_none(warped, unwarped, is_poor):
    agreement = Agreement(*np.outer([warped, unwarped, 0.3, warped, unwarped], np.ones(5)))
    assert agreement.is_poor_throughout() == is_poor


def test_a_cropped_scan_is_named_for_what_it_takes_from_the_mask(table):
    path = table.with_name("sub-03_dti.nii.gz")
    nib.save(nib.load(path).slicer[:, :, 9:], path)
    said = prepare(table, table.with_name("out"), "--resume").output
    assert re.search(r"Only 7\d% .* lacking in sub-03", said)
    assert problems(table.with_name("out")) == {"sub-03": "little coverage"}


def test_too_few_rows_and_one_file_for_all_get_a_remedy(table):
    new = table.with_name("new")
    assert "voxstat resample" in prepare(edited(table, lambda rows: rows[:2]), new).output
    mask = table.with_name("out") / "mask.nii.gz"
    assert "each row needs its own" in prepare(table, new, "--mask", mask).output


@pytest.mark.parametrize("name", ["participants.csv", "mask_wm.nii.gz", "images/sub-02.nii.gz"])
def test_resume_keeps_what_the_user_changed(table, name):
    out = table.with_name("out")
    before = contents(out)
    (out / name).write_text("mine")
    run = prepare(table, out, "--resume")
    assert run.exit_code == 2 and name in run.output and (out / name).read_text() == "mine"
    (out / name).rename(out / "kept")
    assert prepare(table, out, "--resume").exit_code == 0
    assert (out / name).read_bytes() == before[name] and (out / "kept").exists()


def test_other_columns_of_paths_still_name_their_files(original):
    given, written = (
        pd.read_csv(original[0] / name) for name in ("people.csv", "out/participants.csv")
    )
    assert list(written["other"]) == [f"../{name}" for name in given["other"]]
    assert written[["participant_id", "score"]].equals(given[["participant_id", "score"]])


def test_an_interrupted_run_goes_on_to_the_same_files(table, monkeypatch):
    warp = Warping.warp

    def interrupted(self, task):
        if task[0].name == "sub-06":
            raise KeyboardInterrupt
        return warp(self, task)

    new = table.with_name("new")
    with monkeypatch.context() as patch:
        patch.setattr(Warping, "warp", interrupted)
        assert "--resume continues" in prepare(table, new, "--jobs", 1).output
    assert not (new / "participants.csv").exists()
    assert "Add --resume" in prepare(table, new).output
    assert "Already warped: 5 of 8 scans" in prepare(table, new, "--resume").output
    expected = contents(table.with_name("out"))
    assert {**contents(new), "prepare.json": b""} == {**expected, "prepare.json": b""}


def test_dask_gives_the_same_images(table):
    assert (
        prepare(table, table.with_name("new"), "--scheduler", "local", "--jobs", 1).exit_code == 0
    )
    assert contents(table.with_name("new") / "images") == contents(
        table.with_name("out") / "images"
    )


def test_nothing_is_lost(table):
    out = table.with_name("out")
    before = contents(out)
    assert "Add --resume" in prepare(table, out).output
    again = prepare(out / "participants.csv", out, "--overwrite")
    assert again.exit_code == 2 and "both an input" in again.output

    scan = table.with_name("sub-07_dti.nii.gz")
    nib.save(nib.Nifti1Image(-np.float32(load(scan)), nib.load(scan).affine), scan)
    failed = prepare(table, out, "--overwrite")
    assert failed.exit_code == 2 and "sub-07" in failed.output
    assert contents(out) == before

    fewer = edited(table, lambda rows: rows.drop(index=6))
    assert "Already warped: 7 of 7 scans" in prepare(fewer, out, "--resume").output
    assert len(list((out / "images").iterdir())) == PEOPLE - 1

    (table.parent / "own").mkdir()
    (table.parent / "own/mean.nii.gz").write_text("mine")
    assert "did not write" in prepare(fewer, table.with_name("own"), "--overwrite").output
    assert (table.parent / "own/mean.nii.gz").read_text() == "mine"


def test_patterns_visits_and_the_users_text_survive(table):
    lines = ["id;file;age;note"]
    lines += [f"{'007' if n < 3 else n};sub-0{n};-{n},5;=A{n}" for n in range(1, PEOPLE + 1)]
    table.write_text("\n".join(lines))
    words = ["--images", "{file}_dti.nii.gz", "--warp", "{file}_warp.nii.gz"]
    words += ["--affine", "{file}.txt", "--type", "tensor-fsl"]
    new = table.with_name("new")
    assert run_cli("prepare", table, *words, "-o", new).exit_code == 0
    written = (new / "participants.csv").read_text().splitlines()
    assert written[:2] == ["id;file;age;note;image", "007;sub-01;-1,5;'=A1;images/007_1.nii.gz"]


def test_images_in_other_axes_need_no_option_afterwards(table):
    for path in table.parent.glob("*_dti.nii.gz"):
        convert(path, path, "tensor-fsl", "tensor-fsl", "--axes", "OUT=world")
    assert prepare(table, table.with_name("new"), "--axes", "world").exit_code == 0
    new, out = (load(table.with_name(name) / "mean.nii.gz") for name in ("new", "out"))
    assert_allclose(new, out, atol=1e-8)


@pytest.mark.parametrize("kind", ["scalar", "odf-mrtrix"])
def test_other_types_get_their_mean_and_page(table, kind):
    for path in table.parent.glob("*_dti.nii.gz"):
        tensors, _ = convert(path, path, "tensor-fsl", "tensor-mrtrix")
        if kind == "scalar":
            convert(path, path, "tensor-mrtrix", "fa")
        else:
            weighted = np.concatenate([tensors.any(-1, keepdims=True), tensors], axis=-1)
            nib.save(nib.Nifti1Image(np.float32(weighted), nib.load(path).affine), path)
            convert(path, path, "mixture", kind)
    new = table.with_name("new")
    run = prepare(table, new, *["--keep-zeros"] * (kind == "scalar"), type=kind)
    assert ("--keep-zeros" in run.output) == (kind == "scalar")
    assert run.exit_code == 0 and problems(new) == {}
    mask = load(new / "mask.nii.gz") > 0
    found = load(new / ("mean.nii.gz" if kind == "scalar" else "mean_gfa.nii.gz"))
    fa = load(table.with_name("out") / "mean_fa.nii.gz")
    assert np.corrcoef(found[mask], fa[mask])[0, 1] > 0.95
    assert (new / "mask_wm.nii.gz").exists() == (kind != "scalar")


def with_lesions(table, name):
    """The first three people have a block that is 1, each in another place."""
    rows = pd.read_csv(table).assign(**{name: ""})
    for row in range(3):
        scan = nib.load(table.parent / rows["dti"][row])
        lesion = np.zeros(scan.shape[:3], np.float32)
        lesion[7 + 4 * row : 10 + 4 * row, 10:16, 10:16] = 1
        rows.loc[row, name] = f"lesion{row}.nii"
        nib.save(nib.Nifti1Image(lesion, scan.affine), table.parent / rows[name][row])
    return rows


def test_lesions_go_to_the_template_and_on_to_fit(table):
    with_lesions(table, "lesion").to_csv(table, index=False)
    out = table.parent / "lesioned"
    said = prepare(table, out, "--exclude", "lesion").output
    assert "Warning" not in said
    lesion = load(out / "excluded/sub-01.nii.gz") > 0
    assert lesion.sum() > 50 and not load(out / "images/sub-01.nii.gz")[lesion].any()
    assert np.array_equal(load(out / "mask.nii.gz"), load(table.parent / "out/mask.nii.gz"))
    words = shlex.split(said.splitlines()[-1].replace("TERMS", "score"))[1:-1]
    run = run_cli(*words, table.parent / "fit", "--permutations", 0, "--no-report")
    assert "--exclude leaves out" in run.output and "Excluded" not in run.output


def test_the_masks_of_several_exclusions_are_united(table):
    rows = with_lesions(table, "lesion")
    rows.assign(artefact=np.roll(rows["lesion"], 1)).to_csv(table, index=False)
    out = table.with_name("out")
    alone = []
    for names in (["lesion"], ["artefact"], ["lesion", "artefact"]):
        prepare(table, out, "--resume", *(word for name in names for word in ("--exclude", name)))
        alone.append(load(out / "excluded/sub-02.nii.gz") > 0)
    united = alone.pop()
    assert np.array_equal(united, alone[0] | alone[1]) and united.sum() > max(map(np.sum, alone))
    assert not load(out / "images/sub-02.nii.gz")[united].any()
    assert pd.read_csv(out / "participants.csv")["lesion"].notna().sum() == 4


def test_lesions_given_as_masks_are_refused(table):
    with_lesions(table, "lesion")[:3].to_csv(table, index=False)
    run = prepare(table, table.parent / "empty", "--mask", "lesion")
    assert run.exit_code == 2 and "lesions go to --exclude" in run.output


def test_a_chain_in_reverse_is_refused(table, rng):
    rows = pd.read_csv(table)
    for row, name in enumerate(rows["affine"]):
        whole = read_affine(table.parent / name, "ants", None, None)
        turn = Rotation.from_rotvec(rng.normal(0, 0.5, 3)).as_matrix()
        first = nib.affines.from_matvec(turn, rng.normal(0, 25, 3))
        for part, matrix in {"a": first, "b": whole @ np.linalg.inv(first)}.items():
            (table.parent / f"{part}{rows['participant_id'][row]}.txt").write_text(
                ants_affine(np.linalg.inv(matrix))
            )
    for order in ("ab", "ba"):
        affines = [word for part in order for word in ("--affine", part + "{participant_id}.txt")]
        words = ["--images", "dti", "--type", "tensor-fsl", "--warp", "warp", *affines]
        said = run_cli("prepare", table, *words, "-o", table.parent / order).output
        assert ("--accept reversed-chain" in said) == (order == "ba")
    assert_allclose(
        *(load(table.parent / name / "mean.nii.gz") for name in ("ab", "out")), atol=1e-6
    )


def test_resample_sees_a_forgotten_affine_by_the_template_whatever_the_names(original, tmp_path):
    folder, _ = original
    scan = nib.load(folder / "sub-03_dti.nii.gz")
    shift = nib.affines.from_matvec(np.eye(3), [0, 40, 0])
    like, warp = folder / "out/mask_wm.nii.gz", folder / "sub-03_warp.nii.gz"
    nib.save(nib.Nifti1Image(scan.get_fdata(), shift @ scan.affine), tmp_path / "scan.nii")
    np.savetxt(tmp_path / "back.txt", shift)
    words = ["resample", tmp_path / "scan.nii", tmp_path / "out.nii", "--type", "tensor-fsl"]
    words += ["--warp", warp, "--like", like]
    assert "--accept forgotten-affine" in run_cli(*words).output
    affines = ["--affine", tmp_path / "back.txt", "--affine", folder / "sub-03.txt"]
    types = ["--affine-type", "out-to-in", "--affine-type", "ants"]
    assert run_cli(*words, *affines, *types).exit_code == 0
