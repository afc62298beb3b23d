import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import torchpenal as tp
from tests.support import capped
from tests.training.forked import INTERRUPTED, KILLS, STEPS
from tests.training.runs import saved_rounds


def printed_by(module, *arguments):
    if sys.platform != "linux":
        pytest.skip("forking after importing torch is safe on Linux only")
    result = subprocess.run(
        [sys.executable, "-m", f"tests.training.{module}", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout), result.stderr


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    found, errors = printed_by("forked", tmp_path_factory.mktemp("runs"))
    assert "Traceback" not in errors, errors
    return found


def assert_ends_as_unbroken(outcome, outcomes):
    assert outcome["bits"] == outcomes["unbroken"]["bits"]
    steps = [step for step, _ in outcome["curve"]]
    assert steps == sorted(set(steps))
    # The round that a run resumes from is logged too.
    assert [point for point in outcome["curve"] if point[0] % 4 == 0] == outcomes["unbroken"][
        "curve"
    ]


def test_a_run_killed_at_random_moments_ends_on_the_same_bits(outcomes):
    kills = [outcomes[f"kill-{i}"] for i in range(KILLS)]
    assert [kill["code"] for kill in kills] == [-signal.SIGKILL] * 20
    assert sum(kill["mid_save"] for kill in kills) >= 7
    for kill in kills:
        assert_ends_as_unbroken(kill, outcomes)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("SIGINT", INTERRUPTED),
        ("SIGTERM", -signal.SIGTERM),
        ("both", -signal.SIGTERM),
        ("handled", 42),
    ],
)
def test_a_signal_saves_and_flushes_and_then_acts_as_usual(name, code, outcomes):
    outcome = outcomes[name]
    assert (outcome["code"], outcome["saved"]) == (code, [6])
    assert [step for step, _ in outcome["logged"]] == [0, 4]
    assert_ends_as_unbroken(outcome, outcomes)


def test_a_second_ctrl_c_does_not_wait_for_the_round(outcomes):
    assert (outcomes["twice"]["code"], outcomes["twice"]["saved"]) == (INTERRUPTED, [5])
    assert_ends_as_unbroken(outcomes["twice"], outcomes)


def test_an_ignored_signal_stays_ignored(outcomes):
    assert (outcomes["ignored"]["code"], outcomes["ignored"]["saved"]) == (0, [STEPS])


def test_a_signal_breaks_a_wait_for_data(outcomes):
    assert (outcomes["waiting"]["code"], outcomes["waiting"]["saved"]) == (-signal.SIGTERM, [7])


TERM = -signal.SIGTERM
# The exit code, and the round that is saved. The signal comes after 3 rounds.
WITH_WORKERS = {
    "fork-stateful-term-log": (TERM, 3),
    "fork-stateful-term-report": (TERM, 3),
    "fork-stateful-singly-callback": (TERM, 3),
    "fork-stateful-handled-round": (0, 4),
    "fork-persistent-term-callback": (TERM, 3),
    "fork-plain-term-callback": (TERM, 3),
    "fork-stateful-term-round": (TERM, 4),
    "fork-stream-term-callback": (TERM, 3),
    "spawn-loader-int-round": (INTERRUPTED, 4),
    "forkserver-loader-alone-round": (TERM, 4),
}
ONE_DIES = "fork-plain-worker-round"


@pytest.fixture(scope="module")
def with_workers(tmp_path_factory):
    pytest.importorskip("torchdata")
    return printed_by("with_workers", tmp_path_factory.mktemp("runs"), *WITH_WORKERS, ONE_DIES)


@pytest.mark.parametrize("case", WITH_WORKERS)
def test_a_signal_that_ends_the_workers_still_saves_whole_rounds(case, with_workers):
    outcome, (code, round) = with_workers[0][case], WITH_WORKERS[case]
    assert outcome["code"] == code and outcome["ended"], with_workers[1]
    # A worker that is slow to die may still serve the round.
    assert outcome["saved"] in ([[round], [round + 1]] if "callback" in case else [[round]])
    if "unbroken" in outcome:
        assert outcome["resumed"] == outcome["unbroken"] is not None


def test_a_worker_that_dies_alone_still_raises(with_workers):
    outcome = with_workers[0][ONE_DIES]
    assert (outcome["code"], outcome["saved"]) == (1, [])
    assert "RuntimeError: DataLoader worker" in with_workers[1]


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def test_handlers_are_replaced_only_while_there_is_somewhere_to_save(tmp_path):
    before, seen = handlers(), []
    for log_dir in (None, tmp_path):
        tp.fit(capped(), steps=1, log_dir=log_dir, callback=lambda _: seen.append(handlers()))
    assert seen[0] == before == handlers() != seen[1]


def test_fit_runs_outside_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(tp.fit, capped(), steps=3, log_dir=tmp_path).result()
    assert saved_rounds(tmp_path) == [3]
