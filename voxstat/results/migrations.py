"""The run.json of earlier formats, in today's terms. Reading a folder never changes it."""

import copy
import re

from voxstat.results.record import Json

# Format 1 recorded a reduction to principal components only in this note.
_REDUCTION_NOTE = r"the test of '{}' uses the (\d+) leading principal components of the (\d+) "
# Only the end of its label marked a test as one of a random effect.
_QUANTITIES = {"acceleration)": "Acceleration α", "time shift)": "Time shift τ"}


def upgraded(run: Json) -> Json:
    """A copy with every field of the present format, and the `format_version` that is stored."""
    run = copy.deepcopy(run)
    if run["format_version"] < 2:
        _from_format_1(run)
    if run["format_version"] < 3:
        _from_format_2(run)
    if run["format_version"] < 4:
        _from_format_3(run)
    return run


def with_measures(tests: list[Json]) -> list[Json]:
    """Each test, followed by those of its measures."""
    return [one for test in tests for one in (test, *test.get("measures", {}).values())]


def _from_format_1(run: Json) -> None:
    run["reductions"] = []
    run["settings"] |= {"measures": [], "atlas": None, "atlas-names": None}
    run["settings"] |= {"family": None, "random-slope": None}
    run["images"]["families"] = 0
    run["noise"] = {"columns": {}, "levels": []}
    if "p" in run.get("region", {}):
        run["region"]["scheme"] = "score"
    # The names below are those that format 1 stored, whatever is registered today.
    blocked = bool(run["settings"]["blocks"] or run["settings"]["fsl-grp"])
    for test in run["tests"]:
        test["too_few_to_flip"] = False
        test["quantity"] = _QUANTITIES.get(test["label"].rpartition(" (on the ")[2], "")
        test["effects"] = None
        test["block_means"] = (
            blocked and test["shuffle"] == "permute" and test["scheme"] != "cramer"
        )
        note = re.search(_REDUCTION_NOTE.format(re.escape(test["label"])), " ".join(run["notes"]))
        test["reductions"] = []
        if note:
            kept, dimensions = map(int, note.groups())
            test["reductions"].append({"image": "response", "kept": kept, "dimensions": dimensions})


def _from_format_2(run: Json) -> None:
    settings, images = run["settings"], run["images"]
    settings["strata"] = settings["exclude"] = None
    blocks = settings["blocks"] or ("the FSL groups" if settings["fsl-grp"] else "")
    for test in with_measures(run["tests"]):
        # Format 2 kept only the number of units.
        nouns = {images["subjects"]: "subject", images["families"]: "family", images["rows"]: ""}
        flips = test["shuffle"] == "flip"
        unit = nouns.get(test["units"], f"level of {blocks}" if blocks and flips else "")
        within = [blocks] if blocks and (test["block_means"] or not flips) else []
        test.setdefault("measures", {})
        test["null_model"] = {"within": within, "unit": unit, "curves": False}


def _from_format_3(run: Json) -> None:
    run.setdefault("accepted", {})  # a later report may have accepted some
    settings = run["settings"]
    settings |= {"accept": [], "missing": []}
    settings["exclude"] = [settings["exclude"]] if settings["exclude"] else []
    if run["tests"] and settings["tfce"]:
        run["tfce_preset"] = settings["tfce-preset"]
    # Format 3 did not say whether anything was missing.
    if most := settings["max-missing"] or 0.5 * bool(settings["exclude"]):
        run["voxels"]["gaps"] = {"max_missing": settings["max-missing"], "max_with_excluded": most}
