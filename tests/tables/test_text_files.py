"""Encodings and separators that are easy to mistake, in tables and in other text files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from voxstat.design.fsl import read_vest
from voxstat.io.affines import read_affine
from voxstat.io.conventions.odfs import read_directions
from voxstat.io.text import read_text
from voxstat.messages import Log
from voxstat.tables.dates import duration_in_days
from voxstat.tables.reading import read_table

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("word", ["Genève", "€", "°C", "Tromsø"])
def test_accents_and_signs_are_kept(tmp_path, word, encoding):
    text = f"id;age;site\ns0;1;{word}\ns1;90;{word}\ns2;77;{word}\n"
    (tmp_path / "t").write_text(text, encoding, newline="\r\n")
    assert read_text(tmp_path / "t") == text


@pytest.mark.parametrize("text", ["id,site\n0,µm²\n", "id,site\n0,€\n1,Århus\n"])
def test_a_short_file_of_windows_is_not_taken_for_utf16(tmp_path, text):
    (tmp_path / "t").write_text(text, "cp1252")
    assert read_text(tmp_path / "t") == text


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_matrices_are_read_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "matrix"
    path.write_text("1 0 0 0\r\n0 1 0 0\r\n0 0 1 0\r\n", encoding)
    assert_allclose(read_vest(path), np.eye(4)[:3])
    assert_allclose(read_affine(path, "in-to-out", None, None), np.eye(4))
    path.write_text("1 0 0\r\n0 1 0\r\n0 0 1\r\n", encoding)
    assert_allclose(read_directions(path), np.eye(3))


@pytest.mark.parametrize(
    ("header", "row", "image"),
    [
        ("image", "my scans/sub {}.nii", "my scans/sub 0.nii"),
        ("age at scan,image", "3,my scans/sub {} dti.nii", "my scans/sub 0 dti.nii"),
        ("Cohort 2024\nage,image", "3,my scans/sub {} dti.nii", "my scans/sub 0 dti.nii"),
        ("age\timage", "3\tmy scans/sub {} dti.nii", "my scans/sub 0 dti.nii"),
        ("age;weight;image", "3,5;70,25;{}.nii", "0.nii"),
        ("age weight image", "3,5 70,25 {}.nii", "0.nii"),
        ("Cohort\nage image", "3 {}.nii", "0.nii"),
        ("Cohort, 2024\nage image", "3 {}.nii", "0.nii"),
        ("image|day|site", "{}.nii|Jan 1, 2020|a, b", "0.nii"),
        ("height (ft, in);image", '"5\'11""";{}.nii', "0.nii"),
        ("age   image", " 3    {}.nii", "0.nii"),
    ],
)
def test_spaces_and_commas_inside_cells_do_not_separate(tmp_path, header, row, image):
    (tmp_path / "t").write_text("\n".join([header, *map(row.format, range(8))]))
    assert read_table(tmp_path / "t", ["image"], Log()).cells("image")[0] == image


@pytest.mark.parametrize("header", ["dose", "daily dose", "Cohort\ndose"])
@pytest.mark.parametrize("odd", ["3,5", "a;b", "a|b", "Smith, J", "a b"])
def test_a_separator_in_few_cells_does_not_split_one_column(tmp_path, header, odd):
    cells = [odd, "1", "2", odd, "4", "5", "6"]
    (tmp_path / "t").write_text("\n".join([header, *cells]))
    assert list(read_table(tmp_path / "t", ["dose", "daily"], Log()).columns.values()) == [cells]


@pytest.mark.parametrize("separator", ",;\t")
def test_many_notes_below_a_table_do_not_hide_its_separator(tmp_path, separator):
    text = "age,image\n3,a.nii\n4,b.nii\nNotes\nFirst\nSecond\n"
    (tmp_path / "t").write_text(text.replace(",", separator))
    table = read_table(tmp_path / "t", ["image"], Log(accept=("short-rows",)))
    assert table.cells("image")[:2] == ["a.nii", "b.nii"]


def test_only_what_is_written_as_a_duration_is_one():
    written = ["7 days", "-1 day, 18:00:00", "-1 days +18:00:00", "6:00:00"]
    assert list(map(duration_in_days, written)) == [7, -0.25, -0.25, 0.25]
    assert not any(map(duration_in_days, ["12", "5 m", "", "9999999 days"]))
