"""A small site whose channels are sums of mirror images, in plain NumPy. Its scene lists none of the mirrors."""

import numpy as np
import torch

import torchrs

C = 299_792_458.0
CARRIER = 3.5e9
SPACING = 7e6
TONES = 12
HEIGHT = 1.0
STRIPES = [([0, 2.2, 2.4], -90), ([3.4, 0, 2.0], 0), ([6, 3.1, 2.6], 90)]
SCENE = torchrs.Scene(
    carrier_hz=CARRIER,
    subcarriers={"count": TONES, "spacing_hz": SPACING, "first_index": -TONES // 2},
    array={"antennas": 4, "spacing_wavelengths": 0.5},
    stripes=[{"position": position, "azimuth_deg": azimuth} for position, azimuth in STRIPES],
    region={"x": [0, 6], "y": [0, 5], "z": [0, 3]},
    ue_height_m=HEIGHT,
)
LABELLED = [2.0, 1.6], [3.9, 3.3]
# For each stripe: the gain of its line of sight, and its mirrors as (axis, coordinate, reflection coefficient).
PATHS = [
    (1.0, [(1, 4.6, -0.8), (1, 0.7, 0.7j), (0, 5.6, -0.8)]),
    (0.0, [(0, 5.2, -0.9), (0, 0.6, 0.8), (1, 4.8, 0.7j)]),
    (0.0, [(1, 0.4, 0.9j), (1, 4.4, -0.7), (0, 0.9, 0.9)]),
]


def places(count, seed, box=LABELLED):
    return np.c_[np.random.default_rng(seed).uniform(*box, (count, 2)), np.full(count, HEIGHT)]


def snapshots(position, seed, snr_db=15, paths=PATHS, scene=SCENE):
    random = np.random.default_rng([seed, 1])
    offsets = scene.subcarriers.spacing_hz * np.array(scene.subcarrier_indices)
    y = np.zeros((len(position), len(STRIPES), 4, len(offsets)), complex)
    for n, ((centre, azimuth), (direct, mirrors)) in enumerate(zip(STRIPES, paths, strict=True)):
        along = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth)), 0])
        antennas = centre + np.outer(np.arange(4) - 1.5, along) * C / CARRIER / 2
        for axis, coordinate, gain in [(None, 0, direct), *mirrors]:
            source = position.copy()
            if axis is not None:
                source[:, axis] = 2 * coordinate - source[:, axis]
            length = np.linalg.norm(source[:, None] - antennas, axis=-1)[..., None]
            y[:, n] += gain / length * np.exp(-2j * np.pi * (CARRIER + offsets) * length / C)
    clock, phase = random.uniform([-3e-8, -np.pi], [3e-8, np.pi], (len(y), 2)).T
    y *= np.exp(1j * (phase[:, None] - 2 * np.pi * clock[:, None] * offsets))[:, None, None]
    y /= np.sqrt((abs(y) ** 2).mean((1, 2, 3), keepdims=True))
    y += random.normal(size=(*y.shape, 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / 2**0.5
    truth = {"position": position, "clock_offset": clock, "phase_offset": phase}
    return torchrs.Snapshots(y=torch.tensor(y).to(torch.complex64), **{k: torch.tensor(v) for k, v in truth.items()})
