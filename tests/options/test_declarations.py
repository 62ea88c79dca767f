"""The types of options: what each accepts, and how it refuses the rest."""

import numpy as np
import pytest

from voxstat import InputError
from voxstat.declarations import Choice, Integer, Number, Option, Switch, Texts, split_name
from voxstat.options.settings import all_options


def parse(type, value):
    return Option(type, help="", is_argument=False, default=None).parse(value, "--x")


@pytest.mark.parametrize(
    ("type", "given", "expected"),
    [
        (Number(0, 1), "0", 0.0),
        (Number(0, 1), 1, 1.0),
        (Number(0, 1), np.float32(0.5), 0.5),
        (Number(0, 1, words=("cv",)), "cv", "cv"),
        (Integer(0), "1e3", 1000),
        (Integer(0), np.int64(7), 7),
        (Integer(0), 2**60 + 1, 2**60 + 1),
        (Switch(), np.True_, True),
        (Choice(("score", "refit")), "refit", "refit"),
        (Texts(), "age", ("age",)),
        (Texts(), ["age", "sex"], ("age", "sex")),
        (Texts(), {"group": "control"}, ("group=control",)),
        (Texts(joint=": "), {"BvsC": "B - C"}, ("BvsC: B - C",)),
    ],
)
def test_a_value_gets_its_canonical_form(type, given, expected):
    parsed = parse(type, given)
    assert parsed == expected and parsed.__class__ is expected.__class__


@pytest.mark.parametrize(
    ("type", "given", "message"),
    [
        (Number(0, 1), -0.001, "a number from 0 to 1"),
        (Number(0, 1), 1.001, "a number from 0 to 1"),
        (Number(), "nan", "a number"),
        (Number(), "inf", "a number"),
        (Number(), True, "a number"),
        (Number(), [1], "a number"),
        (Number(0, words=("cv",)), "auto", "cv or a number from 0 up"),
        (Integer(), 2.5, "a whole number"),
        (Switch(), "false", "true or false"),
        (Choice(("score", "refit")), "refitt", "Did you mean 'refit'"),
        (Choice(("score", "refit")), ["score"], "cannot be"),
    ],
)
def test_a_wrong_value_is_refused_by_name(type, given, message):
    with pytest.raises(InputError, match=f"^--x .*{message}"):
        parse(type, given)


def test_every_default_is_a_value_of_its_type():
    for name, option in all_options().items():
        if option.default is not None:
            assert option.parse(option.default, name) == option.default


def test_an_existing_path_may_hold_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert split_name("b=1000.nii") == ("b", "1000.nii")
    (tmp_path / "b=1000.nii").touch()
    assert split_name("b=1000.nii") == (None, "b=1000.nii")
