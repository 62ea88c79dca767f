"""Sound studies with visits that a guard on the images could take for something else."""

import pytest

from scripts.calibration.sound_studies import complaint


@pytest.mark.parametrize("seed", [1244, 1835])
def test_the_age_of_people_with_several_visits_is_not_taken_for_levels(seed):
    described, error = complaint(seed)
    assert described.startswith("visits") and error is None
