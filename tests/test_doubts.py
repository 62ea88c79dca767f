"""The one mechanism of doubts: refusing, accepting, and staying quiet on sound studies."""

import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from helpers import make_cohort, refused, run_cli

import voxstat
from scripts.calibration.sound_studies import complaint
from voxstat.doubts import DOUBTS
from voxstat.doubts.people import RepeatedIds
from voxstat.messages import Log

SOURCE = Path(voxstat.__file__).parent


@pytest.fixture(scope="module")
def twice_doubted(tmp_path_factory):
    """The IDs repeat, which the table shows. Two scans are the same, which only the images show."""
    table = make_cohort(tmp_path_factory.mktemp("visits"), "scalar", subjects=12, visits=2)
    first, *_, last = (table.parent / name for name in pd.read_csv(table)["image"])
    last.write_bytes(first.read_bytes())
    return table


def words_for(command, table, *more):
    options = ["--formula", "image ~ time + group", "--type", "scalar", "--permutations", 100]
    return [command, table, *options, "--jobs", 1, *more]


def advised(run):
    return re.findall(r"add --accept ([\w-]+)\.$", run.stderr, re.MULTILINE)


def test_check_lists_the_doubts_of_the_table_and_of_the_images_at_once(twice_doubted):
    run = run_cli(*words_for("check", twice_doubted))
    assert run.exit_code == 2 and "Ready" not in run.output
    assert advised(run) == ["repeated-ids", "identical-images"]


def test_each_doubt_is_accepted_on_its_own_and_then_named(
    twice_doubted, tmp_path, without_sections
):
    out = tmp_path / "out"
    words = words_for("fit", twice_doubted, "-o", out)
    run = run_cli(*words)
    assert advised(run) == ["repeated-ids"] and "Reading" not in run.output and not out.exists()
    run = run_cli(*words, "--accept", "repeated-ids")
    assert advised(run) == ["identical-images"] and "Fitting" not in run.output and not out.exists()

    idle = next(name for name in DOUBTS if name not in ("repeated-ids", "identical-images"))
    accepted = ["--accept", "repeated-ids", "--accept", "identical-images", "--accept", idle]
    assert run_cli(*words, *accepted).exit_code == 0
    record = voxstat.Result(out).run
    assert list(record["accepted"]) == ["repeated-ids", "identical-images"]
    assert "--accept repeated-ids" in record["command"]
    page = (out / "report.html").read_text()
    first_screen = page.split("</header>")[0]
    methods = page.split('id="methods-text"')[1].split("</p>")[0]
    for text in (first_screen, methods):
        assert "repeated-ids" in text and "identical-images" in text and idle not in text


def test_a_refusal_leaves_an_earlier_result_as_it_was(twice_doubted, tmp_path):
    options = {"formula": "image ~ group", "type": "scalar", "report": False, "out": tmp_path}
    voxstat.fit(twice_doubted, accept=["repeated-ids", "identical-images"], **options)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with refused("identical-images"):
        voxstat.fit(twice_doubted, accept="repeated-ids", overwrite=True, **options)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_doubt_refuses_at_once_unless_doubts_are_gathered():
    with refused("repeated-ids", match="^Seen. Do this. If .*, add --accept repeated-ids.$"):
        Log().doubt(RepeatedIds("Seen.", "Do this."))


def test_an_error_does_not_hide_the_doubt_before_it():
    log = Log()
    with refused("repeated-ids", match="(?s)Seen.*Broken") as refusal, log.gathering_doubts():
        log.doubt(RepeatedIds("Seen."))
        raise voxstat.InputError("Broken.")
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


@pytest.mark.parametrize("doubt", DOUBTS.values(), ids=DOUBTS)
def test_each_doubt_is_described_and_used(doubt):
    assert re.fullmatch(r"[a-z]+(-[a-z]+)*", doubt.name)
    assert doubt.__doc__ and doubt.cure.endswith(".") and not doubt.unless.endswith(".")
    users = [path for path in SOURCE.rglob("*.py") if path.parent.name != "doubts"]
    assert any(doubt.__name__ in path.read_text() for path in users)


def test_sound_simulated_studies_have_nothing_to_accept():
    assert [found for found in map(complaint, range(30)) if found[1]] == []


IMAGES_OF_TRACTS = "--type scalar --images {folder}/%s_fa.nii.gz"


@pytest.mark.parametrize(
    ("table", "formula", "options"),
    [
        ("ixi/participants.csv", "warp ~ age + sex", "--type warp-ants --mask {mask}"),
        (
            "eleven-heads/participants.csv",
            "image ~ coverage",
            "--type tensor-mrtrix --mask {mask}",
        ),
        ("spine-sites/participants.csv", "dti ~ vendor", "--type tensor-fsl --mask {mask}"),
        (
            "als-tracts/participants.csv",
            "fa ~ age + sex + group",
            IMAGES_OF_TRACTS % "participants",
        ),
        ("ms-tracts/participants.csv", "fa ~ sex + group", IMAGES_OF_TRACTS % "participants"),
        (
            "ms-tracts/visits.csv",
            "fa ~ time + sex + group + (1 | participant_id)",
            IMAGES_OF_TRACTS % "visits",
        ),
    ],
)
def test_the_usual_analysis_of_real_data_has_nothing_to_accept(real_data, table, formula, options):
    folder = (real_data / table).parent
    words = [word.format(folder=folder, mask=folder / "mask.nii.gz") for word in options.split()]
    run = run_cli("check", real_data / table, "--formula", formula, *words)
    assert run.exit_code == 0, run.output
