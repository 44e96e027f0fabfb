"""Throughput beside an earlier commit's and SciPy's, then scaling and memory. Prints Markdown.

python benchmarks/speed.py [--against COMMIT] [--device D] [--no-compile] [--lab FOLDER] [--hall FOLDER]
    [--packets FOLDER] [--cases WORD...] [PART]...

The parts are throughput, baselines, checking, scaling, area and memory. Only ratios within one run are comparable.
"""

import argparse
import platform
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import earlier
import jobs
import numpy as np
import torch
from baselines import Baseline
from counting import count_flops, count_operations, count_waits
from scoring import load, peak_megabytes, seconds

import torchrs
from torchrs._studies.tables import markdown

COUNT = 2048
ROUNDS = 5
STEPS = 200
SCENE = torchrs.Scene.load("paper")
WIDEBAND = torchrs.Scene.load("wideband")
OFFICE, IN_OFFICE = load(earlier.ROOT / "tests" / "data" / "raytraced_office")
LEAN = {"init": "general", "scatterers": 0}


def repeated(y: torch.Tensor, count: int) -> dict:
    return {"y": y[torch.arange(count) % len(y)]}


def cases(
    folder: Path, hall: Path | None, packets: Path | None
) -> Iterator[tuple[str, Callable, torchrs.Scene, dict, dict]]:
    """A name, a job, its scene and data, and this commit's options. The lab's walk is simulated if it has none."""
    lab, in_lab = load(folder)
    traced = (folder / "walk.npz").exists()
    walk = load(folder, "walk.npz")[1] if traced else torchrs.simulate_walks(lab, 1, STEPS, 25, seed=2)
    walks = torchrs.simulate_walks(SCENE, 64, 100, 10, seed=2)
    yield "lab", jobs.estimate, lab, repeated(in_lab.y, COUNT // 2), {}
    yield "office", jobs.estimate, OFFICE, repeated(IN_OFFICE.y, COUNT), {}
    yield "paper", jobs.estimate, SCENE, {"y": torchrs.simulate(SCENE, COUNT, seed=2).y}, {}
    yield "wideband", jobs.estimate, WIDEBAND, {"y": torchrs.simulate(WIDEBAND, COUNT // 2, seed=2).y}, {}
    bare = torchrs.Scene.load(earlier.ROOT / "tests" / "data" / "bare_rooms" / "lab.yaml")
    yield "bare lab", jobs.estimate, bare, {"y": torchrs.simulate(bare, COUNT // 2, seed=2).y}, {}
    yield "lab, general, no scatterers", jobs.estimate, lab, repeated(in_lab.y, COUNT // 2), LEAN
    yield "live step, the same", jobs.step, lab, {"y": walk.y[:STEPS], "time": walk.time[:STEPS]}, LEAN
    yield "live blocks, the same", jobs.blocks, lab, {"y": walk.y[:STEPS], "time": walk.time[:STEPS]}, LEAN
    if hall is not None:
        scene, in_hall = load(hall)
        yield "hall", jobs.estimate, scene, {"y": in_hall.y[:32]}, {}
        yield "hall, general, no scatterers", jobs.estimate, scene, {"y": in_hall.y[:64]}, LEAN
    if packets is not None:
        scene, heard = load(packets, "packets.npz")
        yield "calibrate", jobs.calibrate, scene, {"y": heard.y, "position": heard.position}, {}
    yield "track, 64 UEs in paper", jobs.track, SCENE, {"y": walks.y, "time": walks.time, "ue": walks.ue}, {}


def by_turns(timers: list[Callable[[], float]]) -> list[float]:
    """Each timer's median after a warm-up. They take turns, so that a busy machine slows all alike."""
    rounds = [[timer() for timer in timers] for _ in range(ROUNDS + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def once(call: Callable[[], object]) -> Callable[[], float]:
    return lambda: seconds(call, 1, warm=False)


def scipy_seconds(scene: torchrs.Scene) -> float:
    """For one UE, from 4 mm beside the truth, with no search and no scatterer."""
    data = torchrs.simulate(scene, 32, 20, seed=1, scatterers=0, dtype=torch.complex128)
    baseline = Baseline(scene)
    starts = data.position + torch.tensor([0.003, 0.003, 0]), data.clock_offset, data.phase_offset
    given = [values.numpy() for values in (data.y, *starts)]
    return seconds(lambda: list(map(baseline.refine, *given)), 3) / len(data)


def matrix_rate(device: str) -> float:
    """The machine's FLOP/s in a large product in single precision."""
    matrix = torch.randn(2048, 2048, device=device)
    return 2 * len(matrix) ** 3 / seconds(lambda: float((matrix @ matrix)[0, 0]), 3)


def throughput(options: argparse.Namespace) -> str:
    """Operations and waits are counted over one eager call, or for each step of a live one."""
    rows = []
    peak = matrix_rate(options.device)
    for name, job, scene, data, settings in cases(options.lab, options.hall, options.packets):
        if options.cases and not any(word in name for word in options.cases):
            continue
        calls = [job(scene, data, options.device, compile=fused, **settings) for fused in options.modes]
        with earlier.timer(options.against, job, scene, data, settings) as theirs:
            before, *times = by_turns([theirs, *map(once, calls)])
        count = len(data["y"])
        steps = STEPS if job in (jobs.step, jobs.blocks) else 1
        rates = [f"{count / time:,.0f} (× {before / time:.2f})" for time in times]
        costs = [f"{counter(calls[0]) / steps:,.0f}" for counter in (count_operations, count_waits)]
        rows.append([name, f"{count / before:,.0f}", *rates, *costs, f"{count_flops(calls[0]) / times[0] / peak:.1%}"])
    modes = ["eager", "compiled"][: len(options.modes)]
    return markdown(
        ["snapshots a second", options.against, *modes, "operations", "waits", f"of {peak / 1e9:.0f} GFLOP/s"], rows
    )


def baselines(_: argparse.Namespace) -> str:
    rates = [[name, f"{1 / scipy_seconds(scene):.0f}"] for name, scene in (("paper", SCENE), ("office", OFFICE))]
    grid = seconds(lambda: Baseline(SCENE).grid(torchrs.simulate(SCENE, seed=1).y[0].numpy()), 1, warm=False)
    return f"{markdown(['SciPy', 'UEs a second'], rates)}\n\nNumPy's 1 cm grid: {grid:.1f} s a UE."


def checking(options: argparse.Namespace) -> str:
    """The check that `torchrs estimate` adds, against a file of 50,000 snapshots."""
    rows = []
    for name, scene in (("paper", SCENE), ("office", OFFICE)):
        y = torchrs.simulate(scene, 5000, seed=2).y
        estimator = torchrs.Estimator(scene).to(options.device)
        check = seconds(lambda s=scene, y=y: torchrs.check(s, y), 3)
        estimate = seconds(lambda e=estimator, y=y: e(y), 3)
        rows.append([name, f"{check:.1f}", f"{check / (10 * estimate):.1%}"])
    return markdown(["scene", "check (s)", "of the time for 50,000 snapshots"], rows)


def grown(axis: str, factor: int) -> torchrs.Scene:
    """The paper's room with more stripes, antennas, or subcarriers in the same band."""
    if axis == "M":
        return SCENE.replace(array=SCENE.to_dict()["array"] | {"antennas": 8 * factor})
    if axis == "K":
        return SCENE.replace(subcarriers={"count": 20 * factor, "spacing_hz": 500e3 / factor})
    if axis == "B" or factor == 1:
        return SCENE
    stripes = []
    for t in (np.arange(factor) + 0.3) * 5 / factor:
        walls = zip([(0, t), (t, 0), (5, 5 - t), (5 - t, 5)], (-90, 0, 90, 180), strict=True)
        stripes += [{"position": [*place, 2.75], "azimuth_deg": azimuth} for place, azimuth in walls]
    return SCENE.replace(stripes=stripes)


def scaling(options: argparse.Namespace) -> str:
    rows = []
    factors = (1, 2, 5, 10)
    for axis in "BNMK":
        times = []
        for factor in factors:
            scene = grown(axis, factor)
            y = torchrs.simulate(scene, 2048 * factor if axis == "B" else 512, 20, seed=3).y
            estimator = torchrs.Estimator(scene).to(options.device)
            times.append(seconds(lambda e=estimator, y=y: e(y), 3))
        rows.append([axis, *(f"{value / times[0]:.1f}" for value in times[1:])])
    return markdown(["total time, with", *(f"× {factor}" for factor in factors[1:])], rows)


def hall_of(area: float) -> torchrs.Scene:
    """Of that many m², with eight stripes round it, and always the same samples."""
    x = (2 * area) ** 0.5
    y = (area / 2) ** 0.5
    walls = [([0.02, y / 2], -90), ([x - 0.02, y / 2], 90)]
    walls += [([x * share, side], turn) for share in (0.2, 0.5, 0.8) for side, turn in ((0.02, 0), (y - 0.02, 180))]
    return torchrs.Scene.from_dict(
        {
            "carrier_hz": 3.5e9,
            "subcarriers": {"count": 192, "spacing_hz": 480e3, "first_index": -96},
            "array": {"antennas": 16, "spacing_wavelengths": 0.5},
            "stripes": [{"position": [*place, 5], "azimuth_deg": turn} for place, turn in walls],
            "room": {"outline": [[0, 0], [x, 0], [x, y], [0, y]], "height_m": 8},
            "ue_height_m": 1.5,
        }
    )


def area(options: argparse.Namespace) -> str:
    rows = []
    for size in (1000, 10_000):
        scene = hall_of(size)
        y = torchrs.simulate(scene, 128, 40, seed=3, scatterers=0).y
        calls = [jobs.estimate(scene, {"y": y}, options.device, **settings) for settings in ({}, LEAN)]
        rows.append([f"{size:,} m²", *(f"{len(y) / seconds(call, 3):.0f}" for call in calls)])
    return markdown(["snapshots a second", "default", "general, no scatterers"], rows)


def memory(options: argparse.Namespace) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for suffix in (".h5", ".npy"):
            data = Path(name) / f"data{suffix}"
            result = Path(name) / "result.npz"
            for count in (5120, 51_200):
                peaks = (
                    peak_megabytes("simulate", "paper", "-o", data, "--count", count),
                    peak_megabytes("estimate", "paper", data, "-o", result),
                )
                rows.append([f"{count:,} snapshots, {suffix}", *(f"{peak:.0f}" for peak in peaks)])
        for count in (2048, 20_480):
            np.save(data, repeated(load(options.lab)[1].y, count)["y"].numpy())
            words = "estimate", options.lab / "scene.yaml", data, "-o", result, "--no-check"
            for label, flags in (("default", []), ("general", ["--init", "general", "--scatterers", 0])):
                rows.append([f"{count:,} in the lab, {label}", "", f"{peak_megabytes(*words, *flags):.0f}"])
    return markdown(["peak memory (MB)", "simulate", "estimate"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (throughput, baselines, checking, scaling, area, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--against", default="c4a3615", help="by default version 0.4.0; it runs on the CPU")
    parser.add_argument("--lab", type=Path, default=earlier.ROOT / "tests" / "data" / "raytraced_lab")
    parser.add_argument("--hall", type=Path, help="a folder with a large scene.yaml and snapshots.npz")
    parser.add_argument("--packets", type=Path, help="a folder with a scene.yaml and packets.npz to calibrate on")
    parser.add_argument("--cases", nargs="+", help="only those whose name holds one of these words")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--no-compile", dest="modes", action="store_const", const=[False], default=[False, True])
    given = parser.parse_args()
    print(f"{given.device}, {platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    for name in given.parts:
        print(parts[name](given), end="\n\n", flush=True)
