import pytest

from torchpenal.text import decode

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
