"""Many local steps, long one-way rings, and weights that run away."""

import math

import networkx as nx
import pytest
import torch

import torchpenal as tp


def one_way_ring(count):
    return tp.Network(nx.cycle_graph(count, nx.DiGraph), directed=True)


def distance(w, target):
    return (w - target).square().sum()


def scalars(count):
    return tp.Agents(torch.zeros((), dtype=torch.float64), count)


def targets(count):
    """Unlike ones, whose mean is 2."""
    return 2 + torch.linspace(-3, 3, count, dtype=torch.float64)


def pooled_cap():
    return tp.Problem(distance, [tp.Inequality(lambda w, t: w - t / 2, pooled=True, name="cap")])


def on_a_server(local_steps, **options):
    parts = scalars(3), tp.Network.server(3), tp.Problem(distance)
    return tp.AdamDiffusion(*parts, lr=0.1, local_steps=local_steps, **options)


@pytest.mark.parametrize(
    ("steps", "beta1", "mixes_mean"),
    [(2, 0.5, False), (4, 0.9, False), (4, 0.8, True), (16, 0.9, True), (16, 0.99, False)],
)
def test_a_round_that_outlasts_the_first_moment_mixes_its_mean(steps, beta1, mixes_mean):
    method, t = on_a_server(steps, betas=(beta1, 0.995)), targets(3)
    w, m, v, u = torch.zeros(4, 3, dtype=torch.float64)
    shares = [1 - beta1 ** (step + 1) for step in range(steps)]
    seen, moments = sum(shares) / steps if mixes_mean else shares[-1], []
    for count in range(1, 3 * steps + 1):
        method.step(t)
        g = 2 * (w - t) + u
        moments.append(m := beta1 * m + (1 - beta1) * g)
        if count % steps == 0:
            m = sum(moments[-steps:]) / steps if mixes_mean else m
            change = m.mean() - m
            m, u, g = m + change, u + change, g + change / seen
        v = 0.995 * v + 0.005 * g**2
        w = w - 0.1 * m / (1 - beta1**count) / ((v / (1 - 0.995**count)).sqrt() + 1e-8)
        w = w.mean().expand(3) if count % steps == 0 else w
    torch.testing.assert_close(method.agents.weight.detach().flatten(), w)


def test_a_run_resumes_between_two_exchanges():
    whole, first, second = (on_a_server(16) for _ in range(3))
    for method, steps in [(whole, 40), (first, 21)]:
        for _ in range(steps):
            method.step(targets(3))
    second.agents.load_state_dict(first.agents.state_dict())
    second.load_state_dict(first.state_dict())
    for _ in range(19):
        second.step(targets(3))
    assert torch.equal(second.agents.weight, whole.agents.weight)


def test_a_checkpoint_without_the_mean_moment_loads():
    first, second = on_a_server(16), on_a_server(16)
    first.step(targets(3))
    state = first.state_dict()
    del state["memory"]["adam/mean"]
    second.load_state_dict(state)
    assert tp.fit(second, targets(3), steps=320).model.item() == pytest.approx(2, abs=0.02)


def test_adam_agrees_on_a_long_one_way_ring():
    method = tp.AdamDiffusion(scalars(40), one_way_ring(40), tp.Problem(distance))
    tp.fit(method, targets(40), steps=1200)
    assert (method.agents.weight - 2).abs().max() < 0.02


@pytest.mark.parametrize("kind", [tp.ExactDiffusion, tp.AdamDiffusion])
def test_a_pooled_bound_is_met_on_a_one_way_ring(kind):
    method = kind(scalars(16), one_way_ring(16), pooled_cap())
    tp.fit(method, targets(16), steps=600)
    assert (method.agents.weight - 1).abs().max() < 0.02
    assert (method.multipliers["cap"] / 32 - 1).abs().max() < 0.1


def test_the_bytes_of_a_pooled_bound_follow_the_number_of_agents():
    def sent(count):
        method = tp.ExactDiffusion(scalars(count), one_way_ring(count), pooled_cap())
        method.step(targets(count))
        return method.bytes_sent

    assert sent(60) < 3.2 * sent(20)


@pytest.mark.parametrize("as_stream", [False, True])
def test_weights_that_run_away_slowly_end_the_run(as_stream):
    """Each round multiplies the error by -1.1, so it stays far from overflowing."""
    network, t = tp.Network(tp.topologies.ring(4)), targets(4)
    method = tp.PenalizedDiffusion(scalars(4), network, tp.Problem(distance), lr=1.05)
    with pytest.raises(tp.DivergenceError, match=r"blew up.*Lower lr"):
        tp.fit(method, iter([t] * 200) if as_stream else t, steps=200)
    assert method.agents.weight.abs().max() <= 1000


@pytest.mark.parametrize("kind", [None, tp.Inequality, tp.Equality])
def test_a_far_optimum_is_no_divergence(kind):
    """A constraint leads there at a cost that is far higher than the start's."""
    problem = tp.Problem(distance, [kind(lambda w, _: 1e9 - w, agents=[0])] if kind else [])
    method = tp.ExactDiffusion(scalars(4), tp.Network(tp.topologies.ring(4)), problem)
    tp.fit(method, torch.full((4,), 0.0 if kind else 1e9).double(), steps=400)
    assert method.agents.weight.min() > 1e6


@pytest.mark.parametrize(
    "path",
    [
        lambda i: 1.1**i,
        lambda i: 1e6 * math.sin(i * math.pi / 25) * (i > 49),
        lambda i: 1e6 * (5 < i < 9),
    ],
)
def test_a_moving_target_is_no_divergence(path):
    network = tp.Network(tp.topologies.ring(4))
    method = tp.PenalizedDiffusion(scalars(4), network, tp.Problem(distance), lr=0.005)
    tp.fit(method, (torch.full((4,), float(path(i))).double() for i in range(200)), steps=200)
    assert method.round == 200
