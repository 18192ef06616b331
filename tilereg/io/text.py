"""Text files, however an editor has saved them."""

import codecs
from pathlib import Path

from tilereg.errors import InputError


def read_text(path: str | Path, limit_bytes: int, *, legacy_encoding: str | None = None) -> str:
    """Return a file's text, without a byte-order mark and with "\\n" for every line end.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is refused rather than guessed, unless the
    caller names a `legacy_encoding`, which is safe where only the ASCII in the file matters.
    """
    return decode_text(read_bytes(path, limit_bytes), str(path), legacy_encoding=legacy_encoding)


def read_bytes(path: str | Path, limit_bytes: int) -> bytes:
    """Return a file's content, or refuse it if it is longer than the limit."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    check_size(len(content), limit_bytes, str(path))
    return content


def check_size(size_bytes: int, limit_bytes: int, name: str) -> None:
    if size_bytes > limit_bytes:
        raise InputError(f"{name} is too large: the limit for such a file is {limit_bytes:,} bytes.")


def decode_text(content: bytes, name: str, *, legacy_encoding: str | None = None) -> str:
    """Do what `read_text` does, for content that is already in memory. `name` is for messages."""
    encoding = _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or legacy_encoding is None:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{name} is not valid {encoding.upper()} text, at line {line}. Save it as UTF-8."
            ) from error
        text = content.decode(legacy_encoding, "replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged: it contains zero bytes.")
    # Old DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(content: bytes) -> str:
    # UTF-32 comes first, because its little-endian byte-order mark starts with UTF-16's.
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero that comes with each ASCII character.
    zeros = [byte == 0 for byte in content[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"
