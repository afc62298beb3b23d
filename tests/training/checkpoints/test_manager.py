import errno
import io
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, ring, tracking
from tests.training.runs import Stream, bits, build, curve, saved_rounds
from torchpenal.training.logs import tensorboard


@pytest.fixture(autouse=True)
def no_wait_for_a_new_log_name(monkeypatch):
    """Only a test that reads the curves needs the event files in order."""
    monkeypatch.setattr(tensorboard, "time", SimpleNamespace(time=time.time, sleep=lambda _: None))


class Crash(Exception):
    pass


def run(*features, steps=20, built=None, **arguments):
    method, usual = built or build(*features)
    return bits(method, tp.fit(method, steps=steps, **usual | arguments))


def crash(built, at, steps, **arguments):
    def callback(round):
        if round == at:
            raise Crash
        built[1]["callback"](round)

    with pytest.raises(Crash):
        run(built=built, steps=steps, callback=callback, **arguments)


def newest(folder):
    return max(folder.glob("checkpoints/*.pt"))


@pytest.mark.parametrize(
    ("features", "options"),
    [
        (["exact", "args in place", "new network"], {}),
        (["exact", "minibatches", "dropout", "batchnorm", "faults", "lambda"], {}),
        (["exact", "strict"], {}),
        (["exact", "strict", "pooled", "minibatches", "faults"], {}),
        (["exact", "pooled", "stream", "new lr"], {}),
        (["exact", "milestones", "new args"], {"lr": 0.03, "eta": 1}),
        (["minibatches", "dropout", "batchnorm", "faults", "sequence"], {"momentum": 0.5}),
        (["stream", "dropout", "plateau"], {"optimizer": torch.optim.Adam}),
        (["strict", "cycle"], {"eta": None, "theta": 0.3}),
        (["new args", "new network", "new lr"], {"order": "cta"}),
    ],
    ids=str,
)
def test_a_run_resumed_twice_ends_on_the_same_bits(features, options, tmp_path):
    # From round 50 on, a run that jitters keeps its best average for the report.
    every = 13 if {"strict", "sequence"} & set(features) else 4
    unbroken = run(built=build(*features, **options), steps=5 * every - 1)
    saving = {
        "steps": 5 * every - 1,
        "log_dir": tmp_path,
        "checkpoint_every": every,
        "resume": True,
    }
    crash(build(*features, **options), at=every + 2, **saving)
    crash(build(*features, seed=7, **options), at=4 * every + 2, **saving)
    assert saved_rounds(tmp_path) == [3 * every, 4 * every]
    assert run(built=build(*features, seed=8, **options), **saving) == unbroken


@pytest.mark.parametrize("features", [["stream"], ["exact", "minibatches"]], ids=str)
def test_resuming_a_finished_run_gives_its_report_again(features, tmp_path):
    first = run(*features, log_dir=tmp_path)
    assert run(built=build(*features, seed=7), log_dir=tmp_path, resume=True) == first


@pytest.mark.parametrize("features", [["new args", "new network", "new lr"], ["lambda"]], ids=str)
def test_what_changed_in_an_earlier_fit_is_resumed_too(features, tmp_path):
    built = build(*features)
    run(built=built, steps=10, log_dir=tmp_path)
    run(built=built, steps=10, log_dir=tmp_path)
    resumed = run(built=build(*features, seed=7), steps=30, log_dir=tmp_path, resume=True)
    assert resumed[:-3] == run(*features, steps=30)[:-3]


def test_the_method_that_crashed_can_itself_resume(tmp_path):
    features, saving = ["exact", "new network", "args in place"], {"checkpoint_every": 5}
    built = build(*features)
    crash(built, at=12, steps=20, log_dir=tmp_path, **saving)
    assert run(built=built, log_dir=tmp_path, resume=True) == run(*features)


def test_a_kink_found_at_the_first_weights_is_remembered(tmp_path):
    def method():
        def norm(w, _):
            return w[1:].square().sum().sqrt() - 9  # no gradient at 0, where a callback puts it

        problem = tp.Problem(lambda w, _: (w - 2).square().sum(), [tp.Inequality(norm)])
        return tp.ExactDiffusion(tp.Agents(torch.zeros(3), 4), ring(4), problem, lr=0.1, eta=1)

    def finish(method, **arguments):
        def callback(round):
            if round == 15:
                method.agents.weight.detach().zero_()

        return tp.fit(method, steps=20, callback=callback, **arguments).model

    tp.fit(method(), steps=10, log_dir=tmp_path)
    assert torch.equal(finish(method(), log_dir=tmp_path, resume=True), finish(method()))


def test_curves_do_not_double_back(tmp_path, monkeypatch):
    monkeypatch.undo()
    run("minibatches", log_dir=tmp_path / "unbroken", log_every=2)
    saving = {"log_dir": tmp_path / "broken", "log_every": 2, "checkpoint_every": 10}
    crash(build("minibatches"), at=17, steps=20, **saving)
    assert curve(tmp_path / "broken")[-1][0] == 16
    run("minibatches", resume=True, **saving)
    assert [step for step, _ in curve(tmp_path / "broken")] == list(range(0, 21, 2))
    assert curve(tmp_path / "broken") == curve(tmp_path / "unbroken")


def test_a_new_step_size_is_taken_with_a_warning(tmp_path):
    targets = torch.ones(4, dtype=torch.float64)
    tp.fit(tracking(lr=0.1), targets, steps=3, log_dir=tmp_path)
    with pytest.warns(UserWarning, match=r"settings that differ.*'lr': 0\.05"):
        report = tp.fit(tracking(lr=0.05), targets, steps=5, log_dir=tmp_path, resume=True)
    assert_close(report.model, 1 - 0.8**3 * 0.9**2)


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_setting_newer_than_the_checkpoint_keeps_its_value(scheduled, tmp_path):
    def fit(method, steps):
        scheduler = torch.optim.lr_scheduler.ExponentialLR(method, 1.0) if scheduled else None
        targets = torch.ones(4, dtype=torch.float64)
        return tp.fit(
            method, targets, steps=steps, scheduler=scheduler, log_dir=tmp_path, resume=steps > 3
        )

    fit(tracking(lr=0.1), 3)
    newer = tracking(lr=0.1)
    newer.add_hyperparameters(damping=0.5)
    assert_close(fit(newer, 5).model, 1 - 0.8**5)
    assert newer.param_groups[0]["damping"] == 0.5


@pytest.fixture(scope="module")
def two_checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    result = run("exact", log_dir=folder, checkpoint_every=10)
    return folder / "checkpoints", result


@pytest.fixture
def unbroken(two_checkpoints, tmp_path):
    """The result of a run whose checkpoints of rounds 10 and 20 are in tmp_path."""
    shutil.copytree(two_checkpoints[0], tmp_path / "checkpoints")
    return two_checkpoints[1]


def flip_a_weight(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["weight"].numpy().tobytes())] ^= 1
    return content


@pytest.mark.parametrize(
    "damage",
    [lambda path: b"", lambda path: path.read_bytes()[:-30], flip_a_weight],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, unbroken, tmp_path):
    path = newest(tmp_path)
    path.write_bytes(damage(path))
    with pytest.warns(UserWarning, match="round 20 .* damaged .* resumes from round 10"):
        assert run("exact", log_dir=tmp_path, resume=True) == unbroken
    assert path.with_suffix(".pt.unusable").exists()


def test_a_run_with_only_damaged_checkpoints_starts_afresh(unbroken, tmp_path):
    for path in tmp_path.glob("checkpoints/*"):
        path.write_bytes(b"PK")
    with pytest.warns(UserWarning, match="starts afresh"):
        assert run("exact", log_dir=tmp_path, resume=True) == unbroken


@pytest.mark.parametrize(
    ("features", "options", "difference"),
    [
        ([], {}, r"method \(ExactDiffusion there, PenalizedDiffusion here\)"),
        (["exact"], {"width": 5}, r"model's parameters .*\(4, 3\).* there, .*\(5, 3\).* here"),
        (["exact", "dropout"], {}, "model's layers .*Dropout"),
        (["exact", "pooled"], {}, "constraints .*each.* there, .*pooled.* here"),
        (["exact"], {"graph": tp.topologies.complete(4)}, r"number of links \(4 there, 6 here"),
        (["exact", "faults"], {}, "link_failure"),
        (["exact", "lambda"], {}, r"scheduler \(None there, LambdaLR here"),
        (["exact", "stream"], {}, "stream"),
    ],
    ids=["method", "width", "layers", "constraint", "graph", "faults", "scheduler", "stream"],
)
def test_a_checkpoint_of_another_run_is_refused(features, options, difference, unbroken, tmp_path):
    built = build(*features, **options)
    before = built[0].agents.weight.clone()
    with pytest.raises(ValueError, match=f"another run.*{difference}"):
        run(built=built, log_dir=tmp_path, resume=True)
    assert torch.equal(built[0].agents.weight, before)
    assert saved_rounds(tmp_path) == [10, 20]


def test_another_optimiser_is_refused(tmp_path):
    run(built=build(optimizer=torch.optim.Adam), steps=2, log_dir=tmp_path)
    with pytest.raises(ValueError, match="Adam there, RMSprop here"):
        run(built=build(optimizer=torch.optim.RMSprop), log_dir=tmp_path, resume=True)


def test_a_newer_format_is_refused(unbroken, tmp_path):
    torch.save({"format": 4}, newest(tmp_path))
    with pytest.raises(ValueError, match=r"format 4, which is newer .* Upgrade"):
        run("exact", log_dir=tmp_path, resume=True)
    assert saved_rounds(tmp_path) == [10, 20]


@pytest.mark.parametrize("room", [0, 3000])
def test_a_full_disk_leaves_the_checkpoints_whole(room, unbroken, tmp_path, monkeypatch):
    class Full(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    def files():
        return {path.name: path.read_bytes() for path in tmp_path.glob("checkpoints/*")}

    before, usual = files(), Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, *a, **k: (Full if a == ("wb",) else usual)(path, *a, **k)
    )
    with pytest.warns(UserWarning, match="round 25 could not be written.*No space left"):
        assert run("exact", steps=25, log_dir=tmp_path, resume=True)[-1] == 25
    assert files() == before


def test_a_checkpoint_loads_with_weights_only(tmp_path):
    built = build("milestones", "stream", "new network", optimizer=torch.optim.Adam)
    run(built=built, steps=5, log_dir=tmp_path)
    content = torch.load(newest(tmp_path), weights_only=True)
    assert (content["format"], content["round"]) == (3, 5)
    assert torch.equal(content["weight"], built[0].agents.weight)
    manual = (Path(__file__).parents[3] / "docs/formats.md").read_text(encoding="utf-8")
    assert [key for key in content if f"`{key}`" not in manual] == []


def test_a_state_that_cannot_be_stored_never_costs_a_finished_run(tmp_path):
    class Odd(Stream):
        def state_dict(self):
            return {"file": tmp_path}

    built = build()
    with pytest.raises(TypeError, match=r"holds a \w*Path"):
        run(built=built, data=Odd(), log_dir=tmp_path, checkpoint_every=10)
    assert built[0].round == 0
    with pytest.warns(UserWarning, match=r"could not be written.*holds a \w*Path"):
        assert run(built=built, data=Odd(), log_dir=tmp_path)[-1] == 20


def test_a_stream_without_state_cannot_be_resumed(tmp_path):
    with pytest.raises(ValueError, match="no state_dict"):
        run(data=iter(Stream()), log_dir=tmp_path, resume=True)
