"""What a rank holds and sends, and what is refused at the start."""

import contextlib
import io

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchpenal as tp
from tests.distributed.launching import on_linux, rank, results
from tests.support import read_log

pytestmark = on_linux


def ring(size=6, **options):
    return tp.Network(tp.topologies.ring(size), **options)


def method_on(network, model=None, lr=0.1):
    agents = tp.Agents(torch.zeros(5) if model is None else model, len(network.local_agents))
    problem = tp.Problem(lambda w, _: (w - 1).square().sum())
    return tp.PenalizedDiffusion(agents, network, problem, lr=lr)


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
    dist.all_reduce = dist.all_gather_object = None  # a mix must need neither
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
