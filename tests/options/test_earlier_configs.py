"""A config that an earlier release read is still read, or told its one step."""

import pytest

from voxstat import InputError
from voxstat.options.parsing import resolve


@pytest.fixture
def settings_of(tmp_path):
    def read(text):
        config = tmp_path / "study.toml"
        config.write_text(text)
        return resolve(None, config, {})[1]

    return read


@pytest.mark.parametrize("version", ["1", '"1"', "2", '"2"', "5"])
def test_a_config_may_quote_its_version_or_copy_that_of_a_result(settings_of, version):
    assert settings_of(f"format_version = {version}\nseed = 7").fit.seed == 7


@pytest.mark.parametrize("version", ["", "format_version = 1"])
@pytest.mark.parametrize(
    ("text", "changed"),
    [
        ("no-tfce = true", {"tfce": False}),
        ("no-tfce = false", {}),
        ("no-tfce = true\ntfce = false", {"tfce": False}),
        ("no_pareto_tail = false", {"pareto_tail": True}),
    ],
)
def test_a_negated_switch_is_read(settings_of, version, text, changed):
    assert settings_of(f"{version}\n{text}").changed() == changed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("no-tfce = true\ntfce = true", "'no-tfce' contradicts 'tfce'"),
        ("no-such = true", "Unknown option 'no-such'"),
        ("shuffle = 'flip'", 'shuffle = "flip", a method that was removed. Delete that line'),
        ("onset = 'none'", 'onset = "none", a method that was removed. Delete that line'),
    ],
)
def test_what_cannot_be_read_gets_its_step(settings_of, text, message):
    with pytest.raises(InputError, match=message):
        settings_of(text)


def test_a_keyword_is_not_negated():
    with pytest.raises(InputError, match=r"Unknown option 'no_tfce'\. Did you mean 'tfce'"):
        resolve(None, None, {"no_tfce": True})
