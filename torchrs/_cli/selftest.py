"""`torchrs selftest`: check a device against stored results, and time it.

Each of the `CASES` is run on stored snapshots. A result has the share of its positions that agree with the stored ones,
and with --compile also the share that agree with an uncompiled (eager) run. The least --count is `STEPS`, the
snapshots of one stored walk.
"""

from argparse import Namespace

import torch

from torchrs._base import limits
from torchrs._cli.printing import print_table
from torchrs._model.tables import check_device
from torchrs._studies.selftest import CASES, STEPS, SelftestResult, run_case

# Counts of snapshots to time. These are design choices: enough to keep the device busy, and few enough to wait for.
_CPU_COUNT = 1024
_ACCELERATOR_COUNT = 16_384  # on any other device
_MOST_COUNT = 2**20  # only refuses a mistake


def run(options: Namespace) -> int:
    """Print a row for each case, and return the exit code: 1 if any has failed."""
    device = check_device(options.device)
    default_count = _CPU_COUNT if device.type == "cpu" else _ACCELERATOR_COUNT
    count = limits.check_count("--count", default_count if options.count is None else options.count, STEPS, _MOST_COUNT)
    results = {name: run_case(name, count, device, options.compile) for name in CASES}

    device_name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{device_name} against stored complex128 results, torch {torch.__version__}")
    header = ["case", "agree within 0.1 mm"]
    if options.compile:
        header.append("with eager")
    rows = [[name, *_cells(result)] for name, result in results.items()]
    print_table([*header, "snapshots a second", "result"], rows)
    return 0 if all(result.has_passed for result in results.values()) else 1


def _cells(result: SelftestResult) -> list[str]:
    """A result's cells in the table."""
    shares = [f"{share:.1%}" for share in result.agreeing_shares]
    return [*shares, f"{result.snapshots_per_second:,.0f}", "ok" if result.has_passed else "FAILED"]
