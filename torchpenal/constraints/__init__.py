"""The usual constraints, ready made. Each function returns an `Inequality` or an `Equality`."""

from torchpenal.constraints.geometric import box, linear, norm_ball
from torchpenal.constraints.losses import class_loss, group_loss
from torchpenal.constraints.rates import (
    demographic_parity,
    equal_opportunity,
    equalized_odds,
    false_positive_rate,
    precision,
    recall,
)

__all__ = [
    "box",
    "class_loss",
    "demographic_parity",
    "equal_opportunity",
    "equalized_odds",
    "false_positive_rate",
    "group_loss",
    "linear",
    "norm_ball",
    "precision",
    "recall",
]
