"""A file being read: its bytes, its text in any encoding, and the notes on what was assumed."""

import codecs
import contextlib
import dataclasses
import functools
import gzip
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jregen.io._limits import MOST_COLUMNS

# Text is handled this many letters at a time, so that only its numbers are ever held whole.
CHUNK_SIZE = 1 << 20
EVERY_LINE = range(1, 2**62)
SPACE = " "
# The unit separator, which no text holds, makes each line one cell.
NONE = "\x1f"
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": SPACE, "none": NONE}
_LONGEST_LINE = 50 * MOST_COLUMNS
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "big5"]


class FlagError(ValueError):
    """Arguments that make no sense, whatever the files hold."""


class WarningNote(str):
    """A note on draws that look misread. In Python it is a warning too."""


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How a text file is written. `None` leaves that part to be detected.

    Attributes:
        delimiter: One character; a space stands for any run of spaces and tabs.
        header: The line that holds the column names, counted from 1, or 0 if there is none.
        comment: What comment lines start with, or "" if there are none.
        keeps_na: Whether NA, NaN and the like are labels, and not missing ones.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    comment: str | None = None
    keeps_na: bool = False


def dialect_of(flags: Mapping[str, Any]) -> Dialect:
    """The form that the flags describe, with marks given as themselves or by name."""
    header, comment = flags["header"], flags["comment"]
    delimiter = (_DELIMITERS | {"\\t": "\t"}).get(flags["delimiter"], flags["delimiter"])
    decimal = {"point": ".", "comma": ","}.get(flags["decimal"], flags["decimal"])
    if header and flags["no_header"]:
        raise FlagError("give --header or --no-header, not both.")
    if delimiter is not None and not re.fullmatch(r'(?a)[^\w"\r\n\x80-\U0010ffff]|_', delimiter):
        raise FlagError(f"--delimiter {delimiter!r} is not a mark or {listed([*_DELIMITERS])}.")
    if decimal not in (None, ".", ","):
        raise FlagError(f"--decimal {decimal!r} is not point or comma.")
    if header is not None and not (isinstance(header, int) and header > 0):
        raise FlagError(f"--header {header!r} is not a line, counted from 1. See --no-header.")
    header = 0 if flags["no_header"] else header
    comment, keeps_na = "" if comment == "none" else comment, flags.get("na_is_state", False)
    return Dialect(flags["encoding"], delimiter, decimal, header, comment, keeps_na)


class Line(NamedTuple):
    number: int
    text: str


@dataclasses.dataclass
class Source:
    """A file that can be read again and again, or draws in memory. Each guess gets a note."""

    name: str
    path: Path = Path()
    dialect: Dialect = Dialect()
    notes: list[str] = dataclasses.field(default_factory=list)
    lacks_line_end: bool = False  # known once the last chunk has been read

    def note(self, text: str) -> None:
        if (note := type(text)(f"{self.name}: {text}")) not in self.notes:
            self.notes.append(note)

    def error(self, text: str, *place: str) -> ValueError:
        """An error that starts with the file and the place in it."""
        return ValueError(" ".join(f"{', '.join([self.name, *place])}: {text}".splitlines()))

    @functools.cached_property
    def start(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(4096)

    def chunks(self, span: range = EVERY_LINE) -> Iterator[tuple[int, str]]:
        """Runs of whole lines that end in line feeds, each with its first line's number."""
        end = 1
        for text in self._decoded():
            if "\r" in text:
                # Python's csv module writes \r\r\n on Windows unless it is told not to.
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            if "\x1b" in text:
                text = re.sub(r"\x1b\[[0-9;]*m", "", text)  # the colours of a captured terminal
            text = text.replace("\ufeff", "").removesuffix("\x1a")
            if not text.endswith("\n"):
                text, self.lacks_line_end = text + "\n", True
            first, end = end, end + text.count("\n")
            if first >= span.stop:
                return
            if span.start > first:
                first, text = span.start, text.split("\n", span.start - first)[-1]
            if span.stop < end:
                text = "\n".join([*text.split("\n")[: span.stop - first], ""])
            if text:
                yield first, text

    def find(self, pattern: str, span: range = EVERY_LINE) -> Iterator[Line]:
        """Each line whose start matches, even after a trip through a web page."""
        for first, text in self.chunks(span):
            yield from matching(pattern, first, text.replace("\u00a0", " ").replace("\0", ""))

    @functools.cached_property
    def encoding(self) -> str:
        """The encoding that was named, is marked, or is likeliest."""
        marked = (name for mark, name in _MARKS.items() if self.start.startswith(mark))
        if named := self.dialect.encoding or next(marked, None):
            return named
        even, odd = self.start[::2].count(0), self.start[1::2].count(0)
        if max(even, odd) > len(self.start) / 4 and min(even, odd) < len(self.start) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        if re.search(rb"[\x01-\x08\x0e-\x19]", self.start):
            raise self.error("this is not text, NumPy, Parquet or netCDF-4. Export it as CSV.")
        with self.path.open("rb") as file:
            while block := file.read(CHUNK_SIZE) + file.readline(_LONGEST_LINE):
                if not block.isascii() and (page := _code_page(block)):
                    self.note(f"not UTF-8, so read as {page}. If names look odd, pass --encoding.")
                    return page
        return "utf-8"

    def _decoded(self) -> Iterator[str]:
        newline = "\n" if b"\n" in self.start else ""
        try:
            with self.path.open(encoding=self.encoding, newline=newline) as file:
                while text := file.read(CHUNK_SIZE):
                    if len(rest := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
                        raise self.error(f"a line is too long for {MOST_COLUMNS:,} columns.")
                    yield text + rest
        except LookupError:
            raise ValueError(f"--encoding {self.encoding} is not known. Try cp1252.") from None
        except UnicodeError:
            before = self.path.read_bytes().decode(self.encoding, "replace").partition("\ufffd")[0]
            line = len(re.findall(r"\r\n?|\n", before)) + 1
            problem = f"a byte is not {self.encoding} text. Use one encoding, or pass --encoding."
            raise self.error(problem, f"line {line}") from None


def matching(pattern: str, first: int, text: str) -> Iterator[Line]:
    """The lines of a chunk whose start matches. The pattern must not match a line feed."""
    number, start = first, 0
    # A search for a line feed is several times faster than one for ^.
    for found in re.finditer(rf"(?m)\n(?:{pattern}).*", "\n" + text[:-1]):
        number, start = number + text.count("\n", start, found.start()), found.start()
        yield Line(number, found[0][1:])


@contextlib.contextmanager
def opened(name: str, dialect: Dialect) -> Iterator[Source]:
    """The file, or standard input for "-". Pipes and gzip are unpacked into a temporary file."""
    with contextlib.ExitStack() as stack:

        def spooled(stream: Any) -> Source:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy")
            with copy.open("wb") as file:
                shutil.copyfileobj(stream, file)
            return Source("standard input" if name == "-" else name, copy, dialect)

        if name == "-":
            source = spooled(sys.stdin.buffer)
        else:
            with open(name, "rb") as file:
                source = Source(name, Path(name), dialect) if file.seekable() else spooled(file)
        if source.start.startswith(b"\x1f\x8b"):
            try:
                source = spooled(stack.enter_context(gzip.open(source.path)))
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise source.error(f"the gzip archive is damaged ({error}).") from None
        yield source


def _code_page(data: bytes) -> str | None:
    """The likeliest legacy code page, or `None` for UTF-8, even if it has been damaged."""
    with contextlib.suppress(UnicodeDecodeError):
        data.decode()
        return None
    from charset_normalizer import from_bytes

    words = dict.fromkeys(x for x in re.split(rb"[\r\n,;\t]+", data) if not x.isascii())
    sample = b" ".join([*words][:200])
    # Common Chinese characters, of which one lies past the range that Korean shares.
    pairs = re.findall(rb"[\x80-\xff].?", sample)
    if all(re.fullmatch(rb"[\xb0-\xd7][\xa1-\xfe]", x) for x in pairs) and max(pairs) > b"\xc9":
        return "gbk"
    as_text = [letter for letter in sample.decode("utf-8", "replace") if not letter.isascii()]
    if 2 * as_text.count("\ufffd") <= len(as_text):
        return None
    # Statistics say little about a few words, and lone accents are nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and on one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: list[str], most: int = 8) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest
