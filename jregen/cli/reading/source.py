"""A file being read: its name, what the user said of its form, and what was assumed."""

import dataclasses
import gzip
import sys
import zlib
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class Form:
    """How a text file is written. `None` leaves that part to be detected.

    Attributes:
        delimiter: One character; a space stands for any run of spaces and tabs.
        header: The line that holds the column names, counted from 1, or 0 if there is none.
        comment: What comment lines start with, or "" if there are none.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    comment: str | None = None


@dataclasses.dataclass
class Source:
    """A path, or "-" for standard input. Each guess made in reading it is added to `notes`."""

    path: str
    form: Form = Form()
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return "standard input" if self.path == "-" else self.path

    def read(self) -> bytes:
        """The content, unpacked if it is gzipped."""
        data = sys.stdin.buffer.read() if self.path == "-" else Path(self.path).read_bytes()
        if not data.startswith(b"\x1f\x8b"):
            return data
        try:
            return gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise self.error(f"the gzip archive is damaged ({error}).") from None

    def note(self, text: str) -> None:
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes.append(note)

    def error(self, text: str, *place: str) -> ValueError:
        """An error that starts with the file and the place in it."""
        return ValueError(f"{', '.join([self.name, *place])}: {text}")


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and on one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: list[str], most: int = 8) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest
