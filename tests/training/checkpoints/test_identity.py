import re

import pytest
import torch

import torchpenal as tp
from tests.support import ring
from torchpenal.training.checkpoints import identity


def small_run(folder, steps, rows=3, batch_size=2, seed=0, agent_weights=None, **options):
    data = tp.AgentData(torch.ones(4, rows), batch_size, seed=seed)
    return tp.fit(
        small_method(agent_weights, **options), data, steps=steps, log_dir=folder, resume=True
    )


def small_method(agent_weights=None, kind=tp.PenalizedDiffusion, network=None, **options):
    problem = tp.Problem(lambda w, x: (w - x).square().mean(), agent_weights=agent_weights)
    return kind(tp.Agents(torch.zeros(()), 4), network or ring(4), problem, lr=0.1, **options)


class WithNewOption(tp.PenalizedDiffusion):
    def __init__(self, *parts, repeats=1, **options):
        super().__init__(*parts, **options)
        self.repeats = repeats

    def resume_options(self):
        return super().resume_options() | ({} if self.repeats == 1 else {"repeats": self.repeats})


@pytest.mark.parametrize(
    ("change", "words", "default", "changed"),
    [
        ({"order": "cta"}, "method's order", "atc", "cta"),
        ({"split": "none"}, "method's split", "penalty", "none"),
        ({"first_network": ring(4)}, "use of first_network", False, True),
        ({"optimizer": torch.optim.SGD}, "optimizer", None, "SGD"),
        ({"repeats": 5}, "method's repeats", 1, 5),
        (
            {"network": tp.Network(tp.topologies.ring(4), link_failure=0.5)},
            "network's link_failure",
            0.0,
            0.5,
        ),
    ],
)
def test_an_option_that_one_side_lacks_is_compared_with_its_default(
    change, words, default, changed, tmp_path
):
    sides = [({}, default), (change, changed)]
    for i, ((first, there), (second, here)) in enumerate([sides, sides[::-1]]):
        small_run(tmp_path / str(i), 2, kind=WithNewOption, **first)
        expected = f"differs in the {words} ({there} there, {here} here). Build"
        with pytest.raises(ValueError, match=re.escape(expected)):
            small_run(tmp_path / str(i), 4, kind=WithNewOption, **second)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"rows": 4}, "sizes"),
        ({"batch_size": None}, "batch_size"),
        ({"seed": 1}, "seed"),
        ({"agent_weights": [1, 2, 3, 4]}, "agent_weights"),
    ],
)
def test_other_inputs_are_taken_with_a_warning(change, words, tmp_path):
    small_run(tmp_path, 2)
    with pytest.warns(UserWarning, match=f"resumes with a change in .*{words}"):
        assert small_run(tmp_path, 4, **change).round == 4


def test_the_stored_keys_are_those_of_format_2():
    # Checkpoints hold these. Changing one takes a new format, and a migration.
    network = tp.Network(tp.topologies.ring(4), agent_dropout=0.1, seed=3)
    method = small_method(network=network, split="all")
    assert list(identity.describe_method(method)) == [
        "method",
        "method.split",
        "num_agents",
        "model.parameters",
        "model.layers",
        "model.buffers",
        "model.frozen_checksum",
        "model.dtype",
        "constraints",
    ]
    assert list(identity.describe_network(network)) == [
        "network.num_links",
        "network.checksum",
        "network.agent_dropout",
        "network.seed",
    ]
    assert identity.describe_inputs(method, tp.AgentData(torch.ones(4, 3), 2)) == {
        "problem.agent_weights": None,
        "data.sizes": str(3 * (1 + 2 + 3 + 4)),
        "data.batch_size": 2,
    }
