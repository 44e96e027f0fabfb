"""A progress bar on standard error."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from torchrs._base.stopping import raise_if_stopped

_LOG_LINES = 5  # that a log gets in place of a bar. It is a design choice: a sign of life that floods no log.


def is_first_rank() -> bool:
    """Whether this is the only process, or rank 0 of a distributed run."""
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield a function `advance(count, state="")`, which moves the bar on and may say how things stand.

    Only rank 0 shows anything. A log file or a notebook cannot be redrawn, so it gets a few lines in place of a bar.
    `advance` raises KeyboardInterrupt if a stop has been requested.
    """
    is_notebook = "ipykernel" in sys.modules
    console = Console(stderr=True, force_jupyter=False, force_terminal=False if is_notebook else None)
    shows_bar = is_first_rank() and console.is_terminal
    shows_lines = is_first_rank() and not console.is_terminal
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, disable=not shows_bar, redirect_stdout=False)
    task = bar.add_task(description, total=total)
    done = 0

    def advance(count: int, state: str = "") -> None:
        nonlocal done
        raise_if_stopped()
        done_before = done
        done = done + count
        bar.update(task, advance=count, description=f"{description}: {state}" if state else description)
        if shows_lines and _LOG_LINES * done // total > _LOG_LINES * done_before // total:
            remark = f", {state}" if state else ""
            console.print(f"{description}: {done / total:.0%}{remark}", highlight=False, soft_wrap=True)

    with bar:
        yield advance
