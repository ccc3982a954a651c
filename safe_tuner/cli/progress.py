"""The command line's progress display: a bar on a terminal, plain lines anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int, done: int = 0) -> Iterator[Callable[[str], None]]:
    """Gives a function that counts one more step and shows a text with it."""
    if not sys.stdout.isatty():

        def line(text: str) -> None:
            nonlocal done
            done += 1
            print(f"{done}/{total}  {text}", flush=True)

        yield line
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    columns = MofNCompleteColumn(), BarColumn(15), TextColumn("{task.description}", markup=False)
    with Progress(*columns) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda text: bar.update(task, advance=1, description=text)
