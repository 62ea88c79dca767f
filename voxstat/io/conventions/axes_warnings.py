"""Moved to `axes_messages`."""

from voxstat.io.conventions.axes_messages import note_how_results_are_stored

__all__ = ["note_how_results_are_stored"]
