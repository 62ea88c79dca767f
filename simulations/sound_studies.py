"""Studies with nothing wrong in them, which no doubt should stop.

Each is drawn from a seed: a design, its size, a type of image, a mask, the noise and the effect.
The table also has columns that the formula does not use, as real tables do.
"""

import dataclasses
from dataclasses import dataclass, field

import nibabel as nib
import numpy as np
import pandas as pd

from voxstat.commands.phantom import EFFECT_CENTRE, brain, completed, write_as
from voxstat.io.conventions import image_type
from voxstat.io.images import write_scalars
from voxstat.manifolds.tensors import TENSORS

TYPES = ["scalar"] * 4 + ["tensor-fsl", "tensor-mrtrix"] * 2 + ["odf-mrtrix", "cdt", "warp-ants"]
NOISE = 0.08  # between people, on each coordinate of a tensor


@dataclass
class Plan:
    """The rows of a study, its right analysis, and what shapes its images."""

    rows: pd.DataFrame
    terms: str
    causes: list  # numbers for each row, each with an effect of its own on the images
    options: dict = field(default_factory=dict)
    shared: list = field(default_factory=list)  # columns whose levels have a random offset
    own_slopes: str = ""  # a column on which each person has a slope of their own


def people(rng, count):
    is_patient = rng.permutation(count) < max(5, round(count * rng.uniform(0.25, 0.5)))
    age = rng.normal(55, 12, count) + rng.uniform(0, 6) * is_patient
    prefix = rng.choice(["sub-", "P", ""])
    first = rng.choice([1, 101])  # from 1, the IDs do not sort as the rows do
    days = pd.to_timedelta(rng.integers(0, 1500, count), "D")
    return pd.DataFrame(
        {
            "participant_id": [f"{prefix}{number + first}" for number in range(count)],
            "group": np.where(is_patient, "patient", "control"),
            "age": age.clip(18, 99).round(rng.choice([0, 1])),
            "sex": np.array(["F", "M"])[rng.permutation(count) % 2],
            "hand": rng.choice(["right", "left"], count, p=[0.9, 0.1]),
            "education": rng.integers(8, 21, count),
            "mmse": 30 - rng.poisson(0.7 + 3 * is_patient),
            "icv": rng.normal(1.5e6, 1.4e5, count).round(),
            "scanned": (pd.Timestamp("2016-01-13") + days).strftime("%Y-%m-%d"),
        }
    )


def patients(rows):
    return rows["group"] == "patient"


def two_groups(rng, rows):
    more = rng.choice(["", " + icv", " + education"])
    return Plan(rows, f"age + sex + group{more}", [rows["age"], patients(rows)])


def three_groups(rng, rows):
    rows["arm"] = np.array(["AD", "HC", "MCI"])[rng.permutation(len(rows)) % 3]
    return Plan(rows, "age + arm", [rows["age"], rows["arm"] == "AD", rows["arm"] == "MCI"])


def interaction(rng, rows):
    return Plan(rows, "age * group", [rows["age"], (rows["age"] - 55) * patients(rows)])


def curve(rng, rows):
    terms = rng.choice(["poly(age, 2)", "age + I(age**2)"])
    return Plan(rows, f"{terms} + sex", [rows["age"], (rows["age"] - 55) ** 2])


def ordinal_score(rng, rows):
    """Its steps are not quite equal."""
    top = rng.integers(3, 8)
    rows["stage"] = rng.binomial(top, rng.uniform(0.3, 0.6), len(rows))
    steps = np.cumsum(rng.uniform(0.6, 1.4, top + 1))
    return Plan(rows, "age + stage", [rows["age"], steps[rows["stage"]]])


def ordinal_covariate(rng, rows):
    rows["fazekas"] = rng.binomial(3, 0.3 + 0.15 * patients(rows))
    return Plan(rows, "age + fazekas + group", [rows["fazekas"], patients(rows)])


def score_with_a_ceiling(rng, rows):
    return Plan(rows, "age + mmse", [rows["age"], rows["mmse"]])


def dose(rng, rows):
    doses = np.array([[0, 10, 20, 40], [0, 50, 100, 150], [0, 1, 3, 9]][rng.integers(3)])
    rows["dose"] = doses[rng.permutation(len(rows)) % 4]
    rows["arm"] = np.where(rows["dose"] > 0, "active", "placebo")
    return Plan(rows, "age + dose", [rows["age"], rows["dose"]])


def skewed_covariate(rng, rows):
    rows["lesion_ml"] = rng.lognormal(1.5, 1, len(rows)).round(1)
    return Plan(rows, "age + lesion_ml", [rows["age"], rows["lesion_ml"]])


def sites(rng, rows):
    count = rng.integers(2, max(3, min(len(rows) // 10, 16)))
    names = np.arange(1, count + 1) if rng.random() < 0.5 else np.array(list("ABCDEFGHIJKLMNOP"))
    rows["site"] = names[rng.permutation(len(rows)) % count]
    terms, options = [
        (" + C(site)", {}),
        (" + (1 | site)", {}),
        ("", {"strata": "site"}),
    ][rng.integers(3)]
    return Plan(rows, f"age + group{terms}", [rows["age"], patients(rows)], options, ["site"])


def with_visits(rng, rows):
    """Some people drop out, at random."""
    most = rng.integers(2, 6 if len(rows) < 60 else 4)
    counts = np.where(rng.random(len(rows)) < 0.25, rng.integers(1, most + 1, len(rows)), most)
    rows = rows.loc[rows.index.repeat(counts)].reset_index(drop=True)
    visit = rows.groupby("participant_id").cumcount()
    rows["visit"] = visit + 1
    rows["time"] = (visit + (visit > 0) * rng.normal(0, 0.1, len(rows))).round(2)
    rows["age_at_scan"] = rows["age"] + rows["time"]
    dates = pd.to_datetime(rows["scanned"]) + pd.to_timedelta((365 * rows["time"]).round(), "D")
    rows["scanned"] = dates.dt.strftime("%Y-%m-%d")
    return rows


def visits(rng, rows):
    rows = with_visits(rng, rows)
    terms = rng.choice(
        [
            "age + time * group + (1 | participant_id)",
            "age + time * group + (1 + time | participant_id)",
            "baseline(age_at_scan) + since(age_at_scan) * group + (1 | participant_id)",
        ]
    )
    causes = [rows["age"], rows["time"], rows["time"] * patients(rows)]
    return Plan(rows, terms, causes, shared=["participant_id"], own_slopes="time")


def age_at_each_visit(rng, rows):
    """People age as the differences between them suggest."""
    rows = with_visits(rng, rows)
    terms = "age_at_scan + group + (1 | participant_id)"
    return Plan(rows, terms, [rows["age_at_scan"], patients(rows)], shared=["participant_id"])


def pairs(rng, rows):
    rows = rows.loc[rows.index.repeat(2)].reset_index(drop=True)
    rows["when"] = ["pre", "post"] * (len(rows) // 2)
    options = {"blocks": "participant_id"}
    return Plan(rows, "when", [rows["when"] == "post"], options, ["participant_id"])


def twins(rng, rows):
    rows["family"] = [f"fam{row // 2:03}" for row in range(len(rows))]
    causes = [rows["age"], patients(rows)]
    return Plan(rows, "age + group", causes, {"family": "family"}, ["family"])


def one_sample(rng, rows):
    return Plan(rows, rng.choice(["1", "age"]), [np.ones(len(rows))], {"test": "1"})


DESIGNS = [two_groups] * 3 + [sites, visits] * 2
DESIGNS += [three_groups, interaction, curve, ordinal_score, ordinal_covariate, dose]
DESIGNS += [score_with_a_ceiling, skewed_covariate, age_at_each_visit, pairs, twins, one_sample]


def coordinates(rng, plan, phantom, channels, width_mm):
    """(rows, voxels, channels) departures from the phantom, in units of the noise."""
    rows = plan.rows

    def fields(count):
        return np.stack([phantom.noise(rng, channels, width_mm) for _ in range(count)])

    def of_levels(column):
        codes = pd.factorize(rows[column])[0]
        return fields(codes.max() + 1)[codes]

    spread = rng.lognormal(0, rng.uniform(0, 0.25), len(rows))
    spread *= np.where(patients(rows), rng.choice([1, 1, 1.3, 1.8]), 1)
    values = fields(len(rows)) * spread[:, None, None]
    if rng.random() < 0.25:  # Student's t with 5 degrees of freedom
        values /= np.sqrt(rng.chisquare(5, (*values.shape[:2], 1)) / 3)
    if "participant_id" in plan.shared:
        values *= 0.5
    for column in plan.shared:
        values += of_levels(column)
    if plan.own_slopes:
        time = rows[plan.own_slopes].to_numpy()[:, None, None]
        values += rng.uniform(0, 0.2) * time * of_levels("participant_id")
    for cause in plan.causes:
        cause = np.asarray(cause, float)
        if cause.std():
            cause = (cause - cause.mean()) / cause.std()
        where = phantom.ball(EFFECT_CENTRE) if rng.random() < 0.6 else np.ones(len(phantom.index))
        direction = rng.normal(0, 1, channels) / np.sqrt(channels)
        if channels == TENSORS.dim:  # a change of size turns no fibre
            direction = rng.choice([-1, 1]) * TENSORS.identity / np.sqrt(3)
        size = rng.choice([0, 0.2, 0.5, 1])
        values += size * cause[:, None, None] * where[:, None] * direction
    return values


def write_images(rng, plan, kind, phantom, paths):
    grid = phantom.grid
    if kind == "warp-ants":
        whole = dataclasses.replace(phantom, index=np.arange(grid.size))
        size = grid.zooms.max()
        fields = 0.5 * NOISE * size * coordinates(rng, plan, whole, 3, size)
        for path, displacement in zip(paths, fields, strict=True):
            image_type(kind).write_world(path, grid, whole.index, displacement)
        return
    channels = 1 if kind == "scalar" else TENSORS.dim
    values = NOISE * coordinates(rng, plan, phantom, channels, rng.choice([2, 8]))
    lowest = grid.positions(phantom.index)[:, 2] < -40
    frames = TENSORS.frames(phantom.tensors())
    for path, steps in zip(paths, values, strict=True):
        kept = ~lowest if rng.random() < 0.02 else np.ones(len(lowest), bool)  # a cropped scan
        covered = dataclasses.replace(phantom, index=phantom.index[kept])
        if kind != "scalar":
            tensors = TENSORS.points(TENSORS.move(frames, steps))
            write_as(completed(image_type(kind)), path, covered, tensors[kept])
        elif "test" in plan.options:  # differences between two scans
            write_scalars(path, grid, covered.index, steps[kept, 0])
        else:
            fa = (0.15 + 0.4 * phantom.white_matter) * np.exp(steps[:, 0])
            write_scalars(path, grid, covered.index, fa[kept])


def mask_of(rng, phantom):
    """The name of a kind of mask, and its voxels."""
    heights = phantom.grid.coordinates(phantom.index)[:, 2]
    masks = {
        "none": None,
        "brain": np.ones(len(heights), bool),
        "white matter": phantom.white_matter > 0.5,
        "one region": phantom.ball(EFFECT_CENTRE),
        "one slice": heights == np.round(np.median(heights)),
    }
    name = rng.choice(list(masks))
    return name, None if masks[name] is None else phantom.index[masks[name]]


def write_study(seed, folder):
    """The table, the options of `fit`, and a line that describes the study."""
    rng = np.random.default_rng(seed)
    design = DESIGNS[rng.integers(len(DESIGNS))]
    count = round(np.exp(rng.uniform(np.log(16), np.log(160))))
    plan = design(rng, people(rng, count))
    kind = "scalar" if design is one_sample else rng.choice(TYPES)
    phantom = brain(int(rng.choice([12, 16])))

    names = [f"scan-{row:03}.nii" for row in range(len(plan.rows))]
    write_images(rng, plan, kind, phantom, [folder / name for name in names])
    options = {"formula": f"image ~ {plan.terms}", "type": str(kind)} | plan.options
    if kind == "scalar" and rng.random() < 0.5:
        options["images"] = folder / "all.nii"
        nib.concat_images([folder / name for name in names]).to_filename(options["images"])
    else:
        plan.rows["image"] = names
    plan.rows.to_csv(folder / "table.csv", index=False)
    mask, index = mask_of(rng, phantom)
    if index is not None:
        options["mask"] = folder / "mask.nii"
        write_scalars(options["mask"], phantom.grid, index, np.ones(len(index)))
    described = f"{design.__name__}, {count} people, {kind}, mask: {mask}; ~ {plan.terms}"
    return folder / "table.csv", options, described
