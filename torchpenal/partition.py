"""Ways to share the rows of one data set among agents.

Each function returns one ascending int64 index tensor an agent, on the CPU. Every row goes to
exactly one agent, and the global random state is left alone.
"""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpenal.errors import whole

__all__ = ["by_group", "dirichlet", "iid"]


def iid(num_rows: int, num_agents: int, *, seed: int = 0) -> list[Tensor]:
    """Deal the rows at random into shards whose sizes differ by at most one."""
    whole("num_rows", num_rows, low=0)
    whole("num_agents", num_agents, low=1)
    owners = np.random.default_rng(whole("seed", seed)).permutation(num_rows) % num_agents
    return _rows_of_each(owners, num_agents)


def dirichlet(
    labels: Tensor | ArrayLike, num_agents: int, alpha: float, *, seed: int = 0
) -> list[Tensor]:
    """Share each class among the agents in proportions drawn from Dirichlet(`alpha`).

    Args:
        labels: Each row's class, of shape `[rows]`: numbers or strings.
        num_agents: The number of shards. An agent may end with no rows.
        alpha: Small values (0.1) give each class to a few agents; large ones (100) share it evenly.
        seed: The same seed gives the same shards.
    """
    whole("num_agents", num_agents, low=1)
    if not 0 < alpha < math.inf:
        raise ValueError(
            f"alpha is {alpha!r}, but must be positive and finite. "
            "Try 0.1 for very uneven shards, or 100 for nearly even ones."
        )
    classes, num_classes = _encode("labels", labels)
    rng = np.random.default_rng(whole("seed", seed))
    owners = np.empty_like(classes)
    for rows in _rows_of_each(classes, num_classes):
        shares = rng.dirichlet(np.full(num_agents, float(alpha)))
        # Evenly spaced points at a random offset round the shares without favouring any agent.
        points = (rng.permutation(len(rows)) + rng.random()) / len(rows)
        owners[rows.numpy()] = np.searchsorted(shares.cumsum()[:-1], points, side="right")
    return _rows_of_each(owners, num_agents)


def by_group(groups: Tensor | ArrayLike) -> list[Tensor]:
    """Make one agent for each distinct value of `groups`, in ascending order of value.

    Args:
        groups: Each row's group, of shape `[rows]`: numbers or strings.
    """
    return _rows_of_each(*_encode("groups", groups))


def _encode(name: str, values: Tensor | ArrayLike) -> tuple[np.ndarray, int]:
    """Return each row's rank among the distinct values, and how many of those there are."""
    if isinstance(values, Tensor):
        values = values.tolist()  # From any device, and any dtype: NumPy has no bfloat16.
    # As objects, or NumPy would turn a NaN or a number among strings into a string.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(
            f"{name} has shape {list(array.shape)}, but must have shape [rows]. "
            "Give one value a row: flatten a column, or take the argmax of one-hot rows."
        )
    try:
        missing = np.flatnonzero((array != array) | (array == None))  # noqa: E711 (elementwise)
        if len(missing):
            raise ValueError(
                f"{name} has a missing value in row {missing[0]} ({len(missing)} in all), but "
                "every row needs a value. Drop those rows, or give them a value of their own."
            )
        distinct, codes = np.unique(array, return_inverse=True)
    except TypeError as error:
        kinds = ", ".join(sorted({type(value).__name__ for value in array}))
        raise TypeError(
            f"{name} holds values that cannot be sorted together ({kinds}). "
            "Make them all numbers or all strings, with none missing."
        ) from error
    return codes, len(distinct)


def _rows_of_each(owners: np.ndarray, num_owners: int) -> list[Tensor]:
    rows = np.argsort(owners, kind="stable")
    sizes = np.bincount(owners, minlength=num_owners)
    return list(torch.as_tensor(rows, dtype=torch.int64, device="cpu").split(sizes.tolist()))
