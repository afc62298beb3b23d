"""The usual constraints, ready made. Each function returns an `Inequality` or an `Equality`."""

from torchpenal.constraints.geometric import box, linear, norm_ball
from torchpenal.constraints.rates import (
    class_loss,
    demographic_parity,
    equal_opportunity,
    equalized_odds,
    false_positive_rate,
    recall,
)

__all__ = [
    "box",
    "class_loss",
    "demographic_parity",
    "equal_opportunity",
    "equalized_odds",
    "false_positive_rate",
    "linear",
    "norm_ball",
    "recall",
]
