"""`segment`."""

from pathlib import Path

import click

from voxstat.cli.parameters import IN_AND_OUT, MASK, OVERWRITE, SEED, TYPE


@click.command()
@IN_AND_OUT
@TYPE
@MASK
@click.option("--iterations", type=int, help="The number of sweeps of the sampler.")
@click.option("--concentration", type=float, help="The concentration of the Dirichlet process.")
@SEED
@OVERWRITE
def segment(
    image: Path,
    out: Path,
    type: str,
    mask: Path | None,
    seed: int,
    overwrite: bool,
    **model_options: float | None,
) -> None:
    """Label one image's voxels by a Dirichlet mixture over position."""
    from voxstat.commands.segment import write_clusters

    write_clusters(
        image,
        out,
        type_name=type,
        mask=mask,
        seed=seed,
        overwrite=overwrite,
        model_options=model_options,
    )
