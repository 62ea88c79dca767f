"""The findings in plain sentences, for the terminal and the top of the report."""

from collections.abc import Mapping

from voxstat.errors import listing
from voxstat.report.formatting import counted, joined, number, p_text, place
from voxstat.report.vocabulary import correction_name
from voxstat.results.record import Prediction, Run, TestRecord, Voxels


def voxel_counts(run: Run) -> dict[str, Voxels]:
    """By the image of each region, or under "" if the run has one mask."""
    if region := run.region:
        return dict(zip(region.sides, region.voxels, strict=True))
    assert run.voxels is not None
    return {"": run.voxels}


def study_size(run: Run) -> tuple[str, str]:
    """Words for the images, and for the voxels."""
    images = run.images
    if run.region:
        first, second = (counts.analysed for counts in run.region.voxels)
        pairs = f"{counted(images.rows, 'pair')} of images"
        return pairs, f"regions of {first:,} and {counted(second, 'voxel')}"
    scans = f"{counted(images.rows, 'image')} of {images.noun}"
    if images.subjects:
        scans += f" from {counted(images.subjects, 'subject')}"
    if images.families:
        scans += f" in {images.families:,} families"
    return scans, counted(voxel_counts(run)[""].analysed, "voxel")


def study_line(run: Run) -> str:
    return ", ".join(study_size(run))


def surviving(test: TestRecord) -> int:
    """Voxels that pass the correction that the cluster table uses."""
    return int(test.significant[test.correction])


def finding(test: TestRecord, run: Run) -> str:
    """What survived correction, in one sentence."""
    alpha = run.alpha
    count = surviving(test)
    level = f"family-wise p ≤ {alpha:g}, {correction_name(test.correction)}"
    if count:
        verb = "survives" if count == 1 else "survive"
        return (
            f"{counted(count, 'voxel')} in {counted(test.clusters, 'cluster')} {verb} "
            f"correction ({level}); the map peaks at {place(test.peak_mm)} with "
            f"z = {number(test.peak_z, '.1f')}."
        )
    if test.shuffles * alpha < 1 and not test.pareto_tail:
        return (
            f"No voxel can survive correction ({level}), because {test.shuffles:,} shuffles "
            f"give no p below {p_text(1 / test.shuffles)}."
        )
    return (
        f"No voxel survives correction ({level}); the smallest corrected p is "
        f"{p_text(test.smallest_p)}."
    )


def multiplicity_lines(run: Run) -> list[str]:
    """What the findings are corrected for, and what is left of them over all tests and regions."""
    tests = run.all_tests
    lines = []
    if left := [(one.label, one.joint.significant[one.correction]) for one in tests if one.joint]:
        surviving_jointly = [f"{label} ({counted(n, 'voxel')})" for label, n in left if n]
        lines.append(
            "Each of these is corrected over the voxels of its own test. Corrected over all "
            f"{len(tests)} tests too (p-{tests[0].correction}-joint), what survives is: "
            f"{'; '.join(surviving_jointly) or 'nothing'}."
        )
    if by_region := [(test.label, test.regions) for test in tests if test.regions]:
        found = [f"{label}: {regions.significant}" for label, regions in by_region]
        lines.append(
            f"Of the atlas' {counted(by_region[0][1].tested, 'region')}, these many "
            f"survive correction over the regions of each test. {'; '.join(found)}."
        )
    return lines


def other_findings(run: Run) -> list[str]:
    """Results that are not voxelwise tests."""
    lines = []
    if prediction := run.prediction:
        lines.append(_predicted(prediction))
    elif region := run.region:
        tested = f"p = {p_text(region.p)}" if region.p is not None else "not tested"
        lines.append(
            f"In the {region.held_out_rows} held-out rows, the scores of "
            f"{' and '.join(region.sides)} correlate at "
            f"r = {number(region.held_out_correlation or 0, 'z.2f')} ({tested})."
        )
        if interaction := region.interaction:
            lines.append(
                f"Their interaction with {interaction.column} has partial "
                f"R² = {interaction.partial_r2:.2f} (p = {p_text(interaction.p)})."
            )
    elif not run.tests:
        lines.append("The model was fitted, and no test was run.")
    if errors := run.cross_validation:
        lines.append(
            f"Over the voxels, the median held-out error is {errors.median_error:.3g} and "
            f"the median held-out R² is {number(errors.median_r2, 'z.2f')}."
        )
    return lines


def _predicted(prediction: Prediction) -> str:
    tested = f"p = {p_text(prediction.p)}" if prediction.p is not None else "not tested"
    others = listing(prediction.adjusted_for)
    sources = joined([prediction.predictor, *prediction.adjusted_for])
    return (
        f"Predicting {prediction.response} from {sources} gives a held-out error of "
        f"{prediction.error:.3g} and a held-out R² of {number(prediction.r2, 'z.2f')}. "
        f"Against {others or 'the mean'} alone, the region of {prediction.predictor} has a "
        f"partial R² of {number(prediction.partial_r2, 'z.2f')} ({tested})."
    )


def cautions(run: Run) -> list[str]:
    """What to look into before believing the findings."""
    lines = []
    if outliers := run.outliers:
        lines.append(f"Images that fit unusually badly: {listing(outliers)}.")
    if run.warnings:
        lines.append(f"The run gave {counted(len(run.warnings), 'warning')}.")
    return lines


def further_tests(run: Run) -> list[str]:
    """What a run that tested only whole tensors may have missed."""
    if run.images.category != "tensor" or not run.tests or run.settings.tests.measures:
        return []
    return [
        "Add --measures auto to test the eigenvalues and the orientation on their own. On real "
        "people, that finds more than the test of whole tensors."
    ]


def summary_lines(run: Run, changes: Mapping[str, str] | None = None) -> list[str]:
    """The end of a run in the terminal. `changes` has further sentences, by the name of a test."""
    changes = changes or {}
    return [
        f"{run.settings.fit.model}: {study_line(run)}.",
        *(
            f"{test.label}: {finding(test, run)} {changes.get(test.name, '')}".strip()
            for test in run.all_tests
        ),
        *multiplicity_lines(run),
        *other_findings(run),
        *further_tests(run),
        *cautions(run),
    ]
