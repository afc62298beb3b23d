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
            pieces = statistics.split(self._sizes)
            for place, path in enumerate(self._layers):
                layer = model.get_submodule(path)  # the template undoes this after the call
                layer.running_mean, layer.running_var = pieces[place :: len(self._layers)]
                layer.training = False
            return fn(model, batch, *rest)

        return with_statistics
