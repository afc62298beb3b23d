"""Brings a checkpoint of an earlier format up to the current one, in memory."""

from typing import Any

FORMAT = 3
"""The format that is written. Each earlier one has a step in `_STEPS`."""

Content = dict[str, Any]
"""What one checkpoint file holds."""

# Format 1 keyed its descriptions by the phrases of its messages, and stored defaults too.
_KEYS_OF_1 = {
    "number of agents": "num_agents",
    "model's parameters": "model.parameters",
    "model's layers": "model.layers",
    "model's buffers": "model.buffers",
    "model's frozen parameters (checksum)": "model.frozen_checksum",
    "model's dtype": "model.dtype",
    "network's number of links": "network.num_links",
    "network's links and weights (checksum)": "network.checksum",
    "agent_weights (checksum)": "problem.agent_weights",
    "shards' sizes (checksum)": "data.sizes",
}
# The options behind each phrase, with their defaults. Several came as a tuple, or as None.
_OPTIONS_OF_1: dict[str, dict[str, Any]] = {
    "method's order": {"method.order": "atc"},
    "method's split": {"method.split": "penalty"},
    "use of first_network": {"method.first_network": False},
    "optimizer": {"method.optimizer": None},
    "network's link_failure, agent_dropout and seed": {
        "network.link_failure": 0.0,
        "network.agent_dropout": 0.0,
        "network.seed": 0,
    },
    "data's batch_size and seed": {"data.batch_size": None, "data.seed": 0},
}


def _description_from_1(description: dict[str, Any]) -> dict[str, Any]:
    entries = {}
    for phrase, stored in description.items():
        if phrase not in _OPTIONS_OF_1:
            entries[_KEYS_OF_1.get(phrase, phrase)] = stored
        elif stored is not None:
            values = stored if isinstance(stored, tuple) else (stored,)
            for (key, default), value in zip(_OPTIONS_OF_1[phrase].items(), values, strict=True):
                if value != default:
                    entries[key] = value
    return entries


def _from_1(content: Content) -> Content:
    start = content["start"]
    return content | {
        "format": 2,
        **{key: _description_from_1(content[key]) for key in ("identity", "inputs", "network")},
        "start": start | {"network": _description_from_1(start["network"])},
    }


def _from_2(content: Content) -> Content:
    start = content["start"] | {"mode": None}
    return content | {"format": 3, "mode": None, "best_round": None, "clients": [], "start": start}


_STEPS = {1: _from_1, 2: _from_2}


def migrate(content: Content) -> Content:
    """The content in the current format. The argument is left as it is."""
    while content["format"] < FORMAT:
        content = _STEPS[content["format"]](content)
    return content
