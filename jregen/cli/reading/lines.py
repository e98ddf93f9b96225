"""The lines of a text that hold something, each with its number in the file."""

import dataclasses
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from jregen.cli.reading.source import Source

_BLANK = r'^(?:[\s\x{a0},;]|"")*$|^\s*```'
# A spreadsheet error such as #N/A or #DIV/0! is a cell, though it starts like a comment.
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_BLOCK = 1 << 22


@dataclasses.dataclass(frozen=True)
class Lines:
    """Arrow strings that end in a line feed, and their line numbers."""

    text: Any
    numbers: Int[np.ndarray, " lines"]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, part: slice | np.ndarray) -> "Lines":
        text = self.text[part] if isinstance(part, slice) else self.text.filter(part)
        return Lines(text, self.numbers[part])

    def strings(self) -> list[str]:
        return [line[:-1] for line in self.text.to_pylist()]

    def matching(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self.text, pattern).to_numpy(zero_copy_only=False)

    def buffer(self) -> Any:
        """The lines as one run of bytes, without a copy."""
        _, offsets, data = self.text.buffers()
        bounds = np.frombuffer(offsets, np.int64)[self.text.offset :]
        return data[int(bounds[0]) : int(bounds[len(self)])]


def split_lines(data: bytes, source: Source) -> tuple[Lines, Lines, Lines]:
    """The lines with content, the comments, and the blank ones."""
    codes = np.frombuffer(data, np.uint8)
    ends = [
        np.flatnonzero(codes[start : start + _BLOCK] == 10) + (start + 1)
        for start in range(0, len(codes), _BLOCK)
    ]
    offsets = np.concatenate([np.zeros(1, np.int64), *ends])
    count = len(offsets) - 1
    text = pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(data))
    lines = Lines(text, np.arange(1, count + 1))

    # Most lines start with a digit or a letter, and need not meet a regular expression.
    marks = ["#", "%", "//"] if source.form.comment is None else [source.form.comment]
    starts = b' \t\n\f,;"`\xc2' + b"".join(mark.encode()[:1] for mark in marks)
    suspects = lines[np.isin(codes[offsets[:-1]], list(starts))]
    is_blank = suspects.matching(_BLANK)
    is_comment = np.zeros_like(is_blank)
    if all(marks):
        is_comment = suspects.matching(rf'^\s*(?:(?:{"|".join(map(re.escape, marks))})|"# )')
        is_comment &= ~suspects.matching(rf"^\s*{SPREADSHEET_ERROR}")
    keep = np.ones(count, bool)
    keep[suspects.numbers[is_blank | is_comment] - 1] = False
    if source.form.header and source.form.header <= count:
        keep[source.form.header - 1] = True
    return lines if keep.all() else lines[keep], suspects[is_comment], suspects[is_blank]
