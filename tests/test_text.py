import pytest

from torchpenal.text import align_columns, decode, sniff_separators

TEXT = "Tromsø,Zürich\n1,2\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_is_recognised_with_any_line_ends(mark, encoding, end):
    assert decode((mark + TEXT.replace("\n", end)).encode(encoding)) == TEXT


def test_the_mark_of_utf32_is_not_taken_for_that_of_utf16():
    assert decode(TEXT.encode("utf-32")) == TEXT


def test_a_code_page_is_guessed_aloud_or_given():
    with pytest.warns(UserWarning, match="Windows-1252: line 1.*Tromsø.*encoding option"):
        assert decode(TEXT.encode("cp1252")) == TEXT
    assert decode("Київ".encode("cp1251"), "cp1251") == "Київ"


@pytest.mark.parametrize(
    "data, encoding, message",
    [
        (b"a\n\xf8", "utf-8", "line 2 holds the byte 0xf8"),
        (b"a\n\x81", None, "line 2 holds the byte 0x81.*encoding option"),
        (b"\x89PNG\x00\x00\x00\x00", None, "not plain text"),
        (b"a", "klingon", "'klingon' is unknown"),
        (b"a", "hex", "'hex' is unknown"),
        (TEXT.encode("utf-16"), "cp1252", "mark says 'utf-16'"),
    ],
)
def test_bytes_that_are_not_such_text_are_refused(data, encoding, message):
    with pytest.raises(ValueError, match=message):
        decode(data, encoding)


@pytest.mark.parametrize(
    "text, expected, found",
    [
        ("a;1,5 b;2,5", (), [";", ","]),
        ("a;b,c d,e", (), [",", ";"]),
        ("a;b,c,d e;f,g,h", (3,), [",", ";"]),
        ("a b c;d", (), []),
    ],
)
def test_separators_are_ranked_by_the_rows_that_they_cut_evenly(text, expected, found):
    assert sniff_separators(lambda s: [row.count(s) + 1 for row in text.split()], expected) == found


def test_a_long_cell_is_kept_but_does_not_widen_its_column():
    rows = [("a", "b"), ("long", "")]
    assert align_columns(rows) == ["a     b", "long"]
    assert align_columns(rows, max_width=2) == ["a   b", "long"]
