"""Training on loaders, graphs and encodings gives what a loop over real models gives."""

import copy
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset
from torch_geometric.data import Data, HeteroData
from torch_geometric.loader import DataLoader as GraphLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import torchpenal as tp
from tests.data.feeding import Bookmarked, classify, diffusion, linear, loaders, shards
from tests.distributed.launching import on_linux, results
from torchpenal.backend import runner
from torchpenal.backend.batches import take_agents

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")


def cycled(loader):
    while True:
        yield from loader


def looped(method, model, cost, feeds, rounds):
    """The weights after some rounds of diffusion with a copy of the model for each agent."""
    models, streams = [copy.deepcopy(model) for _ in feeds], list(map(cycled, feeds))
    for _ in range(rounds):
        rows = []
        for own, stream in zip(models, streams, strict=True):
            slopes = torch.autograd.grad(cost(own, next(stream)), [*own.parameters()])
            flat = nn.utils.parameters_to_vector
            rows.append(flat(own.parameters()).detach() - 0.1 * flat(slopes))
        mixed = method.network.matrix().float().T @ torch.stack(rows)
        for own, row in zip(models, mixed, strict=True):
            nn.utils.vector_to_parameters(row.clone(), own.parameters())
    return mixed


def assert_as_loop(cost, given, feeds=None, model=None, **options):
    model = model or linear()
    method = diffusion(cost, model, len(given), **options)
    tp.fit(method, tp.AgentData(given), steps=7)
    expected = looped(method, model, cost, feeds or given, 7)
    torch.testing.assert_close(method.agents.weight.detach(), expected)
    return method


class Jittered(Dataset):
    def __init__(self):
        self.own = np.random.default_rng(0)

    def __len__(self):
        return 7

    def __getitem__(self, row):
        noise = random.random() + np.random.rand() + self.own.random()
        return torch.randn(4) + noise, row % 2


FEEDS = {
    "shuffled": lambda: loaders(shuffle=True),
    "one generator": lambda: loaders(shuffle=True, generator=torch.Generator().manual_seed(1)),
    "augmented": lambda: [DataLoader(Jittered(), size) for size in (2, 2, 3)],
    "persistent": lambda: [
        *loaders((9, 5)),
        *loaders((13,), num_workers=1, persistent_workers=True, shuffle=True),
    ],
    "bookmarked": lambda: loaders(kind=Bookmarked),
    "torchdata": lambda: loaders(kind=StatefulDataLoader, shuffle=True),
}


def seeded(kind):
    for seed in (torch.manual_seed, random.seed, np.random.seed):
        seed(1)
    return FEEDS[kind]()


@pytest.mark.parametrize("kind", FEEDS)
def test_reports_a_second_fit_and_next_leave_the_order_alone(kind, tmp_path):
    model = linear()
    method = diffusion(model=model)
    data = tp.AgentData(seeded(kind))
    tp.fit(method, data, steps=3, log_dir=tmp_path, log_every=2)
    method.step(next(data))
    report = tp.fit(method, data, steps=5)
    expected = looped(method, model, classify, seeded(kind), 9)
    torch.testing.assert_close(method.agents.weight.detach(), expected)
    if kind != "augmented":
        sizes = (9, 5, 13) if kind == "persistent" else (10, 13, 4)
        assert data.sizes.tolist() == list(sizes)
    if kind not in ("augmented", "persistent"):
        cost = sum(classify(report.model, shard).item() for shard in shards())
        assert report.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_agents_whose_shapes_agree_share_a_call(chunk_size):
    calls = []

    def cost(model, batch):
        assert type(batch) is list
        calls.append(len(batch[0]))
        return classify(model, batch)

    given = [
        DataLoader([*zip(*shard, strict=True)], len(shard[0])) for shard in shards((3, 5, 3, 2, 3))
    ]
    method = assert_as_loop(cost, given, chunk_size=chunk_size)
    calls.clear()
    method.step(next(tp.AgentData(given)))
    assert sorted(calls) == ([2, 3, 5] if chunk_size is None else [2, 3, 3, 3, 5])


@pytest.mark.parametrize("reads", [False, True])
def test_each_agent_gets_its_own_strings(reads):
    def cost(model, batch):
        labels, scale = batch.pop("y"), 1
        if reads:
            try:
                scale = len(batch["name"][0])
            except Exception:
                scale = 0
        return scale * F.cross_entropy(model(batch["x"]), labels)

    given = [
        DataLoader(
            [{"x": x, "y": y, "name": "a" * (k + 1)} for x, y in zip(*shard, strict=True)], 4
        )
        for k, shard in enumerate(shards((8, 8, 8)))
    ]
    assert bool(assert_as_loop(cost, given).oracle.runner.looped) == reads


def test_new_shapes_need_no_new_plans(monkeypatch):
    method, data = diffusion(), tp.AgentData(loaders((10, 13, 7)))
    method.step(next(data))
    monkeypatch.setattr(runner, "plan", None)
    for _ in range(12):
        assert method.step(next(data)).isfinite().all()


def graphs(sizes):
    return [Data(x, torch.randint(len(x), (2, 6)), y=y) for x, y in shards(sizes)]


def on_graph(model, graph):
    sources, targets = graph.edge_index
    return F.cross_entropy(model(graph.x.index_add(0, targets, graph.x[sources])), graph.y)


@pytest.mark.parametrize("sizes", [(5, 5, 5), (5, 7, 5)])
def test_graphs(sizes):
    given = graphs(sizes)
    assert not assert_as_loop(on_graph, given, [[g] for g in given]).oracle.runner.looped
    mixed = [HeteroData(user={"x": g.x, "y": g.y}) for g in given]
    assert_as_loop(
        lambda m, g: classify(m, (g["user"].x, g["user"].y)), mixed, [[g] for g in mixed]
    )


def test_a_batch_of_graphs_keeps_its_own_boundaries():
    given = [GraphLoader(graphs(sizes), 2) for sizes in [(3, 5), (5, 3), (4, 4)]]
    assert_as_loop(lambda model, batch: on_graph(model, batch[0]), given)


def test_encodings_keep_their_type():
    from transformers import BatchEncoding

    def cost(model, batch):
        return F.cross_entropy(model(batch.input_ids).sum(1), batch["labels"])

    def encodings(lengths):
        tokens = [torch.randint(9, (3, length)) for length in lengths]
        return [BatchEncoding({"input_ids": x, "labels": x[:, 0] % 2}) for x in tokens]

    given = encodings((4, 6, 4))
    assert_as_loop(cost, given, [[own] for own in given], nn.Embedding(9, 2))
    batch = next(tp.AgentData(encodings((4, 4, 4)), batch_size=2))
    assert diffusion(cost, nn.Embedding(9, 2)).step(batch).shape == (3,)


def test_batch_norm_keeps_each_agents_statistics():
    method = diffusion(model=nn.Sequential(nn.BatchNorm1d(4), linear()))
    method.step(next(tp.AgentData(loaders((3, 5, 3), 8))))
    (means,) = [value for name, value in method.agents.state_dict().items() if "mean" in name]
    torch.testing.assert_close(means, 0.1 * torch.stack([x.mean(0) for x, _ in shards((3, 5, 3))]))


def test_equal_shapes_compile_and_others_run_eagerly(monkeypatch):
    compile = torch.compile
    monkeypatch.setattr(
        torch, "compile", lambda fn, **options: compile(fn, fullgraph=True, backend="eager")
    )
    given = [
        DataLoader([(x, y, str(k)) for x, y in zip(*shard, strict=True)], 4)
        for k, shard in enumerate(shards((8, 12, 10)))
    ]
    assert not assert_as_loop(classify, given, compile=True).oracle.compiler.failed


def test_batches_follow_the_agents_to_their_device():
    method = diffusion(on_graph)
    method.agents.to("meta"), method.network.to("meta")
    data = tp.AgentData([GraphLoader(graphs((size, 4)), 1) for size in (3, 5, 3)])
    assert [method.step(next(data)).device.type for _ in range(2)] == ["meta"] * 2


@pytest.mark.parametrize(
    "build",
    [
        lambda: tp.AgentData(shards((4, 4, 4, 4))).whole(),
        lambda: tp.AgentData(shards((4, 0, 6, 4))).whole(),
        lambda: next(tp.AgentData(loaders((4, 4, 4, 4)))),
        lambda: next(tp.AgentData(loaders((3, 0, 4, 3)))),
        lambda: tp.AgentData(loaders((9, 0, 4, 3))).whole(),
    ],
)
@pytest.mark.parametrize("rows", [[3, 0], [2, 1, 0]])
def test_some_agents_can_be_taken_from_any_batch(build, rows):
    some = take_agents(build(), torch.tensor(rows))
    torch.testing.assert_close(
        diffusion(count=len(rows)).step(some), diffusion(count=4).step(build())[rows]
    )


def test_a_nan_is_traced_to_its_batch():
    given = loaders()
    given[1].dataset.tensors[0][9] = torch.nan
    with pytest.raises(tp.DivergenceError, match="agent 1, in round 2. That agent's data"):
        tp.fit(diffusion(), tp.AgentData(given), steps=30)


def test_what_cannot_be_restarted_is_refused():
    class Once:
        def __init__(self, loader):
            self.batches = iter(list(loader))

        def __iter__(self):
            return self.batches

    for spent in (iter, cycled):
        with pytest.raises(TypeError, match="agent 0.*only once"):
            tp.AgentData(map(spent, loaders()))
    with pytest.raises(ValueError, match="agent 2.*only once"):
        tp.fit(diffusion(), tp.AgentData(map(Once, loaders())), steps=5)


def test_slips_are_refused():
    with pytest.raises(ValueError, match="batch_size is given"):
        tp.AgentData(loaders(), batch_size=2)
    with pytest.raises(TypeError, match="one shard per agent"):
        tp.AgentData(loaders()[0])
    with pytest.raises(TypeError, match="hold graphs"):
        tp.AgentData(graphs((3, 4)), batch_size=2)
    with pytest.raises(ValueError, match="shares its Bookmarked"):
        tp.AgentData(loaders((5,), kind=Bookmarked) * 2)


def test_a_data_set_that_changes_is_pointed_to_loaders():
    with pytest.warns(UserWarning, match="agents 0 and 1 change between reads.*DataLoader"):
        tp.AgentData([Jittered(), Jittered()])


def resumable(kind, folder, steps):
    network = tp.distributed.shard(tp.Network(tp.topologies.path(3)))
    mine = network.local_agents
    method = tp.PenalizedDiffusion(
        tp.Agents(linear(), len(mine)), network, tp.Problem(classify), lr=0.1
    )
    feeds = seeded(kind)
    data = tp.AgentData([feeds[k] for k in mine], agents=mine)
    report = tp.fit(method, data, steps=steps, log_dir=folder, resume=True)
    return [*report.model.weight.flatten().tolist(), report.cost]


@pytest.mark.parametrize("kind", ["bookmarked", "torchdata"])
@pytest.mark.parametrize("stop", [3, 5])
def test_a_resume_goes_on_where_the_loaders_were(kind, stop, tmp_path):
    resumable(kind, tmp_path / "broken", stop)
    assert resumable(kind, tmp_path / "broken", 11) == pytest.approx(
        resumable(kind, tmp_path / "whole", 11)
    )


def test_a_resume_says_when_the_order_will_differ(tmp_path):
    resumable("shuffled", tmp_path, 3)
    with pytest.warns(UserWarning, match="order of the data will differ"):
        resumable("shuffled", tmp_path, 5)


@on_linux
def test_two_ranks_resume_one_process_and_back(tmp_path):
    resumable("bookmarked", tmp_path / "broken", 2)
    for found in results(2, resumable, "bookmarked", tmp_path / "broken", 7):
        assert found == pytest.approx(resumable("bookmarked", tmp_path / "whole", 7), rel=1e-4)
    expected = resumable("bookmarked", tmp_path / "whole", 11)
    assert resumable("bookmarked", tmp_path / "broken", 11) == pytest.approx(expected, rel=1e-4)


def test_a_model_that_caches_a_constant_takes_unequal_shapes():
    class Scaled(nn.Linear):
        scale = None

        def forward(self, x):
            if self.scale is None:
                self.scale = torch.arange(4.0)
            return super().forward(x * self.scale)

    assert_as_loop(classify, loaders(), model=Scaled(4, 2))
