"""People, families, blocks and sites."""

from voxstat.doubts.base import Doubt


class RepeatedIds(Doubt):
    """An ID stands in several rows, and nothing tells the model that these belong together.

    Each visit would count as a new person, which makes the p values far too small. A column with
    a usual name for IDs, such as participant_id, needs no other evidence. Any other column must
    have many labels with few rows each, and the images with the same label must be alike in a way
    that biases a test or --cv.
    """

    name = "repeated-ids"
    cure = "Add the column of IDs to the formula as a random term, as in (1 | participant_id)."
    unless = "rows with the same ID are independent of each other"


class PeopleAsColumns(Doubt):
    """The design has a column for each person, but the test takes their scans as independent.

    Such columns remove each person's mean. They do not allow for people who respond differently,
    which the images then show, and a contrast of those columns cannot compare groups of people.
    In both cases the p values would be far too small.
    """

    name = "people-as-columns"
    cure = (
        "Give the people to --fsl-grp or --blocks. To compare groups of people, use a table and a "
        "formula such as 'y ~ group * visit + (1 | id)'."
    )
    unless = "the design's columns stand for sites or groups, and every scan is of another person"
