"""Warps, affines and registration."""

from voxstat.doubts.base import Doubt


class InverseWarp(Doubt):
    """A warp seems to be the inverse of the one that is needed.

    The evidence is its name, such as `1InverseWarp`, `iy_`, `_inv` or `from-MNI`, or an ITK file
    that has its affine before its field. In `prepare`, it may also be that most scans match better
    with their warps reversed. Growth would read as shrinkage, and images would move the wrong way.
    `resample` takes an inverse warp where the chain shows a way back from the template.
    """

    name = "inverse-warp"
    cure = "Give the warp that takes the scan to the template, such as ANTs' 1Warp."
    unless = (
        "the warps have the direction that is needed, as when the template was the moving image"
    )


class WarpOfAnotherTool(Doubt):
    """A warp has four axes where its type has five, or five where its type has four.

    Each program has its own coordinates. Read as another's, a warp still looks plausible, but its
    displacements have wrong signs.
    """

    name = "warp-of-another-tool"
    cure = "Give the type of the program that wrote the warp."
    unless = "the warps are of the type given, and were only saved in another shape"


class UndefinedWarp(Doubt):
    """A warp is undefined at some voxels, and `convert` is to write it as displacements.

    Those have no mark for a missing voxel, which would get a displacement of zero. Later commands
    would take that for data, and the jump beside it for a large change of volume.
    """

    name = "undefined-warp"
    cure = (
        "Give --to cdt for statistics, or --to warp-mrtrix to move images. Both mark such voxels."
    )
    unless = "the warp is not used at or beside the voxels where it is undefined"


class ForgottenAffine(Doubt):
    """The affine that ANTs wrote beside a warp is not in the chain, or is the wrong way round.

    The warps of ANTs do not include their affines, so the image would be out of place, and its
    fibres turned. The evidence is the affine's name, or that the image lands beside `--like`.
    """

    name = "forgotten-affine"
    cure = "Give that file as --affine."
    unless = "the affine has been applied already, or is part of another transform of the chain"


class AffineTwice(Doubt):
    """A warp moves the image as a whole in the same way as the affine before it.

    The fields of `fnirt --fout` and the composite files of ANTs include their affine, which would
    then act twice.
    """

    name = "affine-twice"
    cure = "Leave out that affine."
    unless = "the warp was estimated after that affine had been applied"


class MirroringAffine(Doubt):
    """The affines of a chain mirror the image, which exchanges left and right.

    Registration does not do that. The usual causes are a wrong `--affine-type`, and a header that
    was changed after the registration.
    """

    name = "mirroring-affine"
    cure = "Check --affine-type, and that the image has the header with which it was registered."
    unless = "left and right are meant to be exchanged"


class ReversedChain(Doubt):
    """The transforms of a chain seem to be in the wrong order.

    In reverse they fit clearly better, by the image in `--like` or by the other scans of `prepare`.
    Or an affine of ANTs stands on the wrong side of its own warp.
    """

    name = "reversed-chain"
    cure = (
        "Give the transforms in the order in which they move the image, which is the reverse of "
        "that of antsApplyTransforms."
    )
    unless = "the transforms are given in the order in which they move the image"


class UnalignedScans(Doubt):
    """After their transforms, the scans of `prepare` do not line up as a group.

    Their tracts match poorly, or most of their warps do harm, or no voxel has data in all of them.
    A voxel would hold different anatomy in different people.
    """

    name = "unaligned-scans"
    cure = (
        "Check that each row has its own warp, and that the warps either include their affines or "
        "come with --affine. Any --mask must hold the voxels to keep; lesions go to --exclude."
    )
    unless = "the scans lie in place on the template"


class FailedScan(Doubt):
    """`prepare` found a scan out of line with the others, and marked its row in `prepare_failed`.

    Its warp is reversed or another scan's, it hardly matches the others, or its fibres are turned
    as a whole. It would enter the statistics with the wrong anatomy at each voxel. If `prepare`
    itself is given `--accept`, such scans enter its mean and masks, and are not marked.
    """

    name = "failed-scan"
    cure = "Take those rows out of the table, or mend their transforms and run prepare again."
    unless = "the scans that failed the checks of registration were inspected and are sound"
