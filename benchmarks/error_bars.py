"""Whether the covariances hold beside a stripe, and in a site that is off by its tolerance. Prints Markdown.

python benchmarks/error_bars.py [--seed S] [--count B]
"""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from scoring import HEADER, scores
from simulated_rooms import TOLERANCES, room

import torchrs
from torchrs._model.snapshots import join_snapshots
from torchrs._scene.layout import mounts
from torchrs._studies.tables import markdown

ROOMS = ("paper", "five_stripes", "lab", "two_stripes")
WIDEST = 1.2  # rad from a stripe's broadside
UES_PER_SITE = 4


def at_stripe_height(
    scene: torchrs.Scene, distance: float, known_height: bool, count: int, sdnr_db: float, seed: int
) -> tuple[torchrs.Scene, torchrs.Snapshots]:
    """UEs on an arc in front of each stripe that is as high as the first, and the scene for them."""
    height = float(mounts(scene)[0].centre[2])
    level = [mount for mount in mounts(scene) if mount.centre[2] == height]
    angles = np.linspace(-WIDEST, WIDEST, count)
    places = [
        mount.centre + distance * (np.cos(angle) * mount.axes[2] + np.sin(angle) * mount.axes[0])
        for mount, angle in zip(itertools.cycle(level), angles)
    ]
    scene = scene.replace(ue_height_m=height if known_height else None)
    position = torch.tensor(np.array(places))
    return scene, torchrs.simulate(scene, count, sdnr_db, seed, position=position, path_phases="random")


def in_drawn_sites(scene: torchrs.Scene, count: int, sdnr_db: float, seed: int, scatterers: int) -> torchrs.Snapshots:
    """A few UEs in each of many sites that are drawn from the scene's tolerance."""
    seeds = range(seed, seed + count // UES_PER_SITE)
    return join_snapshots(
        [
            torchrs.simulate(scene, UES_PER_SITE, sdnr_db, one, scatterers=scatterers, draw_tolerance=True)
            for one in seeds
        ]
    )


def beside_stripes(count: int, seed: int) -> Iterator[list[str]]:
    for name, known in itertools.product(ROOMS, (True, False)):
        for distance, sdnr_db in ((0.25, 40), (0.15, 30), (0.5, 55)):
            scene, data = at_stripe_height(room(name), distance, known, count, sdnr_db, seed)
            for init in ("auto", "grid"):
                case = [name, "known" if known else "unknown", f"{distance}", f"{sdnr_db}", init]
                yield case + scores(scene, torchrs.Estimator(scene, init)(data.y), data.position)


def misplaced_stripes(count: int, seed: int) -> Iterator[list[str]]:
    for name, tolerance in itertools.product((*ROOMS, "corridor"), ("surveyed", "taped")):
        scene = room(name).replace(tolerance=TOLERANCES[tolerance])
        for sdnr_db in (20, 40, 60):
            data = in_drawn_sites(scene, count, sdnr_db, seed, 1)
            yield [
                name,
                tolerance,
                f"{sdnr_db}",
                *scores(scene, torchrs.Estimator(scene, "grid")(data.y), data.position),
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    rows = list(beside_stripes(options.count, options.seed))
    print(markdown(["room", "height", "distance (m)", "dB", "init", *HEADER], rows), end="\n\n")
    print(markdown(["room", "tolerance", "dB", *HEADER], list(misplaced_stripes(options.count, options.seed))))
