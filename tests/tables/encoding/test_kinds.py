"""Codes, units, full-width letters, a region called NA, and pairings of groups."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.commands import command, patients, predictions, saved, train
from torchpenal.tables.encoding.features import Encoding
from torchpenal.tables.options import ReadOptions
from torchpenal.tables.reading.table import frame_table, read_table
from torchpenal.tables.training import folder
from torchpenal.tables.units import quantity

PLAIN = ReadOptions()
WEIGHTS = [60 + 0.5 * k for k in range(20)]
IN_KG = [f"{weight} kg" for weight in WEIGHTS]


def fit(cells, notify=print, name="x", **options):
    table = frame_table(pd.DataFrame({name: cells}))
    return Encoding.fit([table], [name], PLAIN, notify, **options)


def column(cells, **options):
    return fit(cells, **options).to_dict()["columns"][0]


def features(encoding, cells, notify=print):
    stored = Encoding.from_dict(json.loads(json.dumps(encoding.to_dict())))
    return stored.transform(frame_table(pd.DataFrame({"x": cells})), PLAIN, notify)


def site(**columns):
    rows = patients().assign(**{name: np.resize(cells, 120) for name, cells in columns.items()})
    rows.to_csv("site.csv", index=False)
    return rows


def test_the_refusal_of_codes_gives_the_option_for_all_their_columns():
    codes = [*map(str, range(250, 280)), "V57", "NA"]
    site(diag_1=codes, diag_2=codes[::-1])
    status, _, error = train("site.csv")
    assert status == 2 and "'V57'" in error and "--categorical diag_1,diag_2." in error
    assert train("site.csv", "--categorical", "diag_1,diag_2")[0] == 0
    found = {entry["name"]: entry for entry in saved("encoding")["encoding"]["columns"]}
    assert found["diag_1"]["categories"] == ["", *codes[:30], "v57"]


@pytest.mark.parametrize(
    "words, message",
    [
        ("--categorical wards", "--categorical names 'wards'"),
        ("--categorical ward --ignore ward", "both name 'ward'"),
        ("--constraint demographic_parity(sex,Sex)<=0.1", "repeats a column"),
        ("--constraint demographic_parity(sex,diagnosis)<=0.1", "includes the target"),
        ("--constraint demographic_parity(sex,age)<=0.1", "different pairings"),
        ("--constraint demographic_parity(sex,band)<=0.1", "names the column 'band'"),
    ],
)
def test_a_bad_list_of_columns_is_refused(words, message):
    site()
    status, _, error = train("site.csv", *words.split())
    assert status == 2 and message in error


def test_categories_that_were_asked_for_are_not_dropped_as_identifiers():
    assert fit(range(30), categorical={"x"}).width == 30


def test_thousands_of_categories_get_a_notice():
    notices = []
    fit([f"town {k}" for k in range(1200)] * 3, notices.append)
    assert len(notices) == 1 and "1,200 categories" in notices[0]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("82.7 KG", ("82.7", "kg")),
        ("-3°C", ("-3", "°c")),
        ("1,200 mg/dL", ("1,200", "mg/dl")),
        ("24 kg/m2", ("24", "kg/m2")),
        ("2 Years", ("2", "year")),
        ("5 lbs.", ("5", "lb")),
        ("8ｋｇ", ("8", "kg")),
        ("3 MW", ("3", "MW")),
        ("3 mW", ("3", "mW")),
        ("8 Mb/s", ("8", "Mb/s")),
        ("8ＭＢ", ("8", "MB")),
        ("8 KB", ("8", "kB")),
        ("4G", ("4", "G")),
        *[(text, None) for text in ["9th", "V57", "[0-10)", "5 ft 10 in", "1e3", "12 usd", "3+"]],
    ],
)
def test_a_number_is_parted_from_its_unit(text, expected):
    assert quantity(text) == expected


def test_a_unit_is_stored_and_checked_in_new_rows():
    encoding, notices = fit(IN_KG), []
    expected = (70 - np.mean(WEIGHTS)) / np.std(WEIGHTS)
    assert features(encoding, ["70kg", "?"], notices.append)[:, 0] == pytest.approx([expected, 0])
    assert not notices
    assert features(encoding, ["70"], notices.append)[0, 0] == pytest.approx(expected)
    assert "taken to be in 'kg'" in notices[0]
    for cells in (["154 lb"], ["70 kg", "154"], ["70%"]):
        with pytest.raises(ValueError, match="in 'kg' is expected.*--categorical"):
            features(encoding, cells)


@pytest.mark.parametrize(
    "cells",
    [
        [*IN_KG, "154 lb"],
        [*IN_KG, "154"],
        [*IN_KG, "unknown"],
        [f"{row}{seat}" for row in range(1, 15) for seat in "DGH"],
        [*(f"{age} years" for age in range(45, 65)), "90+ years"],
        [f"{k} {unit}" for k in range(2, 12) for unit in ("days", "weeks")],
        ["6 months", "1 year", "2 years"],
        ["1 North", "2 North"],
        ["3G", "4G"],
        ["8 Mb", "16 MB"],
        ["1,200 mg", "1,500 mg"],
    ],
    ids=lambda cells: cells[-1],
)
def test_what_is_not_in_one_unit_is_categories_with_a_notice(cells):
    notices = []
    assert fit(cells * 4, notices.append).width == len(cells)
    assert len(notices) == 1 and "--categorical" in notices[0]
    assert fit(cells * 4, pytest.fail, categorical={"x"}).width == len(cells)


@pytest.mark.parametrize("last", [10, 20])
def test_ordinals_are_categories(last):
    assert fit([f"{k}th" for k in range(4, last)] * 4, pytest.fail).width == last - 4


@pytest.mark.parametrize("unit, count", [("g", 2), (" Months", 2), (" MB", 2), (" widgets", 13)])
def test_a_unit_is_known_or_follows_many_values(unit, count):
    found = column([f"{k}{unit}" for k in range(count)], notify=pytest.fail)
    assert found["kind"] == "number" and found["mean"] == (count - 1) / 2


@pytest.mark.parametrize(
    "rows",
    [["years,mg,", "mean,total,"], [",mg,", ",mg,"], ["(y),(mg),", "--,--,--"], [",mg,yes/no"]],
)
def test_every_row_of_units_is_skipped(rows):
    data = [f"{30 + k},{k % 7},{'ill' if k % 3 else 'well'}" for k in range(20)]
    Path("site.csv").write_text("\n".join(["age,dose,diagnosis", *rows, *data]))
    notices = []
    table = read_table("site.csv", PLAIN, notices.append)
    assert table.lines.tolist() == [len(rows) + 2 + k for k in range(20)]
    assert len(notices) == len(rows) and all("as units" in notice for notice in notices)


def test_width_does_not_matter_in_names_or_categories():
    cells = ["north", "ｎorth", "ｶﾞｽ", "ガス", "？"]
    assert column(cells)["categories"] == ["", "north", "ガス"]
    table = frame_table(pd.DataFrame({"Ｘ": ["ＮＯＲＴＨ"]}))
    assert fit(cells).transform(table, PLAIN, print).tolist() == [[0, 1, 0]]


@pytest.mark.parametrize(
    "others, options, is_name",
    [
        (["EU", "AS"], {}, True),
        (["EMEA", "APAC"], {}, True),
        (["DE", "ZA"], {}, True),
        (["north", "south"], {"name": "region"}, True),
        (["Cl", "K"], {"categorical": {"x"}}, True),
        (["Europe", "North America"], {}, False),
        (["male", "female"], {}, False),
        (["YES", "NO"], {}, False),
        (["1", "2"], {"name": "region", "categorical": {"region"}}, False),
    ],
)
def test_na_is_a_name_only_on_some_sign(others, options, is_name):
    assert ("na" in column([*others, "NA", ""], **options)["categories"]) == is_name


def test_na_keeps_its_meaning_in_a_file_that_shows_no_other_region():
    found = features(fit(["EU", "NA", ""]), ["NA", ""])
    assert found.tolist() == [[0, 0, 1], [1, 0, 0]]


def test_na_may_be_an_agent_a_group_or_a_class():
    site(area=["EU", "NA", "AS"])
    train("site.csv", "--agent-column", "area")
    assert [agent["name"] for agent in saved("report")["train"]["agents"]] == ["AS", "EU", "NA"]
    error = train("site.csv", "--constraint", "demographic_parity(area)<=0.5", out="group")[2]
    assert "read as a name" in error and "leaves them out" not in error
    words = "train site.csv --target area --positive NA --steps 1 --out class"
    assert "on 120 rows. In 40 of them" in command(*words.split())[1]


def test_na_that_is_left_out_says_how_to_keep_it():
    site(area=["inland", "NA", "coast"])
    error = train("site.csv", "--constraint", "demographic_parity(area)<=0.5")[2]
    assert "40 rows have no 'area'" in error and "--categorical" in error


def test_version_1_reads_cells_as_it_did():
    entry = {"name": "x", "kind": "category", "categories": ["", "eu", "ｅｕ"]}
    encoding = Encoding.from_dict({"version": 1, "columns": [entry]})
    assert features(encoding, ["NA", "EU", "ＥＵ"]).tolist() == np.eye(3).tolist()


def test_a_run_of_version_1_resumes_under_its_own_rules(monkeypatch):
    site(area=["EU", "NA", "ＥＵ"], term=["36 months", "60 months"])
    with monkeypatch.context() as patch:
        patch.setattr(folder, "VERSION", 1)
        train("site.csv")
    settings, before = saved("run"), saved("encoding")
    del settings["encoding"]
    Path("run/run.json").write_text(json.dumps(settings))
    assert train("site.csv", "--resume", steps=8)[0] == 0
    assert saved("encoding") == before and before["encoding"]["version"] == 1


@pytest.mark.parametrize(
    "rate, classes",
    [
        ("demographic_parity", [["ill", "well"]]),
        ("equal_opportunity", [["ill"]]),
        ("equalized_odds", [["ill"], ["well"]]),
    ],
)
def test_a_gap_over_two_columns_is_that_of_their_pairings(rate, classes):
    rows = site(band=["a", "b", "c", "a", "b", "c", None])
    train("site.csv", "--constraint", f"{rate}(sex, band)<=0.9", steps=20)
    rows["flagged"] = predictions("run", "site.csv").prediction
    shares = [rows[rows.diagnosis.isin(c)].groupby(["sex", "band"]).flagged.mean() for c in classes]
    (found,) = saved("report")["train"]["all"]["rates"].values()
    assert found == pytest.approx(max(s.max() - s.min() for s in shares)) and found > 0
