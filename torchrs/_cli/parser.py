"""Every command's arguments."""

import argparse
import re
from typing import Any, NoReturn

from torchrs import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # -1e3 too, as from Python 3.14

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _scatterers(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give 'auto' or a count, not '{text}'")
    return text if text == "auto" else int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchrs", description="Positioning, synchronisation and mapping with radio stripes.")
    parser.add_argument("--version", action="version", version=f"torchrs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, scene: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if scene:
            sub.add_argument("scene", metavar="SCENE", help="a scene file, or a preset: paper, paper_bounds, wideband")
        return sub

    sub = command("demo", "Estimate in the paper's room, then survey, map and track in a taped one.", scene=False)
    _folder(sub, "demo")

    sub = command("scene", "Summarise a scene, warn of likely mistakes, and draw it.")
    sub.add_argument("--plot", metavar="FILE", help="draw the floor plan")
    sub.add_argument("-o", "--output", metavar="FILE", help="write the scene as a commented file to start from")

    sub = command("simulate", "Simulate snapshots of random UEs.")
    _output(sub, ".npz, .h5, .mat, or .npy for y alone; .h5 and .npy are written in pieces")
    sub.add_argument("--count", type=int, default=1024, metavar="B", help="snapshots (default 1024)")
    _sdnr(sub)
    sub.add_argument("--scatterers", type=int, default=1, metavar="J", help="in each snapshot (default 1)")
    sub.add_argument("--walk", action="store_true", help="smooth random walks, with time and ue; --count is their sum")
    sub.add_argument("--ues", type=int, default=1, metavar="U", help="how many walk at once (default 1)")
    sub.add_argument(
        "--interval", type=float, default=0.02, metavar="S", help="between a walk's steps (default 0.02 s)"
    )
    sub.add_argument("--speed", type=float, default=1.0, metavar="V", help="of a walk (default 1 m/s)")
    _blocked(sub)
    sub.add_argument("--draw-tolerance", action="store_true", help="get the site wrong as the scene's tolerance allows")
    _seed(sub)
    _noncoherent(sub)

    sub = command("estimate", "Estimate positions, clocks and scatterers from snapshots or measurements.")
    _estimate(sub)
    sub.add_argument(
        "--map", metavar="FILE", help="also write the scatterers that all snapshots share: .csv, .npz or .mat"
    )

    sub = command("measure", "Write each stripe's delay, angles and phase, for `estimate`, `track` or your own code.")
    _snapshots(sub)
    _output(sub, ".npz, .mat, .h5 or .csv")
    _front_end(sub)

    sub = command("track", "Follow moving UEs over time. It needs far less signal than single snapshots do.")
    _estimate(sub)
    sub.add_argument(
        "--acceleration", type=float, default=2.0, metavar="A", help="the UE's typical one (default 2 m/s^2)"
    )
    sub.add_argument("--causal", action="store_true", help="no row uses a later one")

    sub = command("check", "Say what is wrong with a file or its scene. Exits with 1 if it finds something.")
    _snapshots(sub)
    _calibration(sub)
    _noncoherent(sub)
    _reader(sub)
    _device(sub)
    sub.add_argument("--json", action="store_true", help="print the findings as one JSON object")
    sub.add_argument("--plot", metavar="FILE", help="draw each stripe's residuals")

    sub = command("survey", "Learn the stripes' places, phases and delays, and map the room, from a walk.")
    _snapshots(sub)
    sub.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="for scene.yaml, calibration.json, surfaces.json, walk.npz, plan.png",
    )
    _reader(sub)
    _calibration(sub)
    _device(sub)

    sub = command("selftest", "Check a device against stored results, and print its throughput.", scene=False)
    _device(sub)
    _compile(sub)
    sub.add_argument("--count", type=int, metavar="B", help="snapshots to time (default 16,384; 1,024 on a CPU)")

    sub = command("bounds", "Cramer-Rao bounds at a position, or as a map.")
    sub.add_argument("--position", type=float, nargs=3, metavar=("X", "Y", "Z"), help="the UE, in metres")
    _sdnr(sub)
    sub.add_argument(
        "--scatterer",
        type=float,
        nargs=4,
        action="append",
        default=[],
        metavar=("X", "Y", "Z", "RADIUS"),
        help="in metres; may be repeated",
    )
    _noncoherent(sub)
    sub.add_argument(
        "--hybrid",
        action="store_true",
        help="with the estimator's priors: first in the text, and alone in --json and --map",
    )
    sub.add_argument("--known-wall-phases", action="store_true", help="the phase that each reflection adds is known")
    sub.add_argument("--unknown-height", action="store_true", help="even if the scene gives ue_height_m")
    sub.add_argument("--no-walls", action="store_true", help="leave the reflections out")
    sub.add_argument("--json", action="store_true", help="print one JSON object, in SI units")
    sub.add_argument("--map", metavar="FILE", help="draw the position bound over the floor plan")
    sub.add_argument("--map-size", type=int, default=200, metavar="N", help="points on each side (default 200)")

    sub = command("coverage", "Predict where a fix is likely, and move the stripes to where it is likelier.")
    sub.add_argument("-o", "--output", required=True, metavar="DIR", help="for coverage.png and coverage.csv")
    sub.add_argument("--sdnr-db", type=float, metavar="X", help="the same at all places")
    sub.add_argument("--power-dbm", type=float, metavar="X", help="the UE's, in place of --sdnr-db")
    sub.add_argument("--noise-figure-db", type=float, default=7.0, metavar="F", help="the stripes' (default 7)")
    _blocked(sub)
    sub.add_argument("--trials", type=int, default=0, metavar="T", help="also simulate so many snapshots at each place")
    sub.add_argument("--place", action="store_true", help="move the stripes, and write that scene.yaml too")
    _seed(sub)
    _device(sub)

    sub = command(
        "calibrate", "Learn antenna phases and cable delays, or the offsets of measurements, at known positions."
    )
    _snapshots(sub)
    _output(sub, "JSON, or .npz")
    sub.add_argument(
        "--position",
        type=float,
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="the UE in all snapshots, for a file without 'position'",
    )

    sub = command("train", "Train a learned initializer. Run it again to resume.", scene=False)
    sub.add_argument("scene", nargs="?", metavar="SCENE", help="a scene file or a preset; none trains for any room")
    _output(sub, "the checkpoint, as safetensors")
    sub.add_argument("--config", metavar="FILE", help="training settings, as YAML")
    sub.add_argument(
        "--data",
        dest="files",
        nargs="+",
        metavar="FILE",
        help="snapshots with positions: for --radio-map, or with --from general to adapt that network to the site",
    )
    sub.add_argument(
        "--radio-map", action="store_true", help="learn the site's own multipath from --data, for --init learned"
    )
    sub.add_argument("--no-check", action="store_true", help="train on positions that seem to contradict the snapshots")
    _file_options(sub)
    _calibration(sub)
    sub.add_argument(
        "--from", dest="start_from", metavar="FILE", help="a checkpoint to start from, or 'general' for the shipped one"
    )
    sub.add_argument("--logger", choices=["tensorboard"], help="log there too; it needs the extra of that name")
    sub.add_argument("--steps", type=int, help="overrides the settings")
    sub.add_argument("--max-minutes", type=float, metavar="X", help="overrides the settings")
    sub.add_argument("--seed", type=int, metavar="S", help="overrides the settings")
    _device(sub)
    sub.add_argument("--devices", type=int, default=1, metavar="N", help="GPUs or CPU processes, through DDP")
    sub.add_argument("--restart", action="store_true", help="discard an interrupted run")

    sub = command("compare", "Compare the networks, the grid and the paper's RML on the same snapshots.")
    _snapshots(sub, optional=True)
    _folder(sub, "compare")
    sub.add_argument(
        "--init", nargs="+", choices=["auto", "general", "learned", "grid", "rml"], help="default: all that can run"
    )
    sub.add_argument(
        "--count", type=int, metavar="B", help="snapshots at each SDNR (default 512; fewer if rml is slow)"
    )
    sub.add_argument(
        "--sdnr-db",
        type=float,
        nargs="+",
        default=[-10, -5, 0, 5, 10, 15, 20, 25, 30],
        metavar="X",
        help="default -10 to 30 in steps of 5",
    )
    _blocked(sub)
    _seed(sub)
    sub.add_argument("--format", choices=["png", "pdf", "svg"], default="png", help="of the figures (default png)")
    sub.add_argument(
        "--checkpoint",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="networks to compare; several go by their files' names",
    )
    _estimation(sub)

    sub = command("reproduce", "Draw the paper's result figures, with their data and a report.", scene=False)
    sub.add_argument(
        "figures",
        nargs="*",
        metavar="FIGURE",
        help="scenario, bandwidth, overlap, heatmaps, rmse, costs, ecdf, or 1 to 7 (default all)",
    )
    _folder(sub, "reproduce")
    sub.add_argument("--quick", action="store_true", help="fewer trials and coarser maps")
    _seed(sub)
    return parser


def _output(sub: argparse.ArgumentParser, text: str) -> None:
    sub.add_argument("-o", "--output", required=True, metavar="FILE", help=text)


def _folder(sub: argparse.ArgumentParser, name: str) -> None:
    sub.add_argument("--out", default=f"torchrs-{name}", metavar="DIR", help="where to write (default %(default)s)")


def _sdnr(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--sdnr-db", type=float, default=20.0, metavar="X", help="default 20")


def _blocked(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--blocked", type=float, default=0.0, metavar="P", help="the chance that a line of sight is blocked"
    )


def _seed(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--seed", type=int, default=0, metavar="S", help="default 0")


def _noncoherent(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--noncoherent", action="store_true", help="the stripes share a clock but no phase")


def _device(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--device", default="cpu", metavar="D", help="cpu (default), cuda or cuda:1")


def _snapshots(sub: argparse.ArgumentParser, optional: bool = False) -> None:
    text = "snapshots with truth, in place of a simulated sweep" if optional else ".npz, .npy, .pt, .mat or HDF5"
    sub.add_argument("files", nargs="*" if optional else "+", metavar="FILE", help=f"{text}; several follow each other")
    _file_options(sub)


def _file_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--key", metavar="NAME", help="the snapshots' array in the file")
    sub.add_argument("--axes", metavar="ORDER", help="the file's order (default snapshot,stripe,antenna,subcarrier)")
    sub.add_argument("--conjugate", action="store_true", help="the data has the opposite sign convention")
    sub.add_argument("--positions", metavar="FILE", help="known positions: a CSV, a TUM trajectory, or a walk.npz")
    sub.add_argument("--time-unit", choices=["s", "ms", "us", "ns"], help="of the file's 'time' (default s)")
    sub.add_argument(
        "--interval", type=float, metavar="S", help="seconds between snapshots, where 'time' is missing or of no use"
    )
    sub.add_argument("--ignore-truth", action="store_true", help="do not read the file's truth")


def _reader(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--init", choices=["auto", "grid", "learned", "general"], default="auto", help="what reads the snapshots"
    )
    sub.add_argument("--checkpoint", metavar="FILE", help="a general network's weights, for --init general")


def _calibration(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--calibration", metavar="FILE", help="from `torchrs calibrate` or `torchrs survey`")


def _compile(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--compile", action="store_true", help="fuse operations with torch.compile; the first run takes minutes"
    )
    sub.add_argument(
        "--compile-mode",
        dest="compile",
        metavar="MODE",
        help="the same in one of torch's modes, such as reduce-overhead",
    )


def _estimate(sub: argparse.ArgumentParser) -> None:
    _snapshots(sub)
    _output(sub, ".npz, .csv, .mat, or .tum for a TUM trajectory of each UE")
    _front_end(sub)
    sub.add_argument("--no-check", action="store_true", help="do not run `torchrs check` on a sample afterwards")
    sub.add_argument("--plot", metavar="FILE", help="draw the result on the floor plan")


def _front_end(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--init",
        choices=["auto", "grid", "rml", "learned", "general"],
        default="auto",
        help="auto picks grid or general from the scene; rml is the paper's algorithm; "
        "general is the network for any room; learned is --checkpoint, else a preset's own network, else general",
    )
    sub.add_argument("--checkpoint", metavar="FILE", help="weights for --init learned or general")
    _estimation(sub)
    sub.add_argument("--max-scatterers", type=int, default=4, metavar="J", help="the most that auto finds (default 4)")
    _noncoherent(sub)
    sub.add_argument("--precision", choices=["single", "double"], default="single", help="default single")
    sub.add_argument("--memory-mb", type=int, metavar="MB", help="the budget for a chunk's work arrays")
    _compile(sub)


def _estimation(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--scatterers", type=_scatterers, default="auto", metavar="auto|J", help="how many to fit")
    _calibration(sub)
    sub.add_argument("--grid-step", type=float, default=0.01, metavar="M", help="of the rml grid (default 0.01 m)")
    _device(sub)
