"""Tested slopes that pool two comparisons, which need not agree."""

import numpy as np

from voxstat.arrays import constant_within
from voxstat.inference import within_people
from voxstat.inference.schemes.base import Test
from voxstat.messages import Log
from voxstat.models.data import Sample
from voxstat.models.null_model import NullModel
from voxstat.study.study import Study


def check_pooling(study: Study, test: Test, pilot: Sample, log: Log) -> None:
    if within_people.disagree(test, pilot):
        _warn_of_pooling(study, test.null, log)


def _warn_of_pooling(study: Study, null: NullModel, log: Log) -> None:
    terms = [column.term for column in study.design.columns()]
    factors = [factor for place in null.hypothesis.columns for factor in terms[place]]
    names = [name for factor in factors for name in factor.variables]
    subject = np.asarray(study.covariates.subject)
    codes = {name: np.unique(study.table.cells(name), return_inverse=True)[1] for name in names}
    time = next((name for name in names if not constant_within(codes[name], subject)), null.label)
    advice = "See whether the formula lacks a term in which people differ, such as their group."
    starts = np.full(subject.max() + 1, len(subject))
    np.minimum.at(starts, subject, codes.get(time, 0))
    if len(set(starts)) > 1 and not time.startswith("since("):
        advice = (
            f"If '{time}' is an age or a date, write baseline({time}) + since({time}) in its "
            f"place, and test since({time}). {advice}"
        )
    log.warn(
        f"For '{null.label}', the change within people and the differences between them disagree, "
        f"and the estimate mixes the two. {advice} If some people drop out, add each person's mean "
        f"of '{time}' to the table and the formula."
    )
