"""Timing an earlier commit, in a process of its own, by turns with this one's."""

import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

import torchrs

ROOT = Path(__file__).parent.parent
_WORKER = """
import sys, time, torch, torchrs, jobs
job, scene, data, options = torch.load("case.pt")
call = getattr(jobs, job)(torchrs.Scene.from_dict(scene), data, **options)
for _ in sys.stdin:
    started = time.perf_counter()
    call()
    print(time.perf_counter() - started, flush=True)
"""


@contextmanager
def timer(commit: str, job: Callable, scene: torchrs.Scene, data: dict, options: dict) -> Iterator[Callable[[], float]]:
    """Yield a function that runs one of `jobs` once, with these options, and returns the seconds."""
    archive = subprocess.check_output(["git", "archive", commit, "torchrs", "configs", "checkpoints"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            for member in filter(tarfile.TarInfo.isfile, files):
                path = Path(folder, member.name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(files.extractfile(member).read())
        shutil.copy(ROOT / "benchmarks" / "jobs.py", folder)
        torch.save((job.__name__, scene.to_dict(), data, options), Path(folder, "case.pt"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", _WORKER], cwd=folder, text=True, **pipes) as worker:

            def run() -> float:
                print(file=worker.stdin, flush=True)
                return float(worker.stdout.readline())

            yield run
