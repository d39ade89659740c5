"""Text as Notepad and instruments save it: UTF-8, UTF-16 or UTF-32, or a Windows code page."""

import codecs
import re
from pathlib import Path

from nextshot.algorithms.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Bytes that are not UTF-8 are read as Windows-1252, one by one, so that a stream need not be
# read twice. Digits and delimiters are the same in every code page; only labels can differ.
FALLBACK = "nextshot.windows-1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or not error.encoding.startswith("utf-8"):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(FALLBACK, _as_windows_1252)


def detect_encoding(start: bytes) -> str:
    """The encoding of text that begins with these bytes. Decode with `errors=FALLBACK`."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero in each pair of bytes that spells an ASCII character.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_text(path: Path) -> str:
    """A whole file, with every kind of line end turned into a newline."""
    try:
        data = path.read_bytes()
        text = data.decode(detect_encoding(data[:4096]), FALLBACK)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError as error:
        raise InputError(f"cannot read {path}: its text is damaged ({error})") from None
    return re.sub(r"\r{1,2}\n|\r", "\n", text)
