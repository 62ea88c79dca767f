"""Measure the combined test on deformations and on ODFs. It needs the test data."""

import click
import numpy as np
from threadpoolctl import threadpool_limits

from scripts.power.real_people import print_header, print_row, seeded
from simulations import planted, real
from simulations.analysis import inferences
from simulations.cohorts import ODFS, TENSORS
from simulations.rates import ALPHA
from voxstat.inference.run import infer
from voxstat.io.conventions import image_type
from voxstat.io.conventions.odfs import square_roots
from voxstat.manifolds import harmonics
from voxstat.models.data import Sample

_ODF_VOXELS = 1500


def found_by_each(table, sample, right, term, coordinates, **options):
    """The flags of the voxels that each test finds, by TFCE and by the maximum z."""
    options |= {"solver": "tangent", "permutations": 200, "coordinates": coordinates}
    (whole,) = inferences(table, sample, right, term, statistic="pillai", **options)
    (combined,) = inferences(table, sample, right, term, statistic="combined", **options)
    # The combined test has a higher E, so the whole image is given that too.
    alike = infer(whole.observed.test, whole.observed.tiles, combined.observed.enhancements)
    maps = [one.p["p-tfce"] for one in (whole, alike, combined)]
    return np.array([*maps, whole.p["p-fwe"], combined.p["p-fwe"]]) <= ALPHA


def on_ixi(rng, cohort, term, people, stretches=None, **options):
    """The share of a slice that is found in some of the people, or of a planted change."""
    table, sample, coordinates = cohort
    rows = rng.choice(len(table["age"]), people, replace=False)
    table, sample = {name: values[rows] for name, values in table.items()}, sample.rows(rows)
    site = np.ones(len(coordinates), dtype=bool)
    right = "age + sex"
    if stretches:
        table[term] = np.arange(people) % 2.0
        site = np.linalg.norm(coordinates - rng.choice(coordinates), axis=1) <= 5
        changed = np.ix_(site, table[term] > 0)
        sample.points[changed] = TENSORS.congruence(
            np.diag(np.sqrt(stretches)), sample.points[changed]
        )
        right += f" + {term}"
    options["kind"] = image_type("warp-ants")
    return found_by_each(table, sample, right, term, coordinates, **options)[:, site].mean(1)


def on_odfs(rng, change, **options):
    """The share of a change that is found in the ODFs that real people's tensors imply."""
    table, sample, coordinates, site = planted.planted_study(rng, change)
    distances = np.linalg.norm(coordinates - coordinates[site].mean(0), axis=1)
    near = np.sort(np.argsort(distances)[:_ODF_VOXELS])
    inverses = np.linalg.inv(TENSORS.unpack(sample.points[near]))
    directions = harmonics.sphere_samples()
    densities = np.sum(directions @ inverses * directions, axis=-1) ** -1.5
    roots = square_roots(densities.reshape(-1, len(directions)) @ harmonics.to_coefficients(8), 4)
    odfs = Sample(ODFS, roots.values.reshape(len(near), -1, ODFS.size), sample.present[near])
    maps = found_by_each(table, odfs, "group", "group", coordinates[near], **options)
    return maps[:, site[near]].mean(1)


@click.command(help=__doc__)
@click.option("--studies", default=40, show_default=True, type=click.IntRange(2))
def main(studies):
    threadpool_limits(1)
    ixi = real.ixi_slice(real.data_folder() / "ixi")
    cases = {
        "IXI: age in 30 people": (on_ixi, ixi, "age", 30),
        "IXI: age in 60 people": (on_ixi, ixi, "age", 60),
        "IXI: sex in 100 people": (on_ixi, ixi, "sex", 100),
        "IXI: 16% more volume in 20 of 40 people": (on_ixi, ixi, "group", 40, [1.05] * 3),
        "IXI: a change of shape alone in them": (on_ixi, ixi, "group", 40, [1.08, 1, 1 / 1.08]),
        "ODFs: RD +22%": (on_odfs, "RD +22%"),
        "ODFs: flatter": (on_odfs, planted.FLATTER),
        "ODFs: a turn": (on_odfs, planted.TURN),
    }
    titles = ["TFCE: whole", "Whole, E = 0.85", "Combined", "Maximum z: whole", "Combined"]
    print_header("Effect", *titles)
    for name, (measure, *arguments) in cases.items():
        shares = [measure(rng, *arguments, seed=seed) for seed, rng in seeded(studies)]
        print_row(name, *(f"{share:.3f}" for share in np.mean(shares, axis=0)))


if __name__ == "__main__":
    main()
