"""`AdamDiffusion` against references: NumPy, `torch.optim.AdamW` and CVXPY."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.support import assert_close, directed_ring, metropolis, regression, ring
from torchpenal.parts import mixers, normalised_multipliers, schedule

TARGETS = torch.tensor([-1.0, 0, 1, 2], dtype=torch.float64)


def distance(w, target):
    return (w - target).square().sum()


def scalar(*constraints, cost=distance, **options):
    """On `TARGETS`, the cost alone is least at 0.5."""
    agents = tp.Agents(torch.zeros((), dtype=torch.float64), 4)
    return tp.AdamDiffusion(agents, ring(4), tp.Problem(cost, constraints), **options)


def mlp():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def fit_error(model, x):
    return (model(x)[..., 0] - x.sum(-1)).square().mean()


@pytest.mark.parametrize(("size", "clip"), [(1, None), (1, 0.5), (4, None)])
def test_one_agent_or_a_complete_graph_is_adamw(size, clip):
    model, x = mlp(), normal(size, 8, 3)
    options = {"lr": 0.03, "betas": (0.8, 0.95), "weight_decay": 0.1}
    parts = tp.Agents(model, size), tp.Network(nx.complete_graph(size)), tp.Problem(fit_error)
    method = tp.AdamDiffusion(*parts, max_grad_norm=clip, **options)
    reference = torch.optim.AdamW(model.parameters(), **options)
    for _ in range(15):
        method.step(x)
        reference.zero_grad()
        fit_error(model, x).backward()
        if clip:
            assert nn.utils.clip_grad_norm_(model.parameters(), clip) > clip
        reference.step()
    expected = nn.utils.parameters_to_vector(model.parameters()).detach()
    assert_close(method.agents.weight, expected.expand(size, -1), atol=1e-7)


@pytest.mark.parametrize("steps", [1, 2])
def test_rounds_follow_a_numpy_recursion(steps):
    graph, (lr, beta1, beta2) = nx.path_graph(4), (0.05, 0.9, 0.99)
    targets, a, b = normal(4, 3) + 2, np.array([1.0, 2, -1]), np.array([1.0, 1, 1])
    on = tp.Equality(lambda w, _: w @ torch.tensor(a) - 1, name="on")
    below = tp.Inequality(lambda w, _: w @ torch.tensor(b) + 1, name="below")
    parts = tp.Agents(torch.zeros(3).double(), 4), tp.Network(graph)
    problem = tp.Problem(distance, [on, below])
    method = tp.AdamDiffusion(*parts, problem, lr=lr, betas=(beta1, beta2), gossip_steps=steps)
    rule = NumpyMultipliers(method, lr)
    matrix = metropolis(graph)
    gap = float(f"{1 - np.sort(abs(np.linalg.eigvalsh(matrix)))[-2]:.1e}")
    limits = mixers.CONSTANTS.least_momentum, mixers.CONSTANTS.most_momentum
    momentum = np.clip(1 - np.sqrt(1 - (1 - gap) ** steps), *limits)
    damping = (1 + momentum) / (1 + 3 * momentum)
    mixing = matrix @ matrix if steps == 2 else (1 - damping) * np.eye(4) + damping * matrix
    w, m, v, u, moment_change, weight_change = np.zeros((6, 4, 3))
    for count in range(1, 13):
        method.step(targets)
        s = rule.weights(np.stack([w @ a - 1, w @ b + 1]))
        g = 2 * (w - targets.numpy()) + np.outer(s[0], a) + np.outer(s[1], b) + u
        own = beta1 * m + (1 - beta1) * g
        mixed = mixing @ (own + momentum * moment_change)
        v = beta2 * v + (1 - beta2) * ((mixed - beta1 * m) / (1 - beta1)) ** 2
        m, moment_change, u = mixed, mixed - own, u + mixed - own
        psi = w - lr * m / (1 - beta1**count) / (np.sqrt(v / (1 - beta2**count)) + 1e-8)
        w = mixing @ (psi + momentum * weight_change)
        weight_change = w - psi
        assert_close(method.agents.weight, w, atol=1e-9)
    assert abs(s).min() > 0.01  # both constraints pull
    assert_close(torch.stack([*method.multipliers.values()]), rule.multiplier, atol=1e-9)


class NumpyMultipliers:
    """The rule for an exact equality and an exact inequality, given the measured scales."""

    def __init__(self, method, lr):
        self.method, self.lr, self.count = method, lr, 0
        self.multiplier, self.last, self.jump, self.usual, self.mean = np.zeros((5, 2, 4))

    def weights(self, g):
        c, states = normalised_multipliers.CONSTANTS, [d.state for d in self.method.dual_rules]
        unit, slope, headroom = (
            np.stack([getattr(state, name) for state in states])
            for name in ("unit", "slope", "headroom")
        )
        margin, floor = np.array([[0], [c.exact_margin]]), np.array([[-np.inf], [0]])

        def normalised():
            scale = self.usual + c.dead_steps * self.lr * slope + 1e-300
            return np.clip((g + margin * self.jump) / scale, -c.largest_error, c.largest_error)

        size = abs(self.multiplier)
        s = np.maximum(self.multiplier + c.proportional * (unit + size) * normalised(), floor)
        self.count += 1
        rate = max(c.exact_rate, 1 / self.count)
        self.jump += rate * (abs(g - self.last) * (self.count > 1) - self.jump)
        self.last, error = g, g + margin * self.jump
        self.usual += rate * (abs(error) - self.usual)
        self.mean += rate * (error - self.mean)
        z = normalised()
        coherence = (self.mean / self.usual) ** 2 * np.where(z * self.multiplier > 0, headroom, 1)
        step = (c.integral * unit + c.growth * coherence * size) * z
        self.multiplier = np.maximum(self.multiplier + step, floor)
        return s


def optimum(case):
    w = cp.Variable(3)
    cost = sum(cp.sum_squares(x @ w - y) / len(y) for x, y in case.shards if len(y))
    below = case.normals.reshape(-1, 3) @ w <= case.offsets.ravel()
    on = case.equality_normals.reshape(-1, 3) @ w == case.equality_offsets.ravel()
    cp.Problem(cp.Minimize(cost), [below, on]).solve()
    assert below.dual_value.max() > 0.1
    return w.value


@pytest.mark.parametrize("sizes", [(6, 6, 6, 6), (6, 6, 0, 6)], ids=["all rows", "one without"])
def test_unlike_data_lost_links_and_absent_agents_leave_the_optimum_unbiased(sizes):
    case = regression(sizes, holders=(3, 0))
    network = tp.Network(tp.topologies.ring(4), link_failure=0.2, agent_dropout=0.1)
    method = tp.AdamDiffusion(case.agents(), network, case.problem())
    report = tp.fit(method, case.data(), steps=1000)
    assert report.feasible
    assert_close(report.model, optimum(case), atol=1e-3)


@pytest.mark.parametrize(("cost_scale", "scale"), [(1000, 1), (1, 1000), (1, 0.001)])
def test_the_scale_of_the_cost_or_a_constraint_does_not_change_the_path(cost_scale, scale):
    def weights(cost_scale, scale):
        cap = tp.Inequality(lambda w, _: scale * (w - 0.1))
        method = scalar(cap, cost=lambda w, t: cost_scale * distance(w, t + 0.3))
        tp.fit(method, TARGETS, steps=100)
        return method.agents.weight.detach()

    assert_close(weights(cost_scale, scale), weights(1, 1), atol=1e-4)


def test_a_pooled_bound_holds_for_the_mean_alone():
    caps = torch.tensor([-0.3, 0.7], dtype=torch.float64)
    bound = tp.Inequality(lambda w, _, cap: w - cap, args=(caps,), agents=[3, 1], pooled=True)
    report = tp.fit(scalar(bound), TARGETS, steps=500)
    assert report.feasible
    assert_close(report.model, 0.2, atol=2e-3)


def test_a_strict_bound_is_judged_by_its_count():
    points = torch.linspace(0.005, 0.995, 100, dtype=torch.float64)
    bound = tp.Inequality(
        lambda w, _: (20 * (w - points)).sigmoid().mean() + 0.2,  # can never hold
        strict=lambda w, _: (w > points).double().mean() - 0.2,
    )
    report = tp.fit(scalar(bound), TARGETS, steps=400)
    assert report.feasible and 0.17 < report.model <= 0.205


def test_it_follows_moving_args_in_an_own_loop():
    caps = torch.zeros(4, dtype=torch.float64)
    method = scalar(tp.Inequality(lambda w, _, cap: w - cap, args=(caps,)))
    for cap in (0.3, 0.1, 1):
        caps.fill_(cap)
        for _ in range(300):
            method.step(TARGETS)
        assert_close(method.agents.average(), min(cap, 0.5), atol=0.02)


def steps_taken(method, **options):
    """Under a constant gradient, Adam moves by its step size."""
    path = []
    tp.fit(method, callback=lambda _: path.append(method.agents.weight.mean().item()), **options)
    return np.diff([*path, method.agents.weight.mean().item()])


def test_each_fit_warms_up_and_decays():
    method, constants = scalar(cost=lambda w, _: -w, lr=0.01), schedule.CONSTANTS
    warmup = round(min(constants.warmup_rounds, constants.warmup_share * 100))
    decay = 100 - round(constants.decay_share * 100)
    first, second = (steps_taken(method, steps=100) for _ in range(2))
    assert_close(first[:warmup], 0.01 * np.arange(1, warmup + 1) / warmup, atol=1e-8)
    assert_close(first[warmup:decay], 0.01, atol=1e-8)
    assert (np.diff(first[decay:]) < 0).all() and 0 < first[-1] < 5e-4
    assert_close(second, first, atol=1e-8)


def test_a_scheduler_replaces_its_own_schedule():
    method = scalar(cost=lambda w, _: -w, lr=0.01)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(method, 0.9)
    found = steps_taken(method, steps=20, scheduler=scheduler)
    assert_close(found, 0.01 * 0.9 ** np.arange(20), atol=1e-8)


def test_a_scheduler_may_cycle_the_momentum():
    method = scalar(tp.Inequality(lambda w, _: w - 0.2))
    scheduler = torch.optim.lr_scheduler.OneCycleLR(method, 0.02, total_steps=300)
    assert_close(tp.fit(method, TARGETS, steps=300, scheduler=scheduler).model, 0.2, atol=0.01)


def test_it_learns_from_an_endless_stream():
    random = torch.Generator().manual_seed(0)
    stream = (TARGETS + 0.1 * torch.randn(4, generator=random) for _ in itertools.count())
    report = tp.fit(scalar(tp.Inequality(lambda w, _: w - 0.2)), stream, steps=400)
    assert_close(report.model, 0.2, atol=0.02)


def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path):
    case = regression(holders=(3, 0))

    def run(folder, steps=60, **options):
        network = tp.Network(tp.topologies.ring(4), link_failure=0.2)
        method = tp.AdamDiffusion(case.agents(), network, case.problem())
        options |= {"log_dir": tmp_path / folder, "checkpoint_every": 25, "resume": True}
        tp.fit(method, case.data(batch_size=3), steps=steps, **options)
        return method.agents.weight

    def crash(round):
        if round == 30:
            raise OSError("power cut")

    with pytest.raises(OSError, match="power cut"):
        run("cut", callback=crash)
    run("cut", steps=10)  # has no round to run
    assert torch.equal(run("cut"), run("whole"))


class Lora(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Parameter(torch.eye(3, dtype=torch.bfloat16), requires_grad=False)
        self.down, self.up = nn.Parameter(normal(3, 1).float()), nn.Parameter(torch.zeros(1, 3))

    def forward(self, x):
        return (x.bfloat16() @ self.base).float() + x @ self.down @ self.up


def test_float32_adapters_train_on_a_frozen_bfloat16_base():
    model, x = Lora(), normal(4, 16, 3).float()
    problem = tp.Problem(fit_error, [tp.Equality(lambda model, _: model.up[0, 1] - 0.3)])
    report = tp.fit(tp.AdamDiffusion(tp.Agents(model, 4), ring(4), problem), x, steps=300)
    assert report.cost < 0.01 * 4 * fit_error(model, x)
    assert_close(report.model.up[0, 1], 0.3, atol=0.01)
    assert report.model.base.dtype == torch.bfloat16 and torch.equal(report.model.base, model.base)


@pytest.mark.parametrize(("options", "vectors"), [({}, 4), ({"gossip_steps": 1}, 2)])
def test_the_vectors_that_a_link_carries(options, vectors, monkeypatch):
    case, sent = regression(), []
    for name in ("forward", "differences"):

        def counted(network, x, usual=getattr(tp.Network, name), **keywords):  # noqa: B008
            sent.append(x[0].numel())
            return usual(network, x, **keywords)

        monkeypatch.setattr(tp.Network, name, counted)
    method = tp.AdamDiffusion(case.agents(), ring(4), case.problem(), **options)
    for _ in range(12):
        method.step(case.data().whole())
    assert sent == [3] * vectors * 12


def test_a_step_that_blows_up_is_named_and_a_lower_one_recovers():
    method = scalar(tp.Inequality(lambda w, _: w - 0.2), lr=1e200)
    with pytest.raises(tp.DivergenceError, match=r"Lower lr \(now 1e\+200\)"):
        tp.fit(method, TARGETS, steps=100)
    method.lr = None
    assert_close(tp.fit(method, TARGETS, steps=300).model, 0.2, atol=0.01)


def test_a_nan_in_the_data_is_traced_to_its_agent():
    targets = TARGETS.clone()
    targets[2] = torch.nan
    method = scalar(tp.Inequality(lambda w, _: w - 0.2))
    with pytest.raises((tp.DivergenceError, ValueError), match="agent 2"):
        tp.fit(method, itertools.chain([TARGETS] * 5, itertools.repeat(targets)), steps=50)
    assert method.agents.weight.isfinite().all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("lr", 0),
        ("lr", "fast"),
        ("betas", 0.9),
        ("betas", (0.9, 1)),
        ("betas", (-0.1, 0.9)),
        ("weight_decay", -1),
        ("max_grad_norm", 0),
        ("gossip_steps", 0),
        ("gossip_steps", 1.5),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        scalar(**{name: value})


def test_a_one_way_network_and_a_penalty_are_refused():
    with pytest.raises(ValueError, match="not symmetric"):
        scalar().network = tp.Network.from_matrix(directed_ring(4))
    with pytest.raises(ValueError, match="PenalizedDiffusion"):
        scalar(tp.Inequality(lambda w, _: w, penalty=tp.penalties.Cubic()))


@pytest.mark.parametrize("deep", [True, False])
def test_an_unfinished_exact_run_points_here_only_for_a_deep_model(deep):
    agents = tp.Agents(mlp() if deep else mlp()[0], 4)
    method = tp.ExactDiffusion(agents, ring(4), tp.Problem(fit_error))
    report = tp.fit(method, normal(4, 8, 3), steps=3)
    assert report.status == "unfinished" and ("AdamDiffusion" in report.message) == deep


def test_a_run_whose_step_has_decayed_is_not_said_to_be_moving():
    problem = tp.Problem(lambda w, _: (w - 2) ** 2)
    report = tp.fit(tp.AdamDiffusion(tp.Agents(torch.tensor(0.0), 3), ring(3), problem), steps=10)
    assert report.status == "unfinished" and "a longer fit may lower" in report.message
