"""Bytes in any encoding and with any line ending, as UTF-8 with line feeds."""

import codecs
import itertools
import re

from jregen.cli.reading.source import Source

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "big5"]
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_SAMPLE_BYTES = 4096


def as_utf8(data: bytes, source: Source) -> bytes:
    """The text of a file, ending in a line feed."""
    encoding = source.form.encoding or _evident_encoding(data[:_SAMPLE_BYTES], source)
    if encoding or not data.isascii():
        data = _decode(data, encoding, source).replace("\ufeff", "").encode()
    if b"\r" in data:
        # Python's csv module writes \r\r\n on Windows unless it is told not to.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    return data if data.endswith(b"\n") else data + b"\n"


def _evident_encoding(start: bytes, source: Source) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if _CONTROL_BYTE.search(start):
        raise source.error("this is not text, .npy or .npz. Export it as CSV.")
    return None


def _decode(data: bytes, encoding: str | None, source: Source) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding is None and (guess := _code_page(data)):
            source.note(f"not UTF-8, so read as {guess}. If names look wrong, pass --encoding.")
            return _decode(data, guess, source)
        before = data[: error.start].decode(encoding or "utf-8", "replace")
        line = len(re.findall(r"\r\n?|\n", before)) + 1
        raise source.error(
            f"byte 0x{data[error.start]:02x} is not {encoding or 'UTF-8'} text. "
            "Save the file in one encoding, or name it with --encoding.",
            f"line {line}",
        ) from None


def _code_page(data: bytes) -> str | None:
    """The likeliest legacy code page, or `None` for UTF-8 that has been damaged."""
    from charset_normalizer import from_bytes

    pieces = re.finditer(rb"[^\r\n,;\t]+", data[max(0, _first_high_byte(data) - 40) :][:200_000])
    foreign = (piece[0] for piece in pieces if not piece[0].isascii())
    words = list(itertools.islice(dict.fromkeys(foreign), 200))
    sample = b" ".join(words)
    as_text = [letter for letter in sample.decode("utf-8", "replace") if not letter.isascii()]
    if 2 * as_text.count("\ufffd") <= len(as_text):
        return None
    # Statistics say little about a few words, and lone accents are nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def _first_high_byte(data: bytes) -> int:
    found = re.search(rb"[\x80-\xff]", data)
    return found.start() if found else 0
