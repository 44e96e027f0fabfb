"""Indoor channels of 3GPP TR 38.901, from Sionna's statistical models. Prints Markdown.

python benchmarks/standard.py FOLDER [--seed S] [--count B] [--sites NAME...]

A site that FOLDER lacks is drawn first, which needs the `sionna` package, and is kept as FOLDER/NAME.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scoring import HEADER, errors, load, scores

import torchrs
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._studies.tables import markdown

CARRIER = 3.5e9
POWER_DBM = 23
NOISE_DBM_PER_HZ = -174 + 5  # with a noise figure of 5 dB
# The mean and deviation of log₁₀(seconds) by which a blocked link is late: table 7.6.9-1 of Release 19.
FACTORY_EXCESS = -7.5, 0.4
OFFICE_EXCESS = -8.6, 0.1


@dataclass
class Site:
    size: tuple[float, float, float]
    stripes: list[dict]
    array: dict
    subcarriers: tuple[int, float]
    ue_height: float
    factory: dict | None = None

    @property
    def scene(self) -> torchrs.Scene:
        count, spacing = self.subcarriers
        return torchrs.Scene(
            carrier_hz=CARRIER,
            subcarriers={"count": count, "spacing_hz": spacing, "first_index": -(count // 2)},
            array=self.array | {"spacing_wavelengths": 0.5, "wavefront": "planar"},
            stripes=self.stripes,
            region={"x": [0, self.size[0]], "y": [0, self.size[1]], "z": [0, self.size[2]]},
            ue_height_m=self.ue_height,
        )


def hall(size: tuple[float, float, float], rows: int, apart: float, height: float, **others: object) -> Site:
    """The standard's layout: six base stations in each row. Neighbouring panels stand crosswise."""
    corner = np.array(size[:2]) / 2 - apart * np.array([5, rows - 1]) / 2
    stripes = [
        {"position": [*(corner + apart * np.array(place)), height], "azimuth_deg": 90 * (sum(place) % 2)}
        for place in np.ndindex(6, rows)
    ]
    return Site(size, stripes, {"columns": 4, "rows": 4}, **others)


def room() -> Site:
    """Two line arrays on each wall of a small office, at two heights."""
    walls = {0: [(3, 0), (9, 0)], 90: [(12, 2), (12, 6)], 180: [(9, 8), (3, 8)], -90: [(0, 6), (0, 2)]}
    stripes = [
        {"position": [*place, height], "azimuth_deg": azimuth}
        for azimuth, places in walls.items()
        for place, height in zip(places, (2.5, 2.1), strict=True)
    ]
    return Site((12, 8, 3), stripes, {"columns": 8, "rows": 1, "element": "tr38901"}, (64, 1.44e6), 1.0)


DENSE = {"factory_scenario": "DH", "clutter_density": 0.4, "clutter_size": 2.0, "clutter_height": 2.0}
CLUTTERED = DENSE | {"clutter_density": 0.6, "clutter_height": 6.0}  # the standard's table 7.8-7
SITES = {
    "room": room(),
    "office": hall((120, 50, 3), 2, 20, 3, subcarriers=(96, 0.96e6), ue_height=1.0),
    "dense_factory": hall((120, 60, 10), 3, 20, 8, subcarriers=(96, 0.96e6), ue_height=1.5, factory=DENSE),
    "cluttered_factory": hall((120, 60, 10), 3, 20, 8, subcarriers=(96, 0.96e6), ue_height=1.5, factory=CLUTTERED),
    "sparse_factory": hall(
        (300, 150, 10), 3, 50, 8, subcarriers=(192, 0.48e6), ue_height=1.5, factory={"factory_scenario": "SH"}
    ),
}


def rays(site: Site, ue: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One UE's gains [N, M, P] in our order of antennas, delays [N, P] s from the first path, and if it is seen [N]."""
    from sionna.phy.channel import tr38901

    stripes = site.scene.stripes
    element = "38.901" if "element" in site.array else "omni"
    panel = tr38901.PanelArray(site.array["rows"], site.array["columns"], "single", "V", element, CARRIER)
    options = {"carrier_frequency": CARRIER, "bs_array": panel, "direction": "uplink"}
    options["ut_array"] = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    model = (
        tr38901.InF(**options, hall_dimensions=site.size, **site.factory) if site.factory else tr38901.InH(**options)
    )

    def one(values: object) -> torch.Tensor:
        return torch.tensor(np.array(values), dtype=torch.float64)[None]

    facing = [[np.radians(stripe.azimuth_deg + 90), 0, 0] for stripe in stripes]
    at_rest = one([[0, 0, 0]])
    places = one([stripe.position for stripe in stripes])
    model.set_topology(one([ue]), places, at_rest, one(facing), at_rest, torch.tensor([[True]]))
    gains, delays = model(num_time_samples=1, sampling_frequency=1.0)
    # Our antennas count along a row, which is Sionna's y backwards, and then upwards.
    _, y, z = panel.ant_pos.numpy().T
    order = np.argsort(1e3 * z - y)
    return gains.numpy()[0, :, :, 0, 0, :, 0][:, order], delays.numpy()[0, :, 0], model._scenario.los.numpy()[0, :, 0]


def drawn(site: Site, count: int, seed: int) -> torchrs.Snapshots:
    from sionna.phy import config

    config.seed = seed
    config.precision = "double"
    random = np.random.default_rng(seed)
    scene = site.scene
    spacing = site.subcarriers[1]
    offsets = spacing * np.array(scene.subcarrier_indices)
    centres = np.array([one.position for one in scene.stripes])
    position = random.uniform(
        [0.5, 0.5, site.ue_height], [site.size[0] - 0.5, site.size[1] - 0.5, site.ue_height], (count, 3)
    )
    excess = FACTORY_EXCESS if site.factory else OFFICE_EXCESS
    y = np.empty((count, *scene.shape), np.complex128)
    for snapshot, ue in zip(y, position, strict=True):
        gains, delays, clear = rays(site, ue)
        # The gains hold the carrier's phase already, so the flight time turns the subcarriers only.
        first = np.linalg.norm(centres - ue, axis=1) / SPEED_OF_LIGHT + random.uniform(-50e-9, 50e-9)
        first += np.where(clear, 0, 10 ** random.normal(*excess, len(clear)))
        spectra = np.exp(-2j * np.pi * np.multiply.outer(first[:, None] + delays, offsets))
        snapshot[:] = gains @ spectra * np.exp(2j * np.pi * random.random())
    deviation = np.sqrt(10 ** ((NOISE_DBM_PER_HZ - POWER_DBM) / 10) * spacing * len(offsets) / 2)
    y += deviation * (random.normal(size=y.shape) + 1j * random.normal(size=y.shape))
    return torchrs.Snapshots(y=torch.tensor(y, dtype=torch.complex64), position=torch.tensor(position))


def row(folder: Path) -> list[str]:
    scene, data = load(folder)
    found = [torchrs.Estimator(scene, scatterers=0, coherent=coherent)(data.y) for coherent in (True, False)]
    shares = torch.tensor([0.5, 0.8, 0.9], dtype=torch.float64)
    quantiles = [", ".join(f"{1e3 * q:.3g}" for q in errors(one, data.position).quantile(shares)) for one in found]
    return [folder.name, str(len(data)), *quantiles, *scores(scene, found[0], data.position)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--sites", nargs="+", choices=list(SITES), default=list(SITES))
    given = parser.parse_args()
    for name in given.sites:
        if not (given.folder / name / "snapshots.npz").exists():
            (given.folder / name).mkdir(parents=True, exist_ok=True)
            SITES[name].scene.save(given.folder / name / "scene.yaml")
            torchrs.save_snapshots(given.folder / name / "snapshots.npz", drawn(SITES[name], given.count, given.seed))
    header = ["site", "UEs", "error at 50, 80, 90% (mm)", "angles and delays alone", *HEADER]
    print(markdown(header, [row(given.folder / name) for name in given.sites]))
