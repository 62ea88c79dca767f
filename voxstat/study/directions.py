"""FSL's contrasts are one-sided. Their titles must claim no direction that is not tested."""

import re
from dataclasses import replace

import numpy as np

from voxstat.arrays import unit
from voxstat.inference.procedure import Procedure
from voxstat.manifolds import Manifold
from voxstat.messages import Log
from voxstat.models.base import Model
from voxstat.models.data import Covariates
from voxstat.models.null_model import Hypothesis


def as_tested(
    asked: list[Hypothesis],
    model: Model,
    covariates: Covariates,
    space: Manifold,
    procedure: Procedure,
    log: Log,
) -> list[Hypothesis]:
    """The contrasts, each titled by what its test finds. One that finds either sign stands for its
    mirror image too, and so do the tests of its measures."""
    kept = []
    either_way: list[Hypothesis] = []
    for test in asked:
        if not test.one_sided:
            kept.append(test)
        elif _has_direction(test, model, covariates, space, procedure):
            is_reversed = procedure.alternative == "less" and _title(test)
            label = f"{test.name} (the reverse of {_title(test)})" if is_reversed else test.label
            kept.append(replace(test, label=label))
        elif same := next((one for one in either_way if _are_parallel(one, test)), None):
            log.explain(f"'{test.label}' is the same test as {same.name} here, and is left out.")
        else:
            either_way.append(replace(test, label=_neutral_label(test), one_sided=False))
            kept.append(either_way[-1])
            log.explain(
                f"'{test.label}' is tested for a difference in any direction. The sign is in the "
                "maps and tables of each measure."
            )
    return kept


def _has_direction(
    test: Hypothesis, model: Model, covariates: Covariates, space: Manifold, procedure: Procedure
) -> bool:
    if procedure.compares_distances or procedure.alternative == "two-sided":
        return False
    parts = model.expand(test, covariates, space)
    return all(model.score_dimension(part, space) == 1 for part in parts)


def _are_parallel(one: Hypothesis, other: Hypothesis) -> bool:
    return bool(np.isclose(abs(unit(one.tested[:, 0]) @ unit(other.tested[:, 0])), 1, 0, 1e-12))


def _title(test: Hypothesis) -> str:
    return test.label.removeprefix(test.name).strip()[1:-1]


def _neutral_label(test: Hypothesis) -> str:
    """'a > b' and 'b < a' become 'a and b differ'. The sign of a measure is that of a − b."""
    title = _title(test)
    if not title:
        return test.label
    sides = re.fullmatch(r"([^<>]+?)\s*([<>])\s*([^<>=]+)", title)
    if sides is None:
        return f"{test.name} (a difference in any direction)"
    larger, smaller = (sides[1], sides[3]) if sides[2] == ">" else (sides[3], sides[1])
    if smaller == "0":
        return f"{test.name} ({larger} differs from 0)"
    return f"{test.name} ({larger} and {smaller} differ)"
