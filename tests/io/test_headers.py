"""What a header says of an image's place and values is followed, kept, or doubted."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from helpers import refused, run_cli
from images import SHAPE, convert, entries, load, oblique, random_tensors, save
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from voxstat import Result
from voxstat.io.grid import LPS_FROM_RAS
from voxstat.io.images import open_image
from voxstat.io.masks import check_exclusions, read_excluded, read_mask
from voxstat.messages import Log

UPPER = "xx xy xz yy yz zz"
STRAIGHT = oblique(tilt=np.eye(3))
LARGER = oblique(zooms=(3, 2.5, 3))


def save_forms(path, values, qform, sform, codes=(1, 2)):
    image = nib.Nifti1Image(np.float32(values), None)
    image.header.set_qform(qform, codes[0])
    image.header.set_sform(sform, codes[1])
    nib.save(image, path)
    return path


def save_as(path, values, dtype):
    nib.save(nib.Nifti1Image(np.float64(values), oblique(), dtype=dtype), path)
    return path


def study(folder, rng, *forms):
    """The words that follow `fit` or `check`, for a stack and a mask with these forms."""
    (folder / "t.csv").write_text("age\n" + "".join(f"{20 + 3 * row}\n" for row in range(12)))
    stack = save_forms(folder / "y.nii", rng.normal(5, 0.1, (*SHAPE, 12)), *forms)
    mask = save_forms(folder / "mask.nii", np.ones(SHAPE), *forms)
    words = [folder / "t.csv", "--formula", "y ~ age", "--type", "scalar", "--images", stack]
    return [*words, "--mask", mask, "--permutations", 50, "--jobs", 1]


@pytest.mark.parametrize("codes", [(1, 1), (1, 2), (2, 1), (0, 1), (0, 2), (1, 0)])
@pytest.mark.parametrize("sform", [STRAIGHT, LARGER], ids=["turned", "larger"])
def test_an_image_is_placed_as_itk_and_fsl_place_it(tmp_path, codes, sform):
    path = save_forms(tmp_path / "a.nii", np.ones(SHAPE), oblique(), sform, codes)
    grid = open_image(path).grid
    corner = sitk.ReadImage(path).TransformIndexToPhysicalPoint([8, 7, 6])
    assert_allclose((LPS_FROM_RAS @ (grid.in_itk or grid).affine @ [8, 7, 6, 1])[:3], corner, 1e-4)
    assert_allclose(grid.fsl_from_world(), FslImage(path).getAffine("world", "fsl"), atol=1e-4)


@pytest.mark.parametrize(("sform", "codes"), [(STRAIGHT, (1, 2)), (LARGER, (0, 1))])
def test_outputs_keep_both_forms(tmp_path, rng, sform, codes):
    forms = oblique(), sform, codes
    file = save_forms(tmp_path / "in.nii", rng.uniform(1, 2, SHAPE), *forms)
    other = save(tmp_path / "other.nii", rng.uniform(1, 2, SHAPE))
    scalar = ["--type", "scalar"]
    run_cli("smooth", file, tmp_path / "a.nii", *scalar, "--fwhm", 4)
    convert(file, tmp_path / "b.nii", "scalar", "scalar")
    run_cli("resample", other, tmp_path / "c.nii", *scalar, "--like", file)
    run_cli("fit", *study(tmp_path, rng, *forms), "--no-report", "-o", tmp_path / "out")
    np.savetxt(tmp_path / "same.txt", np.eye(4))
    for row in range(3):
        save(tmp_path / f"{row}.nii", load(file) + rng.normal(0, 0.01, SHAPE), sform)
    rows = "".join(f"s{row},{row}.nii,same.txt\n" for row in range(3))
    (tmp_path / "scans.csv").write_text(f"id,scan,affine\n{rows}")
    words = ["--images", "scan", "--affine", "affine", "--affine-type", "in-to-out", "--jobs", 1]
    run_cli(
        "prepare", tmp_path / "scans.csv", *words, *scalar, "--like", file, "-o", tmp_path / "p"
    )
    given = nib.load(file).header
    for name in ("a.nii", "b.nii", "c.nii", "out/test-age_p.nii.gz", "p/mean.nii.gz"):
        written = nib.load(tmp_path / name).header
        assert (written["qform_code"], written["sform_code"]) == codes
        assert_allclose(written.get_sform(), given.get_sform(), atol=1e-5)
        assert_allclose(written.get_zooms(), given.get_zooms(), atol=1e-5)
        if codes[0]:
            assert_allclose(written.get_qform(), given.get_qform(), atol=1e-4)


def test_new_voxels_keep_the_relation_of_the_two_forms(tmp_path, rng):
    file = save_forms(tmp_path / "in.nii", rng.uniform(1, 2, SHAPE), oblique(), STRAIGHT)
    run_cli("resample", file, tmp_path / "a.nii", "--type", "scalar", "--voxel-size", 1)
    header = nib.load(tmp_path / "a.nii").header
    relation = header.get_qform() @ np.linalg.inv(header.get_sform())
    assert_allclose(relation, oblique() @ np.linalg.inv(STRAIGHT), atol=1e-4)


@pytest.mark.parametrize("program", ["ants", "fsl"])
def test_transforms_act_on_the_voxel_sizes_of_pixdim(tmp_path, rng, program):
    values, place = rng.uniform(1, 2, SHAPE), np.diag([-2.0, 2, 2, 1])
    like = save(tmp_path / "like.nii", values, place)
    scan = save_forms(tmp_path / "scan.nii", values, place, np.diag([-0.2, 0.2, 0.2, 1]), (1, 1))
    same = tmp_path / "same.txt"
    if program == "ants":
        sitk.WriteTransform(sitk.AffineTransform(3), same)
    else:
        np.savetxt(same, np.eye(4))
    words = ["--type", "scalar", "--like", like, "--affine", same, "--affine-type", program]
    run_cli("resample", scan, tmp_path / "out.nii", *words)
    assert_allclose(load(tmp_path / "out.nii"), values, atol=1e-4)


@pytest.mark.parametrize(
    ("forms", "evidence"),
    [
        ((oblique(flip=1), oblique()), "disagree in handedness"),
        ((oblique(), oblique(), (0, 0)), "no orientation"),
    ],
)
def test_unknown_sides_are_refused_where_they_matter(tmp_path, rng, forms, evidence):
    file = save_forms(tmp_path / "in.nii", entries(random_tensors(rng), UPPER), *forms)
    words = study(tmp_path, rng, *forms)
    out, smooth, fa = tmp_path / "out.nii", tmp_path / "smooth.nii", tmp_path / "fa.nii"
    # These are right either way, and hand the doubt on.
    run_cli("smooth", file, smooth, "--type", "tensor-fsl", "--fwhm", 4)
    convert(file, fa, "tensor-fsl", "fa")
    table = [words[0], "--images", tmp_path / "y.nii", "--type", "scalar"]
    for command in (
        ["convert", smooth, out, "--from", "tensor-fsl", "--to", "tensor-mrtrix"],
        ["resample", fa, out, "--type", "scalar", "--voxel-size", 2],
        ["extract", *table, "--atlas", tmp_path / "mask.nii", "-o", tmp_path / "means.tsv"],
        ["check", *words],
        ["fit", *words, "--no-report", "-o", tmp_path / "out"],
    ):
        run = run_cli(*command)
        assert run.exit_code == 2 and evidence in run.output, command
        assert not [path for path in (out, *tmp_path.glob("out/*.nii.gz")) if path.exists()]
        assert run_cli(*command, "--accept", "left-and-right").exit_code == 0, command
        out.unlink(missing_ok=True)


def test_what_a_run_accepted_holds_for_later_commands(tmp_path, rng):
    words = study(tmp_path, rng, oblique(flip=1), oblique())
    out, atlas, names = tmp_path / "out", tmp_path / "mask.nii", tmp_path / "names.txt"
    run_cli("fit", *words, "--no-report", "-o", out, "--accept", "left-and-right")
    assert len(Result(out).extract(atlas=atlas)) == 12
    assert run_cli("extract", out, "--atlas", atlas, "-o", tmp_path / "means.tsv").exit_code == 0
    names.write_text("2 Other\n")
    with refused("atlas-names"):
        Result(out).extract(atlas=atlas, atlas_names=names)
    assert len(Result(out).extract(atlas=atlas, atlas_names=names, accept="atlas-names")) == 12
    run_cli("report", out, "--atlas", atlas, "--atlas-names", names, "--accept", "atlas-names")
    assert set(Result(out).run["accepted"]) == {"left-and-right", "atlas-names"}


@pytest.mark.parametrize(("space", "is_refused"), [("MNI152NLin2009cAsym", True), ("ACPC", False)])
def test_tensors_that_qsirecon_moved_are_refused(tmp_path, rng, space, is_refused):
    pattern = str(tmp_path / f"sub-1_space-{space}_model-tensor_param-t{{component}}_dwimap.nii")
    tensors = random_tensors(rng)
    for name in UPPER.split():
        save(pattern.format(component=name), entries(tensors, name)[..., 0])
    run = run_cli(
        "convert", pattern, tmp_path / "a.nii", "--from", "tensor-fsl", "--to", "tensor-fsl"
    )
    assert ("--accept unturned-tensors" in run.output) == is_refused
    assert (tmp_path / "a.nii").exists() != is_refused
    convert(pattern, tmp_path / "fa.nii", "tensor-fsl", "fa")  # which no turn changes


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize(("dtype", "least"), [("u1", -0.03), ("i2", -0.03), ("i2", -1)])
def test_zeros_of_scaled_integers_are_zero(tmp_path, rng, suffix, dtype, least):
    values = rng.uniform(0.1, 1, SHAPE)
    values[0], values[1, 0, :2] = 0, [least, 1]
    read = open_image(save_as(tmp_path / f"a{suffix}", values, dtype)).read().values[:, 0]
    assert_array_equal(read == 0, values.ravel("F") == 0)
    assert_allclose(read, values.ravel("F"), atol=0.003)


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_labels_of_scaled_integers_are_whole(tmp_path, rng, dtype):
    labels = rng.integers(0, 171, SHAPE)
    read = open_image(save_as(tmp_path / "a.nii", labels, dtype)).read().values[:, 0]
    assert_array_equal(read, labels.ravel("F"))


def interpolated_cube():
    cube = np.zeros((16, 16, 16))
    cube[4:10, 4:10, 4:10] = 1
    return ndimage.shift(cube, (0.3, 0.4, 0.2))


def test_the_ripples_of_a_mask_are_no_part_of_it(tmp_path):
    soft = interpolated_cube()
    log = Log(quiet=True)
    _, index = read_mask(save(tmp_path / "soft.nii", soft), log)
    assert_array_equal(index, np.flatnonzero(soft.ravel("F") > 0.5))
    assert "above 0.5 are used" in log.notes[0]


@pytest.mark.parametrize("drawn_as", [1, 255])
def test_the_ripples_of_a_lesion_exclude_nothing(tmp_path, drawn_as):
    soft = interpolated_cube().ravel("F")
    path = save(tmp_path / "lesion.nii", drawn_as * interpolated_cube())
    excluded = read_excluded(path, open_image(path).grid, "the images")
    assert excluded[soft > 0.55].all() and not excluded[soft < 0.45].any()
    check_exclusions([path], log := Log(quiet=True))
    assert "--exclude" in log.notes[0]


def test_a_map_serves_as_a_mask_unless_it_has_ripples(tmp_path, rng):
    fa = rng.uniform(0.2, 0.8, (16, 16, 16))
    cube = interpolated_cube()
    for values in (fa * (cube > 0.5), np.round(2035 * fa) * (cube > 0.5), 7.0 * (cube > 0.5)):
        assert len(read_mask(save(tmp_path / "a.nii", values), Log())[1]) == np.sum(cube > 0.5)
    with refused("soft-mask"):
        read_mask(save(tmp_path / "a.nii", fa * cube), Log())


def sidecar_of(image):
    return json.loads(image.with_suffix(".json").read_text())


def with_sidecar(tmp_path, rng):
    """Tensors in world axes, and a file of them that says so."""
    world = random_tensors(rng)
    encoding = {"EncodingAxis": 3, "Reference": "xyz", "TensorRank": 2, "Type": "tensor"}
    stated = {"OrientationEncoding": encoding, "Units": "mm^2/s", "Model": {"URL": "x"}}
    (tmp_path / "in.json").write_text(json.dumps(stated))
    return world, save(tmp_path / "in.nii", entries(world, UPPER))


def test_a_sidecar_is_handed_on_whole(tmp_path, rng):
    _, file = with_sidecar(tmp_path, rng)
    run_cli("smooth", file, tmp_path / "a.nii", "--type", "tensor-fsl", "--fwhm", 4)
    run_cli("resample", file, tmp_path / "b.nii", "--type", "tensor-fsl", "--voxel-size", 2)
    assert sidecar_of(tmp_path / "a.nii") == sidecar_of(tmp_path / "b.nii") == sidecar_of(file)
    convert(file, tmp_path / "c.nii", "tensor-fsl", "tensor-dtitk")
    changed = {"OrientationEncoding": {"EncodingAxis": 4, "Reference": "ijk"}, "Units": "um^2/ms"}
    assert sidecar_of(tmp_path / "c.nii") == sidecar_of(file) | changed


@pytest.mark.parametrize("target", ["tensor-fsl", "tensor-afni"])
@pytest.mark.parametrize("stale", ['{"OrientationEncoding": {"Reference": "xyz"}}', "{"])
def test_a_stale_sidecar_comes_to_describe_the_output(tmp_path, rng, target, stale):
    world = entries(random_tensors(rng))
    (tmp_path / "out.json").write_text(stale)
    convert(save(tmp_path / "in.nii", world), tmp_path / "out.nii", "tensor-mrtrix", target)
    back, _ = convert(tmp_path / "out.nii", tmp_path / "back.nii", target, "tensor-mrtrix")
    assert_allclose(back, world, atol=1e-9)


def test_the_sidecar_of_another_image_is_never_changed(tmp_path, rng):
    world, file = with_sidecar(tmp_path, rng)
    before = sidecar_of(file)
    out = tmp_path / "in.nii.gz"
    run = run_cli("convert", file, out, "--from", "tensor-fsl", "--to", "tensor-fsl")
    assert "would share the sidecar" in run.output and not out.exists()
    convert(file, out, "tensor-fsl", "tensor-mrtrix")  # in the axes that it states
    assert_allclose(load(out), entries(world), atol=1e-9)
    assert sidecar_of(file) == before


def test_an_output_that_needs_a_sidecar_may_not_share_its_stem(tmp_path, rng):
    world, file = with_sidecar(tmp_path, rng)
    save(tmp_path / "out.nii", entries(world))
    run = run_cli("smooth", file, tmp_path / "out.nii.gz", "--type", "tensor-fsl", "--fwhm", 4)
    assert "would share the sidecar" in run.output and not (tmp_path / "out.nii.gz").exists()
