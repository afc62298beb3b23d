import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import torchpenal as tp


def scattered(template):
    agents = tp.Agents(template, 3)
    torch.manual_seed(0)
    nn.init.normal_(agents.weight)
    return agents


def normalised():
    return nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, 1))


def test_the_only_parameter_holds_the_template_in_every_row():
    template = normalised().double()
    (weight,) = tp.Agents(template, 3).parameters()
    assert torch.equal(weight, parameters_to_vector(template.parameters()).expand(3, -1))


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_a_tensor_template_keeps_its_shape(shape):
    agents = scattered(torch.zeros(shape))
    assert_close(agents[-1], agents.weight[2].view(shape))
    assert_close(agents.average(), agents.weight.mean(0).view(shape))


def test_the_template_and_the_models_handed_out_are_independent():
    template = nn.Linear(2, 1)
    agents = tp.Agents(template, 3)
    before = agents.weight.clone()
    for model in (template, agents[0], agents.average()):
        assert type(model) is nn.Linear
        nn.init.zeros_(model.weight)
    assert torch.equal(agents.weight, before)


def test_forward_and_backward_match_each_agents_own_model():
    agents, x = scattered(normalised()).eval(), torch.randn(3, 5, 2)
    outputs = agents(x)
    outputs.sum().backward()
    for k, model in enumerate(agents):
        assert_close(outputs[k], model(x[k]))
        model(x[k]).sum().backward()
        assert_close(agents.weight.grad[k], torch.cat([p.grad.ravel() for p in model.parameters()]))


def test_a_recurrent_template_runs_forward():
    agents, x = scattered(nn.LSTM(2, 3)), torch.randn(3, 5, 2)
    assert_close(agents(x)[0][1], agents[1](x[1])[0])


def test_forward_hands_plain_options_to_every_agent():
    agents, x = scattered(nn.MultiheadAttention(4, 2)), torch.randn(3, 5, 4)
    outputs, weights = agents(x, x, x, need_weights=False)
    assert weights is None
    assert_close(outputs[1], agents[1](x[1], x[1], x[1])[0])


def test_frozen_parameters_are_stored_once_and_tied_ones_stay_tied():
    template = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 7))
    template[1].weight = template[0].weight
    template[2].requires_grad_(False)
    agents = scattered(template)
    assert sum(tensor.numel() for tensor in agents.state_dict().values()) == 3 * 8 + 21
    model = agents[1]
    assert model[0].weight is model[1].weight
    assert torch.equal(model[2].weight, template[2].weight)
    assert not model[2].weight.requires_grad


def test_dropout_differs_between_agents_until_eval():
    torch.manual_seed(0)
    agents, x = tp.Agents(nn.Sequential(nn.Linear(2, 50), nn.Dropout()), 2), torch.ones(2, 2)
    assert not torch.equal(*agents(x))
    assert_close(*agents.eval()(x))


def test_to_moves_the_floats_and_leaves_the_counter():
    agents = scattered(normalised()).double().eval()
    assert agents(torch.ones(3, 5, 2).double()).dtype == torch.float64
    norm = agents.average()[1]
    assert (norm.running_var.dtype, norm.num_batches_tracked.dtype) == (torch.float64, torch.int64)
    assert agents.to("meta")[0][1].running_mean.is_meta


def test_copies_pickles_and_states_give_the_same_outputs():
    agents, x = scattered(normalised()).eval(), torch.randn(3, 5, 2)
    expected, loaded = agents(x), tp.Agents(normalised(), 3).eval()
    loaded.load_state_dict(agents.state_dict())
    twins = [copy.deepcopy(agents), pickle.loads(pickle.dumps(agents)), loaded]
    nn.init.zeros_(agents.train().weight)
    for twin in twins:
        assert torch.equal(twin(x), expected)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: tp.Agents(nn.Linear(1, 1), 0), ValueError, "num_agents is 0"),
        (lambda: tp.Agents(nn.Linear(1, 1), 2.5), TypeError, "whole number"),
        (lambda: tp.Agents(nn.ReLU(), 2), ValueError, "no trainable"),
        (lambda: tp.Agents(nn.LazyLinear(1), 2), ValueError, "Call it once"),
        (lambda: tp.Agents(torch.arange(3), 2), ValueError, "int64.*floating"),
        (lambda: tp.Agents([1.0], 2), TypeError, "is a list"),
        (lambda: tp.Agents(torch.ones(1), 2)[2], IndexError, "0 to 1"),
        (lambda: tp.Agents(torch.ones(1), 2)(torch.ones(2)), TypeError, "no forward"),
        (lambda: tp.Agents(nn.Linear(1, 1), 2)(torch.ones(3, 1)), ValueError, r"\(3, 1\).*2 ag"),
    ],
)
def test_bad_input_is_refused(action, error, message):
    with pytest.raises(error, match=message):
        action()
