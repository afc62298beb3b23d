"""Several processes give what one gives."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.distributed.launching import LOOPBACK, on_linux, results
from tests.distributed.runs import OWNERS, assert_same_run, build, summary, train
from tests.support import read_log

pytestmark = on_linux


@pytest.mark.parametrize(
    ("size", "features"),
    [
        (3, ("exact",)),
        (2, ("exact", "minibatches", "uneven")),
        (2, ("exact", "deep", "minibatches")),
        (2, ("exact", "faults", "unsorted")),
        (2, ("exact", "one rank")),
        (2, ("exact", "pooled", "unsorted")),
        (2, ("exact", "pooled", "one rank")),
        (2, ("exact", "rate", "pooled", "uneven")),
        (2, ("exact", "rate", "pooled", "one rank", "minibatches")),
        (2, ("tracked", "faults", "one rank", "minibatches")),
        (2, ("tracked", "rate", "pooled", "unsorted", "uneven")),
        (3, ("penalized", "faults", "one rank")),
        (2, ("penalized", "one-way", "unsorted")),
        (2, ("penalized", "deep", "adam", "minibatches", "uneven")),
        (2, ("penalized", "rate", "minibatches", "uneven")),
        (2, ("penalized", "stream", "moving")),
    ],
    ids=lambda value: ", ".join(value) if isinstance(value, tuple) else None,
)
def test_weights_and_report_are_those_of_one_process(size, features):
    assert_same_run(results(size, train, features, OWNERS[size]), train(features))


def test_the_log_is_that_of_one_process_though_ranks_hold_unequal_rows(tmp_path):
    features = ("penalized", "minibatches", "uneven")
    results(2, train, features, OWNERS[2], 110, log_dir=tmp_path / "two")
    train(features, steps=110, log_dir=tmp_path / "one")
    two, one = (
        {event.step: event.value for event in read_log(tmp_path / name).Scalars("cost")}
        for name in ("two", "one")
    )
    assert 100 in one and two == pytest.approx(one)


def test_an_early_stop_comes_in_the_same_round_on_the_default_split():
    alone = train(("exact",), steps=2000, stop_early=True)
    assert alone["words"][0] == "converged" and alone["words"][-1] < 2000
    assert_same_run(results(2, train, ("exact",), steps=2000, stop_early=True), alone)


@pytest.mark.parametrize("more", [("unsorted",), ("pooled", "one rank")], ids=", ".join)
def test_a_conflict_between_ranks_is_named_at_every_rank(more):
    features = ("exact", "conflict", *more)
    alone = train(features, steps=30)
    assert alone["words"][0] == "infeasible" and "'fixed' at agent 4" in alone["words"][1]
    assert_same_run(results(2, train, features, OWNERS[2], 30), alone)


def compiled(kinds):
    usual, graphs = torch.compile, []

    def backend(graph, inputs, **_):  # inductor would take a minute
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch.compile = lambda fn, **settings: usual(fn, **settings | {"backend": backend})
    return [(train((kind, "compiled"), OWNERS[2], 10), len(graphs)) for kind in kinds]


def test_compiled_rounds_give_what_one_eager_process_gives():
    kinds = ("penalized", "exact")
    ranks = results(2, compiled, kinds)
    for i, kind in enumerate(kinds):
        assert_same_run([runs[i][0] for runs in ranks], train((kind,), steps=10))
    assert all(0 < first < both for (_, first), (_, both) in ranks)


def evaluated():
    method, data = build(("exact", "rate", "pooled", "uneven"))
    method.step(data.whole())
    return summary(method, tp.evaluate(method.agents, method.problem, data, network=method.network))


def test_evaluate_gives_the_figures_of_the_whole_network():
    assert_same_run(results(2, evaluated), evaluated())


def central(name):
    method, data = build(("penalized", "unsorted", "uneven"))
    method.agents.weight.detach().fill_(-0.01)  # inside every constraint
    options = {"eta": 3} if name == "CentralPenalty" else {"t": 10}
    parts = method.agents, method.network, method.problem
    method = getattr(tp.baselines, name)(*parts, lr=0.01, **options)
    return summary(method, tp.fit(method, data, steps=10))


@pytest.mark.parametrize("name", ["CentralPenalty", "LogBarrier"])
def test_a_central_baseline_sums_over_all_ranks(name):
    assert_same_run(results(2, central, name), central(name))


def dropout_masks():
    torch.manual_seed(0)
    network = tp.distributed.shard(tp.Network(tp.topologies.ring(4)))
    agents = tp.Agents(nn.Sequential(nn.Dropout(0.5), nn.Linear(50, 1)).double(), 2)
    problem = tp.Problem(lambda model, x: model[0](x) @ x.cumprod(0) + 0 * model[1](x).sum())
    method = tp.PenalizedDiffusion(agents, network, problem, lr=0.1)
    x = torch.full((2, 50), 2.0, dtype=torch.float64)  # so each cost spells out its mask
    return [cost for _ in range(3) for cost in method.step(x).tolist()]


def test_ranks_that_are_seeded_alike_drop_out_independently():
    first, second = results(2, dropout_masks)
    assert len({*first, *second}) == 4 * 3


SCRIPT = """
import sys, torch
from tests.distributed.runs import train
result = train(("exact", "minibatches"), steps=20)
torch.save(result, f"{sys.argv[1]}/{torch.distributed.get_rank()}.pt")
"""


def test_the_same_script_runs_under_torchrun(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    root = str(Path(__file__).parents[2])
    run = subprocess.run(
        [sys.executable, *launcher, "--nproc-per-node=2", tmp_path / "script.py", tmp_path],
        env=os.environ | LOOPBACK | {"PYTHONPATH": root, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    parts = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    assert_same_run(parts, train(("exact", "minibatches"), steps=20))
