"""Constraints, costs and networks that change during a run."""

import networkx as nx
import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, metropolis, ring

N, ETA = 4, 9
METHODS = {
    "penalised": (tp.PenalizedDiffusion, {"lr": 0.04, "eta": ETA, "split": "none"}),
    "exact": (tp.ExactDiffusion, {"lr": 0.2, "eta": 1}),
    "automatic": (tp.ExactDiffusion, {}),
}


def each(value):
    return torch.full((N,), value, dtype=torch.float64)


def build(name, *constraints):
    """Every agent minimises the squared distance from its number in the batch."""
    kind, options = METHODS[name]
    problem = tp.Problem(lambda w, target: (w - target) ** 2, constraints)
    return kind(tp.Agents(torch.zeros((), dtype=torch.float64), N), ring(N), problem, **options)


def cap_at(level):
    return tp.Inequality(lambda w, _, level: w - level, args=(each(level),), name="cap")


def limit(name, target, level):
    """The closed form of where agents that are all alike settle."""
    if target <= level:
        return target
    return (target + ETA * level) / (1 + ETA) if name == "penalised" else level


@pytest.mark.parametrize("in_place", [True, False], ids=["in place", "by assignment"])
@pytest.mark.parametrize("name", METHODS)
def test_agents_follow_a_cap_that_tightens_and_then_stops_binding(name, in_place):
    cap, levels, seen = cap_at(1.0), [1.0, -0.5, 3.0], []
    method = build(name, cap)

    def move(round):
        if round and round % 100 == 0:
            seen.append(method.agents.average().item())
            if in_place:
                cap.args[0].fill_(levels[round // 100])
            else:
                cap.args = (each(levels[round // 100]),)

    report = tp.fit(method, each(2.0), steps=300, callback=move)
    seen.append(method.agents.average().item())
    assert_close(seen, [limit(name, 2, level) for level in levels], atol=1e-3)
    assert report.feasible


@pytest.mark.parametrize("name", METHODS)
def test_the_report_judges_a_constraint_where_it_now_is(name):
    cap = cap_at(5.0)
    method = build(name, cap)
    assert tp.fit(method, each(2.0), steps=100).feasible
    cap.args = (each(0.0),)
    report = tp.fit(method, each(2.0), steps=1)
    assert not report.feasible
    assert report.max_violation == pytest.approx(report.model.item())


@pytest.mark.parametrize("name", ["penalised", "exact"])
def test_a_steady_drift_is_followed_at_the_lag_of_gradient_descent(name):
    method, speed = build(name), 0.01
    report = tp.fit(method, (each(speed * i) for i in range(200)), steps=200)
    assert method.round == 200 and "last batch" in str(report)
    assert_close(method.agents.weight, [[speed * 200 - speed / (2 * method.lr)]] * N, atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_cost_that_drifts_into_a_cap_is_stopped_by_it(name):
    method = build(name, cap_at(1.0))
    tp.fit(method, (each(min(0.02 * i, 2.0)) for i in range(250)), steps=250)
    assert_close(method.agents.weight, [[limit(name, 2, 1)]] * N, atol=1e-3)


@pytest.mark.parametrize("name", ["penalised", "exact"])
def test_a_new_network_is_used_from_the_next_round(name):
    graphs = [nx.path_graph(N), nx.star_graph(N - 1), nx.cycle_graph(N)]
    method, targets = build(name), np.arange(4.0)
    w, u, lr = np.zeros(N), np.zeros(N), method.lr
    for i in range(7):
        psi = w - lr * (2 * (w - targets) + u)
        w = metropolis(graphs[i % 3]).T @ psi
        if name == "exact":
            w = (psi + w) / 2
            u = u + (psi - w) / lr

    def rewire(round):
        method.network = tp.Network(graphs[round % 3])

    tp.fit(method, torch.tensor(targets), steps=7, callback=rewire)
    assert_close(method.agents.weight[:, 0], w)


@pytest.mark.parametrize("name", ["exact", "automatic"])
def test_exact_diffusion_reaches_the_optimum_on_a_network_that_changes_every_round(name):
    networks = [tp.Network(nx.path_graph(N)), tp.Network(nx.star_graph(N - 1)), ring(N)]
    method = build(name, tp.Inequality(lambda w, _: w - 1, agents=[2]))

    def rewire(round):
        method.network = networks[round % 3]

    tp.fit(method, torch.arange(4.0, dtype=torch.float64), steps=300, callback=rewire)
    assert_close(method.agents.weight, [[1.0]] * N, atol=1e-4)


@pytest.mark.parametrize("name", ["penalised", "exact"])
def test_a_network_of_another_size_is_refused_and_the_old_one_kept(name):
    method = build(name)
    with pytest.raises(ValueError, match="5 agents, but tp.Agents holds 4"):
        method.network = ring(5)
    assert method.network.num_agents == N
