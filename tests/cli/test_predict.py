import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchpenal as tp
from tests.cli.commands import command, patients, predictions, saved, sites, train

FORMAT_1 = Path(__file__).with_name("format_1")
NEW = patients(30, seed=9)


@pytest.fixture(autouse=True)
def a_saved_run(in_an_empty_folder):
    shutil.copytree(FORMAT_1, "run")
    NEW.to_csv("new.csv", index=False)


def by_the_manual(rows, folder="run"):
    """The probabilities, from the files as docs/formats.md describes them."""
    features = []
    for column in saved("encoding", folder)["encoding"]["columns"]:
        cells = rows[column["name"]]
        if column["kind"] == "number":
            features.append((cells.fillna(column["fill"]) - column["mean"]) / column["scale"])
        else:
            features += [cells.fillna("") == category for category in column["categories"]]
    hidden = np.array(features, float).T
    for layer in saved("model", folder)["layers"]:
        logits = hidden @ np.array(layer["weight"]).T + layer["bias"]
        hidden = logits.clip(0)
    return 1 / (1 + np.exp(-logits[:, 0]))


def test_a_run_of_format_1_still_predicts():
    found, expected = predictions("run", "new.csv"), by_the_manual(NEW)
    assert list(found) == ["prediction", "probability"]
    assert found.probability.tolist() == pytest.approx(expected, abs=1e-6)
    assert found.prediction.tolist() == (expected > 0.5).tolist()
    assert 0 < found.prediction.sum() < len(NEW)


def test_a_run_of_format_1_still_resumes():
    words = ("--hidden", 3, "--constraint", "recall>=0.8", "--resume")
    status, _, error = train(*sites(), *words, steps=saved("report")["rounds"])
    assert status == 0, error
    assert by_the_manual(NEW) == pytest.approx(by_the_manual(NEW, FORMAT_1), abs=1e-5)


def test_columns_are_matched_by_name_and_the_target_may_be_absent():
    other = NEW.drop(columns="diagnosis").assign(remark="seen").iloc[:, ::-1]
    other.rename(columns=str.title).to_excel("other.xlsx", index=False)
    assert predictions("run", "other.xlsx").equals(predictions("run", "new.csv"))


@pytest.mark.parametrize("width", [4, 5])
def test_a_file_without_a_header_may_lack_the_target(width):
    NEW.iloc[:, :width].to_csv("bare.csv", index=False, header=False)
    found = predictions("run", "bare.csv", "--columns", ",".join(NEW))
    assert found.equals(predictions("run", "new.csv"))


def test_gaps_and_unseen_categories_keep_their_rows_and_notices_stay_out_of_the_csv():
    rows = NEW.copy()
    rows.loc[3, "ward"], rows.loc[5, "age"] = "west", np.nan
    rows.to_csv("new.csv", index=False)
    _, out, error = command("predict", "run", "new.csv")
    assert "'west', unseen in training" in error and "line 5" in error and "west" not in out
    found = predictions("run", "new.csv").probability
    assert found.tolist() == pytest.approx(by_the_manual(rows), abs=1e-6)


def test_python_gets_the_same_from_a_file_a_frame_and_the_module():
    model, expected = tp.TableModel.load("run"), pytest.approx(by_the_manual(NEW), abs=1e-6)
    frame = NEW.set_axis(range(100, 130))
    assert (model.target, model.positive) == ("diagnosis", ["ill"])
    assert model.predict("new.csv").probability.tolist() == expected
    assert model.predict(frame).probability.tolist() == expected
    assert model.predict(frame).index.equals(frame.index)
    logits = model.module()(torch.from_numpy(model.features(frame)))
    assert logits.sigmoid().flatten().tolist() == expected


def test_an_empty_row_of_a_frame_gets_a_prediction():
    rows = pd.concat([NEW, NEW.iloc[:0].reindex([30])])
    with pytest.warns(UserWarning, match="missing values"):
        found = tp.TableModel.load("run").predict(rows)
    assert found.probability.tolist() == pytest.approx(by_the_manual(rows), abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*unseen in training")
def test_no_row_of_a_frame_is_taken_for_totals_or_breaks_a_line():
    model = tp.TableModel.load("run")
    rows = NEW[["ward", "age", "dose", "sex"]].copy()
    rows.loc[3, "ward"], rows.loc[29, ["ward", "sex"]] = "a\rb", ["Total", None]
    assert model.predict(rows).probability.tolist() == pytest.approx(by_the_manual(rows), abs=1e-6)
    assert model.predict(rows[:0]).shape == (0, 2)


def test_an_empty_line_among_the_rows_gets_a_notice():
    lines = NEW.to_csv(index=False).splitlines()
    Path("gaps.csv").write_text("\n".join(["", *lines[:3], ",,,,", *lines[3:], "", ""]))
    _, out, error = command("predict", "run", "gaps.csv")
    assert out == command("predict", "run", "new.csv")[1]
    assert error == "note: gaps.csv: skipped the empty line 5 among the rows.\n"


def refusal(*words):
    status, out, error = command("predict", *words)
    assert (status, out) == (2, "") and len(error.splitlines()) == 1
    return error


def test_bad_input_is_named():
    NEW.drop(columns="dose").to_csv("short.csv", index=False)
    NEW.to_excel("new.xlsx", index=False)
    assert "no column 'dose'" in refusal("run", "short.csv")
    assert "no finished run" in refusal(".", "new.csv")
    assert "--separator is for text files" in refusal("run", "new.xlsx", "--separator", ";")


@pytest.mark.parametrize("name", ["model", "encoding"])
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda content: json.dumps(content)[:-9], "damaged"),
        (lambda content: json.dumps({"format": 1}), "damaged"),
        (lambda content: json.dumps(content | {"layers": [], "encoding": []}), "damaged"),
        (lambda content: json.dumps(content | {"format": 2}), "Upgrade torchpenal"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(name, change, message):
    Path("run", f"{name}.json").write_text(change(saved(name)))
    assert message in refusal("run", "new.csv")
