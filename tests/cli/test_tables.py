import csv
import io
import subprocess
import sys
import zipfile
from datetime import datetime

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpenal.cli import limits
from torchpenal.cli.tables import ReadOptions, key, read_table

NAMES = ["age", "town", "dose", "ill"]
BODY = "31,Köln,1.5,yes\n45,Bern,?,no\n52,Köln,2.25,no\n"
CLEAN = "age,town,dose,ill\n" + BODY
CELLS = {
    "age": ["31", "45", "52"],
    "town": ["Köln", "Bern", "Köln"],
    "dose": ["1.5", "", "2.25"],
    "ill": ["yes", "no", "no"],
}
quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "site.csv"

    def read(content, may_lack=(), **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        read.notices = []
        return read_table(path, ReadOptions(**options), read.notices.append, may_lack=may_lack)

    return read


def cells(table):
    return table.cells.fillna("").to_dict("list")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def archive(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr(name, content)
    return file.getvalue()


FORMS = {
    "clean": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "title": lambda text: "Visits\n\n" + text,
    "title with a comma": lambda text: "Visits, all sites\n" + text,
    "padded title": lambda text: "Visits,,,\n,,,\n" + text,
    "comments": lambda text: "# exported\n# by, hand\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,,\n\n"),
    "empty inner columns": lambda text: text.replace(",", ",,"),
    "empty outer columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "spaces": lambda text: text.replace(",", " \xa0, "),
    "NA": lambda text: text.replace("?", "NA"),
    "blank": lambda text: text.replace("?", ""),
    "note below": lambda text: text + "\nSource: ward book,,,\n",
    "totals": lambda text: text + "Total,,3.75,\n",
    "xlsx": lambda text: workbook(
        notes=[["Read me"]], data=[["Visits"], [], *csv.reader(text.splitlines())]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert cells(read(FORMS[form](CLEAN))) == CELLS
    assert cells(read(FORMS[form](BODY), columns=NAMES)) == CELLS
    assert cells(read(FORMS[form](CLEAN), columns=NAMES)) == CELLS


def test_names_are_keyed_and_rows_keep_their_lines(read):
    table = read('Visits\n Blood  Type ,AGE\n"A\nB",1\n\nO,2\n')
    assert table.names == {"blood type": "Blood  Type", "age": "AGE"}
    assert (len(table), list(table.lines)) == (2, [3, 6])
    assert "'Visits'" in read.notices[0]
    assert key("Cafe\u0301") == key(" CAFÉ ")


def test_a_missing_cell_keeps_its_spelling(read):
    table = read("region,dose\nEU,1\nNA,\n,3\n")
    assert cells(table)["region"] == ["EU", "", ""]
    assert list(table.written("region")) == ["EU", "NA", ""]
    assert list(table.written("dose")) == ["1", "", "3"]


def test_decimal_commas_are_not_separators(read):
    assert cells(read("1,5;2,5\n3,5;4,5\n", columns=["a", "b"]))["b"] == ["2,5", "4,5"]
    assert cells(read("dose\n1,5\n2,5\n3\n")) == {"dose": ["1,5", "2,5", "3"]}


def test_a_header_in_another_order_overrules_the_order_of_columns(read):
    assert cells(read(CLEAN, columns=NAMES[::-1])) == CELLS


def test_only_the_named_columns_may_be_lacking(read):
    table = read("31,1.5,yes\n", columns=NAMES, may_lack=["Town"])
    assert cells(table) == {"age": ["31"], "dose": ["1.5"], "ill": ["yes"]}
    with pytest.raises(ValueError, match="2 cells, but --columns names 4"):
        read("31,1.5\n", columns=NAMES, may_lack=["town"])


@pytest.mark.parametrize(
    "extra", ["years,,mg,\n", "(years),,,\n", "-,,-,\n", "age,town,dose,ill\n"]
)
def test_units_and_repeated_headers_are_skipped_with_a_notice(read, extra):
    assert cells(read("age,town,dose,ill\n" + extra + BODY)) == CELLS
    assert "skipped" in read.notices[0]


def test_a_row_of_missing_values_is_still_a_row(read):
    assert len(read("?,?,?,?\n" + BODY + "NA,,,\n", columns=NAMES)) == 5


def test_a_comment_may_have_as_many_cells_as_a_row(read):
    assert cells(read("# years,place,mg,outcome\n" + BODY, columns=NAMES)) == CELLS
    assert cells(read("#,town\n1,Bern\n", columns=["town", "#"])) == {"#": ["1"], "town": ["Bern"]}


def test_a_last_row_with_labels_is_no_row_of_totals(read):
    assert len(read("firm,sales,listed\nShell,3,yes\nBP,2,no\nTotal,4,yes\n")) == 3


def test_an_unnamed_index_is_left_out(read):
    assert cells(read(",a,b\n0,x,5\n1,y,6\n")) == {"a": ["x", "y"], "b": ["5", "6"]}
    assert "column 1" in read.notices[0]


def test_years_may_name_columns(read):
    assert list(read("town,2021,2022,2023\nBern,4,1,2\n").names)[1] == "2021"


def test_a_sheet_is_chosen_by_name(read):
    book = workbook(a=[["x", "y"], [1, 2]], b=[["x", "y"], [3, datetime(2024, 2, 1)]])
    assert cells(read(book, sheet="B")) == {"x": ["3"], "y": ["2024-02-01 00:00:00"]}
    with pytest.raises(ValueError, match="'a' and 'b'.*--sheet"):
        read(book)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("\n,,\n", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        (BODY, {}, "line 1 looks like data.*--columns"),
        (CLEAN, {"columns": list("abcd")}, "line 1 looks like a header"),
        (BODY, {"columns": ["a", "A ", "b", "c"]}, "--columns repeats 'a'"),
        ("a,b,A\n1,2,3\n", {}, "repeats 'a'"),
        (CLEAN + "60,Bern\n", {}, "line 5 has 2 cells"),
        (CLEAN + "60,Bern,1,5,no\n", {}, "line 5 has 5 cells"),
        (CLEAN.replace("Bern", '"Bern'), {}, "line 3 opens a quote"),
        (CLEAN.replace("Köln", '"Köln'), {}, "line 2 opens a quote"),
        (CLEAN.encode().replace(b"Bern", b"B\xe9rn"), {}, "mostly UTF-8, but line 3"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2.*--encoding"),
        (CLEAN, {"separator": "ab"}, "--separator"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (CLEAN, {"date_order": "ymd"}, "--date-order"),
        ('[{"a": 1}]', {}, "JSON"),
        (b"\xd0\xcf\x11\xe0", {}, "old xls"),
        (b"PK\x03\x04 cut short", {}, "not an xlsx"),
    ],
)
def test_bad_input_gets_a_message_that_names_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_unsafe_or_unfinished_workbooks_are_refused(read):
    for content, message in [
        (archive("xl/sharedStrings.xml", bytes(20_000_000)), "unpacked workbook.*limit"),
        (archive("xl/workbook.xml", '<!DOCTYPE a [<!ENTITY b "c">]>'), "entities"),
        (workbook(a=[["x", "y"], [1, "=A2*2"]]), "never calculated"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)


def test_an_absent_file_or_a_folder_is_bad_input(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ValueError, match="cannot be read"):
            read_table(path, ReadOptions(), print)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "LINE_CHARACTERS", "ROWS", "COLUMNS", "CELLS"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(ValueError, match="past the limit of 3"):
        read(CLEAN)


@quick
@given(
    st.lists(st.text('xyé ,;\t|"\n', max_size=8).map("w{}w".format), min_size=1, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_a_csv_writer_saves_is_read_back(read, notes, separator, encoding):
    file = io.StringIO()
    rows = [[index, note, "k"] for index, note in enumerate(notes)]
    csv.writer(file, delimiter=separator).writerows([["n", "note", "kind"], *rows])
    assert cells(read(file.getvalue().encode(encoding)))["note"] == notes


@settings(quick, max_examples=300)
@given(st.text('ab1,;\t"\n #?', max_size=40), st.sampled_from([None, ["a"], ["a", "b"]]))
def test_any_text_gives_a_table_or_a_message(read, text, columns):
    try:
        table = read(text, columns=columns, may_lack=["b"])
    except ValueError as error:
        assert "site.csv: " in str(error) and str(error).endswith(".")
    else:
        assert len(table) == len(table.lines) > 0


def test_reading_does_not_import_torch():
    code = "import sys, torchpenal.cli.features; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
