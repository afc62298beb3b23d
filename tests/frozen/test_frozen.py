"""Today's code takes the path that a release took, and finishes the runs that it saved."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize

from tests.frozen import cases, federated
from tests.frozen.cases import EVERY, draw_shards, run
from tests.support import assert_close

FOLDERS = {cases: Path(__file__).parent / "format_1", federated: Path(__file__).parent / "format_2"}
# Their automatic steps now mix more strongly, so they take another path to the same optimum.
NEW_PATH = {"extrapolated", "two_ranks"}
CORRECTED = {"deep"}  # its bound is now measured with BatchNorm's running statistics
on_the_same_path = pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, id=f"{folder.name}-{name}")
        for kind, folder in FOLDERS.items()
        for name in sorted(kind.CASES.keys() - NEW_PATH - CORRECTED)
    ],
)


def resumed(kind, name, folder, steps):
    shutil.copytree(FOLDERS[kind] / name / "checkpoints", folder / "checkpoints")
    path = run(partial(kind.build, name), folder, steps)
    assert kind.SAVED_AT <= min(path) < kind.SAVED_AT + EVERY
    return path


def assert_on_the_frozen_path(kind, name, path):
    frozen = torch.load(FOLDERS[kind] / name / "trajectory.pt", weights_only=True)
    assert max(path) == max(frozen)
    for round, weights in path.items():
        assert_close(weights, frozen[round], atol=1e-6)


@on_the_same_path
def test_a_fresh_run_takes_the_frozen_path(kind, name, tmp_path):
    assert_on_the_frozen_path(kind, name, run(partial(kind.build, name), tmp_path, kind.STEPS))


@on_the_same_path
def test_a_released_checkpoint_goes_on_along_it(kind, name, tmp_path):
    assert_on_the_frozen_path(kind, name, resumed(kind, name, tmp_path, kind.STEPS))


def test_a_checkpoint_with_batch_norm_goes_on_near_its_path(tmp_path):
    path = resumed(cases, "deep", tmp_path, cases.STEPS)
    frozen = torch.load(FOLDERS[cases] / "deep" / "trajectory.pt", weights_only=True)
    assert (path[100] - frozen[100]).norm() < 0.2 * (frozen[100] - frozen[90]).norm()


@pytest.mark.parametrize("name", sorted(NEW_PATH))
def test_a_checkpoint_of_format_1_goes_on_to_the_optimum(name, tmp_path):
    path = resumed(cases, name, tmp_path, steps=300)
    shards = [(x.numpy(), y.numpy()) for x, y, _ in draw_shards(np.random.default_rng(0))]

    def cost(w):
        logits = [(x @ w[:3] + w[3], y) for x, y in shards]
        return sum(np.mean(np.logaddexp(0, z) - y * z) for z, y in logits)

    plane = LinearConstraint([1, 1, 1, 0], ub=1.5)  # the mean of the offsets
    optimum = minimize(cost, np.zeros(4), method="SLSQP", constraints=plane, tol=1e-14).x
    assert_close(path[300], np.tile(optimum, (4, 1)), atol=1e-5)
