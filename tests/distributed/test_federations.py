"""Sampling, a server, one-way links and compression give in two processes what they give in one."""

import torch
import torch.nn.functional as F

import torchpenal as tp
from tests.distributed.launching import on_linux, results
from tests.federations.cells import METHODS, build, network_with, run
from tests.federations.test_servers import federation, tensors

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


def two_classes_under_top_k():
    """The two classes' gradients mirror each other, and the 5 entries sent split such a pair."""
    network = tp.distributed.shard(tp.Network.server(9, participation=0.34))
    torch.manual_seed(0)
    x = (torch.randn(9, 24, 8) + torch.randn(9, 1, 8))[network.local_agents]
    agents = tp.Agents(torch.nn.Linear(8, 2), len(x))
    problem = tp.Problem(lambda model, x: F.cross_entropy(model(x), (x.sum(1) > 0).long()))
    method = tp.AdamDiffusion(agents, network, problem, compress=tp.compression.TopK(0.3))
    run(method, x, 30)
    return network.local_agents, agents.weight.detach()


def test_the_order_of_a_servers_sum_does_not_decide_what_top_k_sends():
    _, weights = two_classes_under_top_k()
    for mine, own in results(3, two_classes_under_top_k):
        assert (own - weights[mine]).abs().max() < 1e-5


def stateless_run(folder=None, owners=None, stop=None, **options):
    """FedAdam with personal layers, BatchNorm and three sorts of bound, resumed if it can be."""
    server = tp.Network.server(8, participation=0.5, link_failure=0.2, **options)
    network = tp.distributed.shard(server, ranks=owners)
    method, data = federation(tp.FedAdam, True, ["3.*"], network, local_steps=3)

    def callback(round):
        if round == stop:
            raise StopIteration

    saving = {} if folder is None else {"log_dir": folder, "resume": True}
    return tensors(tp.fit(method, data, steps=18, callback=callback, **saving))


def stateless_runs(folder):
    owners = [0, 1, 0, 0, 0, 0, 1, 0]  # rank 1 often has nobody to run
    stateless_run(folder, owners, stop=13)
    return stateless_run(owners=owners, aggregate=tp.aggregation.Median())


def test_stateless_clients_on_two_ranks_give_what_one_process_gives_and_resume_in_it(tmp_path):
    expected = stateless_run(aggregate=tp.aggregation.Median())
    for found in results(2, stateless_runs, tmp_path):
        torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)
    torch.testing.assert_close(stateless_run(tmp_path), stateless_run(), atol=1e-7, rtol=0)
