"""What the report says changed, in whose units, and the files of its figures."""

import json
import re
import shutil
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dipy.reconst.dti import fractional_anisotropy
from helpers import make_cohort, run_cli, write_report
from msgspec.structs import replace
from PIL import Image
from test_report import text_of

import voxstat
from voxstat.errors import InputError
from voxstat.messages import Log
from voxstat.report.peak_plots import in_measures
from voxstat.report.reported_result import ReportedResult

OPTIONS = {"formula": "image ~ age + group", "test": "group", "permutations": 100, "jobs": 1}
FIRST = "figures/test-group_measure-fa_coef-group.patient_dfa"
DAMAGED = 5  # the row


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Patients' tensors are rounder in one region, and one scan is too large at the back."""
    table = make_cohort(tmp_path_factory.mktemp("data") / "cohort", change="shape")
    path = table.parent / pd.read_csv(table)["image"][DAMAGED]
    image = nib.load(path)
    values = image.get_fdata()
    values[:, :5] *= 3
    nib.Nifti1Image(values, image.affine).to_filename(path)
    return table


@pytest.fixture(scope="module")
def result(table):
    options = OPTIONS | {"type": "tensor-fsl", "measures": "fa", "out": table.parents[1] / "out"}
    return ReportedResult(voxstat.fit(table, **options).folder)


@pytest.fixture
def copy(result, tmp_path):
    return shutil.copytree(result.folder, tmp_path / "copy")


def fa_of(path):
    matrices = nib.load(path).get_fdata()[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    return fractional_anisotropy(np.linalg.eigvalsh(matrices))


def test_a_peak_is_plotted_in_fa(table, result):
    peak = result.peaks["group"][0]
    voxel = nib.affines.apply_affine(np.linalg.inv(result.image("mask").affine), peak.mm)
    rows = pd.read_csv(table)
    rows["fa"] = [fa_of(table.parent / path)[*np.rint(voxel).astype(int)] for path in rows.image]
    slopes = smf.ols("fa ~ age + group", rows).fit().params
    view = in_measures(result, peak, ["fa"])[0]
    assert view.y_label == "FA"
    expected = rows.fa - slopes["age"] * (rows.age - rows.age.mean())
    np.testing.assert_allclose(view.y, expected, atol=1e-5)
    assert np.diff(view.curves[0].y) == pytest.approx(slopes["group[T.patient]"], abs=1e-5)

    # Format 1 stored only positions along the effect, on which patients always lay higher.
    old = in_measures(result, replace(peak, measured={}), ["fa"])[0]
    assert slopes["group[T.patient]"] < 0 < np.diff(peak.curves[0].y)
    assert np.diff(old.curves[0].y) < 0


def test_the_first_screen_says_what_changed(result):
    first = text_of(result.folder).partition("Map to show")[0]
    largest = result.table("test-group_measure-fa_clusters").iloc[0]
    assert f"FA is {-largest.fa_percent:.0f}% lower in patient than in control" in first
    assert f"{largest.voxels:.0f} voxels {largest.p_tfce:.3g} test of FA" in first
    assert "optimistic" in first and "the joint p over both tests" in first


def test_the_worst_scan_is_named_and_stored(table, result):
    row = pd.read_csv(table).iloc[DAMAGED]
    checks = (result.folder / "checks.html").read_text()
    assert f"{row.participant_id}, the scan that fits worst" in checks
    mask = result.mask
    stored = result.array("model/worst-scan")
    np.testing.assert_allclose(stored[mask], fa_of(table.parent / row.image)[mask], atol=1e-4)
    far = result.array("model/worst-scan_distance") > 2
    assert far[:, :5][mask[:, :5]].mean() > 0.9 and far[:, 5:][mask[:, 5:]].mean() < 0.1


def test_a_peak_follows_the_level_that_is_shown(copy):
    assert "Peak 1:" in (copy / "figures/test-group_peak-1.svg").read_text()
    assert run_cli("report", copy, "--alpha", 0.001).exit_code == 0
    assert "Not significant:" in (copy / "figures/test-group_peak-1.svg").read_text()


def test_every_figure_has_two_files_of_one_size(result):
    listed = {name for name in result.record.outputs if name.startswith("figures/")}
    assert listed == {f"figures/{file.name}" for file in (result.folder / "figures").iterdir()}
    assert len(listed) == 2 * (result.folder / "report.html").read_text().count("<img ")
    for png in (result.folder / "figures").glob("*.png"):
        with Image.open(png) as image:
            assert image.info["dpi"] == pytest.approx((300, 300), abs=0.01)
            assert image.width / 300 * 25.4 == pytest.approx(85, abs=0.1)
            svg = ElementTree.parse(png.with_suffix(".svg")).getroot()
            assert float(svg.get("width").removesuffix("in")) == pytest.approx(
                image.width / 300, abs=0.01
            )


def test_a_redraw_removes_stale_figures_and_keeps_the_users(copy, without_sections):
    run = json.loads((copy / "run.json").read_text())
    del run["outputs"][f"{FIRST}.png"]
    (copy / "run.json").write_text(json.dumps(run))
    mine = [copy / f"{FIRST}.png", copy / "figures/mine.png"]
    for file in mine:
        file.write_text("mine")
    write_report(copy, log := Log())
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    assert f"{FIRST}.png" in log.warnings[0]
    assert not (copy / "figures/design.png").exists()
    assert "figures/design.png" not in voxstat.Result(copy).run["outputs"]

    mine[0].unlink()  # as the warning advises
    write_report(copy, log := Log())
    assert mine[0].exists() and not log.warnings


def test_a_lost_figure_is_drawn_again_and_overwriting_removes_all(table, copy, without_sections):
    options = OPTIONS | {"type": "tensor-fsl", "measures": "fa", "out": copy}
    (copy / f"{FIRST}.svg").unlink()
    voxstat.fit(table, **options, resume=True)
    assert (copy / f"{FIRST}.svg").exists()
    voxstat.fit(table, **options, overwrite=True, report=False)
    assert not (copy / "figures").exists()


def test_warps_have_no_fa(tmp_path):
    table = make_cohort(tmp_path / "data", "warp-ants", effect=2, noise=0.02)
    options = OPTIONS | {"type": "warp-ants", "measures": "fa,logdet", "out": tmp_path / "out"}
    folder = voxstat.fit(table, **options).folder
    drawn = [ElementTree.parse(file).getroot() for file in folder.glob("figures/*.svg")]
    words = " ".join([text_of(folder), *(text for svg in drawn for text in svg.itertext())])
    assert "Change of volume (%)" in words and "could not be drawn" not in words
    assert not re.search(r"\bFA\b", words)


def test_a_line_of_voxels_is_drawn_as_a_profile(rng):
    group = np.repeat(["a", "b"], 12)
    values = rng.normal(5, 0.1, (30, 1, 1, 24))
    values[10:20, ..., group == "b"] -= 1
    fitted = voxstat.fit(
        pd.DataFrame({"group": group}),
        formula="fa ~ group",
        type="scalar",
        images=nib.Nifti1Image(values, np.diag([-2.0, 1, 1, 1])),
        permutations=100,
    )
    assert re.search(r"fa is \d+% lower in b than in a", text_of(fitted.folder))
    assert "Each group's mean fa" in text_of(fitted.folder)
    x, z = fitted.plot().axes[0].lines[-1].get_data()
    np.testing.assert_array_equal(x, -2 * np.arange(30))
    np.testing.assert_array_equal(z, fitted.array("test-group_z").ravel())


def test_plot_and_the_notebook_display(result):
    fitted = voxstat.Result(result.folder)
    figure = fitted.plot("group_measure-fa", map="coef-group.patient_dfa")
    heights = [text.get_text() for text in figure.texts if text.get_text().startswith("z =")]
    heights = [float(text[4:].replace("−", "-")) for text in heights]
    assert len(heights) > 1 and heights == sorted(heights)
    assert "FA: " in fitted._repr_html_() and "data:image/png" in fitted._repr_html_()
    with pytest.raises(InputError, match="no test 'grop'"):
        fitted.plot("grop")
    with pytest.raises(InputError, match="one number for each voxel"):
        fitted.plot(map="base")


def test_a_test_without_a_sign_takes_its_direction_from_the_estimate(table):
    options = OPTIONS | {"formula": "image ~ group", "statistic": "cramer", "measures": "fa"}
    found = voxstat.fit(table, **options, type="tensor-fsl", report=False).table("findings")
    assert re.fullmatch(r"FA is \d+% lower in patient than in control", found["what"][0])
