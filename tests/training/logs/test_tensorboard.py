from functools import partial

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import torchpenal as tp
from tests.support import assert_close, capped, read_log


def test_the_curves_follow_the_closed_form_at_the_chosen_interval(tmp_path):
    tp.fit(capped(cap=-1.0, lr=0.01, eta=2), steps=10, log_dir=tmp_path, log_every=4)
    log, rounds = read_log(tmp_path), [0, 4, 8, 10]
    assert [event.step for event in log.Scalars("cost")] == rounds
    # With these numbers the start, w = 0, is also the limit.
    expected = {"cost": 16, "max_violation": 1, "violation/cap": 1, "lr": 0.01, "eta": 2}
    for tag, value in (expected | {"disagreement": 0, "feasible": 0}).items():
        assert_close([event.value for event in log.Scalars(tag)], [value] * 4, atol=1e-6)


def test_each_entry_belongs_to_its_round(tmp_path):
    tp.fit(capped(cap=5.0), steps=6, log_dir=tmp_path, log_every=1)
    costs = [event.value for event in read_log(tmp_path).Scalars("cost")]
    assert_close(costs, 16 * 0.92 ** (2 * np.arange(7)), atol=1e-5)


def test_more_agents_fill_the_histograms_and_add_no_tags(tmp_path):
    tags = []
    for n in (3, 40):
        report = tp.fit(capped(num_agents=n, holders=[0]), steps=20, log_dir=tmp_path / str(n))
        log = read_log(report.log_dir)
        tags.append(log.Tags())
        _, edges, counts = log.Histograms("within_network/disagreement")[-1].value.T
        assert counts.sum() == n
        assert edges[-1] == pytest.approx(report.disagreement)
    assert tags[0] == tags[1]


def test_another_run_gets_a_folder_of_its_own(tmp_path, capsys):
    folders = [tp.fit(capped(), steps=1, log_dir=tmp_path / "run").log_dir for _ in range(3)]
    assert [folder.name for folder in folders] == ["run", "run-2", "run-3"]
    assert "run-2" in capsys.readouterr().err


def test_a_second_fit_goes_on_in_the_same_curves(tmp_path):
    method = capped()
    for _ in range(2):
        assert tp.fit(method, steps=4, log_dir=tmp_path, log_every=2).log_dir == tmp_path
    assert [event.step for event in read_log(tmp_path).Scalars("cost")] == [0, 2, 4, 6, 8]


def test_every_resume_hides_what_was_logged_after_the_checkpoint(tmp_path):
    def crash(last, round):
        if round == last:
            raise ZeroDivisionError

    options = {"steps": 12, "log_dir": tmp_path, "log_every": 1, "checkpoint_every": 4}
    for last in (7, 10):
        with pytest.raises(ZeroDivisionError):
            tp.fit(capped(), resume=True, callback=partial(crash, last), **options)
        if last == 7:  # a first file has no START, whichever release wrote it
            events = EventFileLoader(str(next(tmp_path.glob("events.*")))).Load()
            assert not any(event.HasField("session_log") for event in events)
        assert [event.step for event in read_log(tmp_path).Scalars("cost")] == [*range(last + 1)]
    tp.fit(capped(), resume=True, **options)
    for log in (read_log(tmp_path), EventAccumulator(str(tmp_path)).Reload()):
        assert [event.step for event in log.Scalars("cost")] == [*range(13)]


def test_the_log_of_a_run_that_blew_up_is_kept(tmp_path):
    with pytest.raises(tp.DivergenceError):
        tp.fit(capped(lr=5), steps=500, log_dir=tmp_path, log_every=1)
    assert len(read_log(tmp_path).Scalars("cost")) > 2


def test_a_file_is_no_log_dir(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="Give a folder"):
        tp.fit(capped(), steps=1, log_dir=tmp_path / "file")
