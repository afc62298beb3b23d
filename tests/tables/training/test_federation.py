import numpy as np
import pytest

from torchpenal.tables.training.federation import _hold_out_evenly


def test_rows_of_small_and_large_strata_have_the_same_chance_to_be_held_out():
    strata, random = np.array([0, 1, 1, 2, 2, 2, 2, 2]), np.random.default_rng(0)
    draws = [_hold_out_evenly(np.arange(8), [strata], 0.3, random) for _ in range(4000)]
    assert np.bincount(np.concatenate(draws)) / 4000 == pytest.approx([0.3] * 8, abs=0.025)
