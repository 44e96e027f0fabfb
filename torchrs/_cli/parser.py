"""Every command's arguments. This module loads nothing heavy, so that --help is quick."""

import re
from argparse import ArgumentParser
from typing import Any, NoReturn

from torchrs import __version__
from torchrs._cli import shared_flags


class _Parser(ArgumentParser):
    """A parser that takes no abbreviated flags, and reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # -1e3 too, as from Python 3.14

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> ArgumentParser:
    """The parser of `torchrs`, with all its commands."""
    parser = _Parser(prog="torchrs", description="Positioning, synchronisation and mapping with radio stripes.")
    parser.add_argument("--version", action="version", version=f"torchrs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in _COMMANDS.items():
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _demo(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs demo`."""
    shared_flags.add_output_folder(command, "demo")


def _scene(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs scene`."""
    shared_flags.add_scene(command)
    command.add_argument("--plot", metavar="FILE", help="draw the floor plan")
    command.add_argument("-o", "--output", metavar="FILE", help="write the scene as a commented file to start from")


def _simulate(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs simulate`."""
    shared_flags.add_scene(command)
    shared_flags.add_output_file(command, ".npz, .h5, .mat, or .npy for y alone; .h5 and .npy are written in pieces")
    command.add_argument("--count", type=int, default=1024, metavar="B", help="snapshots (default 1024)")
    shared_flags.add_sdnr(command)
    command.add_argument("--scatterers", type=int, default=1, metavar="J", help="in each snapshot (default 1)")
    command.add_argument(
        "--walk", action="store_true", help="smooth random walks, with time and ue; --count is their sum"
    )
    command.add_argument("--ues", type=int, default=1, metavar="U", help="how many walk at once (default 1)")
    command.add_argument(
        "--interval", type=float, default=0.02, metavar="S", help="between a walk's steps (default 0.02 s)"
    )
    command.add_argument("--speed", type=float, default=1.0, metavar="V", help="of a walk (default 1 m/s)")
    shared_flags.add_blocked(command)
    command.add_argument(
        "--draw-tolerance", action="store_true", help="get the site wrong as the scene's tolerance allows"
    )
    shared_flags.add_seed(command)
    shared_flags.add_noncoherent(command)


def _estimate(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs estimate`."""
    shared_flags.add_scene(command)
    shared_flags.add_estimates(command)
    command.add_argument(
        "--map", metavar="FILE", help="also write the scatterers that all snapshots share: .csv, .npz or .mat"
    )


def _measure(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs measure`."""
    shared_flags.add_scene(command)
    shared_flags.add_input_files(command)
    shared_flags.add_output_file(command, ".npz, .mat, .h5 or .csv")
    shared_flags.add_front_end(command)


def _track(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs track`."""
    shared_flags.add_scene(command)
    shared_flags.add_estimates(command)
    command.add_argument(
        "--acceleration", type=float, default=2.0, metavar="A", help="the UE's typical one (default 2 m/s^2)"
    )
    command.add_argument("--causal", action="store_true", help="no row uses a later one")


def _check(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs check`."""
    shared_flags.add_scene(command)
    shared_flags.add_input_files(command)
    shared_flags.add_calibration(command)
    shared_flags.add_noncoherent(command)
    shared_flags.add_site_front_end(command)
    shared_flags.add_device(command)
    command.add_argument("--json", action="store_true", help="print the findings as one JSON object")
    command.add_argument("--plot", metavar="FILE", help="draw each stripe's residuals")


def _survey(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs survey`."""
    shared_flags.add_scene(command)
    shared_flags.add_input_files(command)
    command.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="for scene.yaml, calibration.json, surfaces.json, walk.npz, plan.png",
    )
    shared_flags.add_site_front_end(command)
    shared_flags.add_calibration(command)
    shared_flags.add_device(command)


def _selftest(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs selftest`."""
    shared_flags.add_device(command)
    shared_flags.add_compilation(command)
    command.add_argument("--count", type=int, metavar="B", help="snapshots to time (default 16,384; 1,024 on a CPU)")


def _bounds(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs bounds`."""
    shared_flags.add_scene(command)
    command.add_argument("--position", type=float, nargs=3, metavar=("X", "Y", "Z"), help="the UE, in metres")
    shared_flags.add_sdnr(command)
    command.add_argument(
        "--scatterer",
        type=float,
        nargs=4,
        action="append",
        default=[],
        metavar=("X", "Y", "Z", "RADIUS"),
        help="in metres; may be repeated",
    )
    shared_flags.add_noncoherent(command)
    command.add_argument(
        "--hybrid",
        action="store_true",
        help="with the estimator's priors: first in the text, and alone in --json and --map",
    )
    command.add_argument(
        "--known-wall-phases", action="store_true", help="the phase that each reflection adds is known"
    )
    command.add_argument("--unknown-height", action="store_true", help="even if the scene gives ue_height_m")
    command.add_argument("--no-walls", action="store_true", help="leave the reflections out")
    command.add_argument("--json", action="store_true", help="print one JSON object, in SI units")
    command.add_argument("--map", metavar="FILE", help="draw the position bound over the floor plan")
    command.add_argument("--map-size", type=int, default=200, metavar="N", help="points on each side (default 200)")


def _coverage(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs coverage`."""
    shared_flags.add_scene(command)
    command.add_argument("-o", "--output", required=True, metavar="DIR", help="for coverage.png and coverage.csv")
    command.add_argument("--sdnr-db", type=float, metavar="X", help="the same at all places")
    command.add_argument("--power-dbm", type=float, metavar="X", help="the UE's, in place of --sdnr-db")
    command.add_argument("--noise-figure-db", type=float, default=7.0, metavar="F", help="the stripes' (default 7)")
    shared_flags.add_blocked(command)
    command.add_argument(
        "--trials", type=int, default=0, metavar="T", help="also simulate so many snapshots at each place"
    )
    command.add_argument("--place", action="store_true", help="move the stripes, and write that scene.yaml too")
    shared_flags.add_seed(command)
    shared_flags.add_device(command)


def _calibrate(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs calibrate`."""
    shared_flags.add_scene(command)
    shared_flags.add_input_files(command)
    shared_flags.add_output_file(command, "JSON, or .npz")
    command.add_argument(
        "--position",
        type=float,
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="the UE in all snapshots, for a file without 'position'",
    )


def _train(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs train`."""
    command.add_argument("scene", nargs="?", metavar="SCENE", help="a scene file or a preset; none trains for any room")
    shared_flags.add_output_file(command, "the checkpoint, as safetensors")
    command.add_argument("--config", metavar="FILE", help="training settings, as YAML")
    command.add_argument(
        "--data",
        dest="files",
        nargs="+",
        metavar="FILE",
        help="snapshots with positions: for --radio-map, or with --from general to adapt that network to the site",
    )
    command.add_argument(
        "--radio-map", action="store_true", help="learn the site's own multipath from --data, for --init learned"
    )
    command.add_argument(
        "--no-check", action="store_true", help="train on positions that seem to contradict the snapshots"
    )
    shared_flags.add_file_layout(command)
    shared_flags.add_calibration(command)
    command.add_argument(
        "--from", dest="start_from", metavar="FILE", help="a checkpoint to start from, or 'general' for the shipped one"
    )
    command.add_argument("--logger", choices=["tensorboard"], help="log there too; it needs the extra of that name")
    command.add_argument("--steps", type=int, help="overrides the settings")
    command.add_argument("--max-minutes", type=float, metavar="X", help="overrides the settings")
    command.add_argument("--seed", type=int, metavar="S", help="overrides the settings")
    shared_flags.add_device(command)
    command.add_argument("--devices", type=int, default=1, metavar="N", help="GPUs or CPU processes, through DDP")
    command.add_argument("--restart", action="store_true", help="discard an interrupted run")


def _compare(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs compare`."""
    shared_flags.add_scene(command)
    shared_flags.add_input_files(command, optional=True)
    shared_flags.add_output_folder(command, "compare")
    command.add_argument(
        "--init", nargs="+", choices=["auto", "general", "learned", "grid", "rml"], help="default: all that can run"
    )
    command.add_argument(
        "--count", type=int, metavar="B", help="snapshots at each SDNR (default 512; fewer if rml is slow)"
    )
    command.add_argument(
        "--sdnr-db",
        type=float,
        nargs="+",
        default=[-10, -5, 0, 5, 10, 15, 20, 25, 30],
        metavar="X",
        help="default -10 to 30 in steps of 5",
    )
    shared_flags.add_blocked(command)
    shared_flags.add_seed(command)
    command.add_argument("--format", choices=["png", "pdf", "svg"], default="png", help="of the figures (default png)")
    command.add_argument(
        "--checkpoint",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="networks to compare; several go by their files' names",
    )
    shared_flags.add_fitting(command)


def _reproduce(command: ArgumentParser) -> None:
    """Add the arguments of `torchrs reproduce`."""
    command.add_argument(
        "figures",
        nargs="*",
        metavar="FIGURE",
        help="scenario, bandwidth, overlap, heatmaps, rmse, costs, ecdf, or 1 to 7 (default all)",
    )
    shared_flags.add_output_folder(command, "reproduce")
    command.add_argument("--quick", action="store_true", help="fewer trials and coarser maps")
    shared_flags.add_seed(command)


# In the order of --help. Each command is run by the module of its name.
_COMMANDS = {
    "demo": (_demo, "Estimate in the paper's room, then survey, map and track in a taped one."),
    "scene": (_scene, "Summarise a scene, warn of likely mistakes, and draw it."),
    "simulate": (_simulate, "Simulate snapshots of random UEs."),
    "estimate": (_estimate, "Estimate positions, clocks and scatterers from snapshots or measurements."),
    "measure": (_measure, "Write each stripe's delay, angles and phase, for `estimate`, `track` or your own code."),
    "track": (_track, "Follow moving UEs over time. It needs far less signal than single snapshots do."),
    "check": (_check, "Say what is wrong with a file or its scene. Exits with 1 if it finds something."),
    "survey": (_survey, "Learn the stripes' places, phases and delays, and map the room, from a walk."),
    "selftest": (_selftest, "Check a device against stored results, and print its throughput."),
    "bounds": (_bounds, "Cramer-Rao bounds at a position, or as a map."),
    "coverage": (_coverage, "Predict where a fix is likely, and move the stripes to where it is likelier."),
    "calibrate": (
        _calibrate,
        "Learn antenna phases and cable delays, or the offsets of measurements, at known positions.",
    ),
    "train": (_train, "Train a learned initializer. Run it again to resume."),
    "compare": (_compare, "Compare the networks, the grid and the paper's RML on the same snapshots."),
    "reproduce": (_reproduce, "Draw the paper's result figures, with their data and a report."),
}
