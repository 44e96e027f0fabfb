"""The survey's accuracy and cost, from a taped scene and a walk with no known position. Prints Markdown.

python benchmarks/surveying.py [--seed S] [--init I] [--no-cost] [--no-room] [--carried] [FOLDER]...

Each FOLDER holds the true scene.yaml, a walk.npz and a snapshots.npz of other UEs. Without a taped.yaml, the stripes
are moved by 5 cm on each axis and 2°. Each stripe gets an unknown phase and up to 10 ns of cable. Errors are after one
rigid alignment of the walk to the truth. --no-room takes the walls out of the taped scene. --carried declares a
height tolerance of 5 cm, surveys from carried.npz if there is one, and tracks later.npz.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from rooms import ROOMS
from scoring import clock, load, peak_megabytes, scores, seconds
from torch import Tensor

import torchrs
from torchrs._scene.layout import centres
from torchrs._scene.moving import planes_of, with_stripes_moved
from torchrs._studies.metrics import Alignment
from torchrs._studies.tables import markdown

HEADER = [
    *("room", "walk: fix rate", "median (mm)", "stripes before (mm)", "after (mm)", "within 3 deviations"),
    *("walls within 3 cm", "their worst end (mm)", "other surfaces", "their worst end (mm)", "within 3 deviations"),
    *("floor, ceiling off (mm)", "reflections"),
    *("others: fix rate", "median (mm)", "mean confidence", "sure and wrong", "covered", "seconds"),
]


def taped(scene: torchrs.Scene, random: np.random.Generator) -> torchrs.Scene:
    count = len(scene.stripes)
    return with_stripes_moved(scene, random.normal(0, 0.05, (count, 3)), random.normal(0, np.radians(2), count))


def hardware(scene: torchrs.Scene, random: np.random.Generator) -> Tensor:
    """A factor [N, 1, K] on y."""
    phases, delays = random.uniform(size=(2, len(scene.stripes), 1, 1))
    frequencies = np.array(scene.subcarrier_indices) * scene.subcarriers.spacing_hz
    return torch.tensor(np.exp(2j * np.pi * (phases - frequencies * delays * 10e-9)), dtype=torch.complex64)


def furniture(name: str, ends: Tensor, site: torchrs.Site, others: Tensor) -> list[str]:
    """How far the `others` among the surfaces' `ends` [S, 2, 3] lie from the nearest real face, in a traced room."""
    if name not in ROOMS or not others.any():
        return ["", ""]
    room = ROOMS[name]
    ends = ends[others]
    faces = [(side // 2, box[side]) for box in room["furniture"] for side in range(4)]
    faces += [(axis, corner[axis]) for corner in room["outline"] for axis in range(2)]
    off = torch.stack([(ends[..., axis] - place).abs().amax(1) for axis, place in faces]).amin(0)
    deviation = torch.tensor([wall["deviation_m"] for wall in site.surfaces["walls"]])[others]
    return [f"{1e3 * off.max():.0f}", f"{(off < 3 * deviation).sum()} of {len(off)}"]


def mapped(name: str, scene: torchrs.Scene, site: torchrs.Site, align: Alignment) -> list[str]:
    """A wall counts if a reported surface has both ends within 3 cm of it. The others are furniture, or wrong."""
    height = float(site.walk.position[:, 2].mean())
    ends = torch.tensor([[[*end, height] for end in wall["ends"]] for wall in site.surfaces["walls"]]).double()
    ends = align(ends.view(-1, 2, 3))
    planes = torch.tensor(planes_of(scene)[:-2])
    off = (ends @ planes[:, :3].T + planes[:, 3]).abs().amax(1)
    near = off < 0.03
    levels = []
    for key, truth in (("floor_m", 0.0), ("ceiling_m", scene.room.height_m)):
        z = site.surfaces[key]
        levels.append(
            "not seen"
            if z is None
            else f"{1e3 * abs(align(align.source.new_tensor([*align.source[:2], z]))[2] - truth):.0f}"
        )
    worst = f"{1e3 * off[near].max():.0f}" if near.any() else ""
    others = [str(int((~near.any(1)).sum())), *furniture(name, ends, site, ~near.any(1))]
    return [f"{near.any(0).sum()} of {len(planes)}", worst, *others, ", ".join(levels)]


def room(folder: Path, options: argparse.Namespace) -> list[str]:
    first = "carried.npz" if options.carried and (folder / "carried.npz").exists() else "walk.npz"
    (scene, walk) = load(folder, first)
    random = np.random.default_rng(options.seed)
    others = load(folder, "later.npz" if options.carried else "snapshots.npz")[1]
    given = torchrs.Scene.load(folder / "taped.yaml") if (folder / "taped.yaml").exists() else taped(scene, random)
    if options.carried:
        given = given.replace(tolerance={"ue_height_m": 0.05})
    if options.no_room:
        given = given.replace(room=None, region=given.region)
    factor = hardware(scene, random)
    started = clock()
    site = torchrs.survey(given, walk.y * factor, walk.time, init=options.init)
    took = clock() - started
    align = Alignment(site.walk.position, walk.position)
    truth = torch.tensor(centres(scene))
    before = torch.tensor(centres(given)) - truth
    after = align(torch.tensor(centres(site.scene))) - truth
    if options.carried:
        found = torchrs.Tracker(site.scene, init=options.init, calibration=site.calibration)(
            others.y * factor, others.time
        )
    else:
        found = torchrs.Estimator(site.scene, options.init, calibration=site.calibration)(others.y * factor)
    later = scores(scene, found, align.undo(others.position))
    return [
        folder.name,
        *scores(scene, replace(site.walk, position=align(site.walk.position)), walk.position)[:2],
        *(f"{1e3 * miss.norm(dim=-1).quantile(0.5):.3g}" for miss in (before, after)),
        f"{(after.abs() < 3 * site.shift_std).sum()} of {after.numel()}",
        *mapped(folder.name, scene, site, align),
        site.scene.reflections,
        *later[:3],
        *later[4:6],
        f"{took:.0f}",
    ]


def cost(seed: int) -> str:
    scene = torchrs.Scene.load("wideband").replace(ue_height_m=1.2)
    random = np.random.default_rng(seed)
    rows = []
    given = taped(scene, random)
    estimator = torchrs.Estimator(scene)
    for steps in (600, 6000):
        walk = torchrs.simulate_walks(scene, 1, steps, 25, seed, interval=0.05)
        walk = torchrs.Snapshots(y=walk.y * hardware(scene, random), time=walk.time)
        survey = seconds(lambda w=walk: torchrs.survey(given, w.y, w.time), 1, warm=False)
        single = seconds(lambda w=walk: estimator(w.y), 1)
        with tempfile.TemporaryDirectory() as name:
            given.save(Path(name) / "taped.yaml")
            torchrs.save_snapshots(Path(name) / "recorded.h5", walk)
            peak = peak_megabytes("survey", Path(name) / "taped.yaml", Path(name) / "recorded.h5", "-o", name)
        rows.append([f"{steps:,}", f"{survey:.1f}", f"{single:.1f}", f"{survey / single:.0f}", f"{peak:.0f}"])
    return markdown(["steps", "survey (s)", "estimate (s)", "ratio", "peak memory (MB)"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--no-cost", action="store_true")
    parser.add_argument("--no-room", action="store_true")
    parser.add_argument("--carried", action="store_true")
    parser.add_argument("--init", default="auto")
    options = parser.parse_args()
    rooms = [room(folder, options) for folder in options.folders]
    print(markdown(HEADER, rooms), end="\n\n", flush=True)
    if not options.no_cost:
        print(cost(options.seed))
