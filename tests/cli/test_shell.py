import io
import sys
from pathlib import Path

import pytest

from tests.cli.commands import TASK, command, patients, predictions, sites, train
from tests.limited import DEVICE, limited_device
from torchpenal.cli import shell
from torchpenal.cli.main import main


def test_a_pipe_with_a_code_page_gets_escapes_and_whole_predictions(monkeypatch):
    patients().rename(columns={"sex": "płeć"}).to_csv("łódź.csv", index=False)

    def piped(*words):
        pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipe)
            patch.setattr(sys, "stderr", pipe)
            assert main(words) == 0
        return pipe.buffer.getvalue().decode("cp1252")

    bound = ("--constraint", "demographic_parity(płeć)<=1")
    assert r"p\u0142e\u0107" in piped("train", "łódź.csv", *TASK, *bound, "--steps=2", "--out=ł")
    written = [float(row.split(",")[1]) for row in piped("predict", "ł", "łódź.csv").split()[1:]]
    assert written == pytest.approx(list(predictions("ł", "łódź.csv").probability))


@pytest.mark.parametrize("scope", [[], ["--pooled"]])
def test_train_needs_no_float64_on_its_device(scope):
    bounds = ("--constraint", "recall>=0.5", "--constraint", "equalized_odds(sex,ward)<=0.9")
    words = (*sites(), *bounds, *scope, "--hidden", 3)
    train(*words, out="usual", steps=3)
    with limited_device():
        assert train(*words, "--device", DEVICE, steps=3)[0] in (0, 3)
    found, usual = (list(predictions(out, "site0.csv").probability) for out in ("run", "usual"))
    assert found == pytest.approx(usual, abs=1e-3)


def test_the_demo_needs_no_float64_on_its_device():
    with limited_device():
        assert command("demo", "--steps", 2, "--device", DEVICE)[0] == 0


@pytest.mark.parametrize(
    "python, folder, commands",
    [
        (r"C:\py\python", r"runs\a", [r"C:\py\python -m tensorboard.main --logdir runs\a"]),
        (r"C:\py\python", "R&D's", [r'''C:\py\python -m tensorboard.main --logdir "R&D's"''']),
        (r"C:\a b\py", "runs", [r'with: "C:\a b\py" -m', r'PowerShell: & "C:\a b\py" -m']),
        ("python", "Jo's $5", ['''--logdir "Jo's $5"''', "--logdir 'Jo''s $5'"]),
        ("python", "a%b%c", ['--logdir "a"^%"b"^%"c"', '--logdir "a%b%c"']),
    ],
)
def test_the_tensorboard_command_is_quoted_for_windows(monkeypatch, python, folder, commands):
    monkeypatch.setattr(shell, "_WINDOWS", True)
    monkeypatch.setattr(sys, "executable", python)
    lines = shell.tensorboard_hint(Path(folder)).splitlines()
    assert all(part in line for part, line in zip(commands, lines, strict=True))


def test_tensorboard_is_found_with_its_windows_suffix(monkeypatch):
    monkeypatch.setattr(shell, "_WINDOWS", True)
    monkeypatch.setattr(sys, "executable", str(Path.cwd() / "python.exe"))
    Path("tensorboard.exe").touch()
    assert shell.tensorboard_hint(Path("runs")).endswith("tensorboard.exe --logdir runs")
