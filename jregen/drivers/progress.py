"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

import jax


@contextlib.contextmanager
def progress_bar(show: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done."""
    if not show or jax.process_index() != 0:
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Simulating", total=1.0)
        yield lambda share: bar.update(task, completed=min(share, 1.0))
