"""Held-out samples that are not what a certificate assumes."""

import pytest
import torch

import torchpenal as tp
from tests.training.certificates.populations import deliver, draw, linear, method_for, shards
from torchpenal import constraints

LOOSE = [constraints.recall(0.5)]


def with_leak(count):
    train, held_out = [draw(700), draw(700)], [draw(300), draw(300)]
    for theirs, own in zip(train[1], held_out[0], strict=True):
        own[:count] = theirs[:count]
    return tp.AgentData(train), tp.AgentData(held_out)


@pytest.mark.parametrize(("count", "is_certified"), [(2, True), (40, False), (300, False)])
def test_training_samples_among_the_validation_samples_are_warned_of(count, is_certified):
    with pytest.warns(UserWarning, match=f"{count} of the 600 samples in validation_data are also"):
        report = deliver(linear(), LOOSE, *with_leak(count))
    assert report.certified is is_certified and "also training samples" in " ".join(
        str(report).split()
    )


def test_samples_that_choose_the_round_cannot_certify_it():
    held_out = shards(300)
    with pytest.warns(UserWarning, match="are also in eval_data"):
        assert not deliver(linear(), LOOSE, shards(300), held_out, eval_data=held_out).certified


def test_a_set_that_each_agent_is_given_does_not_count_twice():
    with pytest.warns(UserWarning, match="repeat another"):
        report = deliver(linear(), LOOSE, shards(300), tp.AgentData([draw(300)] * 2))
    assert not report.certified


def test_test_data_that_was_trained_on_certifies_nothing():
    train = shards(300)
    report = tp.fit(method_for(linear(), LOOSE), train, steps=0, test_data=train, confidence=0.9)
    assert report.test.feasible and report.certified is False


def test_duplicates_that_the_population_has_are_no_leak():
    coarse = tp.AgentData([(x.round(decimals=1), y) for x, y, _ in (draw(2000), draw(2000))])
    assert deliver(linear(), LOOSE, *coarse.split(0.3)).certified


def test_a_pool_with_other_shares_than_in_training_gets_a_note():
    train = tp.AgentData([draw(900), draw(100)])
    report = deliver(
        linear(), [constraints.recall(0.5, pooled=True, data=train)], train, shards(300)
    )
    assert "differ from their shares in training" in report.validation.notes[0]


def test_faulty_validation_data_fails_before_any_round():
    method = method_for(linear(), LOOSE)
    with pytest.raises(RuntimeError) as caught:
        tp.fit(method, shards(9), steps=5, validation_data=(torch.ones(9, 3), torch.ones(9)))
    assert method.round == 0 and "This happened on validation_data." in caught.value.__notes__
    with pytest.raises(ValueError, match="validation_data has 3 shards"):
        tp.fit(method, shards(9), steps=5, validation_data=shards(9, 3))
