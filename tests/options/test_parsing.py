"""From keywords and config files to Settings."""

from pathlib import Path

import pytest

from voxstat import InputError
from voxstat.options.parsing import resolve


@pytest.fixture
def config(tmp_path, monkeypatch):
    """A file in another folder than the working one."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    return tmp_path / "study" / "study.toml"


def test_paths_start_from_where_they_were_written(config):
    config.write_text("table = 't.csv'\nout = '../out'\nmask = ['a=a.nii', 'b=/b.nii']")
    table, settings = resolve(None, config, {"background": "t1.nii"})
    assert table == config.with_name("t.csv")
    assert settings.input.mask == (f"a={config.with_name('a.nii')}", "b=/b.nii")
    assert settings.output.out == str(Path.cwd() / "out")
    assert settings.output.background == str(Path.cwd() / "t1.nii")


def test_a_stack_is_anchored_and_a_pattern_is_not(config):
    config.with_name("all.nii").touch()
    config.write_text("images = {a = 'all.nii', b = '{id}/dti.nii'}")
    _, settings = resolve(None, config, {})
    assert settings.input.images == (f"a={config.with_name('all.nii')}", "b={id}/dti.nii")


def test_what_is_given_wins_over_the_config(config):
    config.write_text("table = 't.csv'\nseed = 3\npermutations = 50\nno-tfce = true")
    table, settings = resolve("other.csv", config, {"permutations": 0, "seed": None})
    assert table == "other.csv"
    assert settings.changed() == {"seed": 3, "permutations": 0, "tfce": False}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("permutation = 5", "Did you mean 'permutations'"),
        ("max-missing = 0.6", "--max-missing must be a number from 0 to 0.5"),
        ("format_version = 99", "format_version 99"),
        ("formula = y ~ age", "not valid TOML"),
        (None, "Cannot read the config"),
    ],
)
def test_a_mistake_in_a_config_names_the_file(config, text, message):
    if text is not None:
        config.write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        resolve(None, config, {})
    assert str(config) in str(refusal.value)
