"""Flags that would do nothing beside the others. They are refused, so that none is ignored in silence.

`options` is the parsed command line, and `options.argv` its words as they were typed.
"""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchrs._base.errors import InputError

_FILE_FLAGS = "--key --axes --conjugate --positions --time-unit --interval --ignore-truth --calibration"
_SNAPSHOT_FILES = (".npz", ".npy", ".pt", ".mat", ".h5", ".hdf5")


class _Rule(NamedTuple):
    """Flags that are idle under some condition."""

    applies: bool  # whether this command line meets the condition
    flags: str  # separated by spaces
    reason: str  # follows the flag's name in the message


def separate_files_from_checkpoints(options: Namespace) -> None:
    """Hand to `files` the snapshots that follow `compare --checkpoint A B`, which argparse takes for checkpoints."""
    if options.command != "compare":
        return
    words = options.checkpoint or []
    snapshot_files = [word for word in words[1:] if Path(word).suffix.lower() in _SNAPSHOT_FILES]
    options.checkpoint = [word for word in words if word not in snapshot_files]
    options.files += snapshot_files


def refuse_idle_flags(options: Namespace) -> None:
    """Raise for the first flag on the command line that would do nothing, even if it has its default value."""
    given_flags = {word.partition("=")[0] for word in options.argv if word.startswith("--")}
    for rule in _rules(options):
        idle_flags = given_flags & set(rule.flags.split())
        if rule.applies and idle_flags:
            raise InputError(f"{min(idle_flags)} {rule.reason}. Leave it out.")


def _rules(options: Namespace) -> Iterator[_Rule]:
    """The rules of the command that is run."""
    command = options.command
    if command in ("estimate", "measure", "track"):
        yield _Rule(options.init != "rml", "--grid-step", "is the step of the rml grid, and needs --init rml")
        yield _Rule(
            options.scatterers != "auto", "--max-scatterers", "limits --scatterers auto, and here they are given"
        )
    if command == "compare":
        yield _Rule(
            bool(options.files), "--sdnr-db --count --seed --blocked", "is for a simulated sweep, and not for a FILE"
        )
        yield _Rule(not options.files, _FILE_FLAGS, "applies to a FILE of snapshots, and not to simulated ones")
        yield _Rule(
            "rml" not in (options.init or ["rml"]), "--grid-step", "is the step of the rml grid, which --init omits"
        )
    if command == "simulate":
        yield _Rule(not options.walk, "--ues --interval --speed", "goes with --walk")
    if command == "train":
        yield _Rule(not options.files, _FILE_FLAGS, "goes with --data FILE")
    if command == "calibrate":
        yield _Rule(options.position is not None, "--positions", "and --position both give the positions")
    if command == "bounds":
        yield _Rule(not options.map, "--map-size", "goes with --map FILE")
        yield _Rule(options.position is None, "--json", "prints the bounds at --position X Y Z")
        yield _Rule(options.no_walls, "--known-wall-phases", "needs the walls that --no-walls leaves out")
    if command == "coverage":
        yield _Rule(options.power_dbm is None, "--noise-figure-db", "goes with --power-dbm")
        yield _Rule(not (options.place or options.trials), "--seed", "is for --place and --trials")
