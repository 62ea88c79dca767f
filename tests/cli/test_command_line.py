"""What the command says to a mistake, and how fast it starts."""

import subprocess
import sys

import pytest
from helpers import make_cohort, overriding, run_cli
from runs import FORMULA


@pytest.fixture(scope="module")
def tensors(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("tensors"), subjects=40)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--formula", "image ~ agee"], "Did you mean 'age'"),
        (["--test", "grup"], "Did you mean 'group'"),
        (["--rho", "1"], "belongs to palmr"),
        (["--test", "1"], "needs a zero"),
        (["--alternative", "less"], "statistic with a sign"),
        (["--permutations", "many"], "whole number"),
    ],
)
def test_mistakes_are_explained_and_leave_nothing(tensors, tmp_path, words, message):
    usual = ["fit", tensors, "--formula", FORMULA, "--type", "tensor-fsl", "-o", tmp_path / "o"]
    run = run_cli(*overriding(usual, *words))
    assert run.exit_code == 2 and message in run.stderr
    assert not (tmp_path / "o").exists()


def test_help_loads_no_heavy_library():
    script = (
        "import sys; from voxstat.cli.main import voxstat\n"
        "voxstat(['--help'], standalone_mode=False); assert 'numpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
