"""What a rank holds and sends, and what is refused at the start."""

import contextlib
import io
import time
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchpenal as tp
from tests.distributed.launching import launch, on_linux, rank, results
from tests.support import read_log

pytestmark = on_linux


def ring(size=6, **options):
    return tp.Network(tp.topologies.ring(size), **options)


def method_on(network, model=None, lr=0.1, constraints=(), **options):
    agents = tp.Agents(torch.zeros(5) if model is None else model, len(network.local_agents))
    problem = tp.Problem(lambda w, _: (w - 1).square().sum(), constraints)
    return tp.PenalizedDiffusion(agents, network, problem, lr=lr, eta=1, **options)


def labelled(agents, **options):
    """Agent k has k + 1 rows, all with the label 1."""
    shards = [(torch.ones(k + 1, 5), torch.ones(k + 1)) for k in agents]
    return tp.AgentData(shards, **{"agents": agents} | options)


def test_outside_torchrun_the_network_stays_whole():
    network = ring()
    assert tp.distributed.shard(network, ranks=[0, 0, 0, 1, 1, 1]) is network
    assert not dist.is_initialized()


@pytest.mark.parametrize("ranks", [[0, 1], [0, 0, 0, 1, 1, -1], [0.5] * 6])
def test_ranks_must_give_each_agent_a_number(ranks):
    with pytest.raises(ValueError, match="Give each agent the number of its rank"):
        tp.distributed.shard(ring(), ranks=ranks)


def messages_of_one_mix():
    path = tp.Network(tp.topologies.path(9))
    network = tp.distributed.shard(path, ranks=[2, 2, 2, 0, 0, 0, 0, 1, 1])
    sent, usual = {}, dist.batch_isend_irecv

    def spy(operations):
        sent.update({op.peer: op.tensor.tolist() for op in operations if op.op is dist.isend})
        return usual(operations)

    dist.batch_isend_irecv = spy
    dist.all_reduce = dist.all_gather = None  # a mix must need neither
    mixed = network(3 * torch.tensor(network.local_agents, dtype=torch.float64)[:, None])
    return network.local_agents, sent, network.bytes_sent, mixed.flatten().tolist()


def test_a_rank_sends_only_the_rows_that_its_neighbours_need():
    agents, sent, counted, mixed = zip(*results(3, messages_of_one_mix), strict=True)
    assert agents == ([3, 4, 5, 6], [7, 8], [0, 1, 2])
    assert sent == ({2: [[9]], 1: [[18]]}, {0: [[21]]}, {0: [[6]]})
    assert counted == (16, 8, 8)
    assert sum(mixed, []) == pytest.approx([9, 12, 15, 18, 21, 23, 1, 3, 6])


def logged(folder):
    method = method_on(tp.distributed.shard(ring(20)))
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        tp.fit(method, steps=10, log_dir=folder, log_every=5, progress=True)
    return shown.getvalue()


def test_one_rank_shows_progress_and_logs_the_bytes_of_all(tmp_path):
    first, second = results(2, logged, tmp_path)
    assert "round" in first and not second
    assert len(list(tmp_path.glob("events.*"))) == 1
    a_round = 2 * 2 * 5 * 4  # two cut links, both ways, five float32 numbers
    points = [(event.step, event.value) for event in read_log(tmp_path).Scalars("bytes_sent")]
    assert points == [(0, 0), (5, 5 * a_round), (10, 10 * a_round)]


def shard(network, **options):
    return tp.distributed.shard(network, **options)


def fit_on_a_ring(model=None, data=lambda mine: None, **options):
    network = shard(ring())
    tp.fit(method_on(network, model, **options), data(network.local_agents), steps=1)


def evaluate_on_a_ring(model, *constraints):
    network, problem = shard(ring()), tp.Problem(lambda w, _: w.sum(), constraints)
    tp.evaluate(model, problem, labelled(network.local_agents), network=network)


def file_as_log_dir():
    try:
        tp.fit(method_on(shard(ring())), steps=1, log_dir=__file__)
    except NotADirectoryError as error:  # only rank 0 looks
        raise ValueError(error) from error


REFUSED = {
    "3 ranks, but only 2 agents": lambda odd: shard(tp.Network(tp.topologies.path(2))),
    "number of agents: rank 0 has 6, but rank 2 has 7": lambda odd: shard(ring(6 + odd)),
    "links and weights": lambda odd: shard(tp.Network(tp.topologies.star(6)) if odd else ring()),
    "the network's faults": lambda odd: shard(ring(link_failure=0.1, seed=odd)),
    "disagree on ranks=": lambda odd: shard(ring(), ranks=[0, 1, 2, 0, 1, odd]),
    "Give each of them at least one agent": lambda odd: shard(ring(), ranks=[0, 1] * 3),
    "parameter shapes": lambda odd: method_on(shard(ring()), nn.Linear(2 + odd, 1)),
    "the model's dtype": lambda odd: method_on(
        shard(ring()), torch.zeros(5, dtype=torch.float64 if odd else torch.float32)
    ),
    "the method's settings": lambda odd: method_on(shard(ring()), lr=0.1 + odd).step(),
    "fit's options": lambda odd: tp.fit(method_on(shard(ring())), steps=3 + odd),
    "the method's order": lambda odd: fit_on_a_ring(order="cta" if odd else "atc"),
    "the method's split": lambda odd: fit_on_a_ring(split="none" if odd else "all"),
    "the optimizer": lambda odd: fit_on_a_ring(
        optimizer=torch.optim.Adam if odd else torch.optim.SGD
    ),
    "training mode": lambda odd: fit_on_a_ring(nn.Linear(2, 1).train(not odd)),
    "uses dropout": lambda odd: fit_on_a_ring(nn.Sequential(nn.Linear(2, 1), nn.Dropout(odd / 2))),
    "the model's buffers": lambda odd: fit_on_a_ring(nn.BatchNorm1d(2, track_running_stats=odd)),
    "bound of constraint 'recall': rank 0 has (0.5,": lambda odd: fit_on_a_ring(
        data=labelled, constraints=[tp.constraints.recall(0.5 + odd / 4)]
    ),
    "a pooled constraint": lambda odd: tp.constraints.class_loss(
        1, classes=range(1 + odd), pooled=True, data=labelled(shard(ring()).local_agents)
    ),
    "the model to evaluate": lambda odd: evaluate_on_a_ring(torch.zeros(5) + odd),
    "disagree on the constraints": lambda odd: evaluate_on_a_ring(
        torch.zeros(5), *[tp.constraints.box(0)] * odd
    ),
    "took no part in training need a single process": lambda odd: tp.fit(
        method_on(shard(ring())), steps=1, test_data=tp.AgentData(torch.ones(3, 1))
    ),
    "is the file": lambda odd: file_as_log_dir(),
    "has 6 rows, but 2 agents in this process": lambda odd: method_on(
        shard(ring()), constraints=[tp.constraints.linear(torch.ones(6, 1, 5), 1)]
    ),
}


def refusals():
    messages = dict.fromkeys(REFUSED, "")
    for words, attempt in REFUSED.items():
        try:
            attempt(int(rank() == 2))
        except ValueError as error:
            messages[words] = str(error)
    return messages


@pytest.fixture(scope="module")
def refused():
    return results(3, refusals)


@pytest.mark.parametrize("words", REFUSED)
def test_a_run_that_cannot_work_is_refused_at_every_rank_with_the_cause(words, refused):
    for messages in refused:
        assert words in messages[words]


def with_misnumbered_data():
    network = shard(ring(4), ranks=[1, 1, 0, 0])
    mine = network.local_agents
    # Not rank 0, which holds the store: its exit could come before the other reads the reason.
    data = labelled(mine[::-1]) if rank() else labelled(mine)
    tp.fit(method_on(network), data, steps=1)


def test_shards_in_another_order_than_the_agents_are_refused():
    for outcome in launch(2, with_misnumbered_data):
        assert "is for agents 1 and 0, but this process holds agents 0 and 1" in outcome.error


def warnings_of_starts():
    network, found = shard(ring(4)), []
    numbers = torch.tensor(network.local_agents)[:, None]
    for start in (7, rank(), numbers):
        method = method_on(network)
        method.agents.weight.detach().add_(start)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tp.fit(method, steps=1)
        found.append(sum("manual_seed" in str(warning.message) for warning in caught))
    return found


def test_a_start_that_depends_on_the_rank_and_not_the_agent_gets_a_warning():
    assert results(2, warnings_of_starts) == [[0, 1, 0]] * 2


def pooled_after_a_slow_load():
    mine = shard(ring(4), ranks=[0, 0, 1, 1], timeout=2).local_agents
    time.sleep(3 * rank())
    return tp.constraints.recall(0.9, pooled=True, data=labelled(mine)).args[0].flatten().tolist()


def test_a_pooled_rate_waits_for_a_rank_that_loads_slowly():
    first, second = results(2, pooled_after_a_slow_load)
    assert first + second == pytest.approx([4 * rows / 10 for rows in (1, 2, 3, 4)])
