"""`--resume` notices any change of an option or an input file."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import make_cohort, run_cli
from laws.cases import Cases, given, run_of, settings_of
from runs import fit

import voxstat
from voxstat.io.parts.tested_values import COMBINED, WHOLE
from voxstat.models.registry import MODELS


@pytest.mark.parametrize("model", [model for model in MODELS if model != "dirichlet"])
def test_every_option_is_noticed(model, tmp_path):
    cases = Cases(model, tmp_path)
    starts = (cases.start | {"tensors": kind} for kind in (COMBINED, WHOLE))
    start = next(filter(cases.accepts, starts))
    run = run_of(model, start)
    folder = run.fit(tmp_path / "run").folder
    arguments = run.arguments(tmp_path / "again")
    changes = [given(dict([one])) for one in settings_of(model) if one[0] not in ("design", *start)]
    usual = voxstat.Result(folder).run["settings"]
    changes = [one for one in changes if one and one != {"solver": usual["solver"]}]
    # Visits would be other images.
    changes = [
        one
        for one in changes
        if "subject" not in one
        and any(cases.accepts(start | one | {"tensors": kind}) for kind in (COMBINED, WHOLE))
    ]
    assert len(changes) > 12
    for change in changes:
        flag = next(iter(change)).rstrip("_").replace("_", "-")
        with pytest.raises(voxstat.InputError, match=f"Cannot resume.*--{flag} was"):
            table = tmp_path / "again" / "rows.csv"
            voxstat.fit(table, **arguments | change, out=folder, resume=True, quiet=True)


def state_axes(image, axes):
    sidecar = image.with_name(image.name.replace(".nii.gz", ".json"))
    sidecar.write_text(json.dumps({"OrientationEncoding": {"Reference": axes}}))
    return sidecar


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    table = make_cohort(folder / "data", subjects=10, voxel_size=30)
    state_axes(sorted(table.parent.glob("images/*"))[3], "bvec")
    mask = nib.load(table.with_name("mask.nii.gz"))
    header = "NRRD0004\ntype: uint8\ndimension: 3\nspace: right-anterior-superior\nencoding: raw\n"
    header += "sizes: {} {} {}\ndata file: atlas.raw\n".format(*mask.shape)
    header += "space directions: ({},0,0) (0,{},0) (0,0,{})\n".format(*np.diag(mask.affine))
    header += "space origin: ({},{},{})\n".format(*mask.affine[:3, 3])
    table.with_name("atlas.nhdr").write_text(header)
    table.with_name("atlas.raw").write_bytes(bytes([1]) * int(np.prod(mask.shape)))
    table.with_name("names.tsv").write_text("index\tname\n1\tAll\n")
    resume(table)
    return table


def resume(table, **options):
    atlas = {"atlas": table.with_name("atlas.nhdr"), "atlas_names": table.with_name("names.tsv")}
    return fit(table, out=table.with_name("out"), resume=True, **atlas, **options)


@pytest.fixture
def table(finished, tmp_path):
    return shutil.copytree(finished.parent, tmp_path / "moved") / finished.name


def rewrite(path, change):
    path.write_bytes(change(path.read_bytes()))


def image(table, number):
    return sorted(table.parent.glob("images/*.nii.gz"))[number]


CHANGES = {
    "a sidecar says other axes": lambda table: state_axes(image(table, 3), "xyz"),
    "a sidecar is removed": lambda table: state_axes(image(table, 3), "bvec").unlink(),
    "a sidecar is added": lambda table: state_axes(image(table, 5), "xyz"),
    "an image": lambda table: shutil.copy(image(table, 0), image(table, 1)),
    "the mask": lambda table: shutil.copy(
        table.with_name("truth_effect.nii.gz"), table.with_name("mask.nii.gz")
    ),
    "the table": lambda table: rewrite(table, lambda text: text.replace(b"patient", b"control", 1)),
    "the atlas' values": lambda table: rewrite(
        table.with_name("atlas.raw"), lambda values: b"\0" + values[1:]
    ),
    "the atlas' names": lambda table: rewrite(table.with_name("names.tsv"), bytes.lower),
}


def test_a_study_that_only_moved_resumes(table):
    assert resume(table, permutations=200).run["tests"][0]["shuffles"] == 200


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("permutations", [100, 200])
def test_every_input_file_is_noticed(table, change, permutations):
    CHANGES[change](table)
    with pytest.raises(voxstat.InputError, match="Cannot resume"):
        resume(table, permutations=permutations)


@pytest.mark.parametrize("change", [name for name in CHANGES if "sidecar" in name])
def test_extract_notices_a_sidecar(table, change):
    result = fit(table, out=table.with_name("here"), permutations=0)
    CHANGES[change](table)
    atlas = table.with_name("mask.nii.gz")
    run = run_cli("extract", result.folder, "--atlas", atlas, "-o", table.with_name("means.tsv"))
    assert run.exit_code == 2 and ".json" in run.output
