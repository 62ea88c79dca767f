"""The options of `fit`, in the groups that --help shows. A model declares its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from voxstat.declarations import (
    Choice,
    Integer,
    Location,
    NamedLocations,
    Number,
    Switch,
    Text,
    TextOrSection,
    Texts,
    Words,
    option,
)
from voxstat.inference.statistics import STATISTICS
from voxstat.models.registry import MODELS

COLUMN = Text("COL")
FILE = Location("FILE")
FOLDER = Location("DIR")
SWITCH = Switch()
EIG_FLOOR = Number(1e-6, 0.9)
MOST_MISSING = 0.5


class Group:
    title: ClassVar[str]
    changes_results: ClassVar[bool] = True


@dataclass(frozen=True)
class InputOptions(Group):
    title = "Input"

    formula: str | None = option(
        None,
        Text(),
        "As in 'dti ~ age + sex'. The left side names the column of image paths, "
        "or for --model kernel a score to predict from a region.",
    )
    images: tuple[str, ...] = option(
        (),
        NamedLocations("[NAME=]SOURCE", may_be_pattern=True),
        "In place of a path column: a pattern such as '{participant_id}/dti.nii.gz', or one "
        "stacked file in row order.",
    )
    type: tuple[str, ...] = option(
        (),
        Texts("[NAME=]TYPE"),
        "What the images hold, such as tensor-fsl, odf-mrtrix, warp-ants or scalar. "
        "'voxstat convert --help' lists them all.",
    )
    axes: tuple[str, ...] = option(
        (),
        Texts("[NAME=]AXES"),
        "The axes of tensors, ODFs or directions, if not those of their type or sidecar: fsl, "
        "voxel or world.",
    )
    mask: tuple[str, ...] = option(
        (),
        NamedLocations("[NAME=]FILE"),
        "Voxels to analyse; without it, those with usable data. One for each image makes rcca "
        "or kernel relate two regions.",
    )
    exclude: str | None = option(
        None,
        COLUMN,
        "Each row's mask of voxels to leave out, such as a lesion: a column or a pattern, on the "
        "images' grid. An empty cell means none.",
    )
    directions: str | None = option(None, FILE, "The directions of odf-amplitudes.")
    atlas: str | None = option(
        None,
        FILE,
        "A label image in the template's space, on any grid, or a volume for each region. It names "
        "the findings, and each of its regions is tested.",
    )
    atlas_names: str | None = option(
        None, FILE, "Its names: a table such as a BIDS dseg.tsv, a lookup table, or FSL's XML."
    )
    fsl_mat: str | None = option(None, FILE, "FSL design.mat, in place of a formula.")
    fsl_con: str | None = option(None, FILE, "Its t contrasts, design.con.")
    fsl_fts: str | None = option(None, FILE, "Its F tests, design.fts.")
    fsl_grp: str | None = option(None, FILE, "Its exchangeability blocks, design.grp.")

    @property
    def between_regions(self) -> bool:
        return len(self.mask) > 1


@dataclass(frozen=True)
class FitOptions(Group):
    title = "Model"

    model: str = option("mmglm", Choice(MODELS), "The model; docs/models.md helps to choose.")
    subject: str | None = option(None, COLUMN, "Whose visits the rows are.")
    family: str | None = option(
        None,
        COLUMN,
        "Twins or siblings: a level above subjects, whose members are flipped together.",
    )
    random_slope: str | None = option(
        None, COLUMN, "mixed: each subject has its own slope on this."
    )
    time: str | None = option(None, COLUMN, "The time of each visit.")
    cv: int | None = option(
        None, Integer(2), "Also map the held-out error of N-fold cross-validation."
    )
    seed: int = option(0, Integer(0, 2**62), "Of shuffles, folds and samplers.")


@dataclass(frozen=True)
class TestOptions(Group):
    __test__ = False  # not one for pytest
    title = "Tests"

    test: tuple[str, ...] = option(
        (), Texts("TERM"), "A term to test; 'a + b' tests jointly. Default: each term in turn."
    )
    contrast: tuple[str, ...] = option(
        (),
        Texts("'NAME: EXPR'", joint=": "),
        "A linear constraint on coefficients, as in 'BvsC: group.B - group.C'.",
    )
    measures: tuple[str, ...] = option(
        (),
        Words("LIST"),
        "Also test these measures of each image. auto is the recommended set. Tensors have "
        "eigenvalues and orientation, and the scalars fa, md, rd, ad, mode and logdet. "
        "Deformations have eigenvalues, orientation, logdet and fa. ODFs have gfa.",
    )
    statistic: str = option("pillai", Choice(STATISTICS), "The test statistic.")
    permutations: int = option(
        5000, Integer(0, 10**7), "Shuffles, the unshuffled data included; 0 fits without testing."
    )
    null: str = option(
        "score",
        Choice(("score", "refit")),
        "Shuffle against the null model's scores, or refit for every shuffle (slow).",
    )
    shuffle: str = option(
        "auto",
        Choice(("auto", "permute", "flip")),
        "auto: weighted sign flips, which allow for unequal spreads. permute assumes equal "
        "spreads; flip does not weight.",
    )
    strata: str | None = option(
        None,
        COLUMN,
        "Sites or scanners. Each has its own mean and noise, and may change between visits.",
    )
    blocks: str | None = option(
        None,
        COLUMN,
        "Compare within these. Large ones are taken as --strata, and small ones as pairs or "
        "families, which are flipped whole. A note says which.",
    )
    alternative: str = option(
        "auto",
        Choice(("auto", "two-sided", "greater", "less")),
        "For one column on scalars. auto is two-sided, or greater for FSL's contrasts.",
    )


@dataclass(frozen=True)
class CorrectionOptions(Group):
    title = "Correction"

    tfce: bool = option(True, SWITCH, "Threshold-free cluster enhancement.")
    tfce_preset: str = option(
        "volume",
        Choice(("volume", "skeleton")),
        "volume: E 0.5, H 2, 6 neighbours. skeleton: E 1, H 2, 26.",
    )
    cluster_z: float | None = option(
        None, Number(0.1, 40), "Also test the extent and mass of clusters above this z."
    )
    alpha: float = option(
        0.05, Number(1e-9, 0.5), "The level for the cluster table and the report."
    )
    pareto_tail: bool = option(
        False, SWITCH, "Refine small family-wise p values with a generalised Pareto tail."
    )


@dataclass(frozen=True)
class RegionOptions(Group):
    title = "Between two regions"

    holdout: float = option(1 / 3, Number(0.1, 0.9), "The fraction of rows kept for testing.")
    interaction: str | None = option(
        None, COLUMN, "Test whether the relation of the regions' scores depends on this column."
    )


@dataclass(frozen=True)
class HandlingOptions(Group):
    title = "Input handling"

    reference: tuple[str, ...] = option((), Texts("COL=LEVEL"), "A factor's reference level.")
    drop_incomplete: bool = option(False, SWITCH, "Leave out rows with missing cells.")
    max_missing: float = option(
        0.0,
        Number(0, MOST_MISSING),
        "The fraction of images that may be missing at a voxel. Without it, --exclude may still "
        "leave out half.",
    )
    eig_floor: float = option(
        0.05,
        EIG_FLOOR,
        "Raise eigenvalues to this fraction of the voxel's median mean diffusivity.",
    )
    keep_zeros: bool = option(False, SWITCH, "Take 0 in scalars and vectors as data.")
    odf_order: int = option(4, Integer(2, 12), "The SH order of square-root ODFs.")
    smooth: float = option(
        0.0, Number(0, 100), "Smooth on the manifold, within the mask: FWHM in mm."
    )


@dataclass(frozen=True)
class ExecutionOptions(Group):
    title = "Execution"
    changes_results = False

    jobs: int | None = option(
        None, Integer(1, 4096), "Workers. Default: the cores allotted to this process."
    )
    memory: str | None = option(
        None, Text("SIZE"), "A bound such as 4G. Default: most of what is allotted."
    )
    scheduler: str | Mapping[str, Any] | None = option(
        None,
        TextOrSection("local|ADDRESS"),
        "Run the shards on Dask. A config file can describe a SLURM, SGE or HTCondor cluster.",
    )
    scratch: str | None = option(
        None, FOLDER, "Where checkpoints go. Default: inside the output folder."
    )


@dataclass(frozen=True)
class OutputOptions(Group):
    title = "Output"
    changes_results = False

    out: str | None = option(None, FOLDER, "The folder for the results.")
    resume: bool = option(False, SWITCH, "Continue an interrupted run, or add permutations.")
    overwrite: bool = option(False, SWITCH, "Replace an earlier result in that folder.")
    report: bool = option(True, SWITCH, "Write report.html.")
    background: str | None = option(None, FILE, "An image to draw the report's maps on.")
    quiet: bool = option(False, SWITCH, "Print only warnings and errors.")
