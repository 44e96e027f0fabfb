"""The default beside `grid` and `general` in simulated rooms, where the scene's model holds or nearly. Prints Markdown.

python benchmarks/bare.py [--seed S] [--count B] [--inits NAME...] SCENE...
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from scoring import HEADER, errors, scores

import torchrs
from torchrs._scene.layout import mounts
from torchrs._studies import metrics
from torchrs._studies.tables import markdown

FOUND = 0.5  # m across, within which a scatterer counts as found
TAILS = {"a weak tail": {"dnr_db": 0, "decay_m": 5}, "a loud tail": {"dnr_db": 20, "decay_m": 10}}


def beside_stripes(scene: torchrs.Scene, count: int, seed: int) -> torchrs.Snapshots:
    """UEs 25 cm in front of a stripe, on the floor plan."""
    places = torch.stack([torch.tensor(mount.centre + 0.25 * mount.axes[2]) for mount in mounts(scene)])
    places[:, 2] = scene.ue_height_m
    position = places[torch.arange(count) % len(places)]
    return torchrs.simulate(scene, count, 40, seed, position=position, path_phases="random")


def cases(scene: torchrs.Scene, count: int, seed: int) -> Iterator[tuple[str, torchrs.Snapshots]]:
    """The scene declares none of the tails."""
    for level in (0, 15, 30):
        yield f"{level} dB", torchrs.simulate(scene, count, level, seed + level)
    yield "40 dB, beside a stripe", beside_stripes(scene, count, seed)
    for name, level, radius in (("a weak tail", 20, 0.2), ("a loud tail", 0, 0.2), ("a loud tail", 20, 0.6)):
        echoing = scene.replace(dense_multipath=TAILS[name])
        yield f"{level} dB, {name}", torchrs.simulate(echoing, count, level, seed + 1, scatterer_radii=radius)


def row(scene: torchrs.Scene, data: torchrs.Snapshots, init: str) -> list[str]:
    estimate = torchrs.Estimator(scene, init)(data.y)
    fixed = errors(estimate, data.position) < scene.wavelength / 4
    clock = metrics.clock_error(scene, estimate.clock_offset, data.clock_offset)[fixed]
    found = ((estimate.scatterers - data.scatterers)[..., :2].norm(dim=-1) < FOUND).any(-1).double().mean()
    return [*scores(scene, estimate, data.position), f"{1e12 * metrics.median(clock):.3g}", f"{found:.3f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--inits", nargs="+", default=["auto", "grid", "general"])
    options = parser.parse_args()
    rows = []
    for path in options.scenes:
        scene = torchrs.Scene.load(path)
        for name, data in cases(scene, options.count, options.seed):
            rows += [[path.stem, name, init, *row(scene, data, init)] for init in options.inits]
    print(markdown(["scene", "case", "init", *HEADER, "clock (ps)", "scatterers found"], rows))
