"""Compile the exported program ahead of time, and check and time it beside the eager path. Prints Markdown.

python benchmarks/deploy.py [--scene SCENE] [--device D] [--profile] [BATCH]...

Each batch size takes minutes and needs a C++ compiler. It exits with 1 if a package is 10 µm off under autocast, or
needs torchrs.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch._inductor.codecache  # torch 2.10 loads a package only after this
from scoring import seconds

import torchrs
from torchrs._studies.tables import markdown

ALONE = """
import sys, torch, torch._inductor.codecache
run, y = torch._inductor.aoti_load_package("path.pt2"), torch.load("y.pt")
with torch.autocast(y.device.type, torch.bfloat16):
    torch.save(run(y)["position"], "position.pt")
assert "torchrs" not in sys.modules
"""


def row(estimator: torchrs.Estimator, y: torch.Tensor, folder: Path, profile: bool) -> list[str]:
    started = time.perf_counter()
    path = torch._inductor.aoti_compile_and_package(estimator.export(len(y)), package_path=str(folder / "path.pt2"))
    compiling = time.perf_counter() - started
    package = torch._inductor.aoti_load_package(path)
    torch.save(y, folder / "y.pt")
    subprocess.run([sys.executable, "-c", ALONE], cwd=folder, check=True)
    apart = float((torch.load(folder / "position.pt") - estimator(y).position).norm(dim=-1).max())
    repeats = max(5, 100 // len(y))
    eager = seconds(lambda: estimator(y), repeats)
    packaged = seconds(lambda: package(y), repeats)
    if profile:
        with torch.profiler.profile() as profiler:
            package(y)
        print(profiler.key_averages().table(sort_by="self_cpu_time_total", row_limit=15))
    if not apart < 1e-5:
        raise SystemExit(f"At a batch of {len(y)} the package is {apart:.2g} m from the eager path.")
    times = f"{1e3 * eager:.3g}", f"{1e3 * packaged:.3g}", f"{eager / packaged:.1f}"
    return [str(len(y)), *times, f"{1e6 * apart:.2g}", f"{compiling:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batches", nargs="*", type=int, default=[2, 512])
    parser.add_argument("--scene", default="paper")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    rows = []
    lean = torchrs.Estimator(options.scene, "general", 0).to(options.device)
    for batch in options.batches:
        with tempfile.TemporaryDirectory() as name:
            snapshots = torchrs.simulate(options.scene, batch, seed=2).y.to(options.device)
            rows.append(row(lean, snapshots, Path(name), options.profile))
    print(markdown(["batch", "eager (ms)", "package (ms)", "times as fast", "apart (µm)", "compiling (s)"], rows))
