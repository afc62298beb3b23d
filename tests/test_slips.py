"""Ordinary slips get what was meant, or a message that names the cause."""

import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchpenal as tp
from tests.support import ring

X = torch.randn(4, 10, 3, generator=torch.Generator().manual_seed(0))
Y = (X[..., 0] > 0).long()
METHODS = {
    "penalized": lambda *parts: tp.PenalizedDiffusion(*parts, lr=0.1, eta=1),
    "exact": tp.ExactDiffusion,
    "central": lambda *parts: tp.baselines.CentralPenalty(*parts, lr=0.01, eta=1),
}


def cost(model, batch):
    return model(batch[0]).square().mean()


def build(kind="penalized", constraints=(), template=None, cost=cost):
    agents = tp.Agents(nn.Linear(3, 1) if template is None else template, 4)
    return METHODS[kind](agents, ring(4), tp.Problem(cost, constraints))


@pytest.mark.parametrize(
    "sample",
    [lambda x, y: (x, y), lambda x, y: [x, int(y)], lambda x, y: (x, -x), lambda x, y: {0: x}],
)
@pytest.mark.parametrize("sizes", [(10, 10), (2, 3)])
def test_a_list_of_samples_is_read_as_samples(sample, sizes):
    shards = [[*map(sample, X[k, :size], Y[k])] for k, size in enumerate(sizes)]
    data = tp.AgentData(shards)
    assert data.sizes.tolist() == list(sizes)
    report = tp.evaluate(torch.zeros(()), tp.Problem(lambda w, batch: w + batch[0].sum()), data)
    assert report.cost == pytest.approx(float(X[0, : sizes[0]].sum() + X[1, : sizes[1]].sum()))


def test_a_list_of_columns_is_read_as_columns():
    assert tp.AgentData([[x, y] for x, y in zip(X, Y, strict=True)]).sizes.tolist() == [10] * 4
    with pytest.warns(UserWarning, match="read as columns"):
        assert tp.AgentData([[x, -x] for x in X]).sizes.tolist() == [10] * 4


def test_samples_that_cannot_be_stacked_name_their_agent():
    with pytest.raises(ValueError, match="agent 7.*padding"):
        tp.AgentData([[(X[0], 1)], [(X[0], 1), (X[0, :2], 0)]], agents=[3, 7])


def test_samples_given_to_evaluate_are_not_taken_for_agents_in_silence():
    model, samples = nn.Linear(3, 1), (X.flatten(0, 1), Y.flatten())
    with pytest.warns(UserWarning, match="40 agents with one sample"):
        tp.evaluate(model, tp.Problem(cost), samples)
    with pytest.raises(ValueError, match="40 agents with one sample"):
        tp.evaluate(model, tp.Problem(cost, [tp.constraints.recall(0.9)]), samples)
    assert "read as 40 agents" in str(tp.evaluate(model, tp.Problem(cost), samples[:1]))
    assert not tp.evaluate(model, tp.Problem(cost), samples, network=ring(40)).notes
    report = tp.evaluate(model, tp.Problem(cost), tp.AgentData([samples]))
    assert report.cost == pytest.approx(cost(model, samples).item())


@pytest.mark.parametrize("wrap", [lambda loader: loader, iter])
def test_one_loader_for_all_agents_is_remarked_on(wrap):
    with pytest.warns(UserWarning, match="single sample"):
        tp.fit(build(), wrap(DataLoader(TensorDataset(X[0]), batch_size=4)), steps=2)
    tp.fit(build(), wrap(DataLoader([(X,)] * 2, batch_size=None)), steps=2)


def test_a_stream_that_ends_early_is_remarked_on():
    with pytest.warns(UserWarning, match="round 5, short of 100"):
        report = tp.fit(build(), iter([(X,)] * 5), steps=100)
    assert "round 5, short of 100" in report.notes[-1]
    assert "ended" not in str(tp.fit(build(), iter([(X,)] * 5), steps=5))


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda method: method.param_groups[0].update(weight_decay=0.1), "weight_decay"),
        (lambda method: method.param_groups[0].update(nesterov=True), "nesterov"),
        (lambda method: method.agents.weight.register_hook(torch.neg), "hooks on agents.weight"),
        (lambda method: method.agents.register_forward_hook(print), "hooks on the agents"),
        (lambda method: method.agents(X).sum().backward(), "weight.grad"),
        (lambda method: method.agents.requires_grad_(False), "requires_grad"),
    ],
)
def test_what_has_no_effect_is_named_once(kind, slip, words):
    method = build(kind)
    torch.optim.lr_scheduler.OneCycleLR(method, 0.01, 10, cycle_momentum=kind == "penalized")
    method.step((X,))
    slip(method)
    with pytest.warns(UserWarning, match=f"{words}.* no effect"):
        method.step((X,))
    method.step((X,))


@pytest.mark.parametrize("register", ["register_hook", "register_post_accumulate_grad_hook"])
def test_hooks_on_the_template_s_parameters_are_named(register):
    template = nn.Linear(3, 1)
    getattr(template.bias, register)(lambda _: None)
    with pytest.warns(UserWarning, match="hooks on bias.*no effect"):
        tp.Agents(template, 2)


def test_a_forward_pass_that_changes_weights_is_named():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build(template=nn.Embedding(2, 3, max_norm=0.01)).step((Y,))
    assert sum("in place" in str(warning.message) for warning in caught) == 1


def test_sparse_features_are_refused_with_their_agent():
    with pytest.raises(TypeError, match="agent 1.*sparse"):
        tp.AgentData([(X[0],), (X[1].to_sparse(),)])
    with pytest.raises(TypeError, match="sparse.*to_dense"):
        build().step((X.to_sparse(),))


@pytest.mark.parametrize("kind", METHODS)
def test_batchnorm_on_one_row_names_the_agent(kind):
    data = tp.AgentData([(X[0],), (X[1],), (X[2, :1],), (X[3],)])
    with pytest.raises(ValueError, match="BatchNorm a single row at agent 2"):
        tp.fit(build(kind, template=nn.BatchNorm1d(3)), data, steps=2)


def test_any_error_at_one_agent_carries_its_number():
    labels = Y.clone()
    labels[3, 0] = 9
    with pytest.raises(IndexError) as caught:
        build(template=nn.Embedding(2, 1), cost=lambda m, b: m(b).sum().item() * m(b).sum()).step(
            labels
        )
    assert "at agent 3" in caught.value.__notes__[0]


@pytest.mark.filterwarnings("ignore:.*runs in a loop")
@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize(
    "mean", [lambda out, mask: out[mask].mean(), lambda out, mask: (out * mask).sum() / mask.sum()]
)
def test_a_mean_over_no_rows_names_the_constraint_and_not_the_step(kind, mean):
    labels = Y.clone()
    labels[2] = 0
    absent = tp.Inequality(lambda m, b: mean(m(b[0])[:, 0], b[1] == 1) + 1, name="ill")
    try:
        message = tp.fit(build(kind, [absent]), (X, labels), steps=20).message
    except tp.DivergenceError as error:
        message = str(error)
    assert "'ill'" in message and "agent 2" in message and "no rows" in message
    assert " lr" not in message


def test_the_warning_about_a_loop_gives_the_line_that_forced_it():
    def branching(model, batch):
        loss = cost(model, batch)
        return loss if loss > 0 else -loss

    line = branching.__code__.co_firstlineno + 2
    with pytest.warns(UserWarning, match=f"test_slips.py, line {line}:"):
        build(cost=branching).step((X,))
