"""An option of another image type is refused. Those of tests that do not run are harmless."""

import pandas as pd
import pytest
from runs import QUICK, stack

import voxstat
from voxstat import InputError
from voxstat.io.conventions import image_type
from voxstat.models.registry import build_model
from voxstat.options.combinations import check_combination, check_options_of_types
from voxstat.options.parsing import resolve


def check(types, options):
    kinds = [image_type(name) for name in types.split()]
    check_options_of_types(resolve(None, None, options)[1], kinds)


@pytest.mark.parametrize(
    ("options", "refusing", "using"),
    [
        ({"odf_order": 6}, "scalar", "odf-mrtrix"),
        ({"eig_floor": 0.1}, "scalar", "tensor-fsl"),
        ({"keep_zeros": True}, "tensor-fsl", "scalar"),
        ({"directions": "directions.txt"}, "odf-mrtrix", "odf-amplitudes"),
    ],
)
def test_an_option_is_refused_unless_one_of_the_images_uses_it(options, refusing, using):
    with pytest.raises(InputError, match=f"does not apply to --type {refusing}; drop it"):
        check(refusing, options)
    check(f"{refusing} {using}", options)


def test_a_fit_refuses_it_but_may_switch_its_tests_off(rng):
    table = pd.DataFrame({"age": rng.normal(50, 10, 20)})
    options = QUICK | {"formula": "fa ~ age", "images": stack(rng.normal(5, 1, (3, 3, 3, 20)))}
    with pytest.raises(InputError, match="--eig-floor does not apply"):
        voxstat.fit(table, eig_floor=0.5, **options)
    result = voxstat.fit(table, test="age", cluster_z=3, **options | {"permutations": 0})
    assert not result.tests


def test_a_solver_that_would_not_be_used_is_refused():
    settings = resolve(None, None, {"solver": "geodesic"})[1]
    model = build_model("mmglm", settings.model_options)
    check_combination(settings, model, has_image_term=False)
    with pytest.raises(InputError, match="only --solver tangent"):
        check_combination(settings, model, has_image_term=True)
