import csv
import io
import re
import subprocess
import sys
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpenal.tables import limits
from torchpenal.tables.options import ReadOptions
from torchpenal.tables.reading.table import frame_table, read_table, refuse_unused
from torchpenal.tables.spellings import MISSING, key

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
    return {
        column: ["" if key(text) in MISSING else text for text in texts]
        for column, texts in table.cells.items()
    }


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
    "single quotes": lambda text: re.sub(r"[^,\n]+", r"'\g<0>'", text),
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
    assert list(table.cells["region"]) == ["EU", "NA", ""]
    assert list(table.cells["dose"]) == ["1", "", "3"]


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
    "extra",
    [
        ",,mg,\n",
        ",,-,\n",
        "years\n",
        "-,-,1/min,-\n",
        "years,,mg,\n",
        "(years),,,\n",
        "-,,-,\n",
        "age,town,dose,ill\n",
    ],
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


@pytest.mark.parametrize("row", [",,<0.1,", ",,about 3,", ",Ulm,,", "30,,mg,", ",,3,"])
def test_a_sparse_first_row_is_not_taken_for_units(read, row):
    assert len(read(f"age,town,dose,ill\n{row}\n{BODY}")) == 4


def test_a_column_repeated_with_equal_values_is_read_once(read):
    body, names = "1,x,1.0,X\n?,y,,y\n3,x,3,x\n", ["n", "kind", "N", "kind"]
    expected = {"n": ["1", "", "3"], "kind": ["x", "y", "x"]}
    assert cells(read(",".join(names) + "\n" + body)) == expected
    assert "equal values: 'n' and 'kind'" in read.notices[0]
    assert cells(read(body, columns=names)) == expected
    assert cells(frame_table(pd.DataFrame(csv.reader(body.split()), columns=names))) == expected
    with pytest.raises(ValueError, match="DataFrame: it repeats the column 'n'"):
        frame_table(pd.DataFrame([[1, 2]], columns=["n", "n"]))


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["'Ng, Al; Jr'", "5'"], ["Ng, Al; Jr", "5'"]),
        (["'O'Brien, Al'", " 'a\tb' "], ["O'Brien, Al", "a\tb"]),
        (["'O''Brien, Al'", r"'O\'Brien; Al'"], ["O'Brien, Al", "O'Brien; Al"]),
        (["'6\" wide, red'", "\"x,'y,z',w\""], ['6" wide, red', "x,'y,z',w"]),
        (["'t Hooft", "'a, b; c'"], ["'t Hooft", "a, b; c"]),
        (["'t Hooft", "5'"], ["'t Hooft", "5'"]),
        (["O'Brien", "'a' or 'b'"], ["O'Brien", "'a' or 'b'"]),
        (["'", "5'11''"], ["'", "5'11''"]),
    ],
)
def test_single_quotes_enclose_cells_and_apostrophes_stay(read, separator, written, meant):
    rows = [["n", "a", "b"], ["1", *written], ["2", *written]]
    found = cells(read("\n".join(map(separator.join, rows))))
    assert found == {"n": ["1", "2"], "a": meant[:1] * 2, "b": meant[1:] * 2}


def test_single_quotes_can_be_kept_for_a_model_that_stored_them(tmp_path):
    (path := tmp_path / "site.csv").write_text("'n',town\n1,'Bern'\n")
    expected = {"'n'": ["1"], "town": ["'Bern'"]}
    assert cells(read_table(path, ReadOptions(), print, single_quotes=False)) == expected
    assert cells(frame_table(pd.read_csv(path), single_quotes=False)) == expected


def test_a_frame_reads_like_the_file_that_it_came_from():
    frame = pd.DataFrame({"'town'": ["'Bern'", "O'Fallon", None], "ill": [b"yes", b"?", b"no"]})
    assert cells(frame_table(frame)) == {"town": ["Bern", "O'Fallon", ""], "ill": ["yes", "", "no"]}


ARFF = """% A trial, with @data in a comment
@RELATION 'a trial'

@attribute 'daily dose' REAL [0, 9] % mg
@Attribute\t"who's"\tstring
@attribute ward{ 3 , 1,'a, b}'}
@attribute seen date "dd/MM/yyyy"
@data
"""


def test_arff_gives_its_names_values_and_nominal_attributes(read):
    rows = r"""1.5,'O\'Brien, 5\% \u00e9',1,01/02/2024
        % between the rows

        ?, "a\tb" , 'a, b}', ? % beside a row
        2 Total 3 13/02/2024
        3,van Dyke,,?
        4,x,,3,?,
        {1 'x y', 3 ?}
        {0 7,1 z,2 1,3 ?}"""
    table = read(ARFF + rows)
    assert cells(table) == {
        "daily dose": ["1.5", "", "2", "3", "4", "0", "7"],
        "who's": ["O'Brien, 5% é", "a\tb", "Total", "van Dyke", "x", "x y", "z"],
        "ward": ["1", "a, b}", "3", "", "3", "3", "1"],
        "seen": ["2024-02-01 00:00:00", "", "2024-02-13 00:00:00", "", "", "", ""],
    }
    assert (table.nominal, list(table.lines[:2]), read.notices) == ({"ward"}, [9, 12], [])
    with pytest.raises(ValueError, match="--separator is for delimited text"):
        refuse_unused(ReadOptions(separator=";"), [table])
    with pytest.raises(ValueError, match="other names than --columns"):
        read(ARFF + rows, columns=NAMES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ARFF, "no rows below @data"),
        (ARFF.replace("@data\n", ""), "no line @data"),
        (ARFF.replace("@data\n", "1,x,1,?"), "line 8 holds '1,x,1,.'"),
        (ARFF.replace("string", "relational"), "line 5 gives .* 'relational'"),
        (ARFF + "1,x,1", "line 9 has 3 values, but 4"),
        (ARFF + "1,'x,1,?", "line 9 opens a quote"),
        (ARFF + "1,x,1,?,{2}", "line 9 ends in a weight"),
        (ARFF + "{1 x,3 ?}, {2}", "line 9 ends in a weight"),
        (ARFF + "{1 x,4 ?}", "line 9 is no sparse row"),
        (ARFF + "{1 x,3}", "line 9 is no sparse row"),
        (ARFF + "{3 ?}", "line 9 is sparse and leaves out the string"),
    ],
)
def test_bad_arff_gets_a_message_that_names_the_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def laid_out(rows, merged=(), hidden_rows=(), hidden_columns=()):
    book, file = openpyxl.load_workbook(io.BytesIO(workbook(data=rows))), io.BytesIO()
    for span in merged:
        book.active.merge_cells(span)
    for row in hidden_rows:
        book.active.row_dimensions[row].hidden = True
    for column in hidden_columns:
        book.active.column_dimensions[column].hidden = True
    book.save(file)
    return file.getvalue()


def test_a_merged_cell_holds_for_its_rows_and_a_blank_stays_missing(read):
    header = [["Visits"], [], ["ward", "dose", "age"], [None, "mg"]]
    rows = [["north", 1, 30], [None, 2], [None, 3], ["south", 4, 50], [None, 5, 60]]
    book = laid_out(header + rows, ["A1:C2", "A3:A4", "C3:C4", "A5:A7", "C5:C6"])
    assert cells(read(book)) == {
        "ward": ["north", "north", "north", "south", ""],
        "dose": ["1", "2", "3", "4", "5"],
        "age": ["30", "30", "", "50", "60"],
    }
    assert "merged down 'ward' and 'age'" in read.notices[-1]


def test_hidden_rows_and_columns_are_read_with_a_notice(read):
    rows = list(csv.reader(CLEAN.splitlines()))
    assert cells(read(laid_out(rows, hidden_rows=[3, 9], hidden_columns="B"))) == CELLS
    assert "1 of 3, first on line 3" in read.notices[0] and "'town'" in read.notices[1]
    assert cells(read(laid_out(rows, hidden_rows=[9]))) == CELLS and not read.notices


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
        (BODY, {"columns": ["a", "A ", "b", "c"]}, "repeats the column 'a'"),
        ("a,b,A\n1,2,3\n", {}, "repeats the column 'a' with other values: line 2 has '1' and '3'"),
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
@given(st.text("ab1,;\t\"\n #?'", max_size=40), st.sampled_from([None, ["a"], ["a", "b"]]))
def test_any_text_gives_a_table_or_a_message(read, text, columns):
    try:
        table = read(text, columns=columns, may_lack=["b"])
    except ValueError as error:
        assert "site.csv: " in str(error) and str(error).endswith(".")
    else:
        assert len(table) == len(table.lines) > 0


def test_reading_does_not_import_torch():
    code = "import sys, torchpenal.tables.encoding.features; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
