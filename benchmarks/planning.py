"""`coverage` and `place_stripes` beside simulation, and the default estimator beside the hybrid bound. Prints Markdown.

python benchmarks/planning.py [--seed S] [PART]...

The parts are bound, chances, designs, placing and scaling.
"""

import argparse
import time
from pathlib import Path

import torch

import torchrs
from torchrs._studies.tables import markdown

PAPER = torchrs.Scene.load("paper")
LAB = torchrs.Scene.load(Path(__file__).parent.parent / "tests" / "data" / "bare_rooms" / "lab.yaml")
PLACES = 20
TRIALS = 100


def places(scene: torchrs.Scene, seed: int, count: int = PLACES) -> torch.Tensor:
    """Half a metre or more from the walls."""
    return torchrs.simulate(scene, count, seed=seed).position


def bound(seed: int) -> str:
    rows = []
    at = places(LAB, seed)
    estimator = torchrs.Estimator(LAB)
    for level in (0, 10, 30):
        data = torchrs.simulate(LAB, None, level, seed, position=at.repeat(50, 1), scatterers=0, path_phases="random")
        error = (estimator(data.y).position - data.position).norm(dim=-1).view(-1, PLACES)
        rmse = error.where(error < LAB.wavelength / 4, torch.nan).square().nanmean(0).sqrt()
        ratios = [rmse / torchrs.bounds(LAB, at, level, hybrid=hybrid).position for hybrid in (False, True)]
        rows.append([level, *(f"{ratio.nanmedian():.2f}" for ratio in ratios)])
    return markdown(["dB", "RMSE of fixes over the paper's bound", "over the hybrid bound"], rows)


def chances(seed: int) -> str:
    near = places(PAPER, seed)
    near[:, 0] = 0.2
    cases = [(name, scene, places(scene, seed)) for name, scene in (("paper", PAPER), ("lab", LAB))]
    rows = []
    for name, scene, at in [*cases, ("paper, 20 cm from a wall", PAPER, near)]:
        for level in (0, 5, 10):
            found = torchrs.coverage(scene, at, level, trials=TRIALS, seed=seed)
            means = found.fix_chance, found.fix_rate, (found.fix_chance - found.fix_rate).abs()
            rows.append([name, level, *(f"{values.mean():.3f}" for values in means)])
    return markdown(["scene", "dB", "predicted", "simulated", "apart, by place"], rows)


def designs(seed: int) -> str:
    stripes = LAB.to_dict()["stripes"]
    array = LAB.to_dict()["array"]
    more = [{"position": [x, 7, 2.4], "azimuth_deg": 180} for x in (2, 10)]
    one_wall = [{"position": [x, 0, 2.4], "azimuth_deg": 0} for x in (1, 3.5, 6, 8.5, 11)]
    changes = {
        "As it is: five stripes of 8 antennas, 40 MHz": {},
        "Three stripes": {"stripes": stripes[::2]},
        "Seven stripes": {"stripes": stripes + more},
        "All five on one wall": {"stripes": one_wall},
        "16 antennas": {"array": array | {"antennas": 16}},
        "100 MHz": {"subcarriers": {"count": 32, "spacing_hz": 3.125e6, "first_index": -16}},
    }
    rows = []
    at = places(LAB, seed, 200)
    for name, change in changes.items():
        found = torchrs.coverage(LAB.replace(**change), at, power_dbm=-36, blocked=0.1, trials=5, seed=seed)
        rows.append([name, f"{found.fix_chance.mean():.3f}", f"{found.fix_rate.mean():.3f}"])
    return markdown(["design, at −36 dBm with 10% blocked", "predicted", "simulated"], rows)


def placing(seed: int) -> str:
    started = time.perf_counter()
    better = torchrs.place_stripes(PAPER, 5, seed=seed)
    seconds = time.perf_counter() - started
    rows = []
    for name, scene in (("before", PAPER), ("after", better)):
        started = time.perf_counter()
        predicted = torchrs.coverage(scene, sdnr_db=5).fix_chance.mean()
        mapping = time.perf_counter() - started
        data = torchrs.simulate(scene, 3000, 5, seed)
        fixed = (torchrs.Estimator(scene)(data.y).position - data.position).norm(dim=-1) < scene.wavelength / 4
        rows.append([name, f"{predicted:.3f}", f"{fixed.double().mean():.3f}", f"{mapping:.2f}"])
    return markdown([f"paper at 5 dB, placed in {seconds:.0f} s", "predicted", "simulated", "a map (s)"], rows)


def scaling(_: int) -> str:
    """Half of the stripes hang on each long wall of a hall."""
    rows = []
    for count in (8, 40):
        along = [30 * (number + 0.5) / (count // 2) for number in range(count // 2)]
        stripes = [
            {"position": [x, y, 2.4], "azimuth_deg": azimuth} for x in along for y, azimuth in ((0, 0), (20, 180))
        ]
        room = {"outline": [[0, 0], [30, 0], [30, 20], [0, 20]], "height_m": 3}
        hall = LAB.replace(stripes=stripes, room=room, region=None)
        started = time.process_time()
        torchrs.coverage(hall, sdnr_db=0, blocked=0.1)
        rows.append([count, f"{time.process_time() - started:.0f}"])
    return markdown(["stripes, at 0 dB with 10% blocked", "a map (s of one core)"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bound, chances, designs, placing, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=7000)
    options = parser.parse_args()
    for name in options.parts:
        print(parts[name](options.seed), end="\n\n", flush=True)
