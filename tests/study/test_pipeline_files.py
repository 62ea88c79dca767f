"""Files as pipelines leave them: in components, with fill values, and from NiftyReg."""

import json
import re
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import run_cli
from images import SHAPE, convert, entries, load, oblique, positions, random_tensors, save
from numpy.testing import assert_allclose
from runs import QUICK, stack

import voxstat
from voxstat.errors import InputError

UPPER = "xx xy xz yy yz zz"
FILL = "fill value counts as missing"


def fit(table, **options):
    """The result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = voxstat.fit(table, **QUICK | {"formula": "y ~ age", "permutations": 0} | options)
    return result, "\n".join(str(warning.message) for warning in caught)


def ages(rows):
    return pd.DataFrame({"id": [f"s{row}" for row in range(rows)], "age": np.arange(rows) + 20.5})


def save_components(stem, tensors):
    """Six entries, and dtifit's files. Any axis after the third counts rows."""
    for name in UPPER.split():
        save(f"{stem}_{name}.nii.gz", entries(tensors, name)[..., 0])
    values, vectors = np.linalg.eigh(tensors)
    for number in (1, 2, 3):
        save(f"{stem}_L{number}.nii.gz", values[..., -number])
        save(f"{stem}_V{number}.nii.gz", vectors[..., -number])
    return save(f"{stem}.nii.gz", entries(tensors, UPPER))


@pytest.mark.parametrize("kind", ["tensor-fsl", "tensor-dipy-lower", "tensor-eigen"])
@pytest.mark.parametrize("command", [["smooth", "--fwhm", 5], ["resample", "--voxel-size", 2]])
def test_commands_join_components(tmp_path, rng, kind, command):
    whole = save_components(tmp_path / "a", random_tensors(rng))
    parts = tmp_path / "a_{component}.nii.gz"
    assert_allclose(
        convert(parts, tmp_path / "c.nii", kind, "tensor-fsl")[0], load(whole), atol=1e-9
    )
    for image, name, out in [(whole, "tensor-fsl", "x.nii"), (parts, kind, "y.nii")]:
        run = run_cli(command[0], image, tmp_path / out, "--type", name, *command[1:])
        assert run.exit_code == 0 and "cdt" not in run.output, run.output
    written = kind.replace("eigen", "fsl")
    found, _ = convert(tmp_path / "y.nii", tmp_path / "z.nii", written, "tensor-fsl")
    assert_allclose(found, load(tmp_path / "x.nii"), atol=1e-8)


@pytest.mark.parametrize("kind", ["tensor-fsl", "tensor-eigen"])
@pytest.mark.parametrize("source", ["pattern", "column", "stack"])
def test_fits_join_components(tmp_path, rng, kind, source):
    tensors = random_tensors(rng, (4, 4, 3, 8))
    for row in range(8):
        save_components(tmp_path / f"s{row}", tensors[:, :, :, row])
    save_components(tmp_path / "all", tensors)
    table = tmp_path / "t.csv"
    ages(8).assign(y=[f"s{row}_{{component}}.nii.gz" for row in range(8)]).to_csv(
        table, index=False
    )
    images = {"pattern": "{id}_{component}.nii.gz", "stack": "all_{component}.nii.gz"}.get(source)
    fit(table, type="tensor-fsl", images="{id}.nii.gz", out=tmp_path / "whole")
    fit(table, type=kind, images=images, out=tmp_path / "parts")
    inputs = json.loads((tmp_path / "parts/run.json").read_text())["inputs"]
    assert len({entry["sha256"] for entry in inputs.values()}) == 1 + (
        6 if source == "stack" else 48
    )
    for name in ("whole", "parts"):
        run = run_cli("predict", tmp_path / name, table, "-o", tmp_path / f"{name}-new")
        assert "tensor-fsl" in run.output
    predicted = [load(tmp_path / f"{name}-new/s3.nii.gz") for name in ("whole", "parts")]
    assert_allclose(*predicted, atol=1e-8)


@pytest.mark.parametrize(("part", "kind"), [("xy", "tensor-fsl"), ("V1", "tensor-eigen")])
def test_one_component_leads_to_the_pattern(tmp_path, rng, part, kind):
    whole = save_components(tmp_path / "a", random_tensors(rng))
    out = tmp_path / "out.nii"
    run = run_cli("convert", tmp_path / f"a_{part}.nii.gz", out, "--from", kind, "--to", "fa")
    pattern = re.search(r"'(\S+\{component\}\S+)'", run.output)[1]
    assert_allclose(convert(pattern, out, kind, "tensor-fsl")[0], load(whole), atol=1e-9)


def test_unfit_components_are_refused(tmp_path, rng):
    save_components(tmp_path / "a", random_tensors(rng))
    save(tmp_path / "a_yz.nii.gz", np.ones(SHAPE), oblique(1))
    save(tmp_path / "a_V2.nii.gz", 0.7 * load(tmp_path / "a_V2.nii.gz"))
    for name, kind, words in [
        ("{component}", "tensor-fsl", "grid or storage order"),
        ("{component}", "tensor-eigen", "perpendicular unit vectors"),
        ("{component}", "warp-fsl", "is for tensors"),
        ("*", "tensor-fsl", "wildcards are not expanded"),
    ]:
        image = tmp_path / f"a_{name}.nii.gz"
        run = run_cli("convert", image, tmp_path / "out.nii", "--from", kind, "--to", "fa")
        assert run.exit_code == 2 and words in run.output


def test_many_absent_files_give_a_short_message(tmp_path):
    save(tmp_path / "s0.nii", np.ones(SHAPE))
    with pytest.raises(InputError, match="2991 more") as caught:
        fit(ages(3000), images=str(tmp_path / "{id}.nii"))
    assert len(str(caught.value).splitlines()) < 15


def save_warp(path, values, content=0, name="NREG_TRANS"):
    image = nib.Nifti1Image(np.float32(values[:, :, :, None]), oblique())
    image.header.set_intent("vector", name=name)
    image.header["intent_p1"] = content
    nib.save(image, path)
    return path


@pytest.mark.parametrize(("absolute", "content"), [(True, 0), (False, 1), (False, 0)])
def test_niftyreg_fields_are_read_and_other_types_lead_there(tmp_path, absolute, content):
    values = positions(oblique()) * (np.array([0.1, 0.1, 0]) + absolute)
    warp, out = save_warp(tmp_path / "w.nii", values, content), tmp_path / "out.nii"
    assert_allclose(convert(warp, out, "warp-niftyreg", "logdet")[0], np.log(1.21), atol=1e-4)
    for kind in ("ants", "fsl", "fsl-absolute", "spm", "mrtrix", "mrtrix-displacement"):
        run = run_cli("convert", warp, out, "--from", f"warp-{kind}", "--to", "cdt", "--overwrite")
        reads_alike = absolute and kind in ("spm", "mrtrix")
        assert (run.exit_code == 0) == reads_alike
        assert ("Use warp-niftyreg" in run.output) != reads_alike


@pytest.mark.parametrize("content", [2, 3, 4, 5, 6])
def test_niftyreg_grids_and_velocities_are_refused(tmp_path, content):
    warp = save_warp(tmp_path / "w.nii", positions(oblique()), content)
    run = run_cli("convert", warp, tmp_path / "o.nii", "--from", "warp-niftyreg", "--to", "cdt")
    assert run.exit_code == 2 and "reg_transform -ref" in run.output


def test_fnirt_coefficients_are_converted_with_their_affine(tmp_path):
    warp = save(tmp_path / "w.nii", positions(oblique()), intent=2007)
    run = run_cli("convert", warp, tmp_path / "o.nii", "--from", "warp-fsl", "--to", "cdt")
    assert run.exit_code == 2 and "--withaff" in run.output


@pytest.mark.parametrize(
    ("name", "is_inverse"),
    [("s1InverseWarp", 1), ("iy_s", 1), ("s_warp_inv", 1), ("s1Warp", 0), ("s_inv-2_1Warp", 0)],
)
def test_inverse_warps_are_known_by_name(tmp_path, name, is_inverse):
    warp = save_warp(tmp_path / f"{name}.nii", 0.05 * positions(oblique()), name="")
    run = run_cli("convert", warp, tmp_path / "o.nii", "--from", "warp-ants", "--to", "cdt")
    assert ("--accept inverse-warp" in run.output) == is_inverse
    assert (tmp_path / "o.nii").exists() != is_inverse


@pytest.mark.parametrize("fill", [[7e-4, 0, 0, 7e-4, 0, 7e-4], [-1] * 6, [9999], [0.5]])
def test_a_fill_value_is_missing(tmp_path, rng, fill):
    kind = "scalar" if len(fill) == 1 else "tensor-fsl"
    values = entries(random_tensors(rng, (6, 6, 6, 12)), UPPER)
    if kind == "scalar":
        values = rng.normal(0.5, 0.05, (6, 6, 6, 12, 1))
    values[:, :, :4, :3] = fill
    result, said = fit(ages(12), images=stack(values), type=kind)
    assert "432 voxels repeat" in said and "its registration" not in said
    assert result.table("scans")["missing"].tolist() == [144] * 3 + [0] * 9
    assert result.array("mask").sum() == 72

    image = save(tmp_path / "one.nii", values[:, :, :, 0])
    found, said = convert(image, tmp_path / "c.nii", kind, kind)
    assert FILL in said and not found[:, :, :4].any() and found[:, :, 4:].all()
    run = run_cli("smooth", image, tmp_path / "s.nii", "--type", kind, "--fwhm", 4)
    assert FILL in run.output and not load(tmp_path / "s.nii")[:, :, :4].any()


def test_a_repeated_scalar_can_be_kept(rng):
    values = rng.normal(0.5, 0.05, (6, 6, 6, 12))
    values[:, :, :2, :3] = 0.5
    result, said = fit(ages(12), images=stack(values), keep_zeros=True)
    assert FILL not in said and result.array("mask").all()


@pytest.mark.parametrize("case", ["phantom", "ceiling", 0.002, 0.02, 0.1])
def test_ordinary_repeats_are_data(rng, case):
    values = rng.normal(0.6, 0.05, (10, 10, 10, 12))
    if case == "phantom":
        values[:4] = rng.normal(0.6, 0.05, 12)
    elif case == "ceiling":
        values[:4] += 0.45
        values = np.minimum(values, 1)
    else:
        values = np.round(values / case) * case
    result, said = fit(ages(12), images=stack(values))
    assert FILL not in said and not result.table("scans")["missing"].any()


def test_the_floor_of_a_real_log_jacobian_is_data(real_data, tmp_path):
    image = real_data / "ixi/IXI012_logdet-ants.nii.gz"
    assert FILL not in convert(image, tmp_path / "out.nii", "scalar", "scalar")[1]


def anatomy_with_noise(rng, rows):
    return rng.normal(20, 1, (6, 6, 6, 1)), rng.normal(0, 0.1, (6, 6, 6, rows))


@pytest.mark.parametrize("site_is_listed", [True, False])
def test_a_noisy_site_is_not_blamed_but_a_shifted_scan_is(rng, site_is_listed):
    anatomy, noise = anatomy_with_noise(rng, 30)
    noise[..., :8] *= 5
    values = anatomy + noise
    values[..., 20] = np.roll(values[..., 20], 1, axis=0)
    table = ages(30).assign(site=["a"] * 8 + ["b"] * 22) if site_is_listed else ages(30)
    assert re.findall(r"(\w+) \(.*check its reg", fit(table, images=stack(values))[1]) == ["s20"]


def test_a_site_with_mirrored_tensors_is_blamed(rng):
    tensors = random_tensors(rng, (6, 6, 6, 1), 1.0) + random_tensors(rng, (6, 6, 6, 20), 0.1) / 3
    values = entries(tensors, UPPER)
    values[..., :4, 1:3] *= -1
    table = ages(20).assign(site=["a"] * 4 + ["b"] * 16)
    _, said = fit(table, images=stack(values), type="tensor-fsl")
    assert sorted(re.findall(r"(\w+) \(.*check its reg", said)) == ["s0", "s1", "s2", "s3"]


@pytest.mark.parametrize("name", ["participants", "visits"])
def test_real_profiles_are_not_blamed(real_data, name):
    folder = real_data / "ms-tracts"
    images = folder / f"{name}_fa.nii.gz"
    formula = "y ~ group" + " + (1 | participant_id)" * (name == "visits")
    assert "registration" not in fit(folder / f"{name}.csv", formula=formula, images=images)[1]


def test_badly_fitting_visits_are_told_apart(tmp_path, rng):
    anatomy, noise = anatomy_with_noise(rng, 24)
    noise[..., :2] *= 4
    table = ages(24).assign(id=np.repeat(list("abcdefgh"), 3))
    table.to_csv(tmp_path / "t.csv", index=False)
    result, _ = fit(tmp_path / "t.csv", images=stack(anatomy + noise), accept="repeated-ids")
    assert result.run["outliers"] == ["a (line 2)", "a (line 3)"]


@pytest.mark.parametrize("bare", ["s3.nii", "mask.nii"])
def test_a_lost_orientation_is_to_be_restored_and_not_resampled(tmp_path, rng, bare):
    values = rng.normal(9, 1, (12, *SHAPE))
    paths = [save(tmp_path / f"s{row}.nii", image) for row, image in enumerate(values)]
    mask = save(tmp_path / "mask.nii", np.ones(SHAPE))
    table = pd.DataFrame({"y": paths, "age": np.arange(12) + 0.5})
    lost = load(tmp_path / bare).copy()
    nib.save(nib.Nifti1Image(lost, None), tmp_path / bare)
    with pytest.raises(InputError, match="Restore the missing orientation") as refusal:
        fit(table, mask=mask)
    assert "resample" not in str(refusal.value)

    save(tmp_path / bare, lost)
    slopes = np.polyfit(table["age"], values.reshape(12, -1), 1)[0].reshape(SHAPE)
    assert_allclose(fit(table, mask=mask)[0].array("coef-age"), slopes, atol=1e-5)
