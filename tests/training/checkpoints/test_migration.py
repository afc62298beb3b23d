import shutil
from pathlib import Path

import pytest
import torch

import torchpenal as tp
from tests.support import assert_close
from tests.training.runs import build
from torchpenal.training.checkpoints import storage
from torchpenal.training.checkpoints.migration import migrate

FORMAT_1 = Path(__file__).parents[1] / "format_1"
FAULTS = "network's link_failure, agent_dropout and seed"


def method_of_format_1(**faults):
    """Minimises the mean of `|w - target|²` over targets that average (2, 4), with `w[0] <= 1`."""
    cap = tp.Inequality(lambda w, _: w[0] - 1, agents=[2], name="cap")
    problem = tp.Problem(lambda w, target: (w - target).square().sum(), [cap])
    agents = tp.Agents(torch.zeros(2, dtype=torch.float64), 4)
    targets = torch.tensor([[0, 1], [1, 3], [3, 5], [4, 7]], dtype=torch.float64)
    return tp.ExactDiffusion(agents, tp.Network(tp.topologies.ring(4), **faults), problem), targets


def test_a_checkpoint_of_format_1_is_finished(tmp_path):
    # Saved after 12 rounds. Never write it again: users hold such files.
    shutil.copytree(FORMAT_1, tmp_path / "checkpoints")
    rounds = []
    report = tp.fit(
        *method_of_format_1(), steps=300, log_dir=tmp_path, resume=True, callback=rounds.append
    )
    assert rounds == list(range(12, 300))
    assert report.status == "converged"
    assert_close(report.model, [1, 4], atol=1e-5)
    assert storage.read(tmp_path / "checkpoints/round-000000300.pt")["format"] == 3


def test_a_checkpoint_of_format_2_goes_on_as_an_unbroken_run(tmp_path):
    # Saved after 12 rounds. Never write it again: users hold such files.
    shutil.copytree(FORMAT_1.with_name("format_2"), tmp_path / "checkpoints")
    features, rounds = ("minibatches", "dropout", "batchnorm"), []
    resumed, usual = build(*features, seed=1)
    usual["callback"] = rounds.append
    tp.fit(resumed, steps=20, log_dir=tmp_path, resume=True, **usual)
    unbroken, usual = build(*features)
    tp.fit(unbroken, steps=20, **usual)
    assert rounds == list(range(12, 20))
    torch.testing.assert_close(resumed.agents.state_dict(), unbroken.agents.state_dict())


def test_a_checkpoint_of_format_1_is_still_compared_with_the_run(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path / "checkpoints")
    with pytest.raises(ValueError, match=r"link_failure \(0.0 there, 0.5 here\)"):
        tp.fit(*method_of_format_1(link_failure=0.5), steps=20, log_dir=tmp_path, resume=True)


def test_its_descriptions_become_those_that_the_same_run_writes_today(tmp_path):
    tp.fit(*method_of_format_1(), steps=12, log_dir=tmp_path)
    today = storage.read(tmp_path / "checkpoints/round-000000012.pt")
    migrated = migrate(storage.read(FORMAT_1 / "round-000000012.pt"))
    assert migrated.keys() == today.keys()
    for key in ("format", "identity", "inputs", "network"):
        assert migrated[key] == today[key]
    assert migrated["start"]["network"] == today["network"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"method's order": "atc", "method's split": "penalty"}, {}),
        ({"use of first_network": False, "optimizer": None, FAULTS: None}, {}),
        ({"method's order": "cta"}, {"method.order": "cta"}),
        ({"method's split": "none"}, {"method.split": "none"}),
        ({"use of first_network": True}, {"method.first_network": True}),
        ({"optimizer": "Adam"}, {"method.optimizer": "Adam"}),
        ({FAULTS: (0.2, 0.0, 0)}, {"network.link_failure": 0.2}),
        ({FAULTS: (0.0, 0.1, 7)}, {"network.agent_dropout": 0.1, "network.seed": 7}),
        ({"data's batch_size and seed": (8, 0)}, {"data.batch_size": 8}),
        ({"data's batch_size and seed": (8, 3)}, {"data.batch_size": 8, "data.seed": 3}),
    ],
)
def test_options_of_format_1_keep_only_what_is_not_a_default(old, new):
    content = {
        "format": 1,
        "identity": old,
        "inputs": old,
        "network": old,
        "start": {"network": old},
    }
    assert migrate(content) == {
        "format": 3,
        "mode": None,
        "best_round": None,
        "clients": [],
        "identity": new,
        "inputs": new,
        "network": new,
        "start": {"network": new, "mode": None},
    }
