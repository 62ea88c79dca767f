"""What every analysis writes: its rows and subjects, in the order of stacked maps, and masks."""

import numpy as np

from voxstat.arrays import Array, first_of_each
from voxstat.results.outputs import Outputs
from voxstat.results.record import Voxels
from voxstat.study.cohort import Cohort
from voxstat.study.screen import REASONS, exclusions
from voxstat.study.study import Study


def planned_files(study: Study) -> list[str]:
    return ["design.tsv", "subjects.tsv"] if study.subjects else ["design.tsv"]


def add_design(outputs: Outputs, study: Study) -> None:
    matrix = study.design.matrix(len(study.ids))
    outputs.table(
        "design",
        "The rows used, in order, and their design columns before centring",
        ["line", "id", "image", *study.design.names],
        (
            [study.table.lines[row], study.ids[row], study.response.label(row), *values]
            for row, values in enumerate(matrix)
        ),
    )
    if study.covariates.subject is not None:
        _add_subjects(outputs, study, study.covariates.subject)


def _add_subjects(outputs: Outputs, study: Study, subject_of_row: Array) -> None:
    columns = {"subject": study.subjects, "visits": np.bincount(subject_of_row).tolist()}
    first_rows = first_of_each(subject_of_row)
    as_typed = {name: np.array(study.table.cells(name)) for name in filter(None, study.columns)}
    for name, values in (as_typed | dict(study.design.training)).items():
        constant = np.array_equal(values, values[first_rows][subject_of_row])
        if constant and name not in columns:
            columns[name] = values[first_rows].tolist()
    meaning = "The subjects, in the order of their maps, with the columns used that are constant"
    outputs.columns("subjects", meaning, columns)


def add_masks(
    outputs: Outputs, cohort: Cohort, excluded: Array, suffix: str = "", shows_present: bool = False
) -> Voxels:
    def add(name: str, meaning: str, values: Array) -> None:
        outputs.scalars(name + suffix, meaning, cohort.grid, cohort.candidates, values)

    codes = "; ".join(f"{code}: {reason}" for code, reason in REASONS.items())
    add("mask", "The voxels analysed", excluded == 0)
    add("excluded", f"Why a voxel was left out. {codes}", excluded)
    add("repaired", "How many images were repaired", cohort.screening.repaired)
    if shows_present:
        add("present", "How many images have data at each voxel", cohort.screening.present)
    return Voxels(
        analysed=int(np.sum(excluded == 0)),
        excluded=exclusions(excluded),
        repaired_values=int(cohort.screening.repaired.sum()),
        folded_values=int(cohort.folded.sum()),
    )
