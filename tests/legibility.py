"""What makes a figure hard to read."""

import itertools
import re

from matplotlib.text import Text

SMALLEST_POINTS = 9  # which are 6 in print
_SLACK = 3  # pixels; the box of a text is a little larger than its ink


def faults_of(figure):
    """Of a figure that has been drawn: labels that overlap, are cut off, are tiny, or say nan."""
    drawn = []
    original = Text.draw

    def recording(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn.append((text, text.get_window_extent(renderer).padded(-_SLACK)))
        return original(text, renderer)

    Text.draw = recording
    try:
        figure.draw_without_rendering()
    finally:
        Text.draw = original
    page = figure.bbox
    faults = []
    for text, box in drawn:
        words = text.get_text()
        if box.x0 < 0 or box.y0 < 0 or box.x1 > page.x1 or box.y1 > page.y1:
            faults.append(f"{words!r} is cut off")
        if text.get_fontsize() < SMALLEST_POINTS or re.search(r"\bnan\b", words):
            faults.append(f"{words!r} cannot be read")
    for (one, first), (other, second) in itertools.combinations(drawn, 2):
        if one is not other and first.overlaps(second):
            faults.append(f"{one.get_text()!r} overlaps {other.get_text()!r}")
    return faults
