import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchpenal as tp
from torchpenal import files

needs_locks = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")


def towards(target=0.0, cost=None):
    problem = tp.Problem(cost or (lambda w, _: (w - target) ** 2))
    agents, network = tp.Agents(torch.tensor(0.0), 3), tp.Network(tp.topologies.ring(3))
    return tp.PenalizedDiffusion(agents, network, problem, lr=0.5)


def in_thread(function, *args, **kwargs):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args, **kwargs).result()


def no_locks(*_):
    raise OSError("no locks available")


@needs_locks
@pytest.mark.parametrize("has_locks", [True, False])
def test_runs_that_start_together_resume_their_own_models(has_locks, tmp_path, monkeypatch):
    if not has_locks:
        monkeypatch.setattr(files.fcntl, "flock", no_locks)
    reports, other = {}, towards(2)

    def start_the_other(model, batch):
        """`fit` tries a metric when it has chosen its folder, and has written nothing."""
        if not reports:
            reports[2] = in_thread(tp.fit, other, steps=20, log_dir=tmp_path / "run")
        return model

    metrics = {"other": start_the_other}
    reports[1] = tp.fit(towards(1), steps=20, log_dir=tmp_path / "run", metrics=metrics)
    assert [reports[target].log_dir.name for target in (1, 2)] == ["run", "run-2"]
    for target, report in reports.items():
        resumed = tp.fit(towards(), steps=20, log_dir=report.log_dir, resume=True)
        assert float(resumed.model) == pytest.approx(target, abs=0.01)


@needs_locks
def test_one_holder_at_a_time_gets_a_folder_that_comes_and_goes(tmp_path):
    inside = threading.Lock()

    def contend(_):
        try:
            with files.locked(tmp_path / "run"):
                assert inside.acquire(blocking=False) and (tmp_path / "run/.lock").exists()
                inside.release()
        except files.FolderInUseError:
            return False
        return True

    with ThreadPoolExecutor(4) as pool:
        assert any(list(pool.map(contend, range(500))))


@needs_locks
@pytest.mark.parametrize("resume", [False, True])
def test_a_live_run_cannot_be_resumed(resume, tmp_path):
    def intrude(_):
        with pytest.raises(ValueError, match="in use by a run that is still going"):
            in_thread(tp.fit, towards(2), steps=9, log_dir=tmp_path, resume=True)

    tp.fit(towards(1), steps=2, log_dir=tmp_path, resume=resume, callback=intrude)
    assert in_thread(tp.fit, towards(1), steps=3, log_dir=tmp_path, resume=True).round == 3
    assert not (tmp_path / ".lock").exists()


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("faulty", ["cost", "metrics", "callback"])
def test_a_failure_before_the_first_round_leaves_the_name_free(faulty, exists, resume, tmp_path):
    folder = tmp_path / "run"
    if exists:
        folder.mkdir()
        (folder / "notes.txt").touch()
    method = towards(cost=(lambda w, _: 1 / 0) if faulty == "cost" else None)
    options = {"metrics": {"bad": lambda w, _: 1 / 0}, "callback": lambda _: 1 / 0}
    options = {name: value for name, value in options.items() if name == faulty}
    with pytest.raises(ZeroDivisionError):
        tp.fit(method, steps=2, log_dir=folder, resume=resume, **options)
    assert os.listdir(folder) == ["notes.txt"] if exists else not folder.exists()
    assert tp.fit(towards(), steps=2, log_dir=folder).log_dir == folder


def test_a_failure_after_it_keeps_the_log(tmp_path):
    with pytest.raises(ZeroDivisionError):
        tp.fit(towards(), steps=2, log_dir=tmp_path / "run", callback=lambda i: 1 / (1 - i))
    assert tp.fit(towards(), steps=2, log_dir=tmp_path / "run").log_dir.name == "run-2"
