"""`voxstat simulate`: cohorts with a known effect."""

import csv
import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from voxstat.arrays import Array, squared_norms, unit
from voxstat.commands.phantom import EFFECT_CENTRE, Phantom, brain, completed, outer, write_as
from voxstat.io.conventions import image_type
from voxstat.io.conventions.base import ImageType
from voxstat.io.files import read_json, write_json, write_tsv
from voxstat.io.images import OUTPUT_SUFFIX, write_scalars
from voxstat.manifolds.tensors import TENSORS
from voxstat.options.simulating import Simulation
from voxstat.results.publishing import finish_publishing, new_folder

TABLE_FILE = "participants.csv"
_TRUTH_FILE = "truth.json"
_FORMAT_VERSION = 2  # of the record of a simulation
AGEING = 0.002  # growth of every tensor, per year
GROSS_ERROR = 1.5
_YOUNGEST, _OLDEST = 20, 80
_MIDDLE_AGE = 50
_YEARS_TO_FULL_EFFECT = 3
_WARP_NOISE_WIDTH = 6.0  # mm


@dataclass(frozen=True, eq=False)
class _Scan:
    """What sets one image apart from the phantom."""

    noise: Array
    signal: float
    centred_age: float
    damage: Array | None  # (v,) where it has a gross error


class _Scanner(ABC):
    """Writes the images of one column."""

    def __init__(self, kind: ImageType, phantom: Phantom, asked: Simulation) -> None:
        self.kind = kind
        self.phantom = phantom
        self.asked = asked

    @abstractmethod
    def noise(self, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def write(self, path: Path, scan: _Scan) -> None: ...


class _TensorScanner(_Scanner):
    """Images of tensors whose tangent coordinates are signal + ageing + noise."""

    def __init__(self, kind: ImageType, phantom: Phantom, asked: Simulation) -> None:
        super().__init__(kind, phantom, asked)
        self.frames = TENSORS.frames(phantom.tensors())
        along, across = phantom.fibres()
        patterns = {
            "shape": -outer(along, along, traceless=True),
            "size": np.tile(TENSORS.identity, (len(along), 1)),
            "orientation": outer(along, across),
        }
        self.pattern = unit(patterns[asked.change]) * phantom.ball(EFFECT_CENTRE)[:, None]

    def noise(self, rng: np.random.Generator) -> Array:
        return self.asked.noise * self.phantom.noise(rng, TENSORS.dim)

    def write(self, path: Path, scan: _Scan) -> None:
        ageing = AGEING * scan.centred_age * TENSORS.identity
        steps = scan.noise + scan.signal * self.pattern + ageing
        if scan.damage is not None:
            direction = unit(scan.noise[scan.damage][0])
            steps = steps + GROSS_ERROR * scan.damage[:, None] * direction
        write_as(self.kind, path, self.phantom, TENSORS.points(TENSORS.move(self.frames, steps)))


class _WarpScanner(_Scanner):
    """Warps that swell the effect region. They are differentiated, so they fill the grid."""

    def noise(self, rng: np.random.Generator) -> Array:
        grid = self.phantom.grid
        whole = dataclasses.replace(self.phantom, index=np.arange(grid.size))
        # Scaled by the distance over which it varies, so that its derivative has the size asked.
        length = max(_WARP_NOISE_WIDTH, grid.zooms.max())
        return self.asked.noise * length * whole.noise(rng, 3, _WARP_NOISE_WIDTH)

    def write(self, path: Path, scan: _Scan) -> None:
        grid = self.phantom.grid
        everywhere = np.arange(grid.size)
        offsets = grid.positions(everywhere) - EFFECT_CENTRE
        swelling = np.maximum(1 - squared_norms(offsets) / self.phantom.effect_radius**2, 0) ** 2
        # Stretching by s along three axes moves a CDT by about √3 s.
        stretch = scan.signal * swelling / np.sqrt(3) + AGEING * scan.centred_age / 2
        world = scan.noise + offsets * stretch[:, None]
        if scan.damage is not None:
            brain_voxels = self.phantom.index
            world[brain_voxels] += 2 * GROSS_ERROR * scan.damage[:, None] * scan.noise[brain_voxels]
        self.kind.write_world(path, grid, everywhere, world)


def _scanner(kind: ImageType, phantom: Phantom, asked: Simulation) -> _Scanner:
    # Every other category is a function of the tensor at each voxel.
    if kind.category == "warp":
        return _WarpScanner(kind, phantom, asked)
    return _TensorScanner(kind, phantom, asked)


def write_cohort(out: Path, asked: Simulation) -> Path:
    """Write the images, mask, atlas and ground truth. Returns the table's path."""
    kinds = {"image": completed(image_type(asked.type))}
    if asked.paired_type:
        kinds["paired"] = completed(image_type(asked.paired_type))
    with new_folder(out, last=TABLE_FILE) as staging, threadpool_limits(1):
        phantom = brain(asked.voxel_size)
        scanners = {column: _scanner(kind, phantom, asked) for column, kind in kinds.items()}
        (staging / "images").mkdir()
        rows, gross_errors = _write_images(staging, asked, phantom, scanners)
        _write_truth(staging, asked, phantom, gross_errors)
        with (staging / TABLE_FILE).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
    return out / TABLE_FILE


def holds_cohort(out: Path, asked: Simulation) -> bool:
    """Whether this very cohort has been written there already."""
    finish_publishing(out)
    try:
        return read_json(out / _TRUTH_FILE)["settings"] == dataclasses.asdict(asked)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _write_images(
    out: Path, asked: Simulation, phantom: Phantom, scanners: dict[str, _Scanner]
) -> tuple[list[dict[str, object]], dict[object, list[float]]]:
    """Returns the table's rows, and the centre of each damaged image's gross error."""
    rng = np.random.default_rng(asked.seed)
    count = asked.subjects * asked.visits
    repeated = asked.visits > 1
    damaged = rng.permutation(count) < round(asked.gross_errors * count)
    rows: list[dict[str, object]] = []
    gross_errors = {}
    for subject in range(asked.subjects):
        name = f"sub-{subject + 1:03d}"
        is_patient = subject % 2 == 1
        age = round(rng.uniform(_YOUNGEST, _OLDEST), 1)
        latent = rng.standard_normal()
        subject_noise = {column: scanner.noise(rng) for column, scanner in scanners.items()}
        for visit in range(asked.visits):
            row: dict[str, object] = {
                "participant_id": name,
                "age": age,
                "sex": "FM"[subject // 2 % 2],
                "group": "patient" if is_patient else "control",
            }
            stem = name
            if repeated:
                row["time"] = visit
                stem += f"_ses-{visit + 1}"
            # Drawn for every image, so that --gross-errors leaves the other draws as they are.
            centre = phantom.grid.positions(rng.choice(phantom.index, 1))[0]
            damage = phantom.ball(centre) if damaged[len(rows)] else None
            for column, scanner in scanners.items():
                noise = subject_noise[column]
                if repeated:
                    noise = noise + scanner.noise(rng) / 2
                scan = _Scan(
                    noise=noise,
                    signal=_signal(asked, is_patient, visit, latent),
                    centred_age=age + visit - _MIDDLE_AGE,
                    damage=damage,
                )
                path = f"images/{stem}_{column}{OUTPUT_SUFFIX}"
                scanner.write(out / path, scan)
                row[column] = path
            if damage is not None:
                gross_errors[row["image"]] = centre.tolist()
            rows.append(row)
    return rows, gross_errors


def _signal(asked: Simulation, is_patient: bool, visit: int, latent: float) -> float:
    """The size of the effect in one scan. Paired images follow the subject's `latent` score."""
    if asked.paired_type:
        return asked.effect * latent
    if not is_patient:
        return 0.0
    if asked.visits > 1:
        return asked.effect * (visit / _YEARS_TO_FULL_EFFECT)
    return asked.effect


def _write_truth(
    out: Path, asked: Simulation, phantom: Phantom, gross_errors: dict[object, list[float]]
) -> None:
    grid, index = phantom.grid, phantom.index
    write_scalars(out / f"mask{OUTPUT_SUFFIX}", grid, index, np.ones(len(index)))
    write_scalars(out / f"truth_effect{OUTPUT_SUFFIX}", grid, index, phantom.ball(EFFECT_CENTRE))
    labels, names = phantom.atlas()
    write_scalars(out / f"atlas{OUTPUT_SUFFIX}", grid, index, labels)
    write_tsv(out / "atlas.tsv", ["index", "name"], enumerate(names, 1))
    truth = {
        "format_version": _FORMAT_VERSION,
        "settings": dataclasses.asdict(asked),
        "effect_centre_mm": EFFECT_CENTRE.tolist(),
        "gross_errors_mm": gross_errors,
    }
    write_json(out / _TRUTH_FILE, truth)
