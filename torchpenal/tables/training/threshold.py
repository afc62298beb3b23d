"""The last resort for a run that ends just outside its bounds: a small move of the threshold."""

from collections.abc import Callable

import numpy as np

# Of the rarer prediction. A longer move would meet a gap by flagging nearly all rows, or none.
_MOST_CHANGED = 0.25
_TRIES = 100  # on each side


def nearest(logits: np.ndarray, meets: Callable[[float], bool]) -> float | None:
    """The threshold that `meets` the bounds and changes the fewest predictions, of those tried."""
    ordered, below = np.sort(logits), int((logits <= 0).sum())
    most_changed = int(_MOST_CHANGED * min(below, len(logits) - below))
    for changed in (
        np.unique(np.geomspace(1, most_changed, _TRIES).round().astype(int)) if most_changed else ()
    ):
        for place in (below - changed, below + changed):
            low, high = ordered[place - 1 : place + 1]
            if low < high and meets(threshold := float(low + high) / 2):
                return threshold
    return None
