"""torchrs selftest"""

import time
from argparse import Namespace

import torch

from torchrs._base import limits
from torchrs._cli.printing import print_table
from torchrs._model.tables import check_device
from torchrs._studies.selftest import CASES, prepared, stored

_AGREEING = 0.95
_SAME_PLACE = 1e-4  # a share, and metres: rounding can tip a few snapshots into another cycle


def run(options: Namespace) -> int:
    device = check_device(options.device)
    count = limits.check_count("--count", options.count or (1024 if device.type == "cpu" else 16_384), 16, 2**20)
    rows = [_row(name, count, device, options.compile) for name in CASES]
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{label} against stored complex128 results, torch {torch.__version__}")
    against = ["agree within 0.1 mm", "with eager"][: 1 + bool(options.compile)]
    print_table(["case", *against, "snapshots a second", "result"], rows)
    return int(any(row[-1] != "ok" for row in rows))


def _row(name: str, count: int, device: torch.device, compile: bool | str) -> list[str]:
    """The stored snapshots are repeated whole, to at least `count`."""
    y, expected = stored(name)
    repeats = -(-count // len(y))
    y = y.repeat(repeats, 1, 1, 1)
    references = [expected.repeat(repeats, 1)]
    if compile:
        references.append(prepared(name, y, device)().position.cpu())
    call = prepared(name, y, device, compile=compile)
    call()
    started = time.perf_counter()
    found = call().position.cpu()  # the copy waits for the device
    rate = len(found) / (time.perf_counter() - started)
    shares = [float(((found - other).norm(dim=-1) < _SAME_PLACE).double().mean()) for other in references]
    return [name, *(f"{share:.1%}" for share in shares), f"{rate:,.0f}", "ok" if min(shares) >= _AGREEING else "FAILED"]
