"""With validation data, the model that is handed over has not overfitted."""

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
    same_weights,
    shards,
)
from torchpenal import constraints

FEATURES = 30


def task():
    torch.manual_seed(0)
    method = method_for(mlp(FEATURES), [constraints.recall(0.7)])
    return method, *(shards(count, features=FEATURES) for count in (300, 400))


def on_new_samples(report):
    return logistic(report.model, draw(20_000, FEATURES)).item()


def test_a_network_is_taken_from_before_it_overfits():
    method, train, held_out = task()
    report = tp.fit(method, train, steps=150, validation_data=held_out)
    plain = tp.fit(task()[0], train, steps=150)
    assert report.round == 150 and "The run overfitted" in report.notes[0]
    assert on_new_samples(report) < 0.6 * on_new_samples(plain)
    direct = tp.evaluate(report.model, method.problem, train)
    assert (report.cost, report.feasible) == (pytest.approx(direct.cost), direct.feasible)


def test_stop_early_ends_a_run_that_is_far_past_its_best():
    method, train, held_out = task()
    report = tp.fit(method, train, steps=2000, validation_data=held_out, stop_early=True)
    assert report.round < 300 and report.certified


def test_a_resumed_run_delivers_the_model_of_an_unbroken_one(tmp_path):
    def interrupt(round):
        if round == 70:
            raise KeyboardInterrupt

    method, train, held_out = task()
    options = {"steps": 100, "validation_data": held_out}
    expected = tp.fit(method, train, **options)
    with pytest.raises(KeyboardInterrupt):
        tp.fit(task()[0], train, log_dir=tmp_path, callback=interrupt, **options)
    for _ in range(2):  # the second time, no round is left
        found = tp.fit(task()[0], train, log_dir=tmp_path, resume=True, **options)
        assert same_weights(found.model, expected.model) and found.verdicts == expected.verdicts
    assert "The run overfitted" in found.notes[0]


def test_a_small_model_is_trained_on_every_sample():
    train, methods = shards(300), [method_for(linear(), []) for _ in range(2)]
    tp.fit(methods[0], train, steps=20)
    tp.fit(methods[1], train, steps=20, validation_data=shards(300))
    assert torch.equal(methods[0].agents.weight, methods[1].agents.weight)


def test_the_price_of_a_bound_is_not_taken_for_overfitting():
    report = deliver(
        linear(),
        [constraints.recall(0.97)],
        shards(1500),
        shards(1500),
        150,
        eval_data=shards(1500),
    )
    assert not any("overfit" in note for note in report.notes)


def test_data_that_cannot_be_split_stops_early_on_eval_data():
    method, train, held_out = task()
    report = tp.fit(method, train.whole(), steps=100, validation_data=held_out)
    assert "nothing guarded against overfitting" in report.notes[0]
    other = shards(200, features=FEATURES)
    guarded = tp.fit(task()[0], train.whole(), steps=100, validation_data=held_out, eval_data=other)
    assert on_new_samples(guarded) < 0.7 * on_new_samples(report)
