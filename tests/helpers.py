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
LOOPBACK = os.environ | {
    "OMP_NUM_THREADS": "1",
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


def sample(name):
    scene = torchrs.Scene.load("paper" if name == "paper" else DATA / name / "scene.yaml")
    return scene, torchrs.load_snapshots(DATA / name / "snapshots.npz", scene)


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
