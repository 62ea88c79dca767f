"""People, families, blocks and sites."""

from voxstat.doubts.base import Doubt


class RepeatedIds(Doubt):
    """An ID stands in several rows, and nothing tells the model that these belong together.

    Each visit would count as a new person, which makes the p values far too small.
    """

    name = "repeated-ids"
    cure = "Add the column of IDs to the formula as a random term, as in (1 | participant_id)."
    unless = "rows with the same ID are independent of each other"
