"""Writing files so that an interruption never leaves half of one."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

# A scratch file takes no more of a name than this, so that a long one still fits.
_STEM_CHARACTERS, _SUFFIX_CHARACTERS = 20, 8
_BLOCK_BYTES = 2**20


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()
    scratch = _scratch_beside(target)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
        _sync_folder(target.parent)
    finally:
        scratch.unlink(missing_ok=True)


def try_replacing(path: Path, size: int) -> None:
    """Raise the `OSError` that replacing `path` by `size` bytes would, and leave all as it was."""
    try:
        before = path.stat()  # This refuses a name that is too long.
    except FileNotFoundError:
        _try_writing(_scratch_beside(path.resolve()), size)
        return
    # Only doing it shows whether a file may be replaced, so it is replaced by a copy.
    with replacing(path) as scratch:
        shutil.copyfile(path, scratch)
    with contextlib.suppress(OSError):
        path.chmod(before.st_mode)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def _try_writing(scratch: Path, size: int) -> None:
    try:
        with scratch.open("wb") as file:
            for start in range(0, size, _BLOCK_BYTES):
                file.write(bytes(min(_BLOCK_BYTES, size - start)))
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_beside(target: Path) -> Path:
    stem, suffix = target.stem[:_STEM_CHARACTERS], target.suffix[:_SUFFIX_CHARACTERS]
    return target.with_name(f".{stem}.{uuid.uuid4().hex[:8]}.partial{suffix}")


def _sync_folder(folder: Path) -> None:
    """Until then a power cut could undo the renaming. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
