"""Gradient checkpointing and Hugging Face models, against a loop over real copies."""

import copy
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchpenal as tp
from tests.support import ring

BOTH_KINDS = pytest.mark.parametrize("reentrant", [False, True])


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.first, self.reentrant = nn.Linear(4, 5), reentrant
        self.rest = nn.Sequential(nn.Linear(5, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 2))

    def forward(self, x):
        if self.reentrant is None:
            return self.rest(self.first(x))
        return checkpoint(self.rest, self.first(x), use_reentrant=self.reentrant)


def squares(model, batch):
    return model(batch[0]).square().mean()


def looped_gradients(model, cost, batch):
    rows = []
    for own in zip(*batch, strict=True):
        copied = copy.deepcopy(model)
        cost(copied, own).backward()
        slopes = [torch.zeros_like(p) if p.grad is None else p.grad for p in copied.parameters()]
        rows.append(torch.cat([slope.flatten() for slope in slopes]))
    return torch.stack(rows)


def one_round(model, cost, batch):
    agents = tp.Agents(model, 3)
    tp.PenalizedDiffusion(agents, ring(3), tp.Problem(cost), lr=1.0, eta=0.0).step(batch)
    return agents.weight.detach()


def assert_steps_as_a_loop(model, cost, batch):
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    expected = ring(3).matrix().float().T @ (start - looped_gradients(model, cost, batch))
    torch.testing.assert_close(one_round(model, cost, batch), expected, atol=1e-5, rtol=1e-4)


@BOTH_KINDS
def test_a_checkpoint_in_forward_gives_a_loops_gradients(reentrant):
    torch.manual_seed(0)
    model, batch = Checkpointed(reentrant), (torch.randn(3, 6, 4),)
    with pytest.warns(UserWarning, match="gradient checkpointing"):
        assert_steps_as_a_loop(model, squares, batch)
    agents = tp.Agents(model, 3)
    with pytest.warns(UserWarning, match="gradient checkpointing"):
        agents(*batch).square().mean((1, 2)).sum().backward()
    torch.testing.assert_close(agents.weight.grad, looped_gradients(model, squares, batch))


@BOTH_KINDS
def test_a_checkpoint_in_the_cost_may_hide_every_parameter(reentrant):
    def cost(model, batch):
        x = batch[0].clone().requires_grad_()
        return checkpoint(model, x, use_reentrant=reentrant).square().mean()

    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="gradient checkpointing"):
        assert_steps_as_a_loop(Checkpointed(None), cost, (torch.randn(3, 6, 4),))


@BOTH_KINDS
@pytest.mark.filterwarnings("ignore:.*cannot be vectorised")
def test_a_checkpoint_frees_its_activations(reentrant):
    def kept_by(run):
        kept = []

        def cost(model, batch):
            storages = []

            def block(h):
                for _ in range(5):
                    h = h.tanh()
                    storages.append(weakref.ref(h.untyped_storage()))
                return h

            loss = run(block, model(batch[0])).square().mean()
            kept.append(sum(storage() is not None for storage in storages))
            return loss + 0 * loss.item()  # both runs take the loop

        one_round(nn.Linear(4, 4), cost, (torch.ones(3, 6, 4),))
        return kept[-1]

    assert kept_by(lambda block, h: block(h)) == 5
    assert kept_by(lambda block, h: checkpoint(block, h, use_reentrant=reentrant)) == 1


def tiny(family, attention):
    transformers = pytest.importorskip("transformers")
    sizes = dict(vocab_size=11, hidden_size=8, num_hidden_layers=1, num_attention_heads=2)
    sizes |= dict(attn_implementation=attention, pad_token_id=0, bos_token_id=1, eos_token_id=2)
    torch.manual_seed(0)
    if family == "bert":
        quiet = dict(hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0)
        sizes["problem_type"] = "single_label_classification"
        config = transformers.BertConfig(intermediate_size=8, **quiet, **sizes)
        return transformers.BertForSequenceClassification(config)
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(intermediate_size=8, **sizes))


def texts():
    mask = (torch.arange(5) < torch.tensor([[5, 5], [3, 5], [2, 4]])[..., None]).long()
    return torch.randint(1, 11, (3, 2, 5)) * mask, mask


def language_cost(model, batch):
    ids, mask = batch
    labels = ids.masked_fill(mask == 0, -100) if model.can_generate() else ids[:, 0] % 2
    return model(input_ids=ids, attention_mask=mask, labels=labels).loss


@pytest.mark.parametrize("attention", ["eager", "sdpa"])
@pytest.mark.parametrize("family", ["bert", "llama"])
def test_a_model_with_a_plain_attention_mask_is_vectorised(family, attention):
    model = tiny(family, attention)
    from transformers.utils import import_utils

    before = import_utils.is_jax_jitting
    assert_steps_as_a_loop(model, language_cost, texts())  # the loop's warning would be an error
    assert import_utils.is_jax_jitting is before


@BOTH_KINDS
@pytest.mark.parametrize("family", ["bert", "llama"])
@pytest.mark.filterwarnings("ignore:.*gradient_checkpointing_enable. is deprecated")
def test_hugging_face_checkpointing_gives_a_loops_gradients(family, reentrant):
    model = tiny(family, "sdpa")
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    with pytest.warns(UserWarning, match="gradient checkpointing"):
        assert_steps_as_a_loop(model, language_cost, texts())
