"""The files that `estimate` and `track` write. They are checked before the work is done, so that none of it is lost.

A .tum file is a trajectory in the text format of the TUM RGB-D benchmark, with a time on each line. Each UE gets a file
of its own. `time` and `ue` are the rows' labels [B], or None.
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchrs import Estimate, InputError, save_estimate
from torchrs._base.labels import as_array
from torchrs._base.paths import PICTURES, check_output
from torchrs._cli import inputs
from torchrs._cli.printing import print_pairs
from torchrs._files import estimates, tum


def check_names(options: Namespace) -> None:
    """Refuse an --output or a --plot that cannot be written, or that would replace a file which the command reads."""
    check_output(options.output, estimates.SUFFIXES, inputs.paths(options))
    if options.plot:
        check_output(options.plot, PICTURES, inputs.paths(options))


def check_trajectories(options: Namespace, time: Any, ue: Any) -> None:
    """Refuse TUM files that cannot be written. They need a `time`, and their names depend on the labels `ue`."""
    if _is_tum(options) and time is None:
        raise InputError(tum.NO_TIME)
    for path in _estimate_files(options, ue):
        check_output(path, estimates.SUFFIXES, inputs.paths(options))


def save_and_print(options: Namespace, estimate: Estimate, summary: dict[str, str]) -> None:
    """Write the estimate, and print its `summary` with the names of its files."""
    save_estimate(options.output, estimate)
    print_pairs(summary | {"wrote": ", ".join(_estimate_files(options, estimate.ue))})


def _is_tum(options: Namespace) -> bool:
    return Path(options.output).suffix.lower() == ".tum"


def _estimate_files(options: Namespace, ue: Any) -> list[str]:
    """The --output, or for TUM trajectories with labels a file for each UE."""
    if not _is_tum(options) or ue is None:
        return [options.output]
    return [str(file) for file in tum.tum_files(Path(options.output), as_array(ue)).values()]
