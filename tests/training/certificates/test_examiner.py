"""Held-out samples that are not what a certificate assumes."""

import gc

import pytest
import torch

import torchpenal as tp
from tests.training.certificates.populations import (
    deliver,
    draw,
    linear,
    logistic,
    method_for,
    mlp,
    shards,
)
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


def wide(count):
    return draw(count, 8)[:2]


def test_oversampling_before_the_split_is_a_leak():
    def oversampled(x, y):
        return torch.cat([x, x[y == 1]]), torch.cat([y, y[y == 1]])

    parts = tp.AgentData([oversampled(*wide(400)) for _ in range(2)]).split(0.3)
    with pytest.warns(UserWarning, match="before any training or oversampling"):
        assert not deliver(mlp(8), LOOSE, *parts).certified


def test_an_index_beside_the_inputs_hides_no_leak():
    x, y = wide(300)
    train, held_out = (tp.AgentData([(x, y, torch.arange(300) + start)]) for start in (0, 300))
    with pytest.warns(UserWarning, match="300 of the 300 samples"):
        assert not deliver(mlp(8), LOOSE, train, held_out).certified


def test_evaluate_does_not_count_copies():
    problem = tp.Problem(logistic, [constraints.recall(0.01)])
    model, (x, y) = linear([1.0] * 8), wide(200)
    assert tp.evaluate(model, problem, tp.AgentData([(x, y)]), confidence=0.9).certified
    twice = tp.AgentData([(x.repeat(2, 1), y.repeat(2))])
    assert "repeat another" in tp.evaluate(model, problem, twice, confidence=0.9).message


def test_agents_that_were_trained_before_the_split_have_seen_the_samples():
    method, data = method_for(linear(), LOOSE), shards(600)
    tp.fit(method, data, steps=1)
    train, held_out = data.split(0.3)
    with pytest.warns(UserWarning, match="also in the data of an earlier fit"):
        assert not tp.fit(method, train, steps=1, validation_data=held_out).certified
    del data
    gc.collect()
    with pytest.warns(UserWarning, match="trained on other data before"):
        assert "start anew" in str(tp.fit(method, train, steps=1, validation_data=held_out))


def test_a_checkpoint_from_before_the_split_certifies_nothing(tmp_path):
    data, options = shards(600), {"steps": 2, "log_dir": tmp_path, "resume": True}
    tp.fit(method_for(linear(), LOOSE), data, **options)
    train, held_out = data.split(0.3)
    with pytest.warns(UserWarning, match="shards' sizes"):
        report = tp.fit(method_for(linear(), LOOSE), train, validation_data=held_out, **options)
    assert "checkpoint was trained on other data" in report.uncertifiable["recall"]


def test_a_streams_last_batch_is_compared():
    held_out = shards(300)
    options = {"eval_data": shards(300), "validation_data": held_out}
    report = tp.fit(method_for(linear(), LOOSE), iter([held_out.whole()]), steps=1, **options)
    assert "also training samples" in report.uncertifiable["recall"]


def test_validation_samples_are_no_test_data():
    held_out = shards(300)
    report = deliver(linear(), LOOSE, shards(300), held_out, test_data=held_out)
    assert report.certified and "also in validation_data" in report.test.message


def test_a_pool_that_lacks_an_agent_is_not_certified():
    train = shards(300)
    bounds = [constraints.recall(0.5, pooled=True, data=train)]
    report = deliver(linear(), bounds, train, tp.AgentData([draw(300), draw(0)]))
    assert "far too few samples of agent 1" in report.uncertifiable["recall"]
