"""The flags that several commands have. Each function adds some to a command's parser."""

from argparse import ArgumentParser, ArgumentTypeError


def _auto_or_count(text: str) -> int | str:
    """The value of --scatterers."""
    if text == "auto":
        return text
    if not text.isdecimal():
        raise ArgumentTypeError(f"give 'auto' or a count, not '{text}'")
    return int(text)


def add_scene(command: ArgumentParser) -> None:
    command.add_argument("scene", metavar="SCENE", help="a scene file, or a preset: paper, paper_bounds, wideband")


def add_output_file(command: ArgumentParser, text: str) -> None:
    command.add_argument("-o", "--output", required=True, metavar="FILE", help=text)


def add_output_folder(command: ArgumentParser, name: str) -> None:
    command.add_argument("--out", default=f"torchrs-{name}", metavar="DIR", help="where to write (default %(default)s)")


def add_sdnr(command: ArgumentParser) -> None:
    command.add_argument("--sdnr-db", type=float, default=20.0, metavar="X", help="default 20")


def add_blocked(command: ArgumentParser) -> None:
    command.add_argument(
        "--blocked", type=float, default=0.0, metavar="P", help="the chance that a line of sight is blocked"
    )


def add_seed(command: ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0, metavar="S", help="default 0")


def add_noncoherent(command: ArgumentParser) -> None:
    command.add_argument("--noncoherent", action="store_true", help="the stripes share a clock but no phase")


def add_device(command: ArgumentParser) -> None:
    command.add_argument("--device", default="cpu", metavar="D", help="cpu (default), cuda or cuda:1")


def add_input_files(command: ArgumentParser, optional: bool = False) -> None:
    """Add the FILE arguments, and the flags that say how to read them."""
    text = "snapshots with truth, in place of a simulated sweep" if optional else ".npz, .npy, .pt, .mat or HDF5"
    command.add_argument(
        "files", nargs="*" if optional else "+", metavar="FILE", help=f"{text}; several follow each other"
    )
    add_file_layout(command)


def add_file_layout(command: ArgumentParser) -> None:
    """Add the flags that say how to read a file."""
    command.add_argument("--key", metavar="NAME", help="the snapshots' array in the file")
    command.add_argument(
        "--axes", metavar="ORDER", help="the file's order (default snapshot,stripe,antenna,subcarrier)"
    )
    command.add_argument("--conjugate", action="store_true", help="the data has the opposite sign convention")
    command.add_argument("--positions", metavar="FILE", help="known positions: a CSV, a TUM trajectory, or a walk.npz")
    command.add_argument("--time-unit", choices=["s", "ms", "us", "ns"], help="of the file's 'time' (default s)")
    command.add_argument(
        "--interval", type=float, metavar="S", help="seconds between snapshots, where 'time' is missing or of no use"
    )
    command.add_argument("--ignore-truth", action="store_true", help="do not read the file's truth")


def add_site_front_end(command: ArgumentParser) -> None:
    """Add the choice of what reads the snapshots, for a command that tests or learns a site."""
    command.add_argument(
        "--init", choices=["auto", "grid", "learned", "general"], default="auto", help="what reads the snapshots"
    )
    command.add_argument("--checkpoint", metavar="FILE", help="a general network's weights, for --init general")


def add_calibration(command: ArgumentParser) -> None:
    command.add_argument("--calibration", metavar="FILE", help="from `torchrs calibrate` or `torchrs survey`")


def add_compilation(command: ArgumentParser) -> None:
    """Add the flags for torch.compile."""
    command.add_argument(
        "--compile", action="store_true", help="fuse operations with torch.compile; the first run takes minutes"
    )
    command.add_argument(
        "--compile-mode",
        dest="compile",
        metavar="MODE",
        help="the same in one of torch's modes, such as reduce-overhead",
    )


def add_estimates(command: ArgumentParser) -> None:
    """Add all that `estimate` and `track` share."""
    add_input_files(command)
    add_output_file(command, ".npz, .csv, .mat, or .tum for a TUM trajectory of each UE")
    add_front_end(command)
    command.add_argument("--no-check", action="store_true", help="do not run `torchrs check` on a sample afterwards")
    command.add_argument("--plot", metavar="FILE", help="draw the result on the floor plan")


def add_front_end(command: ArgumentParser) -> None:
    """Add an `Estimator`'s arguments."""
    command.add_argument(
        "--init",
        choices=["auto", "grid", "rml", "learned", "general"],
        default="auto",
        help="auto picks grid or general from the scene; rml is the paper's algorithm; "
        "general is the network for any room; learned is --checkpoint, else a preset's own network, else general",
    )
    command.add_argument("--checkpoint", metavar="FILE", help="weights for --init learned or general")
    add_fitting(command)
    command.add_argument(
        "--max-scatterers", type=int, default=4, metavar="J", help="the most that auto finds (default 4)"
    )
    add_noncoherent(command)
    command.add_argument("--precision", choices=["single", "double"], default="single", help="default single")
    command.add_argument("--memory-mb", type=int, metavar="MB", help="the budget for a chunk's work arrays")
    add_compilation(command)


def add_fitting(command: ArgumentParser) -> None:
    """Add those of an `Estimator`'s arguments that `compare` has too."""
    command.add_argument("--scatterers", type=_auto_or_count, default="auto", metavar="auto|J", help="how many to fit")
    add_calibration(command)
    command.add_argument("--grid-step", type=float, default=0.01, metavar="M", help="of the rml grid (default 0.01 m)")
    add_device(command)
