"""The axes of a layer's units are followed to the model's output."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch_geometric.nn import GATConv, GCNConv, global_mean_pool

from torchpenal.constraints.heads import output_and_head

one, other, three, six = (nn.Linear(4, width) for width in (1, 1, 3, 6))
mask, channels = nn.Conv2d(4, 1, 1), nn.Conv2d(4, 3, 1)
EDGES, KEEP = torch.tensor([[0, 1, 2], [1, 2, 0]]), torch.arange(5) > 1


def image(x):
    return x.mT[..., None].expand(-1, -1, -1, 7)


def blanked(z):
    z[KEEP] = 0
    return z


# Each reads five sequences of seven steps with four features.
MODELS = {
    "one unit, squeezed": (lambda x: one(x).squeeze(-1), ()),
    "one unit, indexed": (lambda x: one(x)[..., 0].sigmoid(), ()),
    "one unit, flattened and back": (lambda x: one(x.flatten(0, 1)).view(5, 7), ()),
    "one unit, padded": (lambda x: F.pad(one(x)[:, :, 0], (0, 2)), ()),
    "a vector of weights": (lambda x: x @ one.weight[0] + one.bias, ()),
    "one of the units": (lambda x: three(x).softmax(-1)[..., 1], ()),
    "a difference of units": (lambda x: three(x).unbind(-1)[1] - three(x).select(2, 0), ()),
    "one layer in a loop": (lambda x: torch.cat([one(step) for step in x.unbind(1)], 1), ()),
    "steps, stacked": (lambda x: torch.stack([three(step) for step in x.unbind(1)], 1), (-1,)),
    "a mask": (lambda x: F.interpolate(mask(image(x)), scale_factor=2).squeeze(1), ()),
    "channels": (lambda x: F.interpolate(channels(image(x)), scale_factor=2), (-3,)),
    "channels, pooled": (lambda x: F.adaptive_avg_pool2d(channels(image(x)), 1).flatten(1), (-1,)),
    "channels, averaged": (lambda x: channels(image(x)).mean((2, 3)), (-1,)),
    "channels last": (lambda x: channels(image(x)).permute(0, 2, 3, 1), (-1,)),
    "the greatest step": (lambda x: three(x).max(1).values, (-1,)),
    "the last step": (lambda x: 2 * three(x)[torch.arange(5), -1], (-1,)),
    "some samples": (lambda x: three(x)[KEEP], (-1,)),
    "some samples blanked": (lambda x: blanked(three(x)), (-1,)),
    "some units": (lambda x: three(x)[..., [0, 2]], (-1,)),
    "transposed": (lambda x: three(x).transpose(1, 2), (-2,)),
    "heads, joined": (lambda x: torch.cat([one(x), other(x)], dim=-1), (-1,)),
    "heads, stacked": (lambda x: torch.stack([one(x)[..., 0], other(x)[..., 0]], 1), (-2,)),
    "units, split": (lambda x: six(x).unflatten(-1, (3, 2)), (-2, -1)),
    "a GCN": (lambda x: GCNConv(4, 3)(x[:, 0], EDGES), (-1,)),
    "a GAT": (lambda x: global_mean_pool(GATConv(4, 3)(x[:, 0], EDGES), KEEP.long()), (-1,)),
    "units mixed with steps": (lambda x: three(x).flatten(1), None),
    "a layer written as a sum": (lambda x: (six(x)[:, :1] * six.weight.T).sum(-1), None),
    "one unit and thresholds": (lambda x: one(x[:, 0]) + three.bias, None),
    "an einsum": (lambda x: torch.einsum("btd,ld->btl", x, three.weight), None),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_axes_of_the_units_are_found_or_known_to_be_lost(name):
    model, expected = MODELS[name]
    _, head = output_and_head(lambda model, x: model(x), model, torch.ones(5, 7, 4))
    assert head.unit_axes == expected
