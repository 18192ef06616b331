import pytest

from tilereg.errors import InputError
from tilereg.io.text import read_text

TEXT = "name = 'Zürich'\nsize = 2\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_form_gives_the_same_text(tmp_path, encoding, line_end):
    (tmp_path / "job").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "job", 1000) == TEXT


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "job").write_bytes(("\n" + TEXT).encode("cp1252"))
    with pytest.raises(InputError, match="job is not valid UTF-8 text, at line 2"):
        read_text(tmp_path / "job", 1000)
    assert read_text(tmp_path / "job", 1000, legacy_encoding="cp1252") == "\n" + TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"x" * 101, "too large"),
        (b"II*\0\x08\0", "not a text file"),
        (b"\xff\xfea\0b", "UTF-16"),
        (None, "Cannot read"),
    ],
)
def test_unusable_files_are_named(tmp_path, content, cause):
    if content:
        (tmp_path / "job").write_bytes(content)
    with pytest.raises(InputError, match=cause) as error:
        read_text(tmp_path / "job", 100)
    assert str(tmp_path / "job") in str(error.value)
