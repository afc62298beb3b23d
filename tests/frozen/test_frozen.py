"""Today's code takes the path that a release took, and finishes the runs that it saved."""

import shutil
from pathlib import Path

import pytest
import torch

from tests.frozen.cases import CASES, EVERY, SAVED_AT, run
from tests.support import assert_close

FOLDER = Path(__file__).parent / "format_1"


def assert_on_the_frozen_path(name, path):
    frozen = torch.load(FOLDER / name / "trajectory.pt", weights_only=True)
    assert max(path) == max(frozen)
    for round, weights in path.items():
        assert_close(weights, frozen[round], atol=1e-6)


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"two_ranks"}))
def test_a_fresh_run_takes_the_frozen_path(name, tmp_path):
    assert_on_the_frozen_path(name, run(name, tmp_path))


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_of_format_1_goes_on_along_it(name, tmp_path):
    shutil.copytree(FOLDER / name / "checkpoints", tmp_path / "checkpoints")
    path = run(name, tmp_path)
    assert SAVED_AT <= min(path) < SAVED_AT + EVERY
    assert_on_the_frozen_path(name, path)
