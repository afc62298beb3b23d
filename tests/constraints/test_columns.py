"""Ready-made constraints read any batch through forward=, labels= and groups=."""

from dataclasses import dataclass
from operator import attrgetter, itemgetter

import pytest
import torch
from sklearn import metrics
from torch import nn
from torch.utils.data import DataLoader
from torch_geometric.data import Data, HeteroData
from torch_geometric.loader import DataLoader as GraphLoader
from transformers import BatchEncoding

import torchpenal as tp
from tests.constraints.test_classes import split
from tests.constraints.test_labels import EVERY, build, recount, tagged
from tests.support import assert_close, ring


@dataclass
class Record:
    x: torch.Tensor
    y: torch.Tensor
    group: torch.Tensor


def no_cost(model, batch):
    return 0 * sum(p.sum() for p in model.parameters())


def evaluate(constraint, shards, model=None):
    return tp.evaluate(model or unit(), tp.Problem(no_cost, [constraint]), tp.AgentData(shards))


def unit(kind=nn.Linear):
    model = kind(1, 1, bias=False).double()
    nn.init.ones_(model.weight)
    return model


def samples():
    z, y, group = tagged()
    return z[:, :1], y[:, 0], group


def hetero(x, y, group):
    return HeteroData(user={"x": x, "y": y, "group": group})


# How to build a batch, and how to take a field from it.
TYPES = {
    "dict": (dict, itemgetter),
    "encoding": (lambda **fields: BatchEncoding(fields), itemgetter),
    "graph": (Data, attrgetter),
    "hetero": (hetero, lambda key: lambda graph: graph["user"][key]),
    "dataclass": (Record, attrgetter),
    "reversed": (
        lambda x, y, group: (group, y, x),
        lambda key: itemgetter(["group", "y", "x"].index(key)),
    ),
}


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("pooled", [False, True])
def test_any_batch_gives_the_reference_count_in_reports_and_rounds(kind, loaded, pooled):
    (make, field), name = TYPES[kind], "equalized_odds"

    def batch(part):
        return make(**dict(zip(["x", "y", "group"], part, strict=True)))

    def loader(part):
        return DataLoader([batch(piece) for piece in split(part, 7)], None, collate_fn=lambda b: b)

    parts = split(samples(), 2)
    if kind == "dataclass" and not loaded:
        shards = [DataLoader([batch(part)], None) for part in parts]
    else:
        shards = [(loader if loaded else batch)(part) for part in parts]
    options = {"labels": field("y"), "groups": field("group")}
    options["forward"] = lambda model, b: model(field("x")(b))
    constraint = build(name, shards if pooled else None, **options)
    expected = [recount(name, x[:, 0], *rest) for x, *rest in split(samples(), 2 - pooled)]
    assert_close(evaluate(constraint, shards).violations[name], expected * (1 + pooled))
    method = tp.AdamDiffusion(tp.Agents(unit(), 2), ring(2), tp.Problem(no_cost, [constraint]))
    report = tp.fit(method, tp.AgentData(shards), steps=2, test_data=shards[0])
    assert report.test.max_violation == pytest.approx(
        recount(name, parts[0][0][:, 0], *parts[0][1:])
    )


@pytest.mark.parametrize("name", EVERY)
def test_each_option_works_alone(name):
    x, y, group = samples()
    cases = [
        ({"labels": lambda b: b[1]["y"]}, (x, {"y": y}, group)),
        ({"forward": lambda model, b: model(-b[0])}, (-x, y, group)),
    ]
    if name in EVERY[3:6] + EVERY[7:]:
        cases += [({"groups": lambda b: b[0][:, 0] > 1}, (x, y))]
    for options, batch in cases:
        expected = recount(name, x[:, 0], y, (x[:, 0] > 1).long() if len(batch) == 2 else group)
        assert evaluate(build(name, **options), [batch]).max_violation == pytest.approx(expected)


@pytest.mark.parametrize("loaded", [False, True])
def test_a_pool_weights_the_nodes_that_a_mask_leaves(loaded):
    x, y, _ = samples()
    mask = torch.rand(120) < torch.arange(120) / 120
    mask[:10] = False  # the first agent has a graph, and nothing to count
    cuts = [10, 70, 40]
    parts = zip(x.split(cuts), y.split(cuts), mask.split(cuts), strict=True)
    graphs = [Data(x=a, y=b, train_mask=c) for a, b, c in parts]
    shards = [GraphLoader([graph]) for graph in graphs] if loaded else graphs
    constraint = build(
        "recall",
        shards,
        forward=lambda model, g: model(g.x)[g.train_mask],
        labels=lambda g: g.y[g.train_mask],
    )
    expected = 0.99 - metrics.recall_score(y[mask], x[mask] > 0)
    assert evaluate(constraint, shards).max_violation == pytest.approx(expected)
    method = tp.AdamDiffusion(tp.Agents(unit(), 3), ring(3), tp.Problem(no_cost, [constraint]))
    batch = next(tp.AgentData(shards))
    shares = method.constraint_values(method.agents.weight, batch)["recall"].flatten()
    assert shares[0].isneginf()
    assert_close(shares[1:].mean(), expected)


def test_stacked_tensors_are_read_in_one_call():
    calls = []
    shards = split(samples(), 60)
    build("recall", shards, labels=lambda b: calls.append(b) or b[1])
    assert len(calls) == 1


def test_a_model_that_takes_a_dict_needs_no_option():
    class Keyed(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs["x"])

    x, y, _ = samples()
    report = evaluate(build("recall"), [({"x": x}, y)], unit(Keyed))
    assert report.max_violation == pytest.approx(recount("recall", x[:, 0], y, y))


def test_an_own_loss_takes_its_groups_from_any_batch():
    x, _, group = samples()
    x[0], group[0] = torch.nan, -100
    cap = build("group_loss", loss=lambda m, b: m(b["x"]) ** 2, groups=itemgetter("group"))
    expected = max(x[group == k].square().mean() for k in (0, 1)) - 0.01
    assert_close(evaluate(cap, [{"x": x, "group": group}]).max_violation, expected)


class Encoder(nn.Linear):
    def forward(self, input_ids):
        return super().forward(input_ids.double()), None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x, y: {"x": x, "y": y}, r'labels=lambda b: b\["y"\]'),
        (lambda x, y: Data(x=x, y=y), r"forward=lambda model, b: model\(b.x, b.edge_index\)"),
        (lambda x, y: (BatchEncoding({"input_ids": x}), y), r"forward=.*model\(\*\*b\[0\]\)"),
        (lambda x, y: (x, y), r"returned a tuple.*forward=.*\[0\]"),
    ],
)
def test_a_batch_that_the_defaults_cannot_read_is_shown_the_options(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(build("recall"), [make(*samples()[:2])], unit(Encoder))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": itemgetter(2), "group_index": 2}, "both groups= and group_index="),
        ({"labels": "y"}, r"must be a function labels\(batch\)"),
        ({"forward": nn.Identity()}, r"must be a function forward\(model, batch\)"),
        ({"loss": no_cost, "labels": itemgetter(1)}, "both loss= and labels="),
        ({"loss": no_cost, "ignore_index": 255}, "both loss= and ignore_index="),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build("group_loss", **options)
