"""Text files, gzipped or not and in any usual encoding, whole or line by line."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._limits import opened

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp850", "shift_jis", "gb18030", "latin-1")
#: So many bytes show a wide encoding that has no mark.
_HEAD = 200


def readings(path: Path) -> list[str]:
    """Return what the file may say: one text if its encoding shows, else one for each likely code page."""
    with _opened(path) as (file, wide):
        raw = file.read()
        if wide:
            return [_clean(raw.decode(wide))]
    with suppress(UnicodeDecodeError):
        return [_clean(raw.decode("utf-8"))]
    texts = []
    for encoding in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            texts.append(_clean(raw.decode(encoding)))
    return list(dict.fromkeys(texts))


@contextmanager
def streamed(path: Path) -> Iterator[Iterator[str]]:
    """Give a file's lines one at a time. No code page is guessed, so check the text that you keep by `is_decoded`."""
    with opened(path) as file:  # unpacking is quick beside parsing, so a file past the limit is found first
        while file.read(2**16):
            pass
    with (
        _opened(path) as (file, wide),
        io.TextIOWrapper(file, wide or "utf-8", errors="strict" if wide else "surrogateescape") as text,
    ):
        # The byte A0 is a no-break space in nearly all code pages.
        yield (_clean(line.removesuffix("\n")).replace("\udca0", "\xa0") for line in text)


def is_decoded(text: str) -> bool:
    """Tell whether streamed text is free of the bytes of an unknown code page."""
    return text.isascii() or not any("\udc80" <= character <= "\udcff" for character in text)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[io.BufferedReader, str | None]]:
    """Give a file's unpacked bytes, and its encoding if that is UTF-16 or UTF-32."""
    wide = None
    try:
        with opened(path) as file:
            head = file.peek(_HEAD)[:_HEAD]
            if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                raise ValueError(f"{path} is a workbook or an archive, not text. Save the table as CSV.")
            wide = _wide_encoding(head)
            yield file, wide
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not valid {wide} text, which it starts as. Save it again as UTF-8.") from None


def _wide_encoding(head: bytes) -> str | None:
    marked = next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)
    if not marked and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def _clean(text: str) -> str:
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
