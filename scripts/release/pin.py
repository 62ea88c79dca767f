"""Store a release's results and interface, for tests/test_released.py to hold later ones to.

    PYTHONPATH=/path/to/release python scripts/release/pin.py

This writes tests/released/format-N. It uses only the command line and the public API,
so that it can pin a release other than this checkout.
"""

import inspect
import json
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import voxstat

RELEASED = Path(__file__).resolve().parents[2] / "tests" / "released"
NEUTRAL_FOLDER = "/study"  # stands for the scratch folder in what is stored

COHORTS = {
    "tensors": "--subjects 16 --gross-errors 0.1",
    "scalars": "--subjects 16 --type scalar",
    "odfs": "--subjects 12 --type odf-mrtrix",
    "visits": "--subjects 10 --visits 3",
    "pairs": "--subjects 30 --paired-type cdt",
    "sidecars": "--subjects 12",
    "native": "--subjects 6 --paired-type warp-ants",
}

TENSORS = "tensors/participants.csv --type tensor-fsl"
SCALARS = "scalars/participants.csv --type scalar"
ODFS = "odfs/participants.csv --type odf-mrtrix"
VISITS = "visits/participants.csv --type tensor-fsl --subject participant_id"
PAIRS = "pairs/participants.csv --type image=tensor-fsl --type paired=cdt"
GROUP = "--formula 'image ~ age + group' --test group"
PAIRED = "--formula 'image ~ paired + age' --test paired"
ATLAS = "--atlas tensors/atlas.nii.gz --atlas-names tensors/atlas.tsv"

FITS = {
    "tensors": f"{TENSORS} --formula 'image ~ age + group' --cluster-z 2",
    "image-term": f"{PAIRS} {PAIRED} --solver tangent",
    "scalars": f"{SCALARS} {GROUP}",
    "odfs": f"{ODFS} {GROUP}",
    "palmr": f"{TENSORS} {GROUP} --model palmr --save-corrected",
    "huber": f"{TENSORS} {GROUP} --model huber",
    "mixed": f"{VISITS} --formula 'image ~ time * group' --test time:group --model mixed",
    "mixed-nonlinear": f"{VISITS} --formula 'image ~ time + group' --test group "
    "--model mixed-nonlinear --time time",
    "rcca": f"{PAIRS} {PAIRED} --model rcca",
    "rcca-regions": f"{PAIRS} {PAIRED} --model rcca "
    "--mask image=pairs/mask.nii.gz --mask paired=pairs/truth_effect.nii.gz",
    "kernel": f"{TENSORS} --formula 'image ~ age' --model kernel",
    "kernel-image": f"{PAIRS} --formula 'image ~ paired' --model kernel",
    "local": f"{TENSORS} --formula 'image ~ age' --model local",
    "dirichlet": f"{TENSORS} --formula 'image ~ age' --model dirichlet --iterations 15 "
    "--mask tensors/truth_effect.nii.gz --permutations 0",
    "blocks": f"{TENSORS} {GROUP} --blocks sex --strata sex",
    "one-sample": f"{SCALARS} --formula 'image ~ 1'",
    "measures-atlas": f"{TENSORS} {GROUP} --measures fa,md {ATLAS}",
    "contrast": f"{TENSORS} --formula 'image ~ age + sex + group' "
    "--contrast 'both: group.patient - sex.M'",
    "cramer": f"{TENSORS} --formula 'image ~ group' --statistic cramer",
    "slopes": f"{VISITS} --formula 'image ~ time * group + (1 + time | participant_id)' "
    "--test time:group --loss huber",
    "score": "pairs/participants.csv --type image=tensor-fsl --formula 'age ~ image + sex' "
    "--model kernel",
    "sidecars": f"sidecars/participants.csv --type tensor-fsl {GROUP}",
    "strata": f"{TENSORS} {GROUP} --strata sex",
    "smoothed": f"{TENSORS} {GROUP} --model huber --smooth 40 --measures auto,fa {ATLAS} --report",
}
WITHOUT_PREDICTIONS = ("rcca", "rcca-regions", "score")
PREPARE = (
    "prepare native/participants.csv --images image --type tensor-fsl --warp paired --jobs 1 "
    "-o prepared"
)

CONFIG = """\
format_version = 1

table = "tensors/participants.csv"
formula = "dti ~ age + sex + group"
images = "images/{participant_id}_image.nii.gz"
type = "tensor-fsl"
mask = "tensors/mask.nii.gz"

model = "tukey"
solver = "tangent"
efficiency = 0.9
cv = 2

test = ["age + sex"]
contrast = { controls = "group.control" }
statistic = "pseudo-f"
permutations = 100
null = "score"
shuffle = "auto"
alternative = "auto"

tfce = true
tfce-preset = "skeleton"
cluster-z = 2.0
alpha = 0.1
pareto-tail = false

reference = { group = "patient" }
drop-incomplete = true
max-missing = 0.1
eig-floor = 0.02
smooth = 30

seed = 7
jobs = 1
memory = "2G"

out = "results/config"
report = false
quiet = true
"""

# Choices that --help gives in a sentence, where they cannot be told from the other words.
CHOICES_IN_PROSE = {
    "--model": "mmglm palmr l1 huber tukey mixed mixed-nonlinear rcca kernel local dirichlet",
    "--solver": "geodesic tangent",
    "--method": "propagator propagator-soft cross-entropy l2",
    "--affine-type": "fsl ants mrtrix in-to-out out-to-in",
}

# What docs/reference/api.md lists, by the module or class that holds it.
CALLS = {
    "voxstat": "fit Result",
    "voxstat.Result": "image array table extract plot",
    "voxstat.manifolds": "SPD Sphere Axes Hyperbolic KendallShapes Euclidean Product",
    "voxstat.manifolds.Manifold": "exp log distance transport mean",
    "voxstat.manifolds.Sphere": "sample_normal",
    "voxstat.manifolds.Hyperbolic": "sample_normal",
    "voxstat.models": "fit median extrinsic_mean extrinsic_median robust_constants",
    "voxstat.models.ModelFit": "predict",
    "voxstat.mixtures": "Mixture distance normalized_distance mean reduce path",
}


def run(words: list[str], folder: Path) -> str:
    """Run voxstat in `folder`, and return what it prints."""
    command = [sys.executable, "-m", "voxstat", *words]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def simulate_cohorts(study: Path) -> None:
    for name, options in COHORTS.items():
        run(["simulate", "-o", name, "--voxel-size", "30", *options.split()], study)
        # Two rows are enough to predict for.
        header_and_rows = (study / name / "participants.csv").read_text().splitlines(True)
        (study / name / "new.csv").write_text("".join(header_and_rows[:3]))


def add_atlas(cohort: Path) -> None:
    """The mask's left and right halves."""
    mask = nib.load(cohort / "mask.nii.gz")
    on_the_right = np.indices(mask.shape)[0] >= mask.shape[0] // 2
    labels = (mask.get_fdata() > 0) * (1 + on_the_right)
    nib.save(nib.Nifti1Image(labels.astype(np.int16), mask.affine), cohort / "atlas.nii.gz")
    (cohort / "atlas.tsv").write_text("index\tname\n1\tOne side\n2\tOther side\n")


def add_sidecars(cohort: Path) -> None:
    for image in (cohort / "images").glob("*.nii.gz"):
        sidecar = image.with_name(image.name.replace(".nii.gz", ".json"))
        write_json(sidecar, {"OrientationEncoding": {"Reference": "bvec"}})


def make_result(study: Path, name: str, fit: list[str]) -> dict:
    """Fit and predict. Returns the words that did so, and what they gave."""
    run(fit, study)
    record = voxstat.Result(study / "results" / name).run
    predict = None
    if name not in WITHOUT_PREDICTIONS:
        cohort = Path(record["inputs"]["table"]["path"]).parent.name
        predict = ["predict", f"results/{name}", f"{cohort}/new.csv", "-o", f"predictions/{name}"]
        run(predict, study)
    shuffles = {test["shuffle"] for test in record["tests"]}
    return {
        "fit": fit,
        "predict": predict,
        "permuted": shuffles == {"permute"},
        "outputs": list(record["outputs"]),
    }


def made_quick(options: str) -> str:
    """With few shuffles and no report, unless the fit asks for its own."""
    shuffles = "" if "--permutations" in options else "--permutations 100"
    report = "" if "--report" in options else "--no-report"
    return f"{options} {shuffles} {report} --jobs 1"


def make_results(study: Path) -> dict:
    commands = {
        name: shlex.split(f"fit {made_quick(options)} -o results/{name}")
        for name, options in FITS.items()
    }
    commands["config"] = ["fit", "--config", "study.toml"]
    return {name: make_result(study, name, fit) for name, fit in commands.items()}


def flags_and_choices(help_text: str) -> dict[str, list[str]]:
    flags = {}
    # An entry opens as in "  -o, --out DIR" or "  --shuffle auto|permute".
    for entry in re.findall(r"^  (-\S+(?: \S+)*)", help_text, re.MULTILINE):
        words = re.split(r"[ ,/]+", entry)
        value = words[-1].strip("[]")
        listed = [word for word in value.split("|") if word.islower()] if "|" in value else []
        for flag in (word for word in words if word.startswith("-")):
            flags[flag] = listed or CHOICES_IN_PROSE.get(flag, "").split()
    return flags


def parameter_names(call: str) -> dict[str, list[str]]:
    parameters = inspect.signature(pkgutil.resolve_name(call)).parameters.values()
    return {
        "positional": [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD],
        "keyword": [p.name for p in parameters if p.kind == p.KEYWORD_ONLY],
    }


def describe_interface(study: Path) -> dict:
    command_list = run(["--help"], study).split("Commands:")[1]
    names = re.findall(r"^  (\w+)", command_list, re.MULTILINE)
    helps = {name: run([name, "--help"], study) for name in names}
    type_list = helps["convert"].split("Types:")[1].split("\n\n")[0]
    calls = [f"{owner}.{name}" for owner, members in CALLS.items() for name in members.split()]
    keywords = parameter_names("voxstat.fit")["keyword"]
    keys = [word.rstrip("_").replace("_", "-") for word in keywords if word != "config"]
    return {
        "version": voxstat.__version__,
        "commands": {name: flags_and_choices(text) for name, text in helps.items()},
        "config_keys": ["format_version", "table", *keys],
        "image_types": type_list.split(),
        "calls": {call: parameter_names(call) for call in calls},
    }


def hide_folder(study: Path) -> None:
    """Results record absolute paths. Resuming compares files by content, so any path will do."""
    for path in study.rglob("*"):
        if path.suffix in (".json", ".tsv", ".csv", ".html"):
            path.write_text(path.read_text().replace(str(study), NEUTRAL_FOLDER))


def pack(study: Path, archive: Path) -> None:
    with tarfile.open(archive, "w:xz") as tar:
        for name in [*COHORTS, "results", "predictions", "prepared"]:
            tar.add(study / name, name, filter=without_owner)


def without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def write_json(path: Path, content: dict) -> None:
    path.write_text(json.dumps(content, indent=1) + "\n")


def main() -> None:
    print(f"Pinning voxstat {voxstat.__version__} from {Path(voxstat.__file__).parent}")
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch).resolve()
        (study / "study.toml").write_text(CONFIG)
        simulate_cohorts(study)
        add_atlas(study / "tensors")
        add_sidecars(study / "sidecars")
        results = make_results(study)
        run(shlex.split(PREPARE), study)
        interface = describe_interface(study)
        hide_folder(study)

        version = voxstat.Result(study / "results" / "config").run["format_version"]
        out = RELEASED / f"format-{version}"
        # This fails if the format is pinned already: a pin must not change by accident.
        out.mkdir(parents=True)
        pack(study, out / "study.tar.xz")
        shutil.copy(study / "study.toml", out)
        write_json(out / "results.json", results)
        write_json(out / "prepare.json", {"prepare": shlex.split(PREPARE)})
        write_json(out / "interface.json", interface)
    print(f"Wrote {out}")


if __name__ == "__main__":
    main()
