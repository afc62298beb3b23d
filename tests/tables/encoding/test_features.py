import json
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpenal.tables import limits
from torchpenal.tables.encoding.cells import Cells, label
from torchpenal.tables.encoding.features import Encoding
from torchpenal.tables.options import ReadOptions
from torchpenal.tables.reading.table import read_table

PLAIN = ReadOptions()
quick = settings(max_examples=50, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("features") / "site.csv"

    def table(separator=";", **columns):
        columns["site"] = ["north"] * len(next(iter(columns.values())))
        rows = [columns, *zip(*columns.values(), strict=True)]
        path.write_text("\n".join(separator.join(map(str, row)) for row in rows), encoding="utf-8")
        return read_table(path, PLAIN, print)

    return table


def fit(*tables, notify=print, rows=None):
    return Encoding.fit(tables, list(tables[0].names), PLAIN, notify, rows)


def floats(table, kind, **options):
    return Cells(table, "x", ReadOptions(**options)).floats(kind).tolist()


def days(*day):
    return (date(*day) - date(1970, 1, 1)).days


def used(encoding):
    return [name.lower() for name, done in encoding.describe() if not done.startswith("dropped")]


def test_numbers_are_filled_and_scaled_and_categories_are_one_hot(table):
    rows = table(x=[1, "?", 2, 9], c=["b", " A", "", "a"], empty=["NA"] * 4)
    encoding = fit(rows)
    features, filled = encoding.transform(rows, PLAIN, print), np.array([1, 2, 2, 9])
    assert features.dtype == np.float32
    np.testing.assert_allclose(features[:, 0], (filled - 3.5) / filled.std(), rtol=1e-6)
    assert features[:, 1:].tolist() == [[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 0]]
    assert (encoding.width, used(encoding)) == (4, ["x", "c"])
    assert encoding.describe()[2:] == [("empty", "dropped: empty"), ("site", "dropped: constant")]


def test_statistics_come_from_the_chosen_rows_alone(table):
    first, second = table(x=[0, 50], c=["a", "z"]), table(c=["z", "b"], x=[70, 2])
    encoding = fit(first, second, rows=[np.array([0]), np.array([False, True])])
    assert encoding.transform(first, PLAIN, print).tolist() == [[-1, 1, 0], [49, 0, 0]]


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["1,234.5", "2,000", ".5", "1e3"], [1234.5, 2000, 0.5, 1000]),
        (["1.234,5", "2.000", "-0,125"], [1234.5, 2000, -0.125]),
        (["1\u202f234,5", "1'000", "12,34,567", "１２．５"], [1234.5, 1000, 1234567, 12.5]),
        (["$1,200.50", "-$3", "($4)", "5-", "−6", "+7"], [1200.5, -3, -4, -5, -6, 7]),
        (["12,5 %", "3%"], [0.125, 0.03]),
    ],
)
def test_numbers_are_read_in_their_usual_spellings(table, texts, values):
    assert floats(table(x=texts), "number") == values


def test_an_unclear_number_is_settled_by_the_file_or_the_option(table):
    assert floats(table(x=["1.234"], y=["0,5"]), "number") == [1234]
    assert floats(table(x=["1.234"], y=["0.5"]), "number") == [1.234]
    assert floats(table(",", x=["1.234"]), "number") == [1.234]
    assert floats(table(x=["1.234"]), "number", decimal=",") == [1234]
    with pytest.raises(ValueError, match="line 2 holds '1.234'.*1.234 or 1234.*--decimal"):
        floats(table(x=["1.234"]), "number")
    with pytest.raises(ValueError, match="does not fit --decimal"):
        floats(table(x=["0.5"]), "number", decimal=",")


def test_a_workbook_keeps_its_typed_numbers_apart_from_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in [["x"], [1.234], ["1.234"], [0.5]]:
        book.active.append(row)
    book.save(tmp_path / "site.xlsx")
    rows = read_table(tmp_path / "site.xlsx", PLAIN, print)
    assert floats(rows, "number", decimal=",") == [1.234, 1234, 0.5]
    with pytest.raises(ValueError, match="--decimal"):
        floats(rows, "number")


SPELLINGS = (
    "%Y-%m-%d|%Y/%m/%d|%d.%m.%Y|%d %B %Y|%b %d, %Y|%d-%b-%y|%A, %B %d, %Y|%Y%m%d|%Y-%b-%d|"
    "%Y-%m-%dT00:00:00Z|%Y-%m-%d 12:00 AM|%Y-%m-%dT02:00:00+02:00"
).split("|")


@quick
@given(st.dates(date(1950, 1, 1), date(2049, 12, 31)))
def test_every_spelling_of_a_date_is_the_same_day(table, day):
    found = floats(table(x=[day.strftime(spelling) for spelling in SPELLINGS]), "date")
    assert found == [days(day.year, day.month, day.day)] * len(SPELLINGS)


def test_the_order_of_day_and_month_is_proved_or_asked_for(table):
    assert floats(table(x=["01/02/2024", "13/02/2024"]), "date")[0] == days(2024, 2, 1)
    assert floats(table(x=["01/02/2024"], y=["2/13/2024"]), "date") == [days(2024, 1, 2)]
    assert floats(table(x=["1/2/24 6:00 PM"]), "date", date_order="dmy") == [
        days(2024, 2, 1) + 0.75
    ]
    with pytest.raises(ValueError, match="line 2 holds '01/02/2024'.*--date-order"):
        fit(table(x=["01/02/2024", "03/04/2024"]))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([*range(8), "about 3"], "line 10 holds 'about 3' in column 'x', where a number"),
        ([*range(30), *["<0.1"] * 40], "line 32 holds '<0.1'"),
        ([1, 2, 3, "inf"], "line 5 holds 'inf'"),
        ([1, 2, "1e400"], "line 4.*too large"),
        (["$1", "€2"], "currencies"),
        (["2024-01-01", "2024-01-02", "2024-01-03", "2024-02-30"], "line 5.*where a date"),
        ([5, 5], "no column is left"),
    ],
)
def test_a_bad_column_gets_a_message_that_names_the_cause(table, texts, message):
    with pytest.raises(ValueError, match=message):
        fit(table(x=texts))


def test_a_dash_is_missing_among_numbers_and_a_category_among_words(table):
    rows = table(x=[1, "-", 3], sign=["+", "-", "+"], tick=[1, "", 1])
    features = fit(rows).transform(rows, PLAIN, print)
    assert features[1].tolist() == [0, 0, 1, 1, 0]


def test_a_few_counts_and_a_word_are_categories(table):
    notices = []
    assert fit(table(x=[0, 1, 2, "3+"] * 5), notify=notices.append).width == 4
    assert "mixes words with numbers" in notices[0]


def test_identifiers_are_warned_of_and_dropped_if_text(table):
    rows = table(code=[f"p{n}" for n in range(30)], row=range(30), x=[n * n for n in range(30)])
    notices = []
    assert used(fit(rows, notify=notices.append)) == ["row", "x"]
    assert [notice.split(" looks like an identifier")[0] for notice in notices] == [
        "column 'code'",
        "column 'row'",
    ]


def test_an_unseen_category_gets_a_notice_and_an_absent_column_an_error(table):
    encoding, notices = fit(table(Town=["a", "b"])), []
    features = encoding.transform(table(town=["B", "c"]), PLAIN, notices.append)
    assert features.tolist() == [[0, 1], [0, 0]]
    assert "'c'" in notices[0] and "line 3" in notices[0]
    with pytest.raises(ValueError, match="has no column 'Town'"):
        encoding.transform(table(city=["a"]), PLAIN, print)


@quick
@given(st.lists(st.tuples(st.floats(-1e9, 1e9), st.sampled_from(["a", "b", "1", "?"])), max_size=8))
def test_a_row_has_the_same_bits_in_any_file_and_after_storage(table, pairs):
    x, c = zip((0.5, "a"), (7.0, "b"), (1.0, "c"), *pairs, strict=True)
    trained = table(",", x=x, c=c)
    encoding = fit(trained)
    stored = Encoding.from_dict(json.loads(json.dumps(encoding.to_dict(), allow_nan=False)))
    other = table(C=[t.upper() for t in c[::-1]], X=[str(v).replace(".", ",") for v in x[::-1]])
    features = encoding.transform(trained, PLAIN, print)
    assert stored.transform(other, PLAIN, print)[::-1].tobytes() == features.tobytes()


NUMBER = {"name": "x", "kind": "number", "fill": 0.0, "mean": 0.0, "scale": 1.0}


@pytest.mark.parametrize(
    "columns",
    [
        None,
        [],
        [3],
        [NUMBER, NUMBER],
        [NUMBER | {"scale": 0}],
        [NUMBER | {"mean": float("nan")}],
        [NUMBER | {"fill": "0"}],
        [{"name": "c", "kind": "category", "categories": ["a", "a"]}],
    ],
)
def test_a_damaged_encoding_is_refused(columns):
    with pytest.raises(ValueError, match="damaged"):
        Encoding.from_dict({"version": 1, "columns": columns})


def test_another_version_is_refused():
    with pytest.raises(ValueError, match="version 3"):
        Encoding.from_dict({"version": 3, "columns": [NUMBER]})


@pytest.mark.parametrize("limit", ["CATEGORIES", "FEATURES", "FEATURE_VALUES"])
def test_features_past_a_limit_are_refused(table, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValueError, match="past the limit of 2"):
        fit(table(c=["a", "b", "c"]))


def test_labels_agree_across_spellings_and_with_the_command_line(table):
    texts = ["1", "1.0", "1,0", " Very  ILL", ">50K.", "12345678901234567891", "-0"]
    expected = ["1", "1", "1", "very ill", ">50k", "12345678901234567891", "0"]
    found = pd.Series(Cells(table(y=[*texts, "?"]), "y", PLAIN).labels())
    assert found[:-1].tolist() == list(map(label, texts)) == expected
    assert found.isna().tolist() == [False] * 7 + [True]
