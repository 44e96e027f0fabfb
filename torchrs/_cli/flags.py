"""Flags that cannot apply beside the others. They are refused, so that none is ignored in silence."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from torchrs._base.errors import InputError

_OF_A_FILE = "--key --axes --conjugate --positions --time-unit --interval --ignore-truth --calibration"
_SNAPSHOT_FILES = (".npz", ".npy", ".pt", ".mat", ".h5", ".hdf5")


def given_flags(options: Namespace) -> set[str]:
    """Those on the command line, even with their default values."""
    return {word.partition("=")[0] for word in options.argv if word.startswith("--")}


def refuse_idle_flags(options: Namespace) -> None:
    if options.command == "compare":  # snapshots may follow the checkpoints on the command line
        later = [path for path in (options.checkpoint or [])[1:] if Path(path).suffix.lower() in _SNAPSHOT_FILES]
        options.checkpoint = [path for path in options.checkpoint or [] if path not in later]
        options.files += later
    for idle, flags, reason in _rules(options):
        if idle and (given := sorted(given_flags(options) & set(flags.split()))):
            raise InputError(f"{given[0]} {reason}. Leave it out.")


def _rules(options: Namespace) -> Iterator[tuple[bool, str, str]]:
    """Whether some flags are idle, those flags, and why."""
    command = options.command
    if command in ("estimate", "measure", "track"):
        yield options.init != "rml", "--grid-step", "is the step of the rml grid, and needs --init rml"
        yield options.scatterers != "auto", "--max-scatterers", "limits --scatterers auto, and here they are given"
    if command == "compare":
        yield bool(options.files), "--sdnr-db --count --seed --blocked", "is for a simulated sweep, and not for a FILE"
        yield not options.files, _OF_A_FILE, "applies to a FILE of snapshots, and not to simulated ones"
        yield "rml" not in (options.init or ["rml"]), "--grid-step", "is the step of the rml grid, which --init omits"
    if command == "simulate":
        yield not options.walk, "--ues --interval --speed", "goes with --walk"
    if command == "train":
        yield not options.files, _OF_A_FILE, "goes with --data FILE"
    if command == "calibrate":
        yield options.position is not None, "--positions", "and --position both give the positions"
    if command == "bounds":
        yield not options.map, "--map-size", "goes with --map FILE"
        yield options.position is None, "--json", "prints the bounds at --position X Y Z"
        yield options.no_walls, "--known-wall-phases", "needs the walls that --no-walls leaves out"
    if command == "coverage":
        yield options.power_dbm is None, "--noise-figure-db", "goes with --power-dbm"
        yield not (options.place or options.trials), "--seed", "is for --place and --trials"
