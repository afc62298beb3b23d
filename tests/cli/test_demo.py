import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.commands import command
from tests.support import read_log
from torchpenal.cli.main import main


def test_the_demo_prints_a_report_that_agrees_with_its_log(capsys):
    assert main(["demo", "--steps", "5"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("unfinished after 5 rounds") for line in lines)
    *_, violation, met = next(line for line in lines if line.startswith("malignant_loss")).split()
    last = read_log("runs/demo").Scalars("violation/malignant_loss")[-1]
    assert (met, last.step) == ("NO", 5)
    assert float(violation) == pytest.approx(last.value, rel=0.01)


def test_the_demo_ends_with_every_cap_met(capsys):
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("converged after") for line in lines)
    assert next(line for line in lines if line.startswith("malignant_loss")).split()[-1] == "yes"
    log = read_log("runs/demo")
    assert log.Scalars("violation/malignant_loss")[-1].value <= 1e-3
    assert log.Scalars("multiplier/malignant_loss")[-1].value > 0  # the caps do bind


def test_the_printed_command_opens_the_log_of_this_run(capsys):
    for _ in range(2):
        assert main(["demo", "--steps", "1", "--out", "my runs"]) == 0
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert words[-2:] == ["--logdir", "my runs-2"]
    assert any(Path("my runs-2").glob("events.out.tfevents.*"))


@pytest.mark.parametrize("option, value", [("steps", "-1"), ("device", "abacus"), ("seed", "-1")])
def test_a_bad_option_is_named_without_a_traceback(option, value):
    status, _, error = command("demo", f"--{option}", value)
    assert status == 2 and option in error and value in error


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["predict", "--help"]])
def test_help_does_not_import_torch(arguments):
    words = [sys.executable, "-X", "importtime", "-m", "torchpenal", *arguments]
    done = subprocess.run(
        words, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "usage: torchpenal" in done.stdout
    assert "torchpenal.cli.main" in imported
    assert not imported & {"torch", "pandas", "sklearn"}
