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

    @property
    def differ_from_training(self) -> bool:
        return bool(self.places) and any(
            layer.training and hasattr(layer, _BUFFERS[0]) for layer in self._template.modules()
        )

    def deployed(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """A term's function that takes the vector first, and runs those layers on it."""

        def with_statistics(model: Any, batch: Batch, statistics: Tensor, *rest: Any) -> Any:
            pieces, replaced = statistics.split(self._sizes), []
            for place, path in enumerate(self._layers):
                layer = model.get_submodule(path)  # the template undoes this after the call
                layer.running_mean, layer.running_var = pieces[place :: len(self._layers)]
                if layer.training:
                    layer.training, layer.forward = False, _following(layer.forward, layer.eps)
                    replaced.append(layer)
            try:
                return fn(model, batch, *rest)
            finally:
                for layer in replaced:
                    del layer.forward

        return with_statistics


def _following(forward: Callable[..., Any], eps: float) -> Callable[..., Any]:
    """A layer's `forward`, whose gradient knows that its statistics will follow its inputs.

    A constraint would otherwise pull on the inputs' mean and spread, which the statistics soon
    cancel. This is the gradient of batch renormalisation (Ioffe, 2017).
    """

    def following(x: Tensor, *others: Any) -> Any:
        samples = [0, *range(2, x.ndim)]
        centred = x - x.mean(samples, keepdim=True)
        spread = (centred.square().mean(samples, keepdim=True) + eps).sqrt()
        moving = centred * (spread.detach() / spread)
        return forward(x.detach() + (moving - moving.detach()), *others)

    return following
