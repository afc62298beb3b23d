"""Callbacks that end a run, and that write to its log."""

import pytest

import torchpenal as tp
from tests.support import read_log
from tests.training import runs


def stop_at_12(round):
    if round == 12:
        raise StopIteration


@pytest.mark.parametrize("features", [(), ("stream",)])
def test_stop_iteration_gives_the_report_of_a_shorter_run(features, tmp_path):
    method, arguments = runs.build(*features)
    report = tp.fit(method, arguments["data"], steps=60, callback=stop_at_12, log_dir=tmp_path)
    short, arguments = runs.build(*features)
    assert runs.bits(method, report) == runs.bits(short, tp.fit(short, arguments["data"], steps=12))
    assert "The callback ended the run at round 12." in report.notes
    assert runs.saved_rounds(tmp_path) == [12]


def test_a_callback_writes_to_the_runs_own_log(tmp_path):
    def callback(round, writer):
        writer.add_scalar("mine", 2 * round)
        writer.add_scalar("shifted", 1, round + 10)

    method, arguments = runs.build()
    tp.fit(method, arguments["data"], steps=3, callback=callback, log_dir=tmp_path)
    log = read_log(tmp_path)
    assert [(e.step, e.value) for e in log.Scalars("mine")] == [(0, 0), (1, 2), (2, 4)]
    assert [e.step for e in log.Scalars("shifted")] == [10, 11, 12]
    assert len(list(tmp_path.rglob("events.*"))) == 1
    with pytest.raises(ValueError, match="Give log_dir"):
        tp.fit(method, arguments["data"], steps=3, callback=callback)


def test_an_optional_second_parameter_keeps_its_default(tmp_path):
    seen = []
    method, arguments = runs.build()
    for callback in (lambda round, k=7: seen.append(k), lambda *given: seen.append(given)):
        tp.fit(method, arguments["data"], steps=1, callback=callback, log_dir=tmp_path)
    assert seen == [7, (1,)]
