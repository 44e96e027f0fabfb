"""The general network beside the grid, and predicted reflections beside free ones. Prints Markdown.

python benchmarks/general.py [--seed S] [FOLDER]...

A FOLDER's snapshots.npz compares the initializers. Its later.npz, of a carried UE, compares the reflections.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from scoring import HEADER, clock, errors, load, scores

import torchrs
from torchrs._scene.moving import planes_of, with_planes
from torchrs._studies.tables import markdown

GROSS = 0.3  # m


def initializers(name: str, scene: torchrs.Scene, data: torchrs.Snapshots) -> Iterator[list[str]]:
    for init, scatterers in (("general", 0), ("grid", "auto")):  # without scatterers the network works alone
        estimate = torchrs.Estimator(scene, init, scatterers)(data.y)
        gross = (errors(estimate, data.position) > GROSS).double().mean()
        yield [name, init, *scores(scene, estimate, data.position), f"{gross:.3f}"]


def reflections(folder: Path) -> Iterator[list[str]]:
    scene, walk = load(folder, "later.npz")
    free = scene.replace(tolerance={"ue_height_m": 0.05})
    predicted = free.replace(reflections="predicted")
    planes = planes_of(scene)
    planes[:, 3] += 0.05
    variants = {
        "free": free,
        "predicted": predicted,
        "predicted, surfaces 5 cm off": with_planes(predicted, planes),
        "predicted, permittivity 2": predicted.replace(room=scene.to_dict()["room"] | {"permittivity": 2}),
    }
    for name, variant in variants.items():
        estimator = torchrs.Estimator(variant)
        started = clock()
        single = estimator(walk.y)
        took = clock() - started
        yield [folder.name, name, "single", *scores(scene, single, walk.position), f"{1e3 * took / len(walk):.1f}"]
        yield [
            folder.name,
            name,
            "tracked",
            *scores(scene, torchrs.Tracker(variant)(walk.y, walk.time), walk.position),
            "",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    options = parser.parse_args()
    rows = []
    for preset, level, count in (("paper", 0, 3000), ("paper", 10, 3000), ("paper", 20, 3000), ("wideband", 20, 500)):
        data = torchrs.simulate(preset, count, level, options.seed + level)
        rows += initializers(f"{preset}, {level} dB", torchrs.Scene.load(preset), data)
    for folder in (folder for folder in options.folders if (folder / "snapshots.npz").exists()):
        rows += initializers(folder.name, *load(folder))
    print(markdown(["case", "init", *HEADER, "over 30 cm"], rows), end="\n\n", flush=True)
    rows = [row for folder in options.folders if (folder / "later.npz").exists() for row in reflections(folder)]
    print(markdown(["room", "reflections", "", *HEADER, "ms a UE"], rows))
