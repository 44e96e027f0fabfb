"""torchrs selftest"""

import time
from argparse import Namespace

import torch

from torchrs._base import limits
from torchrs._cli.printing import print_table
from torchrs._model.tables import check_device
from torchrs._studies.selftest import CASES, prepared, stored

_AGREEING, _SAME_PLACE = 0.95, 1e-4  # a share, and metres: rounding can tip a few snapshots into another cycle


def run(options: Namespace) -> int:
    device = check_device(options.device)
    count = limits.check_count("--count", options.count or (1024 if device.type == "cpu" else 16_384), 16, 2**20)
    rows = [_row(name, count, device, options.compile) for name in CASES]
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{label} against stored complex128 results, torch {torch.__version__}")
    print_table(["case", "agree within 0.1 mm", "snapshots a second", "result"], rows)
    return int(any(row[-1] != "ok" for row in rows))


def _row(name: str, count: int, device: torch.device, compile: bool | str) -> list[str]:
    """The stored snapshots are repeated whole, to at least `count`."""
    y, expected = stored(name)
    repeats = -(-count // len(y))
    call = prepared(name, y.repeat(repeats, 1, 1, 1), device, compile=compile)
    call()
    started = time.perf_counter()
    found = call().position.cpu()  # the copy waits for the device
    rate = len(found) / (time.perf_counter() - started)
    share = float(((found - expected.repeat(repeats, 1)).norm(dim=-1) < _SAME_PLACE).double().mean())
    return [name, f"{share:.1%}", f"{rate:,.0f}", "ok" if share >= _AGREEING else "FAILED"]
