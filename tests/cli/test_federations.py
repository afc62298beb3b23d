"""The flags for a server, sampling and local steps."""

import json
from pathlib import Path

import pytest
import torch

from tests.cli.commands import saved, sites, train

FLAGS = [("--server",), ("--participation", 0.5), ("--local-steps", 5)]


def bytes_sent():
    path = max(Path("run/checkpoints").glob("round-*.pt"))
    return torch.load(path, weights_only=True)["method"]["bytes_sent"]


def test_a_server_that_samples_meets_the_bounds():
    words = [word for flag in FLAGS for word in flag]
    status, _, error = train(*sites(count=4), "--constraint", "recall>=0.9", *words, steps=None)
    assert status == 0, error
    assert all(agent["rates"]["recall"] >= 0.9 for agent in saved("report")["train"]["agents"])


def test_the_flags_change_what_is_sent():
    files = sites(count=4)

    def sent(*words):
        assert train(*files, "--overwrite", *words, steps=10)[0] == 0
        return bytes_sent()

    plain = sent("--network", "complete")  # twelve messages a round
    assert sent("--network", "complete", "--local-steps", 5) * 5 == plain
    assert sent("--network", "complete", "--participation", 0.5) * 6 == plain
    assert sent("--server") * 12 == plain * 8


@pytest.mark.parametrize("flag", FLAGS)
def test_a_resume_needs_the_same_flags(flag):
    files = sites(count=4)
    assert train(*files, *flag)[0] == 0
    status, _, error = train(*files, "--resume", steps=10)
    assert status == 2 and flag[0] in error
    assert train(*files, *flag, "--resume", steps=10)[0] == 0


def test_a_run_that_is_older_than_the_flags_resumes():
    files = sites()
    train(*files)
    older = {key: value for key, value in saved("run").items() if key not in [f[0] for f in FLAGS]}
    Path("run/run.json").write_text(json.dumps(older))
    assert train(*files, "--resume", steps=10)[0] == 0


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (("--server", "--network", "ring"), "not allowed with"),
        (("--participation", 0), "not a share"),
        (("--participation", "nan"), "not a share"),
        (("--participation", 0.1), "an exchange needs two"),
        (("--local-steps", 0), "at least 1"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(words, expected):
    status, _, error = train(*sites(), *words)
    assert status == 2 and expected in error
    assert not Path("run").exists()
