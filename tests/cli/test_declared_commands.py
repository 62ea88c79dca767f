"""Every command takes its options from declarations, and so treats them alike."""

import numpy as np
import pytest
from helpers import run_cli
from images import load, save

from voxstat.cli.main import COMMANDS, voxstat
from voxstat.declarations import Choice, Number, Switch, flag


def options_of(command):
    return voxstat.get_command(None, command).options()


def two_values(kind):
    if isinstance(kind, Choice):
        return list(kind.words)[:2]
    if isinstance(kind, Number):
        low = max(kind.low, 0)
        return [low, min(kind.high, low + 2)]
    return ["a", "b"]


@pytest.mark.parametrize("command", COMMANDS)
def test_no_option_loses_one_of_two_values(command):
    options = options_of(command).items()
    single = {name: one for name, one in options if not (one.type.repeats or one.is_argument)}
    assert single
    for name, option in single.items():
        if isinstance(option.type, Switch):
            words = [flag(name), flag(f"no_{name}")]
        else:
            words = [word for value in two_values(option.type) for word in (flag(name), value)]
        run = run_cli(command, *words)
        assert run.exit_code == 2 and flag(name) in run.stderr, name
        assert "Keep one of them" in run.stderr, run.stderr


@pytest.mark.parametrize("command", [name for name in COMMANDS if name not in ("demo", "simulate")])
def test_each_command_with_input_accepts_only_known_doubts(command):
    run = run_cli(command, "--accept", "all")
    assert run.exit_code == 2 and "--accept cannot be 'all'" in run.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_a_mistake_in_any_config_names_the_file(command, tmp_path):
    (tmp_path / "a.toml").write_text("outt = 'x'")
    run = run_cli(command, "--config", tmp_path / "a.toml")
    assert run.exit_code == 2 and "a.toml: Unknown option 'outt'" in run.stderr


def test_a_config_gives_what_the_command_line_gives(tmp_path, rng):
    image = save(tmp_path / "in.nii", rng.uniform(1, 2, (6, 6, 6)))
    config = tmp_path / "smooth.toml"
    config.write_text("image = 'in.nii'\nout = 'a.nii'\ntype = 'scalar'\nfwhm = 9")
    assert run_cli("smooth", "--config", config, "--fwhm", 5).exit_code == 0
    # The same value twice is no contradiction.
    words = ["--type", "scalar", "--fwhm", 5, "--fwhm", "5.0"]
    assert run_cli("smooth", image, tmp_path / "b.nii", *words).exit_code == 0
    np.testing.assert_array_equal(load(tmp_path / "a.nii"), load(tmp_path / "b.nii"))


def test_all_that_is_lacking_is_named_at_once():
    run = run_cli("smooth", "in.nii")
    assert run.exit_code == 2
    assert all(f"Give {what}." in run.stderr for what in ("OUT", "--fwhm", "--type"))
