"""torchrs reproduce"""

from argparse import Namespace

from torchrs._studies.reproduce import FULL, QUICK, reproduce


def run(options: Namespace) -> None:
    for path in reproduce(options.figures, options.out, QUICK if options.quick else FULL, options.seed):
        print(f"wrote {path}")
