"""A user's method that writes `adapt` gets all that a round offers."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn

import torchpenal as tp
from tests.federations.cells import METHOD_OPTIONS, arrays, cost, network_with, run
from tests.support import assert_close, ring


class Descent(tp.Method):
    def adapt(self, w, batch):
        return w - self.lr * self.cost_gradient(w, batch)


class Tracking(tp.Method):
    def adapt(self, w, batch):
        gradient = self.cost_gradient(w, batch)
        estimate = gradient + self.memory.get("correction", 0)
        self.memory["correction"] = self.mix(estimate, "estimate") - gradient
        return w - self.lr * (gradient + self.memory["correction"])


class Velocity(tp.parts.Part):
    @dataclass
    class State:
        v: torch.Tensor = tp.parts.stored("global", default=0)


class ServerMomentum(Descent):
    def __init__(self, *parts, **options):
        super().__init__(*parts, **options)
        self.velocity = Velocity()

    def server_step(self, model, move):
        self.velocity.state.v = 0.5 * self.velocity.state.v + move
        return model + self.velocity.state.v


def build(kind, features, stateless=False, **options):
    torch.manual_seed(0)
    personal = ["bias"] * ("personal" in features)
    agents = tp.Agents(nn.Linear(3, 1).double(), 6, personal=personal, stateless=stateless)
    for feature in features:
        options |= METHOD_OPTIONS.get(feature, {})
    method = kind(agents, network_with(features), tp.Problem(cost), lr=0.05, **options)
    return method, tuple(map(torch.tensor, arrays(6)[:2]))


@pytest.mark.parametrize(
    "features",
    [
        ("participation", "Quantize", "personal", "local steps"),
        ("server", "participation", "link faults", "TopK", "personal", "local steps"),
    ],
)
def test_plain_descent_is_the_built_in_method(features):
    (own, batch), (built_in, _) = build(Descent, features), build(tp.PenalizedDiffusion, features)
    for method in (own, built_in):
        run(method, batch, 12)
    assert_close(own.agents.weight, built_in.agents.weight.detach())
    assert own.bytes_sent == built_in.bytes_sent


@pytest.mark.parametrize("features", [("participation",), ("server", "participation", "personal")])
def test_state_that_begins_in_a_cohort_is_kept_for_each_agent(features):
    method, (x, y) = build(Tracking, features)
    biases = np.eye(6) if "personal" in features else np.ones((6, 1))
    design = np.column_stack([x.flatten(0, 1), biases.repeat(x.shape[1], 0)])
    best = np.linalg.lstsq(design, y.flatten())[0]
    model = tp.fit(method, (x, y), steps=500).models[0]
    assert_close(torch.cat([model.weight[0], model.bias]), best[:4], atol=1e-3)
    assert method.memory["correction"].shape == (6, 4)


def test_a_server_step_follows_its_recursion_on_stateless_clients():
    method, (x, y) = build(ServerMomentum, ("server", "participation"), stateless=True)
    design, z, v = np.dstack([x, np.ones(y.shape)]), method.agents.weight[0].tolist(), 0
    for _ in range(4):
        drawn = method.step((x, y)).isfinite().numpy()
        a, b = design[drawn].reshape(-1, 4), y.numpy()[drawn].flatten()
        v = 0.5 * v - 0.05 * 2 * a.T @ (a @ z - b) / len(b)
        z = z + v
        assert_close(method.agents.weight[0], z)


def test_what_a_setting_cannot_give_is_refused():
    with pytest.raises(ValueError, match="has a server_step, but the network has no server"):
        build(ServerMomentum, ())
    with pytest.raises(ValueError, match="stateless, but the method keeps 'correction'"):
        run(*build(Tracking, ("server", "participation"), stateless=True), 1)

    class Forgetful(Descent):
        def server_step(self, model, move):
            self.memory["v"] = move
            return model + move

    with pytest.raises(ValueError, match="server_step stored 'v' in memory"):
        run(*build(Forgetful, ("server", "participation")), 1)
    with pytest.raises(ValueError, match="do not step together"):
        run(*build(Tracking, (), local_epochs=1), 1)


def test_a_released_subclass_may_use_the_new_names_for_itself():
    class Own(tp.Method):
        def __init__(self, *parts):
            super().__init__(*parts, lr=0.5)
            self.local_steps, self.mix, self.exchange, self.compress = 2, self.network, 0, 0

        def adapt(self, w):
            return w - self.lr * self.cost_gradient(w, None)

        def update(self, w, batch):
            return self.mix(self.adapt(w))

    method = Own(tp.Agents(torch.tensor(0.0), 3), ring(3), tp.Problem(lambda w, _: (w - 1) ** 2))
    assert tp.fit(method, steps=1).model == 1


def test_state_stays_as_adapt_left_it():
    class Keeping(Descent):
        def adapt(self, w, batch):
            psi, memory = super().adapt(w, batch), self.memory
            self.memory = {"up": memory["up"] + 1, "down": memory["down"] - 1, "psi": psi}
            self.expected = psi.clone()
            return psi

    method, batch = build(Keeping, ("server", "participation"))
    method.memory |= dict.fromkeys(["up", "down"], torch.zeros(6))
    drawn = method.step(batch).isfinite()
    assert torch.equal(method.memory["psi"][drawn], method.expected)
    assert method.memory["up"].tolist() == (-method.memory["down"]).tolist() == drawn.tolist()


def test_an_update_that_wraps_a_built_in_method_sees_all_agents():
    class Clamped(tp.PenalizedDiffusion):
        def update(self, w, batch):
            return super().update(w, batch).minimum(torch.zeros(6, 1))

    method, batch = build(Clamped, ("server", "participation"))
    assert tp.fit(method, batch, steps=5).model.weight.max() == 0
