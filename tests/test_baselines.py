import numpy as np
import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, directed_ring, regression, ring

N = 4
CASE = regression(holders=[3, 0])
CAPS = np.outer(np.linspace(0.2, 0.8, N), [1, 2, 20])
Q = np.array([1.0, 2.0, 0.5, 1.5])
PROJECTED = [tp.baselines.ProjectedConsensus, tp.baselines.ProjectedDiffusion]


def cost_gradients(rows):
    pairs = zip(CASE.shards, rows, strict=True)
    return Q[:, None] * np.array([2 * x.T @ (x @ w - y) / len(y) for (x, y), w in pairs])


def problem_with(*constraints):
    return tp.Problem(CASE.problem().cost, constraints, agent_weights=Q)


def capped(**options):
    caps = (torch.tensor(CAPS),)
    return problem_with(tp.Inequality(lambda w, _, cap: w - cap, args=caps, name="cap", **options))


def onto(caps):
    return lambda w: torch.minimum(w, torch.as_tensor(caps))


def run(method, rounds):
    batch = CASE.data().whole()
    for _ in range(rounds):
        method.step(batch)
    return method.agents.weight


def build(name, problem=None, **options):
    usual = {
        "ProjectedConsensus": {"projection": onto(CAPS.min(0)), "decay": 1},
        "ProjectedDiffusion": {"projection": onto(CAPS), "decay": 1},
        "CentralPenalty": {"eta": 2},
        "LogBarrier": {"t": 5},
    }
    options = {"lr": 0.02} | usual[name] | options
    return getattr(tp.baselines, name)(CASE.agents(), ring(N), problem or capped(), **options)


@pytest.mark.parametrize("decay", [0, 0.5, 1])
@pytest.mark.parametrize("kind", PROJECTED)
def test_a_projected_method_follows_its_recursion(kind, decay):
    consensus = kind is tp.baselines.ProjectedConsensus
    matrix, caps = directed_ring(N), CAPS.min(0) if consensus else CAPS
    w = np.zeros((N, 3))
    for i in range(8):
        phi = matrix.T @ w
        step = 0.05 / (i + 1) ** decay * cost_gradients(w if consensus else phi)
        w = np.minimum(phi - step, caps)
    assert (w == caps).any() and (w < caps).any()
    network = tp.Network.from_matrix(matrix)
    method = kind(CASE.agents(), network, capped(), lr=0.05, projection=onto(caps), decay=decay)
    assert_close(run(method, 8), w)


def test_the_central_penalty_method_follows_its_recursion_from_the_average():
    method = build("CentralPenalty", CASE.problem(agent_weights=Q))
    start = np.random.default_rng(0).normal(size=(N, 3))
    method.agents.weight.data.copy_(torch.tensor(start))
    b, z = CASE.normals.reshape(-1, 3), CASE.offsets.ravel()
    c, d = CASE.equality_normals.reshape(-1, 3), CASE.equality_offsets.ravel()
    w = start.mean(0)
    for _ in range(8):
        zeta = w - 0.02 * cost_gradients([w] * N).sum(0)
        w = zeta - 0.02 * 2 * 2 * (np.maximum(b @ zeta - z, 0) @ b + (c @ zeta - d) @ c)
    assert (b @ w > z).any()
    assert_close(run(method, 8), [w] * N)


def test_the_barrier_follows_its_recursion_with_backtracking():
    b, z = CASE.normals.reshape(-1, 3), CASE.offsets.ravel()

    def height(w):
        costs = [np.mean((x @ w - y) ** 2) for x, y in CASE.shards]
        return Q @ costs - np.log(z - b @ w).sum() / 5 if (b @ w < z).all() else np.inf

    w = np.zeros(3)
    for _ in range(6):
        gradient, step = cost_gradients([w] * N).sum(0) + 1 / (z - b @ w) @ b / 5, 0.5
        while height(w - step * gradient) > height(w) - 0.1 * step * gradient @ gradient:
            step /= 2
        assert step < 0.5
        w = w - step * gradient
    method = build("LogBarrier", problem_with(CASE.problem().constraints[1]), lr=0.5)
    assert_close(run(method, 6), [w] * N)


THE_PAPERS = sorted(set(tp.baselines.__all__) - {"FedAvg", "Scaffold"})  # see tests/federations


@pytest.mark.parametrize("name", THE_PAPERS)
def test_a_baseline_restored_from_its_state_goes_on_under_fit(name):
    first, second = build(name), build(name, lr=1.0)
    run(first, 3)
    second.agents.load_state_dict(first.agents.state_dict())
    second.load_state_dict(first.state_dict())
    tp.fit(second, CASE.data(), steps=3)
    assert torch.equal(second.agents.weight, run(first, 3))


@pytest.mark.parametrize(
    "name, option",
    [(name, "pooled") for name in THE_PAPERS]
    + [
        (name, option)
        for name in ("ProjectedConsensus", "ProjectedDiffusion", "LogBarrier")
        for option in ("penalty", "strict")
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(name, option):
    value = {"pooled": True, "penalty": tp.penalties.Cubic(), "strict": lambda w, _, cap: w - cap}
    with pytest.raises(ValueError, match=f"'cap' sets {option}=, which {name} cannot honour"):
        build(name, capped(**{option: value[option]}))


@pytest.mark.parametrize("kind", PROJECTED)
@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"projection": None}, ValueError, "only through projection="),
        ({"problem": problem_with()}, ValueError, "Give both the constraints and"),
        ({"problem": problem_with(), "projection": "box"}, TypeError, "projection is a str"),
        ({"projection": lambda w: w[0]}, ValueError, r"returned \(3,\).*\(4, 3\)"),
        ({"projection": lambda w: w.numpy()}, ValueError, "returned ndarray"),
        ({"decay": 2}, ValueError, "decay is 2"),
    ],
)
def test_a_missing_or_malformed_projection_is_refused(kind, options, error, words):
    with pytest.raises(error, match=words):
        run(build(kind.__name__, **options), 1)


@pytest.mark.parametrize("kind", PROJECTED)
def test_a_wrong_projection_is_found_though_no_constraint_binds_at_first(kind):
    method = build(kind.__name__, projection=lambda w: w, lr=0.003, decay=0)
    run(method, 2)
    with pytest.raises(ValueError, match="'cap' is still violated at agent"):
        run(method, 63)


def test_consensus_refuses_a_projection_onto_each_agents_own_set():
    with pytest.raises(ValueError, match="differs between agents.*use ProjectedDiffusion"):
        run(build("ProjectedConsensus", projection=onto(CAPS), lr=0.2), 3)


def test_the_barrier_refuses_an_equality():
    with pytest.raises(ValueError, match="'on' is an equality"):
        build("LogBarrier", CASE.problem())


def test_the_barrier_refuses_a_start_on_the_boundary():
    method = build("LogBarrier", problem_with(tp.Inequality(lambda w, _: w[0], agents=[2])))
    with pytest.raises(ValueError, match="in round 0 .* not strictly met at agent 2"):
        run(method, 1)


def test_the_barrier_stops_when_a_constraint_moves_past_the_model():
    method = build("LogBarrier")
    run(method, 2)
    method.problem.constraints[0].args[0][1] = -5
    with pytest.raises(ValueError, match="in round 2 .* not strictly met at agent 1"):
        run(method, 1)


@pytest.mark.parametrize(
    "name, option, value", [("LogBarrier", "t", 0), ("CentralPenalty", "eta", -1)]
)
def test_a_weight_out_of_range_is_refused(name, option, value):
    with pytest.raises(ValueError, match=f"{option} is {value}"):
        build(name, **{option: value})
