"""What a federation remembers: across a resume, while an agent is absent, and on other devices."""

import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.federations.cells import METHODS, build, network_with, run
from tests.limited import DEVICE, is_on_device, limited_device

MIXTURES = [
    ("local steps", "Quantize", "participation", "link faults", "personal"),
    ("server", "local steps", "TopK", "participation", "link faults", "personal"),
    ("server", "local steps", "Quantize"),
    ("one peer", "local steps", "TopK"),
]
every_mixture = pytest.mark.parametrize("features", MIXTURES, ids=", ".join)
every_method = pytest.mark.parametrize("name", METHODS)


@every_method
@every_mixture
def test_a_run_resumes_to_the_same_bits_between_two_exchanges(name, features):
    (first, batch), (second, _) = build(name, features), build(name, features)
    run(first, batch, 7)
    second.agents.load_state_dict(first.agents.state_dict())
    second.load_state_dict(first.state_dict())
    for method in (first, second):
        run(method, batch, 8)
    assert torch.equal(first.agents.weight, second.agents.weight)
    assert first.bytes_sent == second.bytes_sent > 0


@every_method
@pytest.mark.parametrize("kind", ["graph", "server"])
def test_absent_agents_do_not_change_and_have_no_cost(name, kind):
    torch.manual_seed(0)
    agents, x = (
        tp.Agents(nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), 6),
        torch.randn(6, 5, 2),
    )
    high = tp.Inequality(lambda model, _: 5 - model[0].bias, name="high")
    problem = tp.Problem(lambda model, x: (model(x) - x).square().mean(), [high])
    method = METHODS[name](agents, network_with((kind, "participation")), problem, local_steps=2)

    def rows():
        buffers = [b for key, b in agents.state_dict().items() if "running" in key]
        assert len(buffers) == 2
        duals = getattr(method, "multipliers", {}).values()
        return [t.detach().clone() for t in (agents.weight, *buffers, *duals)]

    method.step(x)
    for _ in range(12):
        before, present = rows(), method.step(x).isfinite()
        assert present.nonzero()[:, 0].tolist() == method.exchange.cohort.rows.tolist()
        assert present.sum() == 3
        changed = [(old != new).any(1) for old, new in zip(before, rows(), strict=True)]
        assert all(torch.equal(rows, present) for rows in changed[:3])
        assert not any(rows[~present].any() for rows in changed)


@pytest.mark.parametrize("name", ["ExactDiffusion", "AdamDiffusion"])
@pytest.mark.parametrize("features", [*MIXTURES[:2], ("directed", "Quantize")], ids=", ".join)
def test_the_corrections_sum_to_zero_in_float32(name, features):
    method, batch = build(name, features, to=torch.float32)
    run(method, batch, 90)
    u = method.memory["u"]
    assert u.sum(0).abs().max() < 2e-5 * u.abs().max()


def small_method(name, features, device):
    agents = tp.Agents(torch.zeros(4, device=device), 6)
    constraints = [tp.Inequality(lambda w, _: w - 0.01, agents=[1, 4], name="cap")]
    problem = tp.Problem(lambda w, x: (w - x).square().sum(), constraints)
    compress = tp.compression.Quantize() if "Quantize" in features else tp.compression.TopK(0.5)
    return METHODS[name](agents, network_with(features), problem, local_steps=2, compress=compress)


@every_method
@every_mixture
def test_a_round_reads_no_value_on_the_meta_device(name, features):
    costs = run(small_method(name, features, "meta"), torch.ones(6, 4, device="meta"), 4)
    assert costs.is_meta and costs.shape == (6,)


@every_method
@every_mixture
def test_a_device_without_float64_or_sparse_tensors_agrees_with_the_cpu(name, features):
    x = torch.randn(6, 4, generator=torch.Generator().manual_seed(0))
    usual = small_method(name, features, "cpu")
    run(usual, x, 4)
    with limited_device():
        limited = small_method(name, features, DEVICE)
        run(limited, x.to(DEVICE), 4)
        assert is_on_device(limited.agents.weight)
        torch.testing.assert_close(limited.agents.weight.cpu(), usual.agents.weight)


@pytest.mark.parametrize("name", ["ExactDiffusion", "AdamDiffusion"])
def test_sampled_rounds_compile_once(name, monkeypatch):
    usual, graphs, features = torch.compile, [], ("server", "participation")

    def backend(graph, inputs, **_):  # inductor would take a minute
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(torch, "compile", lambda fn, **how: usual(fn, **how | {"backend": backend}))
    (eager, batch), (compiled, _) = build(name, features), build(name, features, compile=True)
    for method in (eager, compiled):
        run(method, batch, 12)
    torch.testing.assert_close(compiled.agents.weight, eager.agents.weight)
    assert len(graphs) == 1
