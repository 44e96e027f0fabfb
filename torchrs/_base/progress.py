"""A progress bar on standard error."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from torchrs._base.stopping import raise_if_stopped


def is_first_rank() -> bool:
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield a function that advances the bar by a count, and may say how things stand. Only rank 0 shows one."""
    console = Console(stderr=True, force_jupyter=False, force_terminal=False if "ipykernel" in sys.modules else None)
    hidden = not is_first_rank()
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, disable=hidden or not console.is_terminal, redirect_stdout=False)
    task = bar.add_task(description, total=total)
    done = 0

    def advance(count: int, state: str = "") -> None:
        nonlocal done
        raise_if_stopped()
        before = done
        done = done + count
        bar.update(task, advance=count, description=f"{description}: {state}" if state else description)
        # A log file or a notebook cannot be redrawn, so it gets a line for each fifth.
        if not hidden and not console.is_terminal and 5 * done // total > 5 * before // total:
            console.print(f"{description}: {done / total:.0%}{state and ', ' + state}", highlight=False, soft_wrap=True)

    with bar:
        yield advance
