"""Ways to partition one data set among agents, to simulate federated learning.

Each function returns one ascending int64 index tensor per agent, on the CPU. Every sample goes to
exactly one agent, and the global random state is left alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpenal.errors import integer, listing

__all__ = ["by_group", "dirichlet", "iid", "like"]


def iid(num_rows: int, num_agents: int, *, seed: int = 0) -> list[Tensor]:
    """Partition the samples at random into shards whose sizes differ by at most one."""
    integer("num_rows", num_rows, low=0)
    integer("num_agents", num_agents, low=1)
    owners = np.random.default_rng(integer("seed", seed)).permutation(num_rows) % num_agents
    return _rows_of_each(owners, num_agents)


def dirichlet(
    labels: Tensor | ArrayLike, num_agents: int, alpha: float, *, seed: int = 0
) -> list[Tensor]:
    """Share each class among the agents in proportions drawn from Dirichlet(`alpha`).

    The proportions depend on the labels as well as on the seed, so a second call on the test
    labels gives the agents other classes. To partition a test set to match, use `like`.

    Args:
        labels: Each sample's class, of shape `[samples]`: numbers or strings.
        num_agents: The number of shards. An agent may end with no samples.
        alpha: Small values (0.1) give each class to a few agents; large ones (100) share it evenly.
        seed: The same seed and labels give the same shards.
    """
    integer("num_agents", num_agents, low=1)
    if not 0 < alpha < math.inf:
        raise ValueError(
            f"alpha is {alpha!r}, but must be positive and finite. "
            "Try 0.1 for very uneven shards, or 100 for nearly even ones."
        )
    classes, names = _encode("labels", labels)
    rng = np.random.default_rng(integer("seed", seed))
    owners = np.empty_like(classes)
    for rows in _rows_of_each(classes, len(names)):
        shares = rng.dirichlet(np.full(num_agents, float(alpha)))
        # Evenly spaced points at a random offset round the shares without favouring any agent.
        points = (rng.permutation(len(rows)) + rng.random()) / len(rows)
        owners[rows.numpy()] = np.searchsorted(shares.cumsum()[:-1], points, side="right")
    return _rows_of_each(owners, num_agents)


def by_group(groups: Tensor | ArrayLike) -> list[Tensor]:
    """Make one agent for each distinct value of `groups`, in ascending order of value.

    Args:
        groups: Each sample's group, of shape `[samples]`: numbers or strings.
    """
    owners, names = _encode("groups", groups)
    return _rows_of_each(owners, len(names))


def like(
    shards: Sequence[Tensor | ArrayLike],
    labels: Tensor | ArrayLike,
    test_labels: Tensor | ArrayLike,
    *,
    seed: int = 0,
) -> list[Tensor]:
    """Share each class of a test set among the agents as `shards` shares it in training.

    An agent's count of each class is within one sample of its exact share.

    Args:
        shards: Each agent's indices into `labels`, as the other functions here return them.
        labels: Each training sample's class, of shape `[samples]`: numbers or strings.
        test_labels: Each test sample's class. Every one must occur in some shard.
        seed: The same seed gives the same shards.

    Examples:
        >>> import torchpenal as tp
        >>> tp.partition.like([[0, 1], [2]], ["cat", "cat", "dog"], ["dog", "cat", "dog"])
        [tensor([1]), tensor([0, 2])]
    """
    classes, names = _encode("labels", labels)
    test_classes, test_names = _encode("test_labels", test_labels)
    rng = np.random.default_rng(integer("seed", seed))
    local = [classes[_indices(agent, shard, len(classes))] for agent, shard in enumerate(shards)]
    if not local:
        raise ValueError("shards is empty. Give each agent's row indices.")
    counts = np.stack([np.bincount(own, minlength=len(names)) for own in local], 1)
    counts_of = {name: row for name, row in zip(names, counts, strict=True) if row.any()}
    if unseen := [repr(name) for name in test_names if name not in counts_of]:
        raise ValueError(
            f"test_labels holds {listing(unseen)}, which no shard holds in labels, so there are no "
            "shares to follow. Code both sets of labels alike, or leave those test rows out."
        )
    owners = np.empty_like(test_classes)
    for name, rows in zip(test_names, _rows_of_each(test_classes, len(test_names)), strict=True):
        ends = counts_of[name].cumsum()
        # As in `dirichlet`, but in whole numbers, so that no rounding reaches an empty share.
        points = (rng.permutation(len(rows)) * ends[-1] + rng.integers(ends[-1])) // len(rows)
        owners[rows.numpy()] = np.searchsorted(ends, points, side="right")
    return _rows_of_each(owners, len(local))


def _indices(agent: int, shard: Any, num_rows: int) -> np.ndarray:
    """A shard, once it is known to hold row indices."""
    is_data = isinstance(shard, tuple | list) and any(getattr(x, "ndim", 0) for x in shard)
    rows = np.asarray(None if is_data else shard.tolist() if isinstance(shard, Tensor) else shard)
    if rows.ndim != 1 or (len(rows) and rows.dtype.kind not in "iu"):
        raise TypeError(
            f"shards[{agent}] is not a list of row indices. Give the indices that "
            "tp.partition returned, not the data or a mask."
        )
    if len(stray := rows[(rows < 0) | (rows >= num_rows)]):
        raise ValueError(
            f"shards[{agent}] holds row {stray[0]}, but labels has {num_rows} rows. Give the "
            "labels that the shards were made from."
        )
    return rows.astype(np.int64)


def _encode(name: str, values: Tensor | ArrayLike) -> tuple[np.ndarray, list[Any]]:
    """Return each row's rank among the distinct values, and those values."""
    if isinstance(values, Tensor):
        values = values.tolist()  # From any device, and any dtype: NumPy has no bfloat16.
    # As objects, or NumPy would turn a NaN or a number among strings into a string.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(
            f"{name} has shape {list(array.shape)}, but must have shape [rows]. "
            "Give one value per row: flatten a column, or take the argmax of one-hot rows."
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
    return codes, distinct.tolist()


def _rows_of_each(owners: np.ndarray, num_owners: int) -> list[Tensor]:
    rows = np.argsort(owners, kind="stable")
    sizes = np.bincount(owners, minlength=num_owners)
    return list(torch.as_tensor(rows, dtype=torch.int64, device="cpu").split(sizes.tolist()))
