import numpy as np
import pytest

from torchpenal.tables.training.threshold import nearest

LOGITS = np.arange(-20, 20) + 0.5


@pytest.mark.parametrize(
    "flagged, expected",
    [(range(23, 41), -3), (range(19), 2), ([18, 21], -1), (range(26, 41), None), ([0], None)],
)
def test_the_threshold_moves_as_little_as_it_can_and_never_far(flagged, expected):
    assert nearest(LOGITS, lambda threshold: (LOGITS > threshold).sum() in flagged) == expected


def test_a_constant_classifier_is_left_alone():
    assert nearest(LOGITS + 100, lambda threshold: True) is None
