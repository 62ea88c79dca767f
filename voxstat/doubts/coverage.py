"""The cohort's images, and the voxels that they cover."""

from voxstat.doubts.base import Doubt


class IdenticalImages(Doubt):
    """The images of several rows hold the same values throughout the mask.

    One was probably copied over another. A scan then counts twice, once under the wrong row.
    """

    name = "identical-images"
    cure = "Restore the image that was overwritten, or take its row out of the table."
    unless = "these rows are meant to have the same image"
