"""Layers such as BatchNorm, which a deployed model runs on running statistics, not the batch's."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpenal.backend.batches import Batch
from torchpenal.backend.template import Template

_BUFFERS = ("running_mean", "running_var", "num_batches_tracked")


class RunningStatistics:
    """A template's layers of that kind. One vector holds all their means, then their variances.

    Attributes:
        places: Those of each layer's mean, variance and count, among the template's buffers.
    """

    def __init__(self, template: Template) -> None:
        place = {names[0].rpartition(".")[::2]: i for i, names in enumerate(template.buffers)}
        layers = dict.fromkeys(layer for layer, _ in place)
        self._layers = [path for path in layers if all((path, x) in place for x in _BUFFERS)]
        self.places = [tuple(place[path, x] for x in _BUFFERS) for path in self._layers]
        self._sizes = [template.first_buffers.shapes[mean][0] for mean, *_ in self.places] * 2
        self._template = template

    def prepare(self) -> bool:
        """Whether any of the layers would use a batch's statistics. Call it before `deployed`."""
        layers = [x for x in self._template.modules() if all(hasattr(x, b) for b in _BUFFERS)]
        for layer in layers:
            if not hasattr(layer, "follows_inputs"):  # compiled code could not add the hook
                layer.follows_inputs = False  # type: ignore[assignment]
                layer.register_forward_pre_hook(_followed)
        return any(layer.training for layer in layers)

    def deployed(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """A term's function that takes the vector first, and runs those layers on it."""

        def with_statistics(model: Any, batch: Batch, statistics: Tensor, *rest: Any) -> Any:
            pieces, layers = (
                statistics.split(self._sizes),
                [*map(model.get_submodule, self._layers)],
            )
            for place, layer in enumerate(layers):  # the template restores buffers and modes
                layer.running_mean, layer.running_var = pieces[place :: len(layers)]
                layer.follows_inputs, layer.training = layer.training, False
            try:
                return fn(model, batch, *rest)
            finally:
                for layer in layers:
                    layer.follows_inputs = False

        return with_statistics


def _followed(layer: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """A layer's inputs, with a gradient that knows that its statistics will follow them.

    A constraint would otherwise pull on their mean and spread, which the statistics soon cancel.
    This is the gradient of batch renormalisation (Ioffe, 2017).
    """
    if not (layer.follows_inputs and inputs):
        return inputs
    x, samples = inputs[0], [0, *range(2, inputs[0].ndim)]
    centred = x - x.mean(samples, keepdim=True)
    spread = (centred.square().mean(samples, keepdim=True) + getattr(layer, "eps", 1e-5)).sqrt()
    moving = centred * (spread.detach() / spread)
    return x.detach() + (moving - moving.detach()), *inputs[1:]
