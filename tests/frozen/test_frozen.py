"""Today's code takes the path that a release took, and finishes the runs that it saved."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize

from tests.frozen.cases import CASES, EVERY, SAVED_AT, draw_shards, run
from tests.support import assert_close

FOLDER = Path(__file__).parent / "format_1"
# Their automatic steps now mix more strongly, so they take another path to the same optimum.
NEW_PATH = {"extrapolated", "two_ranks"}


def assert_on_the_frozen_path(name, path):
    frozen = torch.load(FOLDER / name / "trajectory.pt", weights_only=True)
    assert max(path) == max(frozen)
    for round, weights in path.items():
        assert_close(weights, frozen[round], atol=1e-6)


@pytest.mark.parametrize("name", sorted(CASES.keys() - NEW_PATH))
def test_a_fresh_run_takes_the_frozen_path(name, tmp_path):
    assert_on_the_frozen_path(name, run(name, tmp_path))


@pytest.mark.parametrize("name", sorted(CASES.keys() - NEW_PATH))
def test_a_checkpoint_of_format_1_goes_on_along_it(name, tmp_path):
    shutil.copytree(FOLDER / name / "checkpoints", tmp_path / "checkpoints")
    path = run(name, tmp_path)
    assert SAVED_AT <= min(path) < SAVED_AT + EVERY
    assert_on_the_frozen_path(name, path)


@pytest.mark.parametrize("name", sorted(NEW_PATH))
def test_a_checkpoint_of_format_1_goes_on_to_the_optimum(name, tmp_path):
    shutil.copytree(FOLDER / name / "checkpoints", tmp_path / "checkpoints")
    path = run(name, tmp_path, steps=300)
    assert SAVED_AT <= min(path) < SAVED_AT + EVERY
    shards = [(x.numpy(), y.numpy()) for x, y, _ in draw_shards(np.random.default_rng(0))]

    def cost(w):
        logits = [(x @ w[:3] + w[3], y) for x, y in shards]
        return sum(np.mean(np.logaddexp(0, z) - y * z) for z, y in logits)

    plane = LinearConstraint([1, 1, 1, 0], ub=1.5)  # the mean of the offsets
    optimum = minimize(cost, np.zeros(4), method="SLSQP", constraints=plane, tol=1e-14).x
    assert_close(path[300], np.tile(optimum, (4, 1)), atol=1e-5)
