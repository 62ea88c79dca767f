"""A test's p maps, its null distribution and its table of findings."""

from pathlib import Path
from typing import Any

import numpy as np

from voxstat.arrays import Array
from voxstat.inference import null, p_values
from voxstat.inference.enhancement import Lattice
from voxstat.inference.findings import Finding, find_regions
from voxstat.inference.p_values import FAMILY_WISE
from voxstat.inference.test import Test
from voxstat.io.log import Log
from voxstat.pipeline.outputs import Outputs
from voxstat.pipeline.permuting import Null, Observed
from voxstat.pipeline.review import fit_ignores_blocks

_MEANINGS = {
    "": "Uncorrected",
    "-fdr": "False-discovery-rate adjusted (Benjamini–Hochberg)",
    "-fwe": "Family-wise corrected (maximum statistic)",
    "-tfce": "Family-wise corrected (TFCE)",
    "-cluster-extent": "Family-wise corrected (cluster extent)",
    "-cluster-mass": "Family-wise corrected (cluster mass)",
}


def possible_files(name: str) -> list[str]:
    maps = ["stat", "z", "tfce", *(scale + kind for scale in ("p", "logp") for kind in _MEANINGS)]
    tables = [f"test-{name}_null.tsv", f"test-{name}_clusters.tsv", _tallies_file(name)]
    return [f"test-{name}_{suffix}.nii.gz" for suffix in maps] + tables


def _tallies_file(name: str) -> str:
    return f"model/null-{name}.npz"


def earlier_null(folder: Path, test: Test) -> Null | None:
    """The tallies of a finished run, if this test's shuffles begin with the same ones."""
    path = folder / _tallies_file(test.hypothesis.name)
    if not path.exists():
        return None
    with np.load(path) as stored:
        same = stored["exhaustive"] == test.shuffles.exhaustive
        return Null(stored["counts"], stored["maxima"]) if same else None


def _p_maps(
    observed: Observed, tallies: Null, measures: dict[str, Array], log: Log
) -> tuple[dict[str, Array], list[str]]:
    """Each kind of p value by its suffix, and the measures that got a Pareto tail."""
    uncorrected = np.maximum(tallies.counts, 1) / len(tallies.maxima)
    maps, with_tail = {"": uncorrected, "-fdr": p_values.false_discovery(uncorrected)}, []
    exact = observed.analysis.tests[observed.number].shuffles.exhaustive
    for (name, values), maxima in zip(measures.items(), tallies.maxima.T, strict=True):
        p = None
        if observed.analysis.study.settings.pareto_tail and not exact:
            if (p := p_values.pareto_tail(values, maxima)) is None:
                log.warn(
                    f"No Pareto tail fits the maxima of {name}; its p values are plain counts."
                )
            else:
                with_tail.append(name)
        maps[f"-{FAMILY_WISE[name]}"] = p_values.family_wise(values, maxima) if p is None else p
    return maps, with_tail


def _at_most(p: Array) -> Array:
    """float32, never rounded up: p = 0.05 must still pass a threshold of 0.05."""
    single = p.astype(np.float32)
    return np.where(single > p, np.nextafter(single, np.float32(0)), single)


def add_test(
    outputs: Outputs, observed: Observed, tallies: Null, log: Log
) -> tuple[dict[str, Any], list[int]]:
    """Returns what run.json says about the test, and the voxels that the report should show."""
    analysis, lattice = observed.analysis, Lattice(observed.coordinates)
    test, alpha = analysis.tests[observed.number], analysis.study.settings.alpha
    grid, index, prefix = (
        analysis.cohort.grid,
        analysis.cohort.index,
        f"test-{test.hypothesis.name}",
    )
    measures = null.measures(observed.z, test.alternative, lattice, observed.corrections)
    p, with_tail = _p_maps(observed, tallies, measures, log)

    outputs.scalars(f"{prefix}_stat", test.statistic_name, grid, index, observed.statistic)
    outputs.scalars(f"{prefix}_z", "The statistic's normal score", grid, index, observed.z)
    if "tfce" in measures:
        signed = measures["tfce"] * (np.sign(observed.z) if test.signed else 1)
        outputs.scalars(f"{prefix}_tfce", "TFCE of the z map", grid, index, signed)
    for suffix, values in p.items():
        meaning = _MEANINGS[suffix]
        outputs.scalars(
            f"{prefix}_p{suffix}", f"{meaning} p value", grid, index, _at_most(values), fill=1
        )
        outputs.scalars(
            f"{prefix}_logp{suffix}", f"{meaning} −log10 p", grid, index, np.abs(np.log10(values))
        )
    outputs.table(
        f"{prefix}_null",
        "The maxima of each shuffle; shuffle 0 is the observed data",
        ["shuffle", *(f"max_{name}" for name in measures)],
        ([number, *row] for number, row in enumerate(tallies.maxima)),
    )
    np.savez_compressed(
        outputs.file(_tallies_file(test.hypothesis.name), "Tallies, for adding permutations later"),
        counts=tallies.counts,
        maxima=tallies.maxima,
        exhaustive=test.shuffles.exhaustive,
    )

    primary = FAMILY_WISE[list(measures)[-1]]
    findings = find_regions(observed.z, p[f"-{primary}"] <= alpha, lattice)
    _add_clusters(outputs, prefix, observed, findings, p)
    strongest = int(np.argmax(measures["z"]))
    record = {
        "name": test.hypothesis.name,
        "label": test.hypothesis.label,
        "columns": [analysis.study.covariates.names[column] for column in test.hypothesis.columns],
        "statistic": test.statistic_name,
        "alternative": test.alternative,
        "shuffles": test.shuffles.count,
        "shuffle": "flip" if test.shuffles.flip else "permute",
        "fit_ignores_blocks": fit_ignores_blocks(analysis.study, test),
        "units": len(test.shuffles.block_of_unit),
        "exhaustive": test.shuffles.exhaustive,
        "scheme": test.scheme,
        "pareto_tail": with_tail,
        "correction": primary,
        "significant": {
            suffix[1:]: int(np.sum(values <= alpha)) for suffix, values in p.items() if suffix
        },
        "smallest_p": float(p[f"-{primary}"].min()),
        "clusters": len(findings),
        "peak_z": float(observed.z[strongest]),
        "peak_mm": grid.positions(index[[strongest]])[0].round(2).tolist(),
    }
    by_height = sorted(findings, key=lambda finding: -abs(observed.z[finding.peak]))
    return record, [finding.peak for finding in by_height[:3]] or [strongest]


def _add_clusters(
    outputs: Outputs, prefix: str, observed: Observed, findings: list[Finding], p: dict[str, Array]
) -> None:
    cohort = observed.analysis.cohort
    volume, index = abs(np.linalg.det(cohort.grid.affine)), cohort.index
    corrected = [suffix for suffix in p if suffix not in ("", "-fdr")]
    header = ["cluster", "voxels", "volume_mm3", "mass", "peak_z", "peak_stat", "x", "y", "z"]
    rows = (
        [
            number,
            finding.voxels,
            round(finding.voxels * volume, 2),
            round(finding.mass, 2),
            observed.z[finding.peak],
            observed.statistic[finding.peak],
            *cohort.grid.positions(index[[finding.peak]])[0].round(2),
            *(p[suffix][finding.peak] for suffix in corrected),
        ]
        for number, finding in enumerate(findings, 1)
    )
    names = ["p" + suffix.replace("-", "_") for suffix in corrected]
    meaning = "Connected regions that survive correction, with their peaks in world mm"
    outputs.table(f"{prefix}_clusters", meaning, header + names, rows)
