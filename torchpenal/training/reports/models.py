"""The models that a report describes."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpenal.backend.template import Template
from torchpenal.training.reports.results import Point


class Models(Sequence[Any]):
    """Each agent's model, in evaluation mode. Every look-up builds an independent one."""

    def __init__(self, template: Template, point: Point, num_agents: int) -> None:
        self._template, self._num_agents = template, num_agents
        self._point = point._replace(buffers=[buffer.clone() for buffer in point.buffers])
        self.are_personal = point.personal is not None

    def __len__(self) -> int:
        return self._num_agents

    def __getitem__(self, agent: Any) -> Any:
        if isinstance(agent, slice):
            return [self[k] for k in range(len(self))[agent]]
        if not -len(self) <= operator.index(agent) < len(self):
            raise IndexError(f"there is no agent {agent}: they run from 0 to {len(self) - 1}.")
        point, number = self._point, torch.tensor([operator.index(agent)], device="cpu")
        buffers = [buffer[0] for buffer in point.buffers_of(number)]
        model = self._template.build(point.row_of(number), point.frozen, buffers)
        return model if isinstance(model, Tensor) else model.eval()

    def __repr__(self) -> str:
        return f"Models(num_agents={len(self)})"
