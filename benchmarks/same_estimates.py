"""How far each command's results on the stored sets lie from those of another checkout. Prints Markdown.

python benchmarks/same_estimates.py OTHER_CHECKOUT

Each result is compared in every array of its file. A check's findings are compared as text.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
# The command, the set, its file, and the options.
CASES = [
    ("estimate", "paper", "snapshots", "--precision double"),
    ("estimate", "paper", "snapshots", "--precision double --init learned"),
    ("estimate", "paper", "snapshots", "--precision double --init rml --grid-step 0.03"),
    ("estimate", "paper", "snapshots", "--precision double --noncoherent"),
    ("estimate", "raytraced_walls", "snapshots", "--precision double"),
    ("estimate", "raytraced_office", "snapshots", "--precision double"),
    ("estimate", "raytraced_lab", "snapshots", ""),
    ("estimate", "raytraced_garage", "snapshots", ""),
    ("estimate", "raytraced_panels", "snapshots", "--init general --scatterers 0"),
    ("measure", "raytraced_lab", "snapshots", ""),
    ("track", "raytraced_lab", "walk", ""),
    ("track", "raytraced_lab", "walk", "--causal"),
    ("calibrate", "raytraced_office", "snapshots", ""),
    ("survey", "raytraced_lab", "walk", "--ignore-truth"),
    ("check", "raytraced_lab", "snapshots", "--conjugate --json"),
]


def result(checkout: Path, command: str, name: str, file: str, options: str) -> dict[str, np.ndarray]:
    """The arrays that a command writes when it runs in a checkout."""
    scene = "paper" if name == "paper" else DATA / name / "scene.yaml"
    words = [sys.executable, "-m", "torchrs", command, scene, DATA / name / f"{file}.npz", *options.split()]
    if command == "check":  # its exit code says whether it has findings
        return {"findings": np.array(subprocess.run(words, cwd=checkout, capture_output=True).stdout)}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "site" if command == "survey" else "out.npz")
        subprocess.run([*words, "-o", output], cwd=checkout, check=True, capture_output=True)
        return dict(np.load(output / "walk.npz" if command == "survey" else output))


def largest_change(first: dict[str, np.ndarray], second: dict[str, np.ndarray], name: str) -> str:
    if name not in first:
        return ""
    return f"{np.nanmax(abs(first[name] - second[name])):.1e}"


def changed_arrays(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> list[str]:
    """The names of the arrays that are not the same bit for bit."""
    names = sorted(first.keys() | second.keys())
    return [name for name in names if np.asarray(first.get(name)).tobytes() != np.asarray(second.get(name)).tobytes()]


if __name__ == "__main__":
    print("| command | set | options | largest shift (m) | largest change of confidence | arrays that differ |")
    print("|---|---|---|---|---|---|")
    for command, name, file, options in CASES:
        here = result(ROOT, command, name, file, options)
        there = result(Path(sys.argv[1]), command, name, file, options)
        changes = [largest_change(here, there, array) for array in ("position", "confidence")]
        differing = ", ".join(changed_arrays(here, there)) or "none"
        print("|", " | ".join([command, name, options, *changes, differing]), "|", flush=True)
