import pytest

from torchpenal.tuning.tuner import CONSTANTS


@pytest.mark.parametrize("diagonal", [False, True])
def test_measurements_always_go_on_and_take_a_small_share_of_a_long_run(diagonal):
    ages = [0]
    while ages[-1] < 5000:
        ages.append(CONSTANTS.next_measurement(ages[-1], diagonal))
        assert ages[-1] > ages[-2]
    assert len(ages) < 25
