"""Label images and their names."""

import nibabel as nib
import numpy as np
import pytest
from helpers import refused

from voxstat import InputError
from voxstat.findings.named_regions import NamedRegions
from voxstat.io.grid import Grid
from voxstat.io.masks import read_mask
from voxstat.messages import KeptLog
from voxstat.study.atlas import read_named_atlas

XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas><header><name>A</name><type>{}</type></header><data>
<label index="{}" x="1" y="2" z="3">Left capsule</label>
<label index="{}" x="1" y="2" z="3">Genu</label></data></atlas>"""
NAME_FILES = {
    "dseg": "index\tname\tcolor\n1\tLeft capsule\t#ff0000\n2\tGenu\t#00ff00\n",
    "csv with a mark": "\ufeffname,index\r\nLeft capsule,1\r\nGenu,2\r\n",
    "lookup table": "# No. Name R G B A\n\n1   Left capsule  70 130 180 0\n2 Genu 1 2 3 0\n",
    "labels": XML.format("Label", 1, 2),
    "probabilistic": XML.format("Probabilistic", 0, 1),
    "statistic": XML.format("Statistic", 0, 1),
    "ITK-SNAP": '# IDX LABEL\n 0 0 0 0 0 0 0 "Clear"\n'
    ' 1 255 0 0 1 1 1 "Left capsule"\n 2 0 9 0 0.5 1 1 "Genu"',
    "ENIGMA": "1\tLeft capsule\t\tThe long name\n2\tGenu\t\tAnother, of the callosum\n",
    "AAL": "1 Left capsule 2001\n2 Genu 2002\n",
    "pandas": ",label_id,label_name\n0,1,Left capsule\n1,2,Genu\n",
    "with sides": "index,hemisphere,region_name\n1,L,Left capsule\n2,R,Genu\n",
    "stray quote": '"A note\n1 Left capsule 1 2 3 0\n2 Genu 1 2 3 0\n',
    "no header": "1,Left capsule\n2,Genu\n",
    "CAT12": "ROIid;ROIabbr;ROIname;Vgm\n1;lCap;Left capsule;0.1\n2;Gen;Genu;0.2\n",
    "AAL's XML": "<atlas><data><label><index>1</index><name>Left capsule</name></label>"
    "<label><index>2</index><name>Genu</name></label></data></atlas>",
    "spreadsheet": "Regions;\nIndex;Name\n1.0;Left capsule\n2,0;Genu\n",
}


def regions(folder, values, names=None, grid=None, affine=None, accept=()):
    """Those of this atlas on a grid, by default its own; and what was said."""
    affine = np.eye(4) if affine is None else affine
    nib.save(nib.Nifti1Image(np.float32(values), affine), folder / "atlas.nii")
    grid = grid or Grid(np.shape(values)[:3], affine)
    log = KeptLog(quiet=True, accept=accept)
    atlas = read_named_atlas(folder / "atlas.nii", names and folder / names, log)
    return NamedRegions.of(atlas, grid, np.arange(grid.size), log), log


def read_names(folder):
    return regions(folder, [[[1, 2]]], "names")[0].names.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("kind", NAME_FILES)
def test_names_are_read(tmp_path, kind, encoding):
    (tmp_path / "names").write_text(
        NAME_FILES[kind].lstrip("\ufeff" * (encoding != "utf-8")), encoding=encoding
    )
    assert read_names(tmp_path) == ["Left capsule", "Genu"]


@pytest.mark.parametrize(
    "text", ["", "<atlas>", "just words", "index\tname\nfirst\tGenu", "n,side,what\n1,L,Genu"]
)
def test_other_text_is_refused(tmp_path, text):
    (tmp_path / "names").write_text(text)
    with pytest.raises(InputError, match="no names"):
        read_names(tmp_path)


def test_accents_of_windows_are_read(tmp_path):
    (tmp_path / "names").write_text("1;Genou antérieur\n2;Splénium\n", encoding="cp1252")
    assert read_names(tmp_path) == ["Genou antérieur", "Splénium"]


def test_names_that_count_from_zero_are_refused_and_the_advice_helps(tmp_path):
    (tmp_path / "names").write_text("0 Left\n1 Right\n")
    with pytest.raises(InputError, match="Add 1 to each index"):
        read_names(tmp_path)
    (tmp_path / "names").write_text("0 Nothing\n1 Left\n2 Right\n")
    assert read_names(tmp_path) == ["Left", "Right"]


def test_names_from_zero_are_doubted_even_where_every_label_has_one(tmp_path):
    (tmp_path / "names").write_text("0 Left\n1 Right\n2 Genu\n")
    with refused("atlas-names", match="Add 1 to each index"):
        read_names(tmp_path)
    with refused("atlas-names", match="more names than the 2 volumes"):
        regions(tmp_path, np.eye(2)[:, None, None], "names")
    found, _ = regions(tmp_path, [[[1, 2]]], "names", accept=("atlas-names",))
    assert found.names.tolist() == ["Right", "Genu"]
    (tmp_path / "names").write_text("1 Left\n2 Right\n3 Genu\n")
    assert read_names(tmp_path) == ["Left", "Right"]


@pytest.mark.parametrize("first", ["Anterior nuclear group", "Trochlear_L", "Tract No 1", "Aird"])
def test_a_part_of_a_name_does_not_make_it_the_background(tmp_path, first):
    (tmp_path / "names").write_text(f"index\tname\n0\t{first}\n1\tA\n2\tB\n")
    with refused("atlas-names"):
        read_names(tmp_path)


@pytest.mark.parametrize("first", ["Clear Label", "ctx-lh-unknown", "???", "NoLabel", "BACKGROUND"])
def test_the_background_has_many_names(tmp_path, first):
    (tmp_path / "names").write_text(f"index\tname\n0\t{first}\n1\tA\n2\tB\n")
    assert read_names(tmp_path) == ["A", "B"]


def test_a_label_without_a_name_is_refused(tmp_path):
    (tmp_path / "names").write_text("1 A\n3 B\n")
    with refused("atlas-names", match="no name for 1 label .*: 2"):
        read_names(tmp_path)


@pytest.mark.parametrize(
    ("gap", "names"),
    [("   ", ["capsule", "genu"]), ("\t", ["capsule", "genu"]), (" ", ["L capsule", "R genu"])],
)
def test_an_abbreviation_in_its_own_column_is_no_part_of_the_name(tmp_path, gap, names):
    lines = ["0 ??? Unknown 0 0 0 0", "1 L capsule 1 2 3 255", "2 R genu 1 2 3 255"]
    (tmp_path / "names").write_text("\n".join(lines).replace(" ", gap))
    assert read_names(tmp_path) == names


@pytest.mark.parametrize(
    "text", ["0 A\n1 B\n", "0 Background\n1 A\n2 B\n3 C\n", "0 Background\n1 A\n2 B\n"]
)
def test_the_first_volume_has_the_first_name(tmp_path, text):
    (tmp_path / "names").write_text(text)
    assert regions(tmp_path, np.eye(2)[:, None, None], "names")[0].names.tolist() == ["A", "B"]


def test_names_may_be_numbers(tmp_path):
    (tmp_path / "names").write_text("1 44 1 2 3 0\n2 45 1 2 3 0\n")
    assert read_names(tmp_path) == ["44", "45"]


def test_labels_are_found_in_world_coordinates(tmp_path):
    labels = np.zeros((10, 1, 1))
    labels[:3] = 7
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [9, 0, 0])
    grid = Grid((5, 1, 1), nib.affines.from_matvec(np.diag([2.0, 1, 1]), [3.9, 0, 0]))
    found, _ = regions(tmp_path, labels, grid=grid, affine=affine)
    assert found.at([0, 1, 2, 3, 4]) == [None, "7", "7", "7", None]


def test_only_an_atlas_that_lies_elsewhere_is_refused(tmp_path):
    def on(shape, corner):
        grid = Grid(shape, nib.affines.from_matvec(np.eye(3), corner))
        return regions(tmp_path, np.ones((8, 8, 8)), grid=grid)[0].regions.sizes.tolist()

    with refused("atlas-space", match="overlaps the images poorly"):
        on((8, 8, 8), [4, 4, 4])
    assert on((8, 8, 1), [0, 0, 3]) == [64]  # a slab
    assert on((30, 30, 30), [-9, -9, -9]) == [512]
    assert on((30, 30, 30), [-9, -9, 6]) == [128]  # a part that sticks out of a cropped brain


def test_a_real_atlas_fits_its_template_and_not_a_head_in_the_scanner(real_data):
    log = KeptLog(quiet=True)
    atlas = read_named_atlas(
        real_data / "hcp842/tracts.nii.gz", real_data / "hcp842/tracts.txt", log
    )
    found = NamedRegions.of(atlas, *read_mask(real_data / "eleven-heads/mask.nii.gz", log), log)
    assert found.names[0] == "Acoustic_Radiation_L"
    with refused("atlas-space", match="mm apart"):
        NamedRegions.of(atlas, *read_mask(real_data / "one-head/ortho_mask.nii.gz", log), log)


@pytest.mark.parametrize("certain", [1, 100])
def test_volumes_of_probabilities_are_regions_that_may_overlap(tmp_path, certain):
    values = certain * np.array([[0.9, 0.6, 0.3, 0.1], [0, 0.4, 0.2, 0]]).T[:, None, None]
    found, log = regions(tmp_path, values)
    assert found.regions.sizes.tolist() == [3, 1] and "probabilities" in log.notes[0]
    assert found.at([0, 1, 2, 3]) == ["1", "2", "1", None]


def test_one_volume_of_probabilities_is_refused(tmp_path, rng):
    with pytest.raises(InputError, match="whole numbers"):
        regions(tmp_path, rng.random((4, 4, 4)))
