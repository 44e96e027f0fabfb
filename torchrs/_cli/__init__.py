"""The command line. A command's module, and torch with it, loads only when that command runs.

`parser.py` defines every command's flags, and `options` is their parsed `Namespace` throughout. The command NAME is
`run(options)` in the module NAME.py, which returns its exit code, or None for 0.
"""

import functools
import importlib
import io
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from torchrs._base.errors import InputError
from torchrs._base.stopping import stoppable
from torchrs._cli.flags import refuse_idle_flags, separate_files_from_checkpoints
from torchrs._cli.parser import build_parser

# What torch, NumPy and the system say when memory runs out, and each command's advice for it.
_NO_MEMORY = "out of memory|allocate memory|not enough memory|bad_alloc"
_STREAMING = "Lower --memory-mb, such as to 64, and keep the snapshots as .h5 or .npy, which are read in pieces."
_LESS_MEMORY = {
    "estimate": _STREAMING,
    "track": f"{_STREAMING} --causal needs less still.",
    "check": "Keep the snapshots as .h5 or .npy, from which only a sample is read.",
    "simulate": "Lower --count, or write .h5 or .npy, which are made in pieces.",
    "compare": "Lower --count, raise --grid-step, or leave rml out with --init.",
    "bounds": "Lower --map-size.",
    "train": "Lower 'batch_size' in --config.",
    "calibrate": "Use a file with fewer snapshots.",
    "survey": "Use a shorter walk.",
    "reproduce": "Pass --quick.",
    "selftest": "Lower --count.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code: 0, 1 for a finding, 2 for bad input, or 130 if interrupted.

    Within `stoppable`, SIGTERM interrupts as Ctrl-C does. A flag that would do nothing is idle, and is bad input.
    """
    _escape_unprintable_letters()
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    options = parser.parse_args(argv)
    options.argv = argv
    try:
        with stoppable(), warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, set())
            separate_files_from_checkpoints(options)  # argparse takes all files after --checkpoint for checkpoints
            refuse_idle_flags(options)
            return _run(options)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except (MemoryError, RuntimeError, OSError) as error:
        if not (isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error), re.I)):
            raise
        print(f"error: out of memory. {_LESS_MEMORY.get(options.command, 'Use a smaller scene.')}", file=sys.stderr)
        return 2


def _escape_unprintable_letters() -> None:
    """Make the outputs escape what they cannot encode. A legacy code page lacks letters of some files' names."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def _run(options: Namespace) -> int:
    """Call `run` in the command's module, and return its exit code.

    `keeping_scenes` refuses an output file that is a scene, and keeps a copy of a scene that the command replaces.
    """
    from torchrs._cli.kept_scenes import keeping_scenes  # it loads pydantic, which --help does not need

    with keeping_scenes(options):
        command = importlib.import_module(f"torchrs._cli.{options.command}")
        return command.run(options) or 0


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Print each warning's text once, however many stages raise it."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)
