"""Headers, axes, masks and atlases."""

from voxstat.doubts.base import Doubt


class UnknownSides(Doubt):
    """A header has no orientation, or its qform and its sform are mirror images of each other.

    Left and right are then a guess. A finding could be reported in the wrong hemisphere, and
    fibres could be mirrored.
    """

    name = "left-and-right"
    cure = "Restore the orientation from the image that the file was made from."
    unless = "left and right are as the sform says, or without one the first axis runs to the left"


class UnstatedAxes(Doubt):
    """A file leaves open which axes its tensors, ODFs or directions refer to.

    A NRRD file may lack its measurement frame, a .mif file may have been stored anew in another
    order, or a sidecar may be unreadable. In the wrong axes, fibres are turned or mirrored.
    """

    name = "unstated-axes"
    cure = "State the axes in the header or the sidecar, or read the file as it was first written."
    unless = "the images are in the axes in which they were read"


class WrongAxes(Doubt):
    """The fibres of an image follow its tracts clearly better in other axes than those given.

    As it is read, its fibres are turned or mirrored, and so would be all that is made of them.
    """

    name = "wrong-axes"
    cure = "Give the --axes that the message names, or correct the b-vectors and fit again."
    unless = "the axes are known to be right, and the fibres need not follow any tracts"
