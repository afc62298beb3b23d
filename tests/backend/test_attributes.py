"""A model that writes plain attributes trains as real copies of it would."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, prune, vector_to_parameters
from torch.testing import assert_close
from torch_geometric.nn import GCNConv

import torchpenal as tp
from tests.support import ring

N = 3


class Writer(nn.Linear):
    def __init__(self, write):
        super().__init__(2, 2)
        self.write, self.calls, self.seen, self.total = write, 0, {}, torch.zeros(2)
        self.register_buffer("center", None)

    def forward(self, x, edges):
        return super().forward(self.write(self, x))


def counter(self, x):
    self.calls += 1
    return x / self.calls


def hidden_state(self, x):
    self.hidden = x + 0.5 * getattr(self, "hidden", 0)
    return self.hidden


def cache_in_a_dict(self, x):
    return x - self.seen.setdefault("first", x.mean(0))


def sum_in_place(self, x):
    return x + self.total.add_(x.mean(0))


def late_buffer(self, x):
    if self.center is None:
        self.center = x.mean(0)
    return x - self.center


def written_first(self, x):
    self.rows, self.last = len(x), x
    return self.last / self.rows


def cost(model, batch):
    return (model(*batch) - 1).square().mean()


def batches():
    return [(torch.randn(N, 5, 2), torch.randint(5, (N, 2, 8))) for _ in range(3)]


def assert_trains_like_copies(template, cost=cost):
    models = [copy.deepcopy(template) for _ in range(N)]
    method = tp.PenalizedDiffusion(tp.Agents(template, N), ring(N), tp.Problem(cost), lr=0.1)
    for batch in batches():
        method.step(batch)
        rows = []
        for k, model in enumerate(models):
            slopes = torch.autograd.grad(cost(model, [t[k] for t in batch]), model.parameters())
            step = 0.1 * torch.cat([slope.to_dense().flatten() for slope in slopes])
            rows.append(parameters_to_vector(model.parameters()).detach() - step)
        mean = torch.stack(rows).mean(0)  # a ring of three is complete
        for model in models:
            vector_to_parameters(mean.clone(), model.parameters())
    assert_close(method.agents.weight, mean.expand(N, -1))
    return method


@pytest.mark.parametrize(
    "write", [counter, hidden_state, cache_in_a_dict, sum_in_place, late_buffer, None]
)
def test_each_agent_has_its_own_carried_attributes(write):
    template = GCNConv(2, 2, cached=True) if write is None else Writer(write)
    with pytest.warns(UserWarning, match=f"keeps {type(template).__name__}.") as caught:
        method = assert_trains_like_copies(template)
    assert len(caught) == 1
    batch = batches()[0]
    with pytest.warns(UserWarning, match="keeps"):
        report = tp.evaluate(method.agents, method.problem, batch)
    own = [[tensor[k] for tensor in batch] for k in range(N)]
    costs = [cost(copy.deepcopy(report.model), rows).item() for rows in own]
    assert report.cost == pytest.approx(sum(costs), rel=1e-5)
    outputs = [method.agents[k](*own[k]) for k in range(N)]
    assert_close(method.agents(*batch), torch.stack(outputs))


def test_an_attribute_that_is_written_before_it_is_read_needs_no_loop():
    assert_trains_like_copies(Writer(written_first))  # a loop would warn


def test_a_pruned_layer_needs_no_loop():
    with torch.no_grad():
        template = prune.l1_unstructured(Writer(lambda self, x: x), "weight", 0.5)
    assert_trains_like_copies(template)


def test_a_sparse_embedding_trains():
    method = assert_trains_like_copies(
        nn.Embedding(5, 2, sparse=True), lambda model, batch: cost(model, batch[1:])
    )
    assert method.agents[0].sparse


def test_a_sparse_gradient_from_a_function_trains():
    def looked_up(model, batch):
        return nn.functional.embedding(batch[1], model.weight, sparse=True).square().mean()

    with pytest.warns(UserWarning, match="loop"):
        assert_trains_like_copies(nn.Embedding(5, 2), looked_up)
