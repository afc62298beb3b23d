import errno
import io
import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import torch
from fairlearn import metrics as fair
from sklearn import metrics

import torchpenal as tp
from tests.cli.commands import TASK, command, patients, predictions, saved, sites, train
from torchpenal.cli.main import main
from torchpenal.files import locked

RECALL = ("--constraint", "recall>=0.9")


def scored(path):
    rows = pd.read_csv(path)
    return rows.assign(y=rows.diagnosis == "ill", flagged=predictions("run", path).prediction == 1)


def snapshot(folder="run"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_each_file_meets_its_bound_by_the_predictions():
    files = sites()
    status, out, _ = train(*files, *RECALL, steps=None)
    report = saved("report")
    assert status == 0 and report["feasible"] and "Every constraint holds" in out
    for path, agent in zip(files, report["train"]["agents"], strict=True):
        rows = scored(path)
        assert agent["name"] == path.stem
        assert agent["rates"]["recall"] == metrics.recall_score(rows.y, rows.flagged) >= 0.9
        assert agent["accuracy"] == metrics.accuracy_score(rows.y, rows.flagged) > 0.6
    assert any(Path("run").glob("events.out.tfevents.*"))


def test_pooled_bounds_on_two_columns_hold_over_all_rows():
    patients(600).to_csv("all.csv", index=False)
    bounds = ["demographic_parity(sex)<=0.1", "demographic_parity(ward)<=0.2"]
    words = [word for bound in bounds for word in ("--constraint", bound)]
    assert train("all.csv", "--agents", 3, "--pooled", *words, steps=300)[0] == 0
    rows = scored("all.csv")
    for column, bound in (("sex", 0.1), ("ward", 0.2)):
        gap = fair.demographic_parity_difference(
            rows.y, rows.flagged, sensitive_features=rows[column]
        )
        assert gap <= bound
    assert 0.1 < rows.flagged.mean() < 0.9


def test_every_rate_in_the_report_is_the_reference_librarys():
    rows = patients(300)
    rows.loc[::7, "sex"] = None
    rows.to_csv("all.csv", index=False)
    gaps = ("demographic_parity", "equal_opportunity", "equalized_odds")
    bounds = ["false_positive_rate<=0.5", *(f"{gap}(sex)<=0.9" for gap in gaps)]
    words = [word for bound in bounds for word in ("--constraint", bound)]
    _, _, error = train("all.csv", "--agent-column", "ward", "--hidden", "4,3", *words, steps=20)
    assert "43 rows have no 'sex'" in error
    report, wards = saved("report"), scored("all.csv").groupby("ward")
    assert "ward" not in report["columns"]
    for agent, (ward, rows) in zip(report["train"]["agents"], wards, strict=True):
        known = rows.dropna()
        expected = {"false_positive_rate": fair.false_positive_rate(rows.y, rows.flagged)}
        for gap in gaps:
            metric = getattr(fair, f"{gap}_difference")
            expected[f"{gap}(sex)"] = metric(known.y, known.flagged, sensitive_features=known.sex)
        assert (agent["name"], agent["rows"]) == (ward, len(rows))
        assert agent["rates"] == pytest.approx(expected, abs=1e-12)


def test_bounds_that_cannot_both_hold_end_with_status_3_and_a_model():
    status, out, _ = train(*sites(), *RECALL, "--constraint", "false_positive_rate<=0", steps=20)
    assert status == 3 and "NOT MET" in out and "do NOT hold" in out
    assert not saved("report")["feasible"]
    assert len(predictions("run", "site0.csv")) == 120


def test_a_full_run_that_just_misses_its_bound_has_its_threshold_moved(monkeypatch):
    files = sites()
    words = (*files, "--constraint", "recall>=0.8")
    assert train(*words, steps=20)[0] == 3
    monkeypatch.setattr("torchpenal.tables.training.trainer._FULL_BATCH_STEPS", 20)
    monkeypatch.setattr("torchpenal.tables.training.threshold._MOST_CHANGED", 0.9)
    status, out, _ = train(*words, "--resume", steps=20)
    assert status == 0 and "every logit was moved by +" in said(out)
    assert min(metrics.recall_score(rows.y, rows.flagged) for rows in map(scored, files)) >= 0.8


def said(out):
    return " ".join(out.split())


def test_notes_name_the_agents_whose_rows_weaken_a_bound():
    rows = patients(400)
    rows.loc[rows.ward == "east", "diagnosis"] = "well"
    rows.loc[(rows.ward == "north") & (rows.sex == "f"), "diagnosis"] = "well"
    rows.loc[:4, ["ward", "diagnosis"]] = "West End", None
    rows.loc[5:9, ["ward", "diagnosis"]] = "Annex", "ill"
    rows.to_csv("all.csv", index=False)
    words = ("all.csv", "--agent-column", "ward", *RECALL, "--constraint", "equalized_odds(sex)<=1")
    out = said(train(*words)[1])
    assert "At agent 'east', recall binds nothing: there are no positive rows" in out
    assert "'east' and 'north', equalized_odds(sex) compares only some groups" in out
    assert "binds nothing" not in train(*words, "--pooled", "--overwrite")[1]


def test_a_file_whose_target_is_empty_or_spelled_otherwise_is_named():
    files = sites(count=3)
    patients().assign(diagnosis=None).to_csv(files[1], index=False)
    other = patients().replace({"ill": "sick", "f": "female", "m": "male"})
    other.to_csv(files[2], index=False)
    status, out, error = train(*files)
    assert status == 0 and "No row has a 'diagnosis' at agent 'site1'" in out
    assert "site2.csv has no positive row: 'diagnosis' holds 'sick' and 'well'" in error
    assert "site2.csv: column 'sex' holds" in error and "'ward'" not in error


def test_it_says_what_share_of_each_class_is_flagged():
    out = train(sites()[0], steps=30)[1]
    rows = scored("site0.csv")
    recall = metrics.recall_score(rows.y, rows.flagged)
    wrong = fair.false_positive_rate(rows.y, rows.flagged)
    assert f"flags {recall:.1%} of the positive training rows, and {wrong:.1%} of" in said(out)


def test_a_bound_met_by_a_constant_classifier_is_called_that():
    rows = pd.DataFrame({"dose": [1, 2] * 20, "diagnosis": ["ill"] * 10 + ["well"] * 30})
    rows.to_csv("all.csv", index=False)
    status, out, _ = train("all.csv", "--constraint", "false_positive_rate<=0.1", steps=30)
    assert status == 0 and "constant classifier: it predicts 0" in said(out)


def test_agents_keep_their_spelling_and_count_upwards():
    patients().replace({"east": "Ward 10", "north": "Ward 9", "south": "ICU"}).to_csv("all.csv")
    train("all.csv", "--agent-column", "ward")
    names = [agent["name"] for agent in saved("report")["train"]["agents"]]
    assert names == ["ICU", "Ward 9", "Ward 10"]


def test_rows_held_out_are_reported_and_do_not_enter_the_scaling():
    files = sites()
    _, out, _ = train(*files, "--holdout", 0.25)
    report = saved("report")
    assert "On the rows held out" in out
    assert (report["train"]["all"]["rows"], report["holdout"]["all"]["rows"]) == pytest.approx(
        (180, 60), abs=2
    )
    rows = pd.concat(map(scored, files))
    parts = [report[name]["all"] for name in ("train", "holdout")]
    right = sum(part["rows"] * part["accuracy"] for part in parts)
    assert right == pytest.approx((rows.y == rows.flagged).sum())
    assert saved("encoding")["encoding"]["columns"][0]["mean"] != pytest.approx(rows.age.mean())


def test_files_as_people_save_them_give_the_same_model():
    files = sites(count=3)
    train(*files, out="clean")
    first, second, third = map(pd.read_csv, files)
    first.iloc[:, ::-1].rename(columns=str.upper).to_excel("a.xlsx", index=False)
    second.to_csv("b.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    text = "Patients of 2024\n\n" + third.to_csv(sep="\t", index=False) + "\n\n"
    Path("c.txt").write_text(text, encoding="utf-8-sig", newline="\r\n")
    train("a.xlsx", "b.csv", "c.txt")
    assert saved("model") == saved("model", "clean")


def test_the_seed_decides_the_model():
    files = sites()
    for out, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(*files, "--seed", seed, out=out)
    assert saved("model", "a") == saved("model", "b") != saved("model", "c")


def test_the_nodes_of_a_network_file_are_matched_to_the_agents_by_name():
    Path("links.txt").write_text("site2 site0\nsite0 site1\n")
    files = sites(count=3)
    train(*files, "--network", "links.txt")
    train(files[2], files[0], files[1], "--network", "path", out="by order")
    assert saved("report")["train"] == saved("report", "by order")["train"]


def test_a_misspelled_node_does_not_undo_the_matching():
    Path("links.txt").write_text("site2 site0\nsite0 stie1\n")
    status, _, error = train(*sites(count=3), "--network", "links.txt")
    assert status == 2 and "no node for 'site1'" in error


@pytest.mark.parametrize(
    "links", ["source,target\na,b\nc,d", "a b\nc d", "a,b\nb,c\nc,", '{"nodes": []}']
)
def test_a_bad_network_file_gets_advice_that_needs_no_python(links):
    Path("links.txt").write_text(links)
    status, _, error = train(*sites(count=4), "--network", "links.txt")
    assert status == 2 and "links.txt" in error and "--network takes" in error
    assert "=" not in error and "tp." not in error


@pytest.mark.parametrize("name", tp.topologies.__all__)
def test_every_topology_can_be_named(name):
    assert train(*sites(count=3), "--network", name, steps=1)[0] == 0


def test_an_interrupted_run_resumes_to_the_same_model(monkeypatch):
    files = sites()
    train(*files, *RECALL, steps=30, out="whole")
    step = tp.ExactDiffusion.step

    def interrupted(method, batch):
        if method.round == 12:
            signal.raise_signal(signal.SIGINT)
        return step(method, batch)

    with monkeypatch.context() as patch:
        patch.setattr(tp.ExactDiffusion, "step", interrupted)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            status, _, error = train(*files, *RECALL, steps=30)
        finally:
            signal.signal(signal.SIGINT, handler)
    assert status == 130 and "--resume" in error
    assert "--resume" in command("predict", "run", files[0])[2]
    train(*files, *RECALL, "--resume", steps=30)
    assert saved("model") == saved("model", "whole")


def test_resume_says_when_it_starts_afresh_or_has_nothing_to_do():
    files = sites()
    assert "starts afresh" in train(*files, "--resume", steps=9)[2]
    assert "at round 9, past --steps" in train(*files, "--resume", steps=3)[2]
    assert saved("report")["rounds"] == 9


def test_a_full_disk_is_not_bad_input_and_the_run_can_be_finished(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    files = sites()
    train(*files, steps=3)
    with monkeypatch.context() as patch:
        patch.setattr("json.dump", full)
        status, _, error = train(*files, "--resume")
    assert status == 1 and "encoding.json: No space" in error and "--resume" in error
    assert train(*files, "--resume")[0] == 0 and saved("report")["rounds"] == 5


@pytest.mark.parametrize(
    "words, message",
    [
        ([], "holds an earlier run"),
        (["--resume", "--hidden", 3], "differs from this one in --hidden"),
        (["--resume", "--ignore", "dose"], "differs from this one in the rows"),
        (["--resume", "--network", "star"], "differs from this one in --network"),
        (["--resume", "--overwrite"], "Give one"),
        (["--overwrite", "--ignore", "weight"], "'weight'"),
        (["--overwrite", "--device", "abacus"], "abacus"),
    ],
)
def test_an_earlier_run_survives_a_refused_command(words, message):
    files = sites(count=4)
    train(*files)
    before = snapshot()
    status, _, error = train(*files, *words)
    assert status == 2 and message in error
    assert snapshot() == before


@pytest.mark.parametrize("words", [[], ["--resume"], ["--overwrite"]])
def test_a_folder_that_a_live_run_holds_is_refused(words):
    files = sites()
    with locked(Path("run")), ThreadPoolExecutor(1) as pool:
        status, _, error = pool.submit(train, *files, *words).result()
    assert status == 2 and "in use by a run that is still going" in error
    assert not Path("run").exists()


def test_a_run_that_came_while_the_files_were_read_survives():
    files = sites()

    def meanwhile(*_):
        monkeypatch.undo()
        train(*files, steps=3)

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr("torchpenal.tables.training.rates.check_measurable", meanwhile)
        status, _, error = train(*files)
    assert status == 2 and "holds an earlier run" in error and saved("report")["rounds"] == 3


def test_overwrite_replaces_the_run_and_nothing_else():
    files = sites()
    train(*files, steps=9)
    Path("run/notes.txt").write_text("mine")
    train(*files, "--overwrite", steps=3)
    assert saved("report")["rounds"] == 3 and Path("run/notes.txt").read_text() == "mine"
    assert len(list(Path("run").glob("events.*"))) == 1


@pytest.mark.parametrize(
    "words, message",
    [
        ("site0.csv nowhere.csv", "nowhere.csv cannot be read"),
        ("site0.csv ./site0.csv", "given twice"),
        ("site0.csv site1.csv --agents 2", "split a single file"),
        ("site0.csv --agents 121", "120 rows"),
        ("site0.csv --agents 0", "at least 1"),
        ("site0.csv --agent-column town", "'town'"),
        ("site0.csv --target outcome", "'outcome'"),
        ("site0.csv --positive sick", "matches none of the rows"),
        ("site0.csv --positive ill,well", "matches all of the rows"),
        ("site0.csv --ignore age,dose --ignore sex,ward", "no column is left"),
        ("site0.csv --pooled", "no --constraint"),
        ("site0.csv --constraint recall>=0.8 --constraint recall>=0.9", "twice"),
        ("site0.csv --constraint demographic_parity(age)<=0.1", "2 to 50 groups"),
        ("site0.csv --constraint demographic_parity(diagnosis)<=0.1", "is the target"),
        ("site0.csv --agent-column sex --constraint equal_opportunity(sex)<=0.1", "Add --pooled"),
        ("site0.csv --network torus", "is no file"),
        ("site0.csv --hidden 20000,20000", "limit"),
        ("site0.csv --holdout 0.001", "holds out no row"),
        ("site0.csv --sheet first", "no file is an xlsx"),
        ("site0.csv --out site1.csv", "is a file"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(words, message):
    sites()
    status, out, error = command("train", *TASK, *words.split())
    assert (status, out) == (2, "") and message in error.splitlines()[-1]
    assert not Path("runs").exists()


def test_names_from_a_file_stay_text():
    column = "../=cmd\x1b[2J"
    rows = patients().rename(columns={"sex": column}).replace({"east": "../\x1b[31m"})
    rows.to_csv("all.csv", index=False)
    bound = f"demographic_parity({column})<=1"
    status, out, error = train("all.csv", "--agent-column", "ward", "--constraint", bound)
    assert status == 0 and "\x1b" not in out + error
    assert sorted(path.name for path in Path().iterdir()) == ["all.csv", "run"]
    assert saved("report")["constraints"][0]["column"] == column


def test_a_closed_output_is_not_taken_for_met_constraints(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.FileIO(writer, "w")) as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["train", *map(str, sites()), *TASK, *RECALL]) == 141


@pytest.mark.parametrize(
    ("words", "method"), [((), "ExactDiffusion"), (("--hidden", 3), "AdamDiffusion")]
)
def test_the_method_suits_the_model_and_is_kept_on_resuming(words, method):
    files = sites()
    train(*files, *words)
    assert train(*files, *words, "--resume", steps=8)[0] == 0
    assert (saved("run")["format"], saved("run")["method"]) == (2, method)
    checkpoint = torch.load(max(Path("run/checkpoints").glob("round-*")))
    assert (checkpoint["round"], checkpoint["identity"]["method"]) == (8, method)


def test_a_run_of_an_unknown_method_is_refused():
    files = sites()
    train(*files)
    Path("run/run.json").write_text(json.dumps(saved("run") | {"method": "Newer"}))
    status, _, error = train(*files, "--resume")
    assert status == 2 and "method 'Newer', which is unknown" in error
