"""Finding out before a run, and alike in every process, whether its checkpoint can be used."""

import errno
import os
from collections.abc import Callable
from pathlib import Path

import jax

from jregen._files import try_replacing
from jregen._validation import require
from jregen.drivers._devices import Layout

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_the_writer(layout: Layout) -> bool:
    """With several processes, all read a checkpoint and process 0 writes it."""
    return not layout.spans_processes or jax.process_index() == 0


def is_saved(path: Path, layout: Layout) -> bool:
    """Whether there is a file to resume from."""
    is_placed = os.path.isdir(path.parent) and not os.path.isdir(path)
    require(
        all(layout.from_each_process(is_placed)),
        f"The checkpoint {path} must be a file in a folder that exists.",
    )
    found = layout.from_each_process(os.path.exists(path))
    require(len(set(found)) == 1, f"Only some processes can see the checkpoint {path}.")
    return bool(found[0])


def require_writable(path: Path, size: int, layout: Layout) -> None:
    """Refuse a checkpoint of about `size` bytes that could not be saved."""
    code = _writers_error(lambda: try_replacing(path, size), layout)
    if not code:
        return
    cause, remedy = os.strerror(code), "Choose a folder that you can write to"
    if code == errno.ENAMETOOLONG:
        remedy = "Choose a shorter name"
    elif code in _NO_ROOM:
        remedy = f"It needs about {size:,} bytes. Make room, or choose a folder that has it"
    elif code == errno.ENOENT:
        cause = f"no file can be made in {os.path.dirname(os.path.realpath(path))}"
    if os.path.exists(path):
        remedy += ", and copy the checkpoint there"
    raise ValueError(f"The checkpoint {path} cannot be written: {cause}. {remedy}.")


def make_checkpoint_folder(folder: Path, layout: Layout) -> None:
    """One that exists may be read-only, as a finished study writes nothing."""
    code = _writers_error(lambda: folder.mkdir(parents=True, exist_ok=True), layout)
    require(
        not code,
        f"The checkpoint folder {folder} cannot be made: {os.strerror(code)}. "
        "Choose another name, in a folder that you can write to.",
    )


def _writers_error(write: Callable[[], None], layout: Layout) -> int:
    """The writer's `errno`, or 0. A process that refused alone would leave the others waiting."""
    code = 0
    if is_the_writer(layout):
        try:
            write()
        except OSError as error:
            code = error.errno or errno.EIO
    return max(layout.from_each_process(code))
