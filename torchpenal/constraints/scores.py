"""What a classifier's logits say of each class: whether it is predicted, and smooth stand-ins.

Each score takes the classes to bound, the logits and the labels, and gives `[samples, classes]`.
"""

import math
from collections.abc import Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.constraints.reading import is_undefined, num_classes, predicted_classes
from torchpenal.errors import integer

Classes = list[int] | None


def listed_classes(name: str, classes: int | Sequence[int] | None) -> Classes:
    """A constraint's `classes=`, checked."""
    if classes is None:
        return None
    given = classes if isinstance(classes, Iterable) else [classes]
    if not (labels := [integer("classes", label) for label in given]):
        raise ValueError(f"{name} has no classes to count. List them, as in classes=[0, 1].")
    return labels


def bounded_classes(classes: Classes, count: int) -> list[int]:
    """The listed classes; or else class 1 of two, and each of more."""
    return classes or ([1] if count == 2 else list(range(count)))


def is_class(classes: Classes, labels: Tensor, count: int) -> Tensor:
    """Whether each label is each of the bounded classes, `[samples, classes]`."""
    return torch.stack([labels == label for label in bounded_classes(classes, count)], 1)


def _binary_margin(logits: Tensor) -> Tensor:
    return logits if logits.ndim == 1 else logits[:, 1] - logits[:, 0]


def _margins(classes: Classes, logits: Tensor) -> Tensor:
    """The log-odds of each bounded class against all the others."""
    count = num_classes(logits)
    if count == 2:
        margin = _binary_margin(logits)
        return torch.stack([margin if c else -margin for c in bounded_classes(classes, 2)], 1)
    logs = logits.log_softmax(1)
    # 1 - p may round to 0 for the likeliest class, so its rivals are summed instead.
    is_top = logs.argmax(1, keepdim=True) == torch.arange(count, device=logs.device)
    rest = logs.masked_fill(is_top, -math.inf)
    margins = logs - torch.where(is_top, rest.logsumexp(1, keepdim=True), (-rest.exp()).log1p())
    return margins if classes is None else margins[:, classes]


def predicted(classes: Classes, logits: Tensor, y: Tensor) -> Tensor:
    count = num_classes(logits)
    scores = _binary_margin(logits) if count == 2 else logits
    chosen = is_class(classes, predicted_classes(scores), count).to(logits.dtype)
    return torch.where(is_undefined(scores)[:, None], math.nan, chosen)


def probability(classes: Classes, logits: Tensor, y: Tensor) -> Tensor:
    return _margins(classes, logits).sigmoid()


# A one-sided bound has a convex surrogate, which still pulls on rows that are far on the wrong
# side. Under a sigmoid they would be given up, and the weights would grow to win the others.
def lower_surrogate(classes: Classes, logits: Tensor, y: Tensor) -> Tensor:
    return 1 - F.softplus(-_margins(classes, logits))


def upper_surrogate(classes: Classes, logits: Tensor, y: Tensor) -> Tensor:
    return F.softplus(_margins(classes, logits))


def two_sided_surrogate(classes: Classes, logits: Tensor, y: Tensor) -> Tensor:
    """The lower surrogate on a class's own rows, and the upper one on the others."""
    own = is_class(classes, y, num_classes(logits))
    return lower_surrogate(classes, logits, y).where(own, upper_surrogate(classes, logits, y))
