"""--measures and --atlas."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from dipy.reconst import dti
from helpers import make_cohort, random_points, run_cli

import voxstat
from voxstat.io.conventions import image_type
from voxstat.manifolds.tensors import TENSORS
from voxstat.report.summary import summary_lines

QUICK = {"permutations": 200, "report": False, "quiet": True, "jobs": 1}
MIXED = {"model": "mixed", "subject": "participant_id", "formula": "image ~ time + group"}


def test_measures_agree_with_dipy(rng):
    tensors = random_points(TENSORS, rng, 200, spread=1.5)
    eigenvalues = np.linalg.eigvalsh(tensors)[:, ::-1]
    expected = {
        "rd": dti.radial_diffusivity(eigenvalues),
        "ad": dti.axial_diffusivity(eigenvalues),
        "mode": dti.mode(tensors),
    }
    measures = image_type("tensor-fsl").measuring.functions
    for name, values in expected.items():
        np.testing.assert_allclose(measures[name](TENSORS.pack(tensors)), values, atol=1e-6)
        assert measures[name](TENSORS.identity) == (0 if name == "mode" else 1)


@pytest.mark.parametrize(
    ("kind", "measures", "options"),
    [
        ("tensor-fsl", "fa,rd,mode", {}),
        ("tensor-fsl", "ad", {"model": "huber"}),
        ("tensor-fsl", "md", MIXED),
        ("odf-mrtrix", "gfa", {}),
        ("cdt", "logdet", {"shuffle": "permute"}),
    ],
    ids=str,
)
def test_a_measure_is_tested_as_in_a_fit_on_converted_images(tmp_path, kind, measures, options):
    visits = 2 if "subject" in options else 1
    table = make_cohort(tmp_path, kind, 14, voxel_size=24, visits=visits)
    options = QUICK | {"formula": "image ~ age + group", "test": "group"} | options
    together = voxstat.fit(table, type=kind, measures=measures, **options)
    rows = pd.read_csv(table)
    for measure in measures.split(","):
        paths = [tmp_path / f"{measure}-{row}.nii" for row in rows.index]
        for image, path in zip(rows["image"], paths, strict=True):
            run_cli("convert", tmp_path / image, path, "--from", kind, "--to", measure)
        apart = voxstat.fit(rows.assign(image=paths), type="scalar", **options)
        for suffix, tolerance in {"stat": 1e-3, "z": 1e-3, "p": 0.006, "p-tfce": 0.006}.items():
            np.testing.assert_allclose(
                together.array(f"test-group_measure-{measure}_{suffix}"),
                apart.array(f"test-group_{suffix}"),
                atol=tolerance,
            )
        expected = apart.array("test-group_change")
        np.testing.assert_allclose(
            together.array(f"test-group_measure-{measure}_change"),
            expected,
            atol=1e-3 * np.abs(expected).max(),
        )


@pytest.fixture(scope="module")
def radial(tmp_path_factory):
    """Patients' radial diffusivity is 15% higher in the first three of eight slices."""
    rng = np.random.default_rng(1)
    folder = tmp_path_factory.mktemp("radial")
    table = pd.DataFrame({"group": ["control", "patient"] * 20, "age": rng.uniform(20, 80, 40)})
    tensors = np.zeros((8, 4, 4, 40, 6))
    tensors[..., :3] = [1.5e-3, 5e-4, 4e-4] * rng.lognormal(0, 0.05, (8, 4, 4, 40, 3))
    tensors[..., 3:] = rng.normal(0, 2e-5, (8, 4, 4, 40, 3))
    tensors[:3, :, :, 1::2, 1:3] *= 1.15
    # On a finer grid, stored the other way round: label 4 has the effect, and 9 is beyond.
    labels = np.repeat([9, 9, 9, 2, 2, 4, 4, 4], 2)[:, None, None] * np.ones((16, 8, 8), np.int16)
    affine = np.diag([-0.5, 0.5, 0.5, 1])
    affine[:3, 3] = 7.25, -0.25, -0.25
    nib.save(nib.Nifti1Image(labels.astype(np.int16), affine), folder / "atlas.nii")
    (folder / "names.tsv").write_text("index\tname\n2\tmiddle\n4\t=damaged\n9\tbeyond\n")
    return QUICK | {
        "table": table,
        "images": nib.Nifti1Image(tensors, np.eye(4)),
        "formula": "dti ~ age + group",
        "type": "tensor-mrtrix",
        "test": "group",
        "measures": ["fa", "md", "rd", "ad"],
        "atlas": folder / "atlas.nii",
        "atlas_names": folder / "names.tsv",
    }


def test_a_rise_in_rd_is_reported_as_that_with_ad_silent(radial):
    result = voxstat.fit(**radial)
    for measure, sign in {"rd": 1, "fa": -1}.items():
        found = result.array(f"test-group_measure-{measure}_p-tfce-joint") <= 0.05
        assert found[:3].all() and found[3:].mean() < 0.05
        assert np.all(np.sign(result.array(f"test-group_measure-{measure}_stat")[:3]) == sign)
    assert result.array("test-group_measure-ad_p-tfce-joint").min() > 0.05
    assert np.all(result.array("test-group_p-fwe-joint") >= result.array("test-group_p-fwe"))
    assert result.array("coef-group.patient_drd")[:3].mean() == pytest.approx(
        0.15 * 4.5e-4, rel=0.1
    )
    joint = next(line for line in summary_lines(result.record) if "all 5 tests" in line)
    assert "group, RD" in joint and "group, AD" not in joint

    regions = result.table("test-group_regions").set_index("label")
    assert regions["voxels"].to_dict() == {2: 32, 4: 48, 9: 48}
    assert regions["name"].to_dict() == {2: "middle", 4: "=damaged", 9: "beyond"}
    assert (regions["p_fwe"] <= 0.05).to_dict() == {2: False, 4: True, 9: False}
    assert regions["statistic"][4] == pytest.approx(result.array("test-group_z")[:3].mean())


def test_more_shuffles_extend_measures_and_regions(radial, tmp_path):
    voxstat.fit(**radial | {"permutations": 70}, out=tmp_path / "extended")
    voxstat.fit(**radial, out=tmp_path / "extended", resume=True)
    voxstat.fit(**radial, out=tmp_path / "whole")
    for name in ("test-group_regions.tsv", "test-group_measure-fa_p-tfce-joint.nii.gz"):
        assert (tmp_path / "extended" / name).read_bytes() == (
            tmp_path / "whole" / name
        ).read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "gfa"}, "They have fa, md"),
        ({"atlas": None}, "needs --atlas"),
        ({"type": "cdt", "measures": "fa", "test": "1"}, "always reject"),
    ],
    ids=str,
)
def test_what_cannot_be_tested_is_refused(radial, options, message):
    with pytest.raises(voxstat.InputError, match=message):
        voxstat.fit(**radial | options)


def test_an_atlas_in_another_space_is_refused(radial, tmp_path):
    affine = np.eye(4)
    affine[:3, 3] = 100
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4), np.int16), affine), tmp_path / "far.nii")
    with pytest.raises(voxstat.InputError, match="space of the images' template"):
        voxstat.fit(**radial | {"atlas": tmp_path / "far.nii"})
