"""Sampling, a server, one-way links and compression give in two processes what they give in one."""

import torch

import torchpenal as tp
from tests.distributed.launching import on_linux, results
from tests.federations.cells import METHODS, build, network_with, run

pytestmark = on_linux

OWNERS = [0, 0, 0, 0, 1, 0]  # so that rank 1, with the only holder, often has nobody to run
MIXTURES = [
    ("participation", "Quantize", "link faults"),
    ("server", "participation", "local steps", "TopK", "personal", "link faults"),
    ("directed", "TopK"),
    ("one peer", "local steps"),
]


def resumed_run(name, features):
    network = tp.distributed.shard(network_with(features), ranks=OWNERS)
    (first, batch), (method, _) = (build(name, features, network) for _ in range(2))
    idle = sum(not first.step(batch).isfinite().any() for _ in range(10))
    method.agents.load_state_dict(first.agents.state_dict())
    method.load_state_dict(first.state_dict())
    run(method, batch, 5)
    return network.local_agents, method.agents.weight.detach(), method.bytes_sent, idle


def bytes_between_ranks(compress):
    network = tp.distributed.shard(tp.Network(tp.topologies.ring(4)), ranks=[0, 0, 1, 1])
    agents, problem = tp.Agents(torch.ones(512), 2), tp.Problem(lambda w, _: w.square().sum())
    before = network.bytes_sent  # it counts for the whole process
    run(tp.ExactDiffusion(agents, network, problem, compress=compress), None, 3)
    return network.bytes_sent - before


def all_runs():
    return {(name, mixture): resumed_run(name, mixture) for name in METHODS for mixture in MIXTURES}


def all_runs_and_bytes():
    compressors = (None, tp.compression.Quantize(4), tp.compression.TopK(1 / 16))
    return all_runs(), [bytes_between_ranks(compress) for compress in compressors]


def test_two_ranks_give_what_one_process_gives_and_send_the_compressed_form():
    ranks = results(2, all_runs_and_bytes)
    for case, (_, weights, total, _) in all_runs().items():
        for runs, _ in ranks:
            mine, own, counted, _ = runs[case]
            assert (own - weights[mine]).abs().max() < 1e-9, case
            assert counted == total, case
        assert (ranks[1][0][case][3] > 0) == ("participation" in case[1]), case
    for _, sent in ranks:  # three rounds of two rows
        assert sent == [6 * 512 * 4, 6 * (256 + 2 * 4), 6 * 32 * (4 + 2)]
