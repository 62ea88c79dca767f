"""`convert`."""

from typing import Any

import click

from voxstat.cli.parameters import IN_AND_OUT, MASK, OPTIONS_OF_TYPES, OVERWRITE, PATH

# Spelled out, because importing the conventions would make --help slow.
EPILOG = """\b
Types:
  tensor-fsl  tensor-mrtrix  tensor-ants  tensor-dipy  tensor-dipy-lower
  tensor-dtitk  tensor-afni  tensor-tortoise  tensor-eigen  tensor-nrrd
  odf-mrtrix  odf-mrtrix-legacy  odf-dipy  odf-dipy-descoteaux
  odf-dipy-tournier  odf-dipy-tournier-legacy
  odf-amplitudes  odf-amplitudes-fsl  odf-sqrt
  warp-ants  warp-fsl  warp-fsl-absolute  warp-spm  warp-niftyreg
  warp-mrtrix  warp-mrtrix-displacement  jacobian-fsl  jacobian-mrtrix  cdt
  scalar  vector  direction  direction-fsl  mixture

\b
Any type converts to the others of its kind, and:
  tensor    to fa, md, rd, ad or mode
  odf       to gfa
  warp      to a jacobian, cdt, logdet or fa
  jacobian  to cdt, logdet or fa
  cdt       to logdet or fa
  mixture   to an odf or gfa

\b
Examples:
  voxstat convert dti.nii.gz dt.nii.gz --from tensor-fsl --to tensor-mrtrix
  voxstat convert visit2.nii.gz change.nii.gz --from warp-ants --to cdt \\
      --template-warp to-template.nii.gz
"""


@click.command(epilog=EPILOG)
@IN_AND_OUT
@click.option("--from", "source", required=True, metavar="TYPE", help="What IN holds.")
@click.option("--to", "target", required=True, metavar="TYPE", help="What OUT should hold.")
@MASK
@OPTIONS_OF_TYPES
@click.option(
    "--template-warp",
    type=PATH,
    help="Carry a within-subject warp into template space. This warp, of the same type, lies on "
    "the template and points into the space of IN; it must include the affine part.",
)
@click.option(
    "--moving", type=PATH, help="For FSL's warps and Jacobians, the image that they point into."
)
@OVERWRITE
def convert(**options: Any) -> None:
    """Change an image's convention, or derive a map from it."""
    from voxstat.commands.conversions import Conversion
    from voxstat.commands.convert import write_converted

    write_converted(Conversion(**options))
