"""`predict` and `cluster`."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)


@click.command()
@click.argument("results", type=PATH)
@click.argument("table", type=PATH)
@click.option("-o", "--out", required=True, type=PATH, help="A new folder.")
@click.option("--images", metavar="SOURCE", help="A pattern or stack for the predictor image.")
def predict(results: Path, table: Path, out: Path, images: str | None) -> None:
    """Write the images that a finished fit predicts for new rows."""
    from voxstat.tools.predict import write_predictions

    write_predictions(results, table, out, images)


@click.command()
@click.argument("image", type=PATH)
@click.argument("out", type=PATH)
@click.option("--type", "kind", required=True, help="What the image holds.")
@click.option("--mask", type=PATH, help="The voxels to cluster.")
@click.option("--iterations", type=int, help="Sweeps of the sampler, as for --model dirichlet.")
@click.option("--concentration", type=float, help="Of the Dirichlet process.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace OUT.")
def cluster(
    image: Path,
    out: Path,
    kind: str,
    mask: Path | None,
    seed: int,
    overwrite: bool,
    **options: float | None,
) -> None:
    """Label one image's voxels by a Dirichlet mixture over position."""
    from voxstat.tools.cluster import write_clusters

    write_clusters(image, out, kind, mask, seed, overwrite, options)
