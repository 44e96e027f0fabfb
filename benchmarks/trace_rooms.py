"""Trace furnished rooms with Sionna RT, for accuracy.py. Each gets a scene.yaml and the files named by --files.

python benchmarks/trace_rooms.py FOLDER [ROOM]... [--seed S] [--count B] [--steps T] [--files NAME...]

snapshots.npz has random UEs and walk.npz a small loop, at a known height. In carried.npz a UE is carried round the
room, and in later.npz round the small loop.

It needs the `sionna` extra (docs/sionna.md), and no torchrs. The scenes leave the furniture out, as a user's would.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import sionna.rt as rt
import yaml
from matplotlib.path import Path as Polygon
from rooms import HALLS, ROOMS
from scipy.interpolate import CubicSpline

SNR_DB = 10  # per sample
INTERVAL = 0.05  # s, between a walk's steps
HEIGHT = 3.0
UE_HEIGHT = 1.15


def prism(outline: Any, low: float, high: float, lids: Any) -> str:
    """An OBJ mesh of upright sides round `outline`, with rectangles `lids` at both ends."""
    quads = [
        [(*a, low), (*b, low), (*b, high), (*a, high)] for a, b in zip(outline, np.roll(outline, -1, 0), strict=True)
    ]
    quads += [[(*corner, z) for corner in corners] for z, corners in ((low, lids[::-1]), (high, lids))]
    lines = ["v {} {} {}".format(*point) for quad in quads for point in quad]
    return "\n".join(lines + [f"f {i + 1} {i + 2 + j} {i + 3 + j}" for i in range(0, len(lines), 4) for j in (0, 1)])


def rectangle(x0: float, x1: float, y0: float, y1: float) -> list[list[float]]:
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def height(room: dict[str, Any]) -> float:
    return room.get("height_m", HEIGHT)


def build(room: dict[str, Any]) -> Any:
    right, far = np.max(room["outline"], 0)
    meshes = [(prism(room["outline"], 0, height(room), rectangle(0, right, 0, far)), "concrete", 0.3)]
    for *sides, low, high, material in room["furniture"]:
        thickness = 0.3 if material == "concrete" else 0.02
        meshes.append((prism(rectangle(*sides), low, high, rectangle(*sides)), material, thickness))
    site = rt.load_scene()
    with tempfile.TemporaryDirectory() as folder:
        for number, (mesh, material, thickness) in enumerate(meshes):
            path = Path(folder) / f"{number}.obj"
            path.write_text(mesh + "\n")
            made_of = rt.ITURadioMaterial(f"material{number}", material, thickness)
            site.edit(add=rt.SceneObject(fname=str(path), name=f"object{number}", radio_material=made_of))
    site.frequency = room["carrier_hz"]
    site.rx_array = rt.PlanarArray(num_rows=1, num_cols=8, horizontal_spacing=0.5, pattern="tr38901", polarization="V")
    site.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for n, (*position, azimuth) in enumerate(room["stripes"]):
        site.add(rt.Receiver(f"stripe{n}", position=position, orientation=[float(np.radians(azimuth + 90)), 0, 0]))
    return site


def blocked(room: dict[str, Any], ues: np.ndarray) -> np.ndarray:
    """[B, N]: whether furniture or a wall stands in the line of sight, sampled every centimetre or so."""
    points = np.linspace(ues[:, None], np.array(room["stripes"])[:, :3], 800)
    hit = ~Polygon(room["outline"]).contains_points(points[..., :2].reshape(-1, 2)).reshape(points.shape[:-1])
    for *sides, _ in room["furniture"]:
        hit |= ((points > sides[::2]) & (points < sides[1::2])).all(-1)
    return hit.any(0)


def random_ues(room: dict[str, Any], count: int, random: np.random.Generator) -> np.ndarray:
    points = random.uniform(0, np.max(room["outline"], 0), (20 * count, 2))
    free = np.all(
        [Polygon(room["outline"]).contains_points(points + step) for step in rectangle(-0.5, 0.5, -0.5, 0.5)], 0
    )
    for *sides, _ in room["furniture"]:
        free &= ~((points > np.array(sides[:4:2]) - 0.2) & (points < np.array(sides[1:4:2]) + 0.2)).all(-1)
    return np.c_[points[free][:count], np.full(count, UE_HEIGHT)]


def loop(room: dict[str, Any], steps: int) -> np.ndarray:
    """A wobbling ellipse, at about 1 m/s."""
    x, y, wide, deep = room["loop"]
    angle = np.arange(steps) * INTERVAL * 2 / (wide + deep)
    size = 1 + 0.05 * np.sin(4.3 * angle)
    return np.c_[x + wide * size * np.cos(angle), y + deep * size * np.sin(angle), np.full(steps, UE_HEIGHT)]


def tour(room: dict[str, Any], steps: int) -> np.ndarray:
    """Once along a smooth closed curve through the room's `tour`, at an even speed."""
    points = np.array([*room["tour"], room["tour"][0]])
    along = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
    plan = CubicSpline(along, points, bc_type="periodic")(np.linspace(0, along[-1], steps))
    return np.c_[plan, np.full(steps, UE_HEIGHT)]


def carried(walk: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The hand bobs by 2 cm with each pace, and wanders by 5 cm."""
    time = INTERVAL * np.arange(len(walk))[:, None]
    sway = np.sin(2 * np.pi * time * [1.8, 0.23, 0.07] + random.uniform(0, 7, 3)) @ [0.02, 0.03, 0.05]
    return walk + sway[:, None] * [0, 0, 1]


def trace(site: Any, room: dict[str, Any], ues: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    frequencies = rt.subcarrier_frequencies(32, room["spacing_hz"])
    channels = []
    solver = rt.PathSolver()
    for part in np.array_split(ues, -(-len(ues) // 20)):
        for b, position in enumerate(part):
            site.add(rt.Transmitter(f"ue{b}", position=position.tolist()))
        options = {"synthetic_array": False, "diffraction": True, "edge_diffraction": True}
        paths = solver(site, max_depth=2, samples_per_src=3000, max_num_paths_per_src=60_000, **options)
        channels.append(paths.cfr(frequencies, normalize_delays=False, out_type="numpy")[:, :, :, 0, 0])
        for b in range(len(part)):
            site.remove(f"ue{b}")
    y = np.concatenate(channels, 2).transpose(2, 0, 1, 3)[:, :, ::-1]  # Sionna numbers antennas the other way
    clock, phase = random.uniform([-1e-7, -np.pi], [1e-7, np.pi], (len(y), 2)).T[:, :, None, None, None]
    y = y * np.exp(1j * (phase - 2 * np.pi * frequencies.numpy() * clock))
    y /= np.sqrt((abs(y) ** 2).mean((1, 2, 3), keepdims=True))
    y += random.standard_normal((*y.shape, 2)) @ [1, 1j] * np.sqrt(10 ** (-SNR_DB / 10) / 2)
    return {"y": y.astype(np.complex64), "position": ues, "blocked": blocked(room, ues)}


def scene(room: dict[str, Any]) -> dict[str, Any]:
    return {
        "carrier_hz": room["carrier_hz"],
        "subcarriers": {"count": 32, "spacing_hz": room["spacing_hz"], "first_index": -16},
        "array": {"antennas": 8, "spacing_wavelengths": 0.5, "element": "tr38901"},
        "stripes": [{"position": position, "azimuth_deg": azimuth} for *position, azimuth in room["stripes"]],
        "room": {"outline": room["outline"], "height_m": height(room), "permittivity": 5.24, "conductivity": 0.12},
        "ue_height_m": UE_HEIGHT,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rooms", nargs="*", default=list(ROOMS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--files", nargs="+", default=["snapshots", "walk", "carried", "later"])
    options = parser.parse_args()
    for name in options.rooms:
        room = (ROOMS | HALLS)[name]
        random = np.random.default_rng(options.seed)
        folder = options.folder / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "scene.yaml").write_text(yaml.safe_dump(scene(room), sort_keys=False, default_flow_style=None))
        site = build(room)
        for file in options.files:
            if file == "snapshots":
                arrays = trace(site, room, random_ues(room, options.count, random), random)
            else:
                walk = tour(room, options.steps) if file == "carried" else loop(room, options.steps)
                walk = walk if file == "walk" else carried(walk[: len(walk) // (1 + (file == "later"))], random)
                arrays = trace(site, room, walk, random) | {"time": INTERVAL * np.arange(len(walk))}
            np.savez(folder / f"{file}.npz", **arrays)
        print(f"wrote {folder}", flush=True)
