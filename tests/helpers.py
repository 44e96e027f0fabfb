import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchrs

C = 299_792_458.0
DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
PAPER_UE = {
    "position": [3.0297, 2.8735, 1.0],
    "clock_offset": 5 / C,
    "phase_offset": np.pi / 4,
    "scatterers": [[2.5, 3.5, 1.7]],
}
ARRAYS = ["line", "planar", "tilted", "unlike", "free"]
LOOPBACK = os.environ | {
    "OMP_NUM_THREADS": "1",
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


def sample(name):
    scene = torchrs.Scene.load("paper" if name == "paper" else DATA / name / "scene.yaml")
    return scene, torchrs.load_snapshots(DATA / name / "snapshots.npz", scene)


def bare_room(name):
    return torchrs.Scene.load(DATA / "bare_rooms" / f"{name}.yaml")


def errors(estimate, data):
    return (estimate.position - data.position).norm(dim=-1)


def fix_rate(scene, estimate, data):
    return float((errors(estimate, data) < scene.wavelength / 4).double().mean())


def angle_between(a, b):
    return torch.exp(1j * (a - b)).angle().abs()


def python(*words, cwd=None):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=cwd, env=LOOPBACK, capture_output=True, text=True, timeout=200)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def random_scene(seed, wavefront="spherical", reference="centre"):
    """A tilted wall, stripes with different numbers of paths, and a shuffled comb of subcarriers."""
    random = np.random.default_rng(seed)
    stripes = [[0.03, 1.0, 2.0], [2.5, 0.4, 2.5], [5.6, 3.0, 1.5], [2.0, 4.7, 2.2]]
    return torchrs.Scene.from_dict(
        {
            "carrier_hz": random.uniform(2e9, 6e9),
            "subcarriers": {"spacing_hz": 2e6, "indices": random.permutation(np.arange(-15, 15))[:11]},
            "array": {
                "antennas": 5,
                "spacing_wavelengths": 0.45,
                "wavefront": wavefront,
                "phase_reference": reference,
            },
            "stripes": [{"position": p, "azimuth_deg": random.uniform(-180, 180)} for p in stripes],
            "walls": [
                {"point": [0, 0, 0], "normal": [2, 0, 0], "permittivity": 4, "conductivity": 0.2},
                {"point": [0, 0, 0], "normal": [0, 0, 1], "permeability": 1.3},
                {"point": [7, 6, 0], "normal": [-1, -1, random.uniform(0.1, 0.3)]},
            ],
            "region": {"x": [0, 6], "y": [0, 5], "z": [0, 3]},
            "dense_multipath": {"dnr_db": 3, "decay_m": 4, "onset_m": 1.5},
        }
    )


def with_arrays(scene, kind):
    """The scene with other arrays in the same places."""
    values = scene.to_dict()
    stripes = values["stripes"]
    shared = {key: values["array"][key] for key in ("wavefront", "phase_reference")}
    array = shared | {"columns": 3, "rows": 2, "spacing_wavelengths": 0.5}
    if kind == "line":
        return scene
    if kind == "tilted":
        array |= {"element": "tr38901", "row_spacing_m": 0.6 * scene.wavelength}
        for n, stripe in enumerate(stripes):
            stripe["tilt_deg"] = 25 - 9 * n
    if kind == "unlike":
        owns = [{"antennas": 7}, {"rows": 4}, {"columns": 2, "rows": 2, "spacing_m": 0.03}, {"antennas": 1}]
        for stripe, own in zip(stripes, owns, strict=False):
            stripe["array"] = own
    if kind == "free":
        cloud = np.random.default_rng(0).uniform(-0.7, 0.7, (len(stripes), 7, 3)) * scene.wavelength
        stripes = [{"antenna_positions": s["position"] + points} for s, points in zip(stripes, cloud, strict=True)]
    return scene.replace(array=array, stripes=stripes)


def ceiling_scene(**changes):
    """Twenty single antennas on one tone."""
    places = [[0.5 + 0.8 * i + 0.1 * j, 0.4 + 0.7 * j, 2.4] for i in range(5) for j in range(4)]
    values = {
        "carrier_hz": 920e6,
        "subcarriers": {"count": 1, "spacing_hz": 250e3},
        "array": {"antennas": 1},
        "stripes": [{"position": place} for place in places],
        "region": {"x": [0, 4], "y": [0, 3], "z": [0, 2.4]},
        "ue_height_m": 0.7,
    }
    return torchrs.Scene.from_dict(values | changes)


def hall_scene():
    stripes = [{"position": [x, y, 6], "azimuth_deg": 90 * ((x + y) // 20 % 2)} for x in (10, 30, 50) for y in (10, 30)]
    return sample("raytraced_office")[0].replace(
        stripes=stripes,
        walls=[],
        region={"x": [0, 60], "y": [0, 40], "z": [0, 8]},
        subcarriers={"count": 96, "spacing_hz": 1e6},
        array={"columns": 4, "rows": 2, "spacing_wavelengths": 0.5},
    )


def sure_and_wrong(scene, estimate, data):
    return float(((estimate.confidence > 0.99) & (errors(estimate, data) > scene.wavelength / 4)).double().mean())


def assert_same_estimates(found, expected, metres=1e-7):
    """Every array, each with a tolerance in its own unit. The others are weaker observed than the position."""
    tolerances = {
        "position": metres,
        "clock_offset": 1e3 * metres / C,
        "phase_offset": 1e3 * metres,
        "stripe_phase_offsets": 1e3 * metres,
        "scatterers": 1e4 * metres,
        "position_covariance": 2e-3 * metres,
        "clock_offset_std": 1e3 * metres / C,
        "phase_offset_std": 1e3 * metres,
        "scatterer_covariance": 1e5 * metres,
        "velocity": 100 * metres,
        "error_radius": 1e4 * metres,
        "source": 0,
        "status": 0,
        "fallback": 0,
    } | dict.fromkeys(["confidence", "unexplained", "dense_share", "line_of_sight"], 1e3 * metres)
    assert vars(found).keys() == vars(expected).keys()
    for name, value in vars(found).items():
        torch.testing.assert_close(
            value, getattr(expected, name), atol=tolerances[name], rtol=0, equal_nan=True, msg=lambda m, n=name: n + m
        )


def hardware(scene, per_antenna=False):
    """Random phases and up to 20 ns of cable, as a factor on y."""
    random = np.random.default_rng(1)
    (n, m, _) = scene.shape
    phases = random.uniform(0, 2 * np.pi, (n, m, 1))
    delays = random.uniform(0, 20e-9, (n, m if per_antenna else 1, 1))
    frequencies = np.array(scene.subcarrier_indices) * scene.subcarriers.spacing_hz
    return torch.tensor(np.exp(1j * (phases - 2 * np.pi * frequencies * delays)))
