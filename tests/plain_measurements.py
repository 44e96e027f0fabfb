"""A site of five anchors, and its measurements in plain NumPy."""

import numpy as np
import torch
from helpers import C

import torchrs

ANCHORS = np.array([[0, 0, 2.0], [5, 0.2, 2.4], [5.1, 4, 1.9], [0.1, 4.2, 2.5], [2.4, 0, 2.2]])
CARRIERS = np.array([3.5e9, 4.5e9])
SITE = torchrs.Scene.from_dict(
    {
        "carrier_hz": 3.5e9,
        "subcarriers": {"count": 1, "spacing_hz": 499.2e6},
        "array": {"antennas": 2, "spacing_wavelengths": 0.5},
        "stripes": [{"position": anchor, "azimuth_deg": 0} for anchor in ANCHORS],
        "region": {"x": [0, 5], "y": [0, 4], "z": [0, 3]},
        "ue_height_m": 1.0,
    }
)
STD = {"delay_std": 1.5e-10, "cosines_std": 0.02, "phase_std": 0.1}


def measured(count, seed=0, position=None):
    """The contract's model: phases fall with range, and each row has its own clock and phase offsets."""
    random = np.random.default_rng(seed)
    position = (
        np.c_[random.uniform([0.5, 0.5], [4.5, 3.5], (count, 2)), np.ones(count)] if position is None else position
    )
    ray = position[:, None] - ANCHORS
    ranges = np.linalg.norm(ray, axis=-1)
    phase = random.uniform(0, 7, (count, 1, 2)) - 2 * np.pi * ranges[..., None] * CARRIERS / C
    values = {
        "delay": ranges / C + random.uniform(-1e-6, 1e-6, (count, 1)),
        "cosines": ray[..., :1] / ranges[..., None],
        "phase": phase,
    }
    noisy = {
        name: torch.tensor(value + STD[f"{name}_std"] * random.normal(size=value.shape))
        for name, value in values.items()
    }
    noisy["phase"] = torch.exp(1j * noisy["phase"]).angle()
    return torchrs.Measurements(**noisy, **STD, carrier_hz=torch.tensor(CARRIERS), position=torch.tensor(position))
