"""How often the truth lies within `error_radius`, without a radio map. Prints Markdown.

python benchmarks/error_radius.py [--seed S] [FOLDER]...

Each FOLDER holds scene.yaml and snapshots.npz, of which the last 400 are taken.
"""

import argparse
from pathlib import Path

from scoring import errors, load

import torchrs
from torchrs._studies.tables import markdown

HEADER = ["case", "UEs", "in the radius", "of those with status 0", "median radius (mm)", "median error (mm)"]


def row(name: str, estimate: torchrs.Estimate, data: torchrs.Snapshots) -> list[str]:
    assert estimate.error_radius is not None
    assert data.position is not None
    distance = errors(estimate, data.position)
    inside = (distance <= estimate.error_radius).double()
    shares = [inside.mean(), inside[estimate.status == torchrs.Status.OK].mean()]
    lengths = [estimate.error_radius.median(), distance.median()]
    return [name, str(len(data)), *(f"{share:.3f}" for share in shares), *(f"{1e3 * one:,.1f}" for one in lengths)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = []
    for sdnr_db in (-10, 0, 10, 20):
        data = torchrs.simulate("paper", 4000, sdnr_db, options.seed)
        rows.append(row(f"`paper`, {sdnr_db} dB", torchrs.Estimator("paper")(data.y), data))
    for sdnr_db in (-10, 0):
        walks = torchrs.simulate_walks("paper", 32, 100, sdnr_db, options.seed)
        track = torchrs.Tracker("paper")(walks.y, walks.time, walks.ue)
        rows.append(row(f"Walks of 2 s in `paper`, {sdnr_db} dB", track, walks))
    for folder in options.folders:
        scene, data = load(folder)
        rows.append(row(folder.name, torchrs.Estimator(scene)(data.y[-400:]), data[-400:]))
    print(markdown(HEADER, rows))
