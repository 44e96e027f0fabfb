"""How often the test of known positions names each fault, and how often it blames sound ones. Prints Markdown.

python benchmarks/labels.py [--seed S] [--files F] [--verbose] [FOLDER]...

Each simulated room gives F files of scattered UEs and F walks at 1 m/s, at each SDNR. Every antenna has an unknown
phase. Every other file has a scene that is off by 5 cm and 2°, and labels that are off by 5 mm. In further files
each stripe hears one or five echoes, and no line of sight.

Each FOLDER holds a scene.yaml and files of snapshots or measurements with `position`. Each file is taken whole and in
thirds. Snapshots are also taken with white noise of ten times their power, and with any taped.yaml.
"""

import argparse
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from simulated_rooms import room
from torch import Tensor

import torchrs
from torchrs._files.measurements import holds_measurements
from torchrs._positioning.measurements import checked
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._scene.layout import array_axes
from torchrs._scene.moving import with_stripes_moved
from torchrs._site.labels.faults import examine_measurements, examine_snapshots
from torchrs._site.labels.trajectory import Trajectory
from torchrs._studies.tables import markdown

ROOMS = ["paper", "two_stripes", "five_stripes", "corridor", "low_band", "lab"]
SDNRS_DB = [20, 0, -10]
FAULTS = {
    "100 ms late": "label_time",
    "sorted as text": "label_order",
    "shuffled": "label_order",
    "x and y exchanged": "label_order",
    "a lost row": "label_order",
    "a tenth are −1": "label_placeholder",
}
FEWEST_ROWS = 12


@dataclass(frozen=True)
class File:
    group: str
    name: str
    scene: torchrs.Scene
    data: torchrs.Snapshots | torchrs.Measurements

    def kinds(self, position: Tensor) -> list[str]:
        data = self.data
        if isinstance(data, torchrs.Measurements):
            verdict = examine_measurements(self.scene, replace(data, position=position))
        else:
            verdict = examine_snapshots(self.scene, data.y, data.pilots, position, data.time, data.ue)
        return [finding["kind"] for finding in verdict.findings]


def spoiled(data: torchrs.Snapshots | torchrs.Measurements) -> Iterator[tuple[str, Tensor]]:
    """Each fault's name, and the positions [B, 3] m with it."""
    position = data.position
    rows = torch.arange(len(position))
    if data.time is not None:
        ue = np.zeros(len(rows), int) if data.ue is None else np.unique(data.ue, return_inverse=True)[1]
        walk = Trajectory(position, data.time, torch.from_numpy(ue))
        if walk.speed > 0.2:
            yield "100 ms late", walk.at(rows, 0.1)
    else:
        yield "a lost row", position[(rows + (rows >= len(rows) // 2)) % len(rows)]
    yield "sorted as text", position[sorted(range(len(rows)), key=str)]
    yield "shuffled", position[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    yield "x and y exchanged", position[:, [1, 0, 2]]
    yield "a tenth are −1", position.masked_fill((rows % 10 == 5)[:, None], -1)


def simulated(seed: int, files: int) -> Iterator[File]:
    random = np.random.default_rng(seed)
    for sdnr_db in SDNRS_DB:
        for name in ROOMS:
            for number in range(files):
                scene = room(name)
                count = int(random.choice([32, 64, 200]))
                draw = int(random.integers(2**31))
                spots = torchrs.simulate(scene, count, sdnr_db, draw)
                walk = torchrs.simulate_walks(scene, 1, 2 * count, sdnr_db, draw, interval=0.05)
                for kind, data in (("places", spots), ("walk", walk)):
                    phases = random.uniform(0, 2 * math.pi, (*scene.shape[:2], 1))
                    data = replace(data, y=data.y * torch.from_numpy(np.exp(1j * phases)).to(data.y.dtype))
                    file = File(f"simulated, {sdnr_db} dB", f"{name} {kind} {len(data)} {number}", scene, data)
                    yield taped(file, random) if number % 2 else file


def without_lines_of_sight(seed: int, files: int) -> Iterator[File]:
    random = np.random.default_rng(seed)
    scene = room("five_stripes")
    for echoes in (1, 5):
        for number in range(3 * files):
            count = int(random.choice([64, 200, 500]))
            draw = int(random.integers(2**31))
            spots = torchrs.simulate(scene, count, 20, draw)
            walk = torchrs.simulate_walks(scene, 1, count, 20, draw, interval=0.05)
            for kind, data in (("places", spots), ("walk", walk)):
                y = echoes_alone(scene, data.position, echoes, random)
                yield File("no line of sight", f"{echoes} echoes {kind} {count} {number}", scene, replace(data, y=y))


def echoes_alone(scene: torchrs.Scene, position: Tensor, echoes: int, random: np.random.Generator) -> Tensor:
    """Snapshots [B, N, M, K] in which each line array hears only its mirror images in faces near the region's."""
    frequencies = scene.carrier_hz + scene.subcarriers.spacing_hz * np.array(scene.subcarrier_indices)
    faces = np.array([scene.region.low, scene.region.high])
    antennas = scene.shape[1]
    along_array = (np.arange(antennas) - (antennas - 1) / 2) * scene.wavelength / 2
    y = np.zeros((len(position), *scene.shape), complex)
    for number, stripe in enumerate(scene.stripes):
        azimuth = math.radians(stripe.azimuth_deg)
        for _ in range(echoes):
            image = stripe.position + np.outer(along_array, [math.cos(azimuth), math.sin(azimuth), 0])
            for axis in random.permutation(2)[: random.integers(1, 3)]:
                image[:, axis] = 2 * random.normal(random.choice(faces[:, axis]), 0.25) - image[:, axis]
            distance = np.linalg.norm(position.numpy()[:, None] - image, axis=-1)[..., None]
            gain = complex(*random.normal(size=2))
            y[:, number] += gain * np.exp(-2j * math.pi * distance * frequencies / SPEED_OF_LIGHT) / distance
    noise = random.normal(size=y.shape) + 1j * random.normal(size=y.shape)
    return torch.from_numpy(y + 0.1 * y.std() * noise)


def taped(file: File, random: np.random.Generator) -> File:
    stripes = len(file.scene.stripes)
    scene = with_stripes_moved(
        file.scene, random.normal(0, 0.05, (stripes, 3)), random.normal(0, math.radians(2), stripes)
    )
    position = file.data.position + torch.from_numpy(random.normal(0, 0.005, (len(file.data), 3)))
    return replace(file, scene=scene, data=replace(file.data, position=position))


def recorded(folder: Path, seed: int) -> Iterator[File]:
    for path in sorted(folder.glob("*.npz")):
        if "position" not in np.load(path):
            continue
        for file in versions(path, seed):
            count = len(file.data)
            thirds = [slice(count * third // 3, count * (third + 1) // 3) for third in range(3)]
            for rows in [slice(0, count), *thirds]:
                if rows.stop - rows.start >= FEWEST_ROWS:
                    yield replace(file, name=f"{file.name} {rows.start}:{rows.stop}", data=file.data[rows])


def versions(path: Path, seed: int) -> Iterator[File]:
    scene = torchrs.Scene.load(path.with_name("scene.yaml"))
    origin = "measured" if path.parent.name.startswith("measured") else "ray-traced"
    name = f"{path.parent.name}/{path.name}"
    if holds_measurements(path):
        measurements = checked(torchrs.load_measurements(path, scene), len(scene.stripes), array_axes(scene))
        yield File(origin, name, scene, measurements)
        return
    data = torchrs.load_snapshots(path, scene)
    yield File(origin, name, scene, data)
    if path.with_name("taped.yaml").exists():
        yield File(origin, f"{name} taped", torchrs.Scene.load(path.with_name("taped.yaml")), data)
    noise = torch.randn(data.y.shape, dtype=data.y.dtype, generator=torch.Generator().manual_seed(seed))
    noise *= (10 * data.y.abs().square().mean()).sqrt() * (data.y != 0)
    yield File(f"{origin}, with noise", name, scene, replace(data, y=data.y + noise))


def table(files: Iterator[File], verbose: bool) -> str:
    counts: dict[str, Counter] = defaultdict(Counter)
    for file in files:
        count = counts[file.group]
        for fault, position in [("sound", file.data.position), *spoiled(file.data)]:
            kinds = file.kinds(position)
            is_right = kinds == ([FAULTS[fault]] if fault in FAULTS else [])
            count[fault] += 1
            count[fault, "right"] += is_right
            count["false cause"] += fault in FAULTS and bool(set(kinds) - {FAULTS[fault], "unexplained"})
            if verbose and not is_right:
                print(f"{file.group}, {file.name}, {fault}: {kinds}", flush=True)
    rows = []
    for group, count in counts.items():
        named = [f"{count[fault, 'right']} of {count[fault]}" for fault in ("sound", *FAULTS)]
        rows.append([group, *named, str(count["false cause"])])
    return markdown(["files", "sound ones pass", *FAULTS, "another cause named"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--files", type=int, default=4)
    parser.add_argument("--verbose", action="store_true", help="list every file whose findings are not the right ones")
    given = parser.parse_args()
    sources = [simulated(given.seed, given.files), without_lines_of_sight(given.seed, given.files)]
    sources += [recorded(folder, given.seed) for folder in given.folders]
    print(table((file for source in sources for file in source), given.verbose))
