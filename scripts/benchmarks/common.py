"""The studies, and timers. Run a benchmark on an otherwise idle machine."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from voxstat.commands.simulate import write_cohort
from voxstat.options.simulating import Simulation

DESIGN = ["--formula", "image ~ age + sex + group", "--test", "group"]
STANDARD = [*DESIGN, "--type", "tensor-fsl"]
BASELINE = "72aad7e"  # version 0.3
COPIES = "--accept", "identical-images"  # for an enlarged table
REPEATS = 3
_SECONDS_BETWEEN_LOOKS = 0.05
# For NumPy, numba and OpenBLAS. Most workstations have no more than AVX2.
_WITHOUT_AVX512 = {
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "NUMBA_CPU_NAME": "x86-64-v3",
    "NUMBA_CPU_FEATURES": "",
    "OPENBLAS_CORETYPE": "Haswell",
}


def run_named(*benchmarks):
    """Those that the command line names. Each takes the folder that keeps its files."""
    named = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+", choices=named)
    parser.add_argument("--avx2", action="store_true", help="switch AVX-512 off")
    asked = parser.parse_args()
    if asked.avx2:
        os.environ.update(_WITHOUT_AVX512)
    asked.folder.mkdir(parents=True, exist_ok=True)
    for name in asked.names:
        named[name](asked.folder.resolve())


def study(folder, simulation):
    """Its table. It is made once and kept."""
    table = Path(folder).resolve() / "participants.csv"
    return table if table.exists() else write_cohort(table.parent, simulation)


def standard_study(folder):
    """100 subjects at 2 mm (235,496 voxels)."""
    return study(Path(folder) / "standard", Simulation(subjects=100, voxel_size=2))


def cropped(table):
    """The table, with the lowest quarter of the brain's slices cut off its first scan."""
    rows = pd.read_csv(table)
    scan = nib.load(table.parent / rows["image"][0])
    values = scan.get_fdata(dtype=np.float32)
    slices = np.flatnonzero(nib.load(table.with_name("mask.nii.gz")).get_fdata().any((0, 1)))
    values[:, :, : slices[len(slices) // 4]] = 0
    rows.loc[0, "image"] = name = "cropped.nii.gz"
    nib.save(nib.Nifti1Image(values, scan.affine, scan.header), table.with_name(name))
    rows.to_csv(with_cropped := table.with_name("cropped.csv"), index=False)
    return with_cropped


def enlarged(table, subjects, visits=1):
    """A table of hard links to the same images, with new ages and groups. Each is read anew."""
    rows = pd.read_csv(table)
    rows = rows.iloc[np.arange(subjects * visits) % len(rows)].reset_index(drop=True)
    for row, path in enumerate(rows["image"]):
        if not (link := table.parent / f"images/link-{row}.nii.gz").exists():
            link.hardlink_to(table.parent / path)
    rows["image"] = [f"images/link-{row}.nii.gz" for row in rows.index]
    subject = rows.index % subjects
    rows["participant_id"] = subject
    rng = np.random.default_rng(0)
    rows["age"] = rng.uniform(20, 80, subjects)[subject]
    # Copies that kept their group would make noise significant everywhere.
    rows["group"] = rng.choice(["control", "patient"], subjects)[subject]
    rows["time"] = rows.index // subjects
    rows.to_csv(large := table.with_name(f"{subjects}x{visits}.csv"), index=False)
    return large


def baseline(folder, commit=BASELINE):
    """A folder with that commit's code."""
    code = Path(folder).resolve() / commit
    if not code.exists():
        code.mkdir()
        root = Path(__file__).parents[2]
        archive = subprocess.check_output(["git", "archive", commit, "voxstat"], cwd=root)
        subprocess.run(["tar", "x"], input=archive, cwd=code, check=True)
    return code


def compile_kernels(*words, code=None):
    """By the same command on a coarse grid, also with gaps, so that no timed run compiles."""
    with tempfile.TemporaryDirectory() as scratch:
        table = study(Path(scratch) / "coarse", Simulation(subjects=100, voxel_size=8))
        for one in (table, cropped(table)):
            whole_run(one, Path(scratch) / "out", *STANDARD, *words, code=code)


def seconds(work, repeats=3):
    """The best of a few runs, after one that warms the caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@dataclass
class Run:
    seconds: float
    memory: float  # GB, the peak resident size; never less than this script's own
    disk: float  # GB, the peak of scratch space and results together
    record: dict
    said: str

    @property
    def stages(self):
        """The seconds of each. What the record does not time is the start and the report."""
        timings = self.record["timings"]
        return timings | {"Start and report": self.seconds - sum(timings.values())}

    @property
    def shuffle(self):
        """Seconds for one shuffle: the whole stage over their number."""
        stages = sum(value for stage, value in self.stages.items() if stage.startswith("Shuffling"))
        return stages / max(self.record["settings"]["permutations"], 1)

    @property
    def announced(self):
        """The seconds that the command said it would take."""
        duration = re.search(r"about (.*) in all", self.said)[1]
        parts = re.findall(r"(\d+) (s|min|h|d)", duration)
        return sum(int(n) * {"s": 1, "min": 60, "h": 3600, "d": 86400}[unit] for n, unit in parts)

    def show(self, name):
        stages = {stage: round(value, 1) for stage, value in self.stages.items()}
        print(
            f"{name}: {self.seconds:.1f} s (announced {self.announced} s), "
            f"{self.memory:.2f} GB of memory, {self.disk:.2f} GB of disk, "
            f"{self.shuffle * 1e3:.2f} ms a shuffle, {stages}",
            flush=True,
        )
        return self


def whole_run(table, out, *words, mask=None, code=None):
    """One `voxstat fit`, by the code in the folder `code` if that is given."""
    out = Path(out).resolve()
    shutil.rmtree(out, ignore_errors=True)
    mask = mask or Path(table).with_name("mask.nii.gz")
    return measured(["fit", table, "--mask", mask, "-o", out, *words], out, code)


def measured(words, out, code=None, environment=None):
    """A command that leaves its results in `out`."""
    command = [sys.executable, "-m", "voxstat", *map(str, words)]
    out.parent.mkdir(exist_ok=True)
    log = out.with_suffix(".log")
    before = most = shutil.disk_usage(out.parent).used
    start = time.perf_counter()
    with log.open("w") as said:
        process = subprocess.Popen(command, cwd=code, env=environment, stdout=said, stderr=said)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        most = max(most, shutil.disk_usage(out.parent).used)
    wall = time.perf_counter() - start
    _, status, usage = ended
    if status:
        raise SystemExit(log.read_text())
    record = json.loads((out / "run.json").read_text())
    return Run(wall, usage.ru_maxrss / 2**20, (most - before) / 2**30, record, log.read_text())


def show_ratios(rounds):
    """The median and range of each ratio, from a dictionary of them for each round."""
    for name in rounds[0]:
        low, middle, high = np.quantile([one[name] for one in rounds], [0, 0.5, 1])
        print(f"{name}: {middle:.2f} ({low:.2f} to {high:.2f})", flush=True)
