"""An option without effect on a run is harmless, so that stored configs keep running."""

import numpy as np
import pandas as pd
from runs import QUICK, stack

import voxstat


def test_a_config_may_hold_options_that_its_images_do_not_use(rng, tmp_path):
    config = tmp_path / "study.toml"
    config.write_text('eig-floor = 0.5\nodf-order = 6\nsolver = "geodesic"\n')
    images = {name: stack(rng.normal(5, 1, (3, 3, 3, 20))) for name in ("fa", "md")}
    table = pd.DataFrame({"age": rng.normal(50, 10, 20)})
    options = QUICK | {"formula": "fa ~ age + md", "images": images}
    options["type"] = ["fa=scalar", "md=scalar"]
    plain, configured = (voxstat.fit(table, config=one, **options) for one in (None, config))
    assert np.array_equal(configured.array("coef-age"), plain.array("coef-age"))
    assert configured.run["settings"]["solver"] == "tangent"


def test_a_fit_may_switch_its_tests_off(rng):
    table = pd.DataFrame({"age": rng.normal(50, 10, 20)})
    options = QUICK | {"formula": "fa ~ age", "images": stack(rng.normal(5, 1, (3, 3, 3, 20)))}
    result = voxstat.fit(table, test="age", cluster_z=3, **options | {"permutations": 0})
    assert not result.tests
