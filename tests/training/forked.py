"""Runs that get real signals. It imports torch once, and forks a child for each attempt.

`python -m tests.training.forked FOLDER` prints what happened, as JSON.
"""

import gc
import json
import os
import random
import signal
import sys
import threading
import time
import traceback
import warnings
from pathlib import Path

import torch

import torchpenal as tp
from tests.training.runs import Stream, bits, build, curve, saved_rounds

FEATURES = ("minibatches", "dropout", "batchnorm", "faults", "lambda")
STEPS, KILLS = 8, 20
INTERRUPTED = 130


def send(number):
    os.kill(os.getpid(), number)


def run(folder, at=None, action=None, **arguments):
    """Resume or start the run, and call `action` before round `at`."""
    method, usual = build(*FEATURES)
    usual["callback"] = lambda round: round == at and action()
    if folder is not None:
        usual |= {"log_dir": folder, "log_every": 4, "resume": True}
    result = bits(method, tp.fit(method, steps=STEPS, **usual | arguments))
    if folder is not None:
        (folder / "result.json").write_text(json.dumps(result))
    return result


def in_child(function, *args, **kwargs):
    """The exit code, which is minus the signal that ended the child."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    code = 1
    try:
        signal.alarm(60)  # a child that hangs must not outlive the tests
        warnings.simplefilter("error", UserWarning)
        function(*args, **kwargs)
        code = 0
    except KeyboardInterrupt:
        code = INTERRUPTED
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def killed_while_saving(folder, save, share):
    """Die in the given save, once that share of the file is on the disk."""
    saves, usual = [], torch.save

    def dying(content, file):
        usual(content, file)
        saves.append(file)
        if len(saves) == save:
            file.flush()
            file.truncate(int(share * file.tell()))
            send(signal.SIGKILL)

    torch.save = dying
    run(folder, checkpoint_every=2)


def killed_after_calls(folder, at, calls):
    """Die that many function calls after round `at` begins, wherever that is."""
    countdown = iter(range(calls))

    def count(frame, event, _):
        if event == "call" and next(countdown, None) is None:
            send(signal.SIGKILL)

    run(folder, at, lambda: sys.setprofile(count), checkpoint_every=2)


def kills(root):
    rng, outcomes = random.Random(0), {}
    for i in range(KILLS):
        folder = root / f"kill-{i}"
        if i % 3:
            code = in_child(killed_after_calls, folder, rng.randrange(7), rng.randrange(2000))
        else:
            code = in_child(killed_while_saving, folder, rng.randint(1, 4), rng.random())
        outcomes[folder] = {"code": code, "mid_save": any(folder.glob("*/*.partial"))}
    return outcomes


def waiting_for_data(folder):
    def stream():
        yield from (batch for batch, _ in zip(Stream(), range(7), strict=False))
        threading.Timer(0.05, send, [signal.SIGTERM]).start()
        time.sleep(600)

    run(folder, data=stream(), resume=False)


def with_handler(folder, handler):
    signal.signal(signal.SIGTERM, handler)
    run(folder, 5, lambda: send(signal.SIGTERM))
    assert signal.getsignal(signal.SIGTERM) == handler


def signals(root):
    def sending(*numbers):
        return lambda folder: run(folder, 5, lambda: [send(number) for number in numbers])

    attempts = {
        "SIGINT": sending(signal.SIGINT),
        "SIGTERM": sending(signal.SIGTERM),
        "both": sending(signal.SIGINT, signal.SIGTERM),
        "twice": sending(signal.SIGINT, signal.SIGINT),
        "handled": lambda folder: with_handler(folder, lambda *_: os._exit(42)),
        "ignored": lambda folder: with_handler(folder, signal.SIG_IGN),
        "waiting": waiting_for_data,
    }
    outcomes = {}
    for name, attempt in attempts.items():
        folder = root / name
        code = in_child(attempt, folder)
        outcomes[folder] = {"code": code, "saved": saved_rounds(folder), "logged": curve(folder)}
    return outcomes


def main(root):
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    found = {"unbroken": {"bits": run(root / "unbroken"), "curve": curve(root / "unbroken")}}
    gc.freeze()  # or each child would copy the pages of all that is imported
    for folder, outcome in (kills(root) | signals(root)).items():
        if folder.name not in ("waiting", "ignored") and in_child(run, folder) == 0:
            outcome["bits"] = json.loads((folder / "result.json").read_text())
            outcome["curve"] = curve(folder)
        found[folder.name] = outcome
    print(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
