"""What must not change a result, for every model and every pair of options that it accepts."""

import contextlib
import functools
import itertools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from laws.cases import Cases, cohort_of, run_of
from laws.cohort import EFFECTS, PEOPLE

from voxstat.inference import planning
from voxstat.io.parts.tested_values import COMBINED, WHOLE
from voxstat.models.curves import bases
from voxstat.models.registry import MODELS, model_class

# Solvers stop a little short of their minimum, at a place that depends on where they started.
SOLVED = 0.01
LARGEST = 100  # a larger statistic is a ratio to what float32 has left of the residuals
CONTRASTS = {"arm.B - arm.C": {"arm.B": 1, "arm.C": -1}, "dose - own": {"dose": 1, "own": -1}}


# Ways to write the same study. Each returns None where it does not apply.


def terms_in_another_order(run):
    return replace(run, terms=run.terms[::-1])


def rows_in_another_order(run):
    order = np.random.default_rng(0).permutation(len(run.rows))
    images, other = (values[:, :, :, order] for values in (run.images, run.other))
    return replace(run, rows=run.rows.iloc[order], images=images, other=other)


def covariate_in_another_unit(run):
    if "age" not in run.options.get("contrast", ""):
        return replace(run, rows=run.rows.assign(age=1990 - 12 * run.rows["age"]))


def another_reference_level(run):
    if any("sex" in term for term in run.terms):
        return run.with_options(reference="sex=M")


def contrast_for_the_term(run):
    column = {"dose": "dose", "time": "time"}.get(run.options.get("test"))
    if column and run.options["model"] != "rcca":
        return run.with_options(test=None, contrast=f"{column}: {column}")


def strata_as_a_term(run):
    options = run.options
    is_linear = not {"kernel", "local", "dirichlet"} & {options["model"]}
    is_absorbed = options.get("mixing_rate") == 1 or options.get("statistic") == "cramer"
    if "strata" in options and is_linear and not is_absorbed:
        return replace(run, terms=(*run.terms, "site")).with_options(strata=None)


REWRITINGS = [
    terms_in_another_order,
    rows_in_another_order,
    covariate_in_another_unit,
    another_reference_level,
    contrast_for_the_term,
    strata_as_a_term,
]


def findings(result):
    """z, the statistic, the effects and the leading part, by name."""
    found = {}
    endings = "_z", "_stat", "_effect", "_change", "_se", "_leading"
    for file in result.run["outputs"]:
        name = file.removesuffix(".nii.gz").removesuffix(".tsv")
        if file.startswith("test-") and name.endswith(endings):
            found[name] = result.array(name).clip(-LARGEST, LARGEST)
        elif name.endswith("_regions"):
            table = result.table(name).filter(regex="_(change|low|high)$")
            found[name] = table.to_numpy(float)
    return found


def differences(found, expected, tolerance=SOLVED):
    if set(found) != set(expected):
        return [f"files {sorted(set(found) ^ set(expected))}"]
    faults = []
    for name, values in expected.items():
        floor = 0 if name.endswith("_regions") else 1  # a statistic near 0 is a difference
        size = max(np.nanmax(np.abs(values), initial=0), floor)
        if not np.allclose(found[name], values, rtol=0, atol=tolerance * size, equal_nan=True):
            faults.append(f"{name} moves by {np.abs(found[name] - values).max() / size:.1%}")
    return faults


def has_many_minima(run):
    """A known exception, of up to 4%: rounding chooses among the L1 fits of a refit on scalars."""
    options = run.options
    of_scalars = run.images.ndim == 4 or "measures" in options
    return options["model"] in ("l1", "palmr") and options.get("null") == "refit" and of_scalars


def depends_on_the_seed(run, result, fit):
    """Folds and samplers draw row by row, so that other rows are like another seed."""
    if run.options["model"] == "dirichlet":
        return True
    seeds = (fit(run.with_options(seed=seed)) for seed in range(10, 14))
    return any(differences(findings(other), findings(result)) for other in seeds)


# The laws. Each yields what is wrong.


def rewriting_changes_nothing(case, run, result, fit):
    """All rewritings are tried at once, and singly only to name the one at fault."""

    def faults(rewritings):
        rewritten = functools.reduce(lambda run, step: step(run) or run, rewritings, run)
        return differences(findings(fit(rewritten)), findings(result))

    rewritings = REWRITINGS
    together = faults(rewritings)
    if together and (has_many_minima(run) or depends_on_the_seed(run, result, fit)):
        rewritings = [one for one in REWRITINGS if one is not rows_in_another_order]
        # Pairs tie exactly, and so do the middle two of a group of 18.
        ties = run.options.get("blocks") == "twins" or "group" in run.terms
        if has_many_minima(run) and ties:
            rewritings.remove(another_reference_level)
        together = faults(rewritings)
    if together:
        yield f"{[one.__name__ for one in rewritings if faults([one])]}: {together}"


def random_term_is_its_option(case, run, result, fit):
    options = run.options
    if "subject" not in options or options["model"] == "mmglm":  # which the term would replace
        return
    slope = " + time" * ("random_slope" in options)
    terms = [f"(1{slope} | person)", *["(1 | twins)"] * ("family" in options)]
    written = replace(run, terms=(*run.terms, *terms))
    other = fit(written.with_options(subject=None, family=None, random_slope=None))
    for name in result.run["outputs"]:
        is_result = name.endswith(".nii.gz") or name.startswith("test-")
        if is_result and (result.folder / name).read_bytes() != (other.folder / name).read_bytes():
            yield name


def missing_voxel_is_a_row_left_out(case, run, result, fit):
    """Curves, the mean time and a penalty's scale are set once for the mask, from all the rows."""
    cohort = cohort_of(run.options["model"], case)
    has_curves = cohort.curved and bool({"age", "dose"} & set(cohort.columns))
    # A median's test counts signs, which jump when the curves move ever so little.
    if "max_missing" not in case or (has_curves and "estimator" in case):
        return
    # One --mixing-rate stands for another ratio of variances in a person with a visit less.
    if case.get("mixing_rate") not in (None, "auto", 0, 1):
        return
    is_penalised = run.options["model"] == "palmr" and "null" in case and "lambda_" not in case
    tolerance = 2 / PEOPLE if has_curves or is_penalised else SOLVED
    test = result.record.tests[0]
    with_gap, alike = result, run
    with contextlib.ExitStack() as patches:
        # Flips weight a unit by the design of all its rows, and the combined statistic has those
        # weights in it. Permuting has none. Its p values would be wrong, but are not looked at.
        if test.values.kind == COMBINED and test.units < len(run.rows):
            patches.enter_context(mock.patch.object(planning, "_why_not_permute", lambda _: ""))
            alike = run.with_options(shuffle="permute")
            with_gap = fit(alike)
        # One row less must not cost the null model a whole curve.
        rows_per_curve = bases.ROWS_PER_CURVE * (1 - 1.001 / len(run.rows))
        patches.enter_context(mock.patch.object(bases, "ROWS_PER_CURVE", rows_per_curve))
        images, other = (values[:, :, :, :-1] for values in (run.images, run.other))
        fewer = fit(replace(alike, rows=run.rows[:-1], images=images, other=other))
    endings = "_stat", "_leading"
    found, expected = (
        {name: values for name, values in findings(one).items() if name.endswith(endings)}
        for one in (with_gap, fewer)
    )
    faults = differences(found, expected, tolerance)
    if faults and not depends_on_the_seed(run, result, fit):
        yield from faults


def table_has_the_change_of_the_map(case, run, result, fit):
    """A model without maps of slopes is held to the truth."""
    (test, *_) = result.run["tests"]
    if not test["effects"] or test["name"] == "intercept":
        return
    measure, ending = ("md", "_dmd") if "tensors" in case else ("value", "")
    table = result.table(f"test-{test['name']}_regions").iloc[0]
    inside = result.array("mask") > 0
    contrast = CONTRASTS.get(run.options.get("contrast", "").partition(": ")[2])
    for column in test["effects"]["columns"]:
        prefix = f"{column}_{measure}" if len(test["effects"]["columns"]) > 1 else measure
        change, low, high = (table[f"{prefix}_{key}"] for key in ("change", "low", "high"))
        weights = contrast or {column: 1}
        if f"coef-{next(iter(weights))}{ending}.nii.gz" in result.run["outputs"]:
            slopes = {one: result.array(f"coef-{one}{ending}")[inside].mean() for one in weights}
        elif "tensors" in case or cohort_of(run.options["model"], case).families:
            continue  # these have no single true slope
        else:
            slopes = {one: EFFECTS.get(one, 0) for one in weights}
        expected = sum(weights[one] * slopes[one] for one in weights)
        if not abs(change - expected) <= max(high - low, 0.1 * abs(expected)):
            yield f"{column}: {change:.4f} ({low:.4f} to {high:.4f}) against {expected:.4f}"


def family_is_never_ignored(case, run, result, fit):
    for test in result.run["tests"] if "family" in case else []:
        within_families = test["shuffle"] == "permute" and case.get("blocks") == "twins"
        if test["units"] > PEOPLE // 2 and not within_families:
            yield f"{test['name']} shuffles {test['units']} units"


def every_plot_can_be_made(case, run, result, fit):
    yield from (warning for warning in result.run["warnings"] if "lack the plots" in warning)


LAWS = [
    every_plot_can_be_made,
    rewriting_changes_nothing,
    random_term_is_its_option,
    missing_voxel_is_a_row_left_out,
    table_has_the_change_of_the_map,
    family_is_never_ignored,
]


@pytest.mark.parametrize("model", MODELS)
def test_each_pair_of_options_obeys_the_laws_or_is_refused(model, tmp_path, request):
    folders = (tmp_path / str(number) for number in itertools.count())

    def fit(run):
        return run.fit(next(folders))

    cases = list(Cases(model, tmp_path).covering(request.config.getoption("--all-pairs")))
    assert len(cases) > 5
    kinds = {case.get("tensors") for case in cases}
    assert WHOLE in kinds and (COMBINED in kinds) == model_class(model).traits.takes_parts
    faults = []
    for case in cases:
        run = run_of(model, case)
        result = fit(run)
        for law in LAWS:
            faults += [f"{law.__name__}: {one} in {case}" for one in law(case, run, result, fit)]
    assert not faults, "\n".join(faults)
