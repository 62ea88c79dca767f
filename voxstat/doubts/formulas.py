"""The formula and its columns."""

from voxstat.doubts.base import Doubt


class WithinBetween(Doubt):
    """The change within people and the differences between them disagree about a tested slope.

    A mixed model pools the two. If older people began higher, or sicker people dropped out, the
    pooled slope is neither, and can even have the wrong sign.
    """

    name = "within-between"
    cure = (
        "Write within(x) in place of the number x that changes between visits, and add between(x)."
    )
    unless = "one slope for both the change within people and their differences is what is wanted"


class GroupAsSlope(Doubt):
    """A tested number has one value in a whole group that the model lacks, as controls' scores do.

    The difference between that group and the others would be reported as a slope. A dose with a
    placebo arm raises this doubt only if nearly all of its spread lies between the arms, or if the
    images show that the slope does not hold among the treated.
    """

    name = "group-as-slope"
    cure = "Give the column of groups to --strata, so that the slope is that within the groups."
    unless = "the group's one value is a true point on the same scale, as a placebo's dose of 0 is"


class VisitOrder(Doubt):
    """A date disagrees with --time, or with another date, about which visit of a person is first.

    baseline() and since() would then count from a later visit.
    """

    name = "visit-order"
    cure = "Correct those rows, or give --time the column that has the visits in their true order."
    unless = "the other date is not that of the visit"


class FewGroups(Doubt):
    """The top level of the random terms has so few groups that no test can reach p ≤ 0.05.

    Each group is flipped whole. A few large groups are usually sites or batches, which are fitted
    as strata, but their number alone does not tell them from people.
    """

    name = "few-groups"
    cure = "If the groups are sites or batches, give them to --strata in place of the random term."
    unless = "the groups are people or families, and a study without power is still wanted"
