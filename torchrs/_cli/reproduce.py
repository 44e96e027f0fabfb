"""`torchrs reproduce`: draw the paper's result figures. --quick takes fewer trials and coarser maps."""

from argparse import Namespace

from torchrs._studies.reproduce import FULL, QUICK, reproduce


def run(options: Namespace) -> None:
    """Write the paper's figures, and list the files."""
    effort = QUICK if options.quick else FULL
    for path in reproduce(options.figures, options.out, effort, options.seed):
        print(f"wrote {path}")
