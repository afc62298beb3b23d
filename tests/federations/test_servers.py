"""A server owns its model, whether its clients keep one or not."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.federations.cells import run
from tests.support import assert_close, ring

N = 8
FEDAVG = partial(tp.baselines.FedAvg, lr=0.1)
every_store = pytest.mark.parametrize("stateless", [False, True])


def classify(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def sites(count=N):
    """Shards of unequal sizes, whose features differ by an offset."""
    torch.manual_seed(0)
    inputs = [torch.randn(12 + 2 * k, 3).double() for k in range(count)]
    return [(x + k / 4, (x[:, 0] + x[:, 1] / 2 > 0.3).long()) for k, x in enumerate(inputs)]


def federation(kind, stateless, personal=(), network=None, **options):
    """A model with two BatchNorm layers; and for FedAdam, bounds of each sort."""
    network = network or tp.Network.server(N, participation=0.5, link_failure=0.2)
    mine, shards = network.local_agents, sites()
    data = tp.AgentData([shards[k] for k in mine], batch_size=6, agents=mine)
    layers = [nn.BatchNorm1d(3), nn.Linear(3, 4), nn.Tanh(), nn.BatchNorm1d(4), nn.Linear(4, 2)]
    bounds = [
        tp.constraints.norm_ball(2.0),
        tp.constraints.recall(0.95, agents=[1, 6]),
        tp.constraints.false_positive_rate(0.05, pooled=True, data=data),
    ]
    sizes = [len(y) for _, y in shards]
    problem = tp.Problem(classify, bounds * (kind is tp.FedAdam), agent_weights=sizes)
    model = nn.Sequential(*layers).double()
    agents = tp.Agents(model, len(mine), personal=personal, stateless=stateless)
    return kind(agents, network, problem, **options), data


def tensors(report):
    return [x for model in report.models for x in model.state_dict().values()]


@pytest.mark.parametrize(
    ("kind", "personal", "options"),
    [
        (FEDAVG, ["3.*", "4.bias"], {"local_steps": 2}),
        (tp.FedAdam, [], {"local_steps": 3}),
        (tp.FedAdam, ["3.*"], {"local_epochs": 1, "chunk_size": 3}),
        (partial(tp.PenalizedDiffusion, lr=0.005), [], {}),
    ],
)
def test_stateless_clients_give_the_model_that_others_give(kind, personal, options):
    dense, stateless = (
        tp.fit(*federation(kind, own, personal, **options), steps=7) for own in (False, True)
    )
    torch.testing.assert_close(tensors(stateless), tensors(dense), atol=1e-9, rtol=0)
    assert dense.models[0][0].running_mean.abs().min() > 0.05
    assert stateless.cost == pytest.approx(dense.cost)


def test_a_stateless_run_resumes_to_the_same_bits_between_two_exchanges(tmp_path):
    def fit(steps, stop=None, **saving):
        def callback(round):
            if round == stop:
                raise StopIteration

        parts = federation(tp.FedAdam, True, ["3.*"], local_steps=3)
        return tp.fit(*parts, steps=steps, callback=callback, **saving), parts[0]

    fit(18, stop=13, log_dir=tmp_path)
    (resumed, first), (whole, second) = fit(18, log_dir=tmp_path, resume=True), fit(18)
    torch.testing.assert_close(tensors(resumed), tensors(whole), atol=0, rtol=0)
    torch.testing.assert_close(first.multipliers, second.multipliers, atol=0, rtol=0)
    assert first.bytes_sent == second.bytes_sent


def test_stateless_clients_take_no_room_for_a_model():
    problem = tp.Problem(lambda w, _: w.square().sum(), [tp.constraints.norm_ball(1.0)])
    agents = tp.Agents(torch.ones(500), 2000, stateless=True)
    method = tp.FedAdam(
        agents, tp.Network.server(2000, participation=0.005), problem, local_steps=2
    )
    run(method, None, 9)
    state = torch.utils._pytree.tree_leaves([agents.state_dict(), method.state_dict()])
    assert (
        sum(x.numel() for x in state if torch.is_tensor(x)) < 30 * 500 + 2 * 2000
    )  # one each would be 10**6


def pulled_to(target, stateless, participation=0.25, **options):
    agents = tp.Agents(torch.zeros(2), N, stateless=stateless)
    problem = tp.Problem(lambda w, t: (w - t).square().sum() / 2)
    server = tp.Network.server(N, participation=participation)
    return FEDAVG(agents, server, problem, **options), torch.full((N,), target)


@every_store
@pytest.mark.parametrize("participation", [0.25, 1])
def test_a_write_to_the_weights_reaches_the_server(stateless, participation):
    method, targets = pulled_to(1.0, stateless, participation, local_steps=2)
    run(method, targets, 4)
    method.agents.weight.data.mul_(2).add_(5)
    written = 5 + 2 * (1 - 0.9**4)
    assert_close(tp.fit(method, targets, steps=0).model, [written] * 2, atol=1e-6)
    assert_close(tp.fit(method, targets, steps=2).model, [1 + 0.81 * (written - 1)] * 2, atol=1e-6)


@every_store
def test_a_write_between_two_local_steps_is_not_lost(stateless):
    method, targets = pulled_to(5.0, stateless, local_steps=2)
    method.step(targets)
    method.agents.weight.data.fill_(5)
    assert_close(tp.fit(method, targets, steps=1).model, [5, 5], atol=1e-6)


@every_store
def test_a_bad_batch_leaves_the_servers_model(stateless):
    method, targets = pulled_to(3.0, stateless, local_steps=2)
    before = tp.fit(method, targets, steps=11).model
    with pytest.raises(tp.DivergenceError, match="data holds a NaN"):
        tp.fit(method, targets * torch.nan, steps=5)
    assert torch.equal(tp.fit(method, targets, steps=0).model, before)


def test_a_bad_sample_is_found_in_any_batch_of_an_epoch():
    method, _ = pulled_to(0.0, True, participation=1, local_epochs=1)
    shards = [torch.zeros(6, 1) for _ in range(N)]
    shards[5][4] = torch.nan
    with pytest.raises(tp.DivergenceError, match="at agent 5.*data holds a NaN"):
        tp.fit(method, tp.AgentData([DataLoader(shard, 2) for shard in shards]), steps=2)


@pytest.mark.parametrize("network", [tp.Network.server(3), ring(3)], ids=["server", "ring"])
def test_buffers_are_weighted_like_the_costs(network):
    x = torch.tensor([0.0, 4.0, 8.0])[:, None, None] + torch.tensor([[-1.0], [1.0]])
    model, q = nn.BatchNorm1d(1, momentum=1), [6, 1, 1]
    problem = tp.Problem(lambda model, x: model(x).sum(), agent_weights=q)
    method = tp.PenalizedDiffusion(tp.Agents(model, 3), network, problem, lr=0.01)
    assert tp.fit(method, x, steps=1).model.running_mean.item() == pytest.approx(12 / 8)


def test_agents_that_were_never_drawn_add_nothing_to_the_buffers():
    network = tp.Network(tp.topologies.complete(20), participation=0.1)
    problem = tp.Problem(lambda model, x: model(x).sum())
    agents = tp.Agents(nn.BatchNorm1d(1, momentum=1), 20)
    x = torch.tensor([[9.0], [11.0]]).expand(20, 2, 1)
    report = tp.fit(tp.PenalizedDiffusion(agents, network, problem, lr=0.01), x, steps=2)
    assert report.model.running_mean.item() == agents.average().running_mean.item() == 10


def test_a_buffer_that_never_changes_keeps_its_bits():
    model = nn.Linear(1, 1)
    model.register_buffer("table", torch.tensor([0.1, -torch.inf, 1 / 3]))
    model.register_buffer("phase", torch.tensor([0.3j]))
    problem = tp.Problem(lambda model, _: model.bias.square().sum(), agent_weights=range(1, 8))
    method = FEDAVG(tp.Agents(model, 7), tp.Network.server(7, participation=0.5), problem)
    found = tp.fit(method, steps=5).model
    assert torch.equal(found.table, model.table) and torch.equal(found.phase, model.phase)


@pytest.mark.parametrize(
    ("kind", "network"),
    [(tp.AdamDiffusion, ring(3)), (tp.ExactDiffusion, ring(3)), (tp.FedAdam, tp.Network.server(3))],
)
def test_a_bound_is_met_with_the_deployed_statistics(kind, network):
    """Each site's own statistics centre its outputs, but the pooled ones put site 0's at -1.41."""
    x = 2 * torch.arange(3.0)[:, None, None] + torch.tensor([[-1.0], [1.0]])
    floor = tp.Inequality(lambda model, x: -1 - model(x).mean(), agents=[0])
    problem = tp.Problem(lambda model, x: (model(x).mean() + 1).square(), [floor])
    layer = nn.BatchNorm1d(1)
    layer.weight.requires_grad_(False)
    report = tp.fit(kind(tp.Agents(layer, 3), network, problem), x, steps=350)
    assert report.feasible and report.model.bias.item() == pytest.approx(2**0.5 - 1, abs=0.01)


def test_a_loader_is_read_only_when_its_client_is_drawn():
    reads = []

    class Counted(TensorDataset):
        def __getitem__(self, index):
            reads.append(int(self.tensors[0][0]))
            return super().__getitem__(index)

    data = tp.AgentData([DataLoader(Counted(torch.full((9,), float(k))), 3) for k in range(30)])
    cap = tp.Inequality(lambda w, b: w - b[0].mean())
    server, seen = tp.Network.server(30, participation=0.1), []
    problem = tp.Problem(lambda w, b: (w - b[0]).square().mean(), [cap])
    method = tp.AdamDiffusion(tp.Agents(torch.tensor(0.0), 30), server, problem)

    def note(round):
        seen.append((sorted(reads), sorted(method.exchange.numbers.tolist() * 3)))
        reads.clear()

    tp.fit(method, data, steps=14, callback=note)
    assert all(read == drawn for read, drawn in seen[2:])


class Uploads(TorchDispatchMode):
    """Counts the operations that take a tensor from the CPU to the meta device, and wait."""

    blocking = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = filter(torch.is_tensor, torch.utils._pytree.tree_leaves(args))
        if torch.is_tensor(result) and result.is_meta and any(x.is_cpu and x.ndim for x in given):
            self.blocking += not (kwargs or {}).get("non_blocking")
        return result


@pytest.mark.parametrize(
    ("kind", "stateless"),
    [(tp.FedAdam, True), (tp.AdamDiffusion, False), (tp.ExactDiffusion, False)],
)
def test_a_sampled_round_waits_for_no_upload(kind, stateless):
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1), nn.Linear(1, 1)).to("meta")
    caps = torch.ones(6, device="meta")
    bounds = [
        tp.Inequality(lambda m, x, cap: m(x).mean() - cap, args=(caps,), agents=range(0, 12, 2)),
        tp.Inequality(lambda m, x: m(x).mean(), agents=range(1, 9), pooled=True),
    ]
    problem = tp.Problem(lambda m, x: m(x).square().mean(), bounds, agent_weights=range(1, 13))
    agents = tp.Agents(model, 12, personal=["2.bias"], stateless=stateless)
    method = kind(agents, tp.Network.server(12, participation=0.5, link_failure=0.3), problem)
    x = torch.ones(12, 4, 3, device="meta")
    run(method, x, 1)
    with Uploads() as uploads:
        run(method, x, 2)
        assert uploads.blocking == 0
        torch.ones(2).to("meta")
    assert uploads.blocking == 1


@pytest.mark.parametrize(
    ("kind", "network", "message"),
    [
        (tp.AdamDiffusion, tp.Network.server(N), "Use tp.FedAdam"),
        (tp.ExactDiffusion, tp.Network.server(N), "Use tp.FedAdam"),
        (partial(tp.baselines.Scaffold, lr=0.1), tp.Network.server(N), "Use tp.FedAdam"),
        (
            partial(tp.PenalizedDiffusion, lr=1, momentum=0.5),
            tp.Network.server(N),
            "Use tp.FedAdam",
        ),
        (partial(tp.PenalizedDiffusion, lr=1), ring(N), "stateless, but the network has no server"),
        (partial(tp.FedAdam, compress=tp.compression.TopK(0.5)), tp.Network.server(N), "left out"),
        (partial(FEDAVG, local_steps=2, local_epochs=1), tp.Network.server(N), "Give one of them"),
        (partial(tp.baselines.CentralPenalty, lr=1, eta=1), tp.Network.server(N), "cannot honour"),
    ],
)
def test_what_stateless_clients_cannot_do_is_refused(kind, network, message):
    with pytest.raises(ValueError, match=message):
        kind(tp.Agents(torch.zeros(2), N, stateless=True), network, tp.Problem(classify))


@pytest.mark.parametrize("options", [{"local_steps": 2}, {"local_epochs": 1}])
def test_a_loop_on_the_data_itself_takes_the_path_of_fit(options):
    (looped, data), fitted = (federation(FEDAVG, True, **options) for _ in range(2))
    run(looped, data, 4)
    assert torch.equal(looped.agents.average()[1].bias, tp.fit(*fitted, steps=4).model[1].bias)


@pytest.mark.parametrize("options", [{}, {"local_epochs": 1}])
@pytest.mark.parametrize("aggregate", [None, tp.aggregation.Median()])
def test_clients_without_samples_have_no_vote(aggregate, options):
    data = tp.AgentData([torch.ones(size) for size in (0, 2, 0, 3, 0)])
    problem = tp.Problem(lambda w, t: (w - t).square().mean() / 2)
    server = tp.Network.server(5, aggregate=aggregate)
    method = FEDAVG(tp.Agents(torch.tensor(0.0), 5), server, problem, **options)
    assert tp.fit(method, data, steps=3).model.item() == pytest.approx(1 - 0.9**3)


def test_an_epoch_leaves_batch_norm_no_single_sample():
    problem = tp.Problem(lambda model, x: model(x).sum())
    method = FEDAVG(tp.Agents(nn.BatchNorm1d(1), 1), tp.Network.server(1), problem, local_epochs=1)
    method.step(tp.AgentData([torch.arange(9.0)[:, None]], batch_size=4))
    assert method.agents.average().num_batches_tracked == 2


def test_a_bound_does_not_pull_on_what_the_statistics_will_cancel():
    model, x = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1)), torch.arange(8.0).view(2, 4, 1)
    problem = tp.Problem(
        lambda model, x: 0 * model(x).sum(), [tp.Inequality(lambda m, x: m(x).mean())]
    )
    method = tp.AdamDiffusion(tp.Agents(model.double(), 2), ring(2), problem)
    method.step(x.double())
    slopes = {"inequality": torch.ones(2)}
    gradient = method.constraint_gradient(method.agents.weight.detach(), x.double(), slopes)
    assert_close(gradient[:, [1, 3]], [[0, 1]] * 2)  # the biases before and after the statistics


def test_a_graph_takes_over_a_servers_model():
    problem = tp.Problem(lambda w, _: (w - 1) ** 2 / 2)
    server = tp.Network.server(N, participation=0.25)
    method = tp.PenalizedDiffusion(tp.Agents(torch.tensor(0.0), N), server, problem, lr=0.5)
    run(method, None, 3)
    method.network = ring(N)
    assert_close(method.agents.weight, torch.full((N, 1), 1 - 0.5**3))


@pytest.mark.parametrize("first", [ring(N), tp.Network.server(N)], ids=["ring", "server"])
def test_a_server_that_samples_takes_over_adams_moments(first):
    agents = tp.Agents(torch.tensor(0.0), N)
    method = tp.AdamDiffusion(agents, first, tp.Problem(lambda w, _: -w), lr=0.01)
    run(method, None, 30)
    method.network = tp.Network.server(N, participation=0.5)
    run(method, None, 10)
    assert method.exchange.model.weights().item() == pytest.approx(40 * 0.01, rel=1e-4)
