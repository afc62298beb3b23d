import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from tests.cli.commands import patients, predictions, saved, sites, train
from torchpenal.cli import train as train_command
from torchpenal.tables import store
from torchpenal.tables.training import trainer

SURE = ("--confidence", 0.9)
RECALL = ("--constraint", "recall>=0.8")
WARDS = ("all.csv", "--agent-column", "ward")


@pytest.fixture
def split(monkeypatch):
    """The agents' rows in each run, as the command has split them."""
    found, build = [], train_command.build_federation

    def spy(*arguments):
        found.append(build(*arguments))
        return found[-1]

    monkeypatch.setattr(train_command, "build_federation", spy)
    return found


def held_out(data):
    rows = pd.read_csv("all.csv").assign(flagged=predictions("run", "all.csv").prediction)
    return rows.iloc[np.concatenate(data.holdout)]


def said(*texts):
    text = " ".join(" ".join(texts).split())
    assert not re.search(r"validation_data|eval_data|tp\.|split\(|\bnan\b", text)
    return text


def check_recalls(data):
    """Compare the verdicts with exact intervals on what `predict` says of the held-out rows."""
    wards = held_out(data).query("diagnosis == 'ill'").groupby("ward").flagged
    for verdict, (ward, flagged) in zip(saved("report")["verdicts"], wards, strict=True):
        low, high = (
            binomtest(flagged.sum(), len(flagged), alternative=side).proportion_ci(0.9)
            for side in ("greater", "less")
        )
        assert (verdict["agent"], verdict["rows"]) == (ward, len(flagged))
        found = [verdict[name] for name in ("estimate", "low", "high")]
        assert found == pytest.approx([flagged.mean(), low.low, high.high])
        assert (verdict["outcome"] == "holds") == (low.low >= 0.8)


def test_a_certificate_has_the_exact_intervals_of_the_saved_models_predictions(split):
    rows = patients(1200)
    rows.to_csv("all.csv", index=False)
    status, out, error = train(*WARDS, *RECALL, *SURE, steps=30)
    report = saved("report")
    assert (status, report["certified"], report["confidence"]) == (0, True, 0.9)
    assert "Certified: with 90% confidence" in said(out, error)
    assert report["holdout"]["all"]["rows"] == pytest.approx(360, abs=3)
    check_recalls(split[0])
    east = report["verdicts"][0]
    assert f"east {east['rows']} {east['estimate']:.4f} {east['low']:.4f} to" in said(out)
    age = saved("encoding")["encoding"]["columns"][0]
    assert age["mean"] == pytest.approx(rows.age[np.concatenate(split[0].train)].mean())


def test_the_verdict_follows_the_saved_model_where_it_differs_from_fits(split, monkeypatch):
    patients(1200).to_csv("all.csv", index=False)
    layers = trainer._layers
    monkeypatch.setattr(trainer, "_layers", lambda model: [(w, b - 1) for w, b in layers(model)])
    assert train(*WARDS, *RECALL, *SURE, steps=30)[0] == 3
    check_recalls(split[0])


def test_a_gap_is_between_named_groups_that_are_held_out_in_proportion(split):
    rows = patients(1500).replace({"f": "Female", "m": "Male"})
    rows.to_csv("all.csv", index=False)
    bound = ("--constraint", "equalized_odds(sex)<=0.4")
    status, out, _ = train("all.csv", "--agents", 2, "--pooled", *bound, *SURE, steps=30)
    assert status == 0 and "all Female vs Male (positives)" in said(out)
    cells = held_out(split[0]).groupby(["diagnosis", "sex"]).flagged
    assert (cells.size() - 0.3 * rows.groupby(["diagnosis", "sex"]).size()).abs().max() < 2
    shares = cells.mean().unstack()
    gaps = (shares.Female - shares.Male).rename({"ill": "positives", "well": "negatives"})
    verdicts = saved("report")["verdicts"]
    assert {v["among"]: v["estimate"] for v in verdicts} == pytest.approx(gaps.to_dict())
    assert all((v["agent"], v["groups"]) == (None, ["Female", "Male"]) for v in verdicts)


def test_too_few_rows_end_with_status_3_at_one_length_and_an_unmoved_threshold(monkeypatch):
    monkeypatch.setattr(trainer, "_FULL_BATCH_STEPS", 10)
    monkeypatch.setattr("torchpenal.tables.training.results._move_threshold", None)
    bounds = ("--constraint", "recall>=0.95", "--constraint", "false_positive_rate<=0.01")
    status, out, error = train(*sites(), *bounds, *SURE, steps=None)
    report = saved("report")
    assert (status, report["rounds"], report["feasible"]) == (3, 10, False)
    assert "NOT certified at 90% confidence" in said(out, error) and "--steps" not in out


def test_bounds_that_hold_in_training_say_how_many_more_rows_they_need():
    status, out, _ = train(sites()[0], "--constraint", "recall>=0.95", *SURE, steps=30)
    (verdict,) = saved("report")["verdicts"]
    assert (status, saved("report")["feasible"], verdict["estimate"]) == (3, True, 1)
    more = 45 - verdict["rows"]  # 0.95 ** 45 is the first power below 0.1
    assert verdict["more_rows"] == more and f"about {more} more held-out positive" in said(out)


def test_agents_that_lack_rows_a_class_or_a_group_are_undecided():
    rows = patients(400)
    rows.loc[rows.ward == "east", "diagnosis"] = "well"
    rows.loc[rows.ward == "north", "sex"] = "f"
    rows.loc[5:10, "ward"] = list("ABCDEF")
    rows.to_csv("all.csv", index=False)
    gap = "demographic_parity(sex)"
    status, out, error = train(*WARDS, *RECALL, "--constraint", f"{gap}<=0.5", *SURE)
    text = said(out, error)
    assert status == 3 and "no held-out positive rows" in text and "a group has no rows" in text
    assert "No row has a" not in text  # though an agent's only row may be held out
    report = json.loads(Path("run/report.json").read_text(), parse_constant=pytest.fail)
    verdicts = {(v["constraint"], v["agent"]): v for v in report["verdicts"]}
    for place in (("recall", "east"), (gap, "north"), (gap, "A")):
        assert (verdicts[place]["outcome"], verdicts[place]["estimate"]) == ("undecided", None)


@pytest.mark.parametrize("pooling, status", [((), 3), (("--pooled",), 0)])
def test_a_file_without_targets_stands_in_the_way_unless_the_bound_is_pooled(pooling, status):
    files = sites(count=3)
    patients().assign(diagnosis=None).to_csv(files[1], index=False)
    assert train(*files, "--constraint", "recall>=0.5", *SURE, *pooling)[0] == status


def test_a_repeated_row_is_pointed_out_without_advice_for_python(split):
    rows = patients(200)
    rows.to_csv("all.csv", index=False)
    train("all.csv", *RECALL, *SURE, steps=1)
    first, second = (
        rows.iloc[part[0]].query("diagnosis == 'ill'").index[0]
        for part in (split[0].train, split[0].holdout)
    )
    rows.loc[second] = rows.loc[first]
    rows.to_csv("all.csv", index=False)
    _, out, error = train("all.csv", *RECALL, *SURE, "--overwrite", steps=1)
    assert "1 of the 60 rows held out repeat a training row" in said(out, error)


@pytest.mark.parametrize("model", [(), ("--hidden", 16)])
def test_a_finished_run_resumes_to_the_same_verdict_and_a_longer_one_says_so(model):
    words = (*sites(), *RECALL, *SURE, *model)
    status = train(*words, steps=20)[0]
    before = saved("model"), saved("report")
    again, _, error = train(*words, "--resume", steps=None)
    assert (again, saved("model"), saved("report")) == (status, *before) and "reuse" not in error
    assert "already gave a verdict at round 20" in train(*words, "--resume", steps=25)[2]
    assert "have now given 2 verdicts" in said(*saved("report")["notes"])


@pytest.mark.parametrize("first, second", [((), SURE), (SURE, ()), (SURE, ("--confidence", 0.8))])
def test_another_confidence_is_another_run(first, second):
    words = (*sites(), *RECALL, "--holdout", 0.3)
    train(*words, *first, steps=1)
    status, _, error = train(*words, *second, "--resume")
    assert status == 2 and "differs from this one in --confidence" in error


def test_a_release_that_reads_format_2_predicts_but_does_not_resume(monkeypatch):
    words = (*sites(), *RECALL, "--holdout", 0.3)
    train(*words, *SURE, steps=1)
    monkeypatch.setitem(store.FORMATS, store.RUN, 2)
    status, _, error = train(*words, "--resume")
    assert status == 2 and "has format 3" in error
    assert len(predictions("run", "site0.csv")) == 120


def test_without_it_the_bounds_are_said_to_hold_on_the_training_rows_only():
    out = said(train(*sites(), "--constraint", "recall>=0")[1])
    assert "holds on the training rows only" in out and "--confidence 0.9" in out
    assert "certified" not in saved("report")


@pytest.mark.parametrize(
    "words, message",
    [
        *(((*RECALL, "--confidence", x), "For 90%, give 0.9") for x in (90, 0.3, 1, "90%", "nan")),
        (SURE, "no --constraint to certify"),
        ((*RECALL, *SURE, "--holdout", 0.9999), "no row to train on"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(words, message):
    status, out, error = train(*sites(), *words)
    assert (status, out) == (2, "") and message in error.splitlines()[-1]
    assert not Path("run").exists()
