"""The commands that make one image of another."""

from voxstat.cli.declared import command
from voxstat.options.images import Averaging, Conversion, Kernel, Segmentation
from voxstat.options.transforms import Destination, TransformFiles

# Spelled out, because importing the conventions would make --help slow.
_CONVERSIONS = """\b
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


@command(Conversion, epilog=_CONVERSIONS)
def convert(asked: Conversion) -> None:
    """Change an image's convention, or derive a map from it."""
    from voxstat.commands.convert import write_converted

    write_converted(asked)


@command(Kernel, Averaging)
def smooth(kernel: Kernel, asked: Averaging) -> None:
    """Smooth an image without leaving its manifold.

    OUT is written in the type of IN.
    """
    from voxstat.commands.smooth import write_smoothed

    write_smoothed(asked, kernel)


@command(TransformFiles, Destination, Averaging)
def resample(files: TransformFiles, destination: Destination, asked: Averaging) -> None:
    """Regrid or warp an image, and reorient it.

    It may pass through a chain of affines and warps. OUT is written in the type of IN. With
    --type labels, a label image or a mask is moved by nearest neighbour.
    """
    from voxstat.commands.resample import write_resampled

    write_resampled(asked, files, destination)


@command(Segmentation)
def segment(asked: Segmentation) -> None:
    """Label one image's voxels by a Dirichlet mixture over position."""
    from voxstat.commands.segment import write_clusters

    write_clusters(asked)
