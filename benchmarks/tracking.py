"""The tracker's accuracy and cost. Prints Markdown.

python benchmarks/tracking.py [--seed S] [--no-cost] [--rooms-only] [FOLDER]...

Each FOLDER holds a scene.yaml, and a walk.npz or, for a carried UE, a later.npz, with `y`, `time` and `position`.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scoring import HEADER, load, peak_megabytes, scores, seconds

import torchrs
from torchrs._model.snapshots import join_snapshots
from torchrs._studies.tables import markdown

WALKS = 32
STEPS = 300
DRIFT = {"stripe_phase_drift_rad": 0.1}
LASTING: dict[str, tuple[dict, dict]] = {  # changes to the scene, and to the walk
    "stripes 1 cm off": ({"tolerance": {"stripe_position_m": 0.01}}, {}),
    "stripes 2 degrees off": ({"tolerance": {"stripe_azimuth_deg": 2}}, {}),
    "phases 0.3 rad off": ({"tolerance": {"stripe_phase_rad": 0.3}}, {}),
    "delays 1 ns off": ({"tolerance": {"stripe_delay_s": 1e-9}}, {}),
    "height 5 cm off": ({"tolerance": {"ue_height_m": 0.05}}, {}),
    "phases that drift": ({"tolerance": DRIFT}, {}),
    "standing still": ({}, {"speed": 0}),
    "sync: clock, 20 dB": ({"sync": "clock"}, {"sdnr_db": 20}),
    "short, -10 dB": ({}, {"sdnr_db": -10}),
    "10 a second": ({}, {"interval": 0.1}),
    "200 a second": ({}, {"interval": 0.005}),
}


def row(name: str, scene: torchrs.Scene, walk: torchrs.Snapshots, causal: bool = False) -> list[str]:
    """A causal track is scored after its first second."""
    scored = walk.time >= walk.time.min() + causal
    track = torchrs.Tracker(scene, causal=causal)(walk.y, walk.time, walk.ue)[scored]
    single = torchrs.Estimator(scene)(walk.y[scored])
    truth = walk.position[scored]
    return [name + ", causal" * causal, scores(scene, single, truth)[0], *scores(scene, track, truth)]


def with_jump(walk: torchrs.Snapshots) -> torchrs.Snapshots:
    """The third and fourth quarters exchanged, at the same times: the UE is carried off twice."""
    first, second, third, fourth = torch.arange(len(walk)).tensor_split(4)
    jumping = walk[torch.cat([first, second, fourth, third])]
    jumping.time = walk.time
    return jumping


def restarted(walk: torchrs.Snapshots, seed: int, drift: float = 0.0, relock: bool = False) -> torchrs.Snapshots:
    """With unknown phases, which `drift` by so many rad in a second, or `relock` by quarter turns halfway."""
    random = np.random.default_rng(seed)
    shape = walk.y.shape[:2]
    steps = random.normal(0, drift, shape) * np.sqrt(np.diff(walk.time, prepend=walk.time[0]))[:, None]
    steps[0] = random.uniform(-np.pi, np.pi, shape[1])
    steps[shape[0] // 2] += relock * random.integers(4, size=shape[1]) * np.pi / 2
    return replace(walk, y=walk.y * torch.tensor(np.exp(1j * steps.cumsum(0))[..., None, None], dtype=walk.y.dtype))


def in_paper(seed: int) -> Iterator[list[str]]:
    scene = torchrs.Scene.load("paper")
    for level, causal in [(0, False), (-5, False), (-10, False), (0, True)]:
        yield row(f"paper, {level} dB", scene, torchrs.simulate_walks(scene, WALKS, STEPS, level, seed), causal)


def with_lasting_errors(seed: int) -> Iterator[list[str]]:
    """In `paper` at 10 dB. Each of 64 walks has a site of its own."""
    paper = torchrs.Scene.load("paper")
    for name, (changes, options) in LASTING.items():
        scene = paper.replace(**changes)
        settings = {"steps": 100, "sdnr_db": 10, "draw_tolerance": "tolerance" in changes} | options
        walks = join_snapshots([torchrs.simulate_walks(scene, seed=seed + number, **settings) for number in range(64)])
        yield row(name, scene, replace(walks, ue=torch.arange(len(walks)) // settings["steps"]))


def in_room(folder: Path, seed: int) -> Iterator[list[str]]:
    if (folder / "later.npz").exists():
        scene, walk = load(folder, "later.npz")
        yield row(f"{folder.name}, carried", scene.replace(tolerance={"ue_height_m": 0.05}), walk)
        yield row(f"{folder.name}, carried, no height", scene.replace(ue_height_m=None), walk)
        yield row(f"{folder.name}, carried, an untrue height", scene, walk)
        return
    scene, walk = load(folder, "walk.npz")
    yield from (row(folder.name, scene, walk, causal) for causal in (False, True))
    yield row(f"{folder.name}, with jumps", scene, with_jump(walk))
    scene = scene.replace(sync="frequency")
    walk = walk[:200]
    yield row(f"{folder.name}, restarted", scene, restarted(walk, seed))
    yield row(f"{folder.name}, drifting", scene.replace(tolerance=DRIFT), restarted(walk, seed, drift=0.1))
    yield row(f"{folder.name}, relocked", scene, restarted(walk, seed, relock=True))


def cost(seed: int) -> str:
    rows = []
    tracker = torchrs.Tracker("paper")
    estimator = torchrs.Estimator("paper")
    for steps, repeats in ((STEPS, 3), (10 * STEPS, 1)):
        walks = torchrs.simulate_walks("paper", 64, steps, 0, seed)
        track = seconds(lambda w=walks: tracker(w.y, w.time, w.ue), repeats, warm=False)
        single = seconds(lambda w=walks: estimator(w.y), repeats, warm=False)
        with tempfile.TemporaryDirectory() as name:
            path = Path(name) / "walks.h5"
            torchrs.save_snapshots(path, walks)
            peak = peak_megabytes("track", "paper", path, "-o", path.with_name("track.npz"), "--no-check")
        rows.append([f"{steps:,}", f"{track:.1f}", f"{single:.1f}", f"{track / single:.2f}", f"{peak:.0f}"])
    return markdown(["steps of 64 UEs", "track (s)", "estimate (s)", "ratio", "peak memory (MB)"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--no-cost", action="store_true")
    parser.add_argument("--rooms-only", action="store_true")
    options = parser.parse_args()
    rows = [] if options.rooms_only else [*in_paper(options.seed), *with_lasting_errors(options.seed)]
    rows += [entry for folder in options.folders for entry in in_room(folder, options.seed)]
    print(markdown(["case", "single snapshots", *HEADER], rows), end="\n\n", flush=True)
    if not options.no_cost:
        print(cost(options.seed))
