"""Runs the commands in this process, on made-up tables."""

import io
import json
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

from torchpenal.cli.main import main

TASK = ("--target", "diagnosis", "--positive", "ill")


def command(*words):
    """The exit status, the standard output and the standard error."""
    out, error = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(error), warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)  # users see them as notices
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
    return status, out.getvalue(), error.getvalue()


def patients(rows=120, seed=0):
    """Illness is rare and more common in men, so bounds on recall and parity bind."""
    random = np.random.default_rng(seed)
    age, dose = random.normal(size=(2, rows))
    sex = random.choice(["f", "m"], rows)
    ill = age + 0.5 * dose + (sex == "m") + random.normal(size=rows) > 1.2
    return pd.DataFrame(
        {
            "age": (50 + 10 * age).round(1),
            "dose": (3 + dose).round(2),
            "sex": sex,
            "ward": random.choice(["east", "north", "south"], rows),
            "diagnosis": np.where(ill, "ill", "well"),
        }
    )


def sites(folder=Path(), count=2):
    paths = [folder / f"site{k}.csv" for k in range(count)]
    for seed, path in enumerate(paths):
        patients(seed=seed).to_csv(path, index=False)
    return paths


def train(*words, steps=5, out="run"):
    return command("train", *words, *TASK, "--out", out, *(["--steps", steps] if steps else []))


def predictions(folder, path, *options):
    status, out, error = command("predict", folder, path, *options)
    assert status == 0, error
    return pd.read_csv(io.StringIO(out))


def saved(name, folder="run"):
    return json.loads(Path(folder, f"{name}.json").read_text())
