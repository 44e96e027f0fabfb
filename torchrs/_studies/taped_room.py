"""The demo's new site: a simulated room whose stripes were measured with a tape, and whose phases nobody knows."""

from dataclasses import replace

import numpy as np
import torch

from torchrs._model.snapshots import Snapshots
from torchrs._model.walks import simulate_walks
from torchrs._scene import Scene
from torchrs._scene.layout import centres
from torchrs._scene.moving import with_stripes_moved
from torchrs._studies import metrics

# An example, so none of these numbers is measured.
_TAPE_STD_M = 0.05  # on each axis
_AZIMUTH_STD_DEG = 2  # of each stripe
_SDNR_DB = 25  # of a walk
_INTERVAL = 0.05  # s between its steps
# The true room, with the keys and units of a scene file.
_ROOM = {
    "carrier_hz": 3.5e9,
    "subcarriers": {"count": 24, "spacing_hz": 4e6, "first_index": -12},
    "array": {"antennas": 8, "spacing_wavelengths": 0.5, "element": "tr38901"},
    "stripes": [
        {"position": [1.6, 0.05, 2.4], "azimuth_deg": 0},
        {"position": [4.6, 0.05, 1.9], "azimuth_deg": 0},
        {"position": [6.45, 2.2, 2.5], "azimuth_deg": 90},
        {"position": [4.9, 4.95, 2.0], "azimuth_deg": 180},
        {"position": [1.8, 4.95, 2.6], "azimuth_deg": 180},
        {"position": [0.05, 2.7, 2.1], "azimuth_deg": -90},
    ],
    "room": {"outline": [[0, 0], [6.5, 0], [6.5, 5], [0, 5]], "height_m": 2.9},
    "reflections": "predicted",
    "ue_height_m": 1.2,
    "tolerance": {"ue_height_m": 0.04},
}


class TapedRoom:
    """A room as it is, and as its owner has written it down.

    Attributes:
        true_scene: What the snapshots are simulated in.
        taped_scene: The stripes with the tape's errors, and no walls.
    """

    def __init__(self) -> None:
        self.true_scene = Scene.from_dict(_ROOM)
        random = np.random.default_rng(0)
        stripes = len(self.true_scene.stripes)
        shifts = random.normal(0, _TAPE_STD_M, (stripes, 3))
        rotations = random.normal(0, np.radians(_AZIMUTH_STD_DEG), stripes)
        misplaced = with_stripes_moved(self.true_scene, shifts, rotations)
        self.taped_scene = misplaced.replace(room=None, region=self.true_scene.region, reflections="free")
        self._phasors = torch.tensor(np.exp(2j * np.pi * random.random((stripes, 1, 1))), dtype=torch.complex64)

    def walk(self, steps: int, seed: int) -> Snapshots:
        """One UE's walk with its truth, as the stripes receive it through their unknown phases."""
        walk = simulate_walks(
            self.true_scene,
            walks=1,
            steps=steps,
            sdnr_db=_SDNR_DB,
            seed=seed,
            interval=_INTERVAL,
            scatterers=0,
            draw_tolerance=True,
        )
        return replace(walk, y=walk.y * self._phasors)

    def stripe_error(self, scene: Scene, align: metrics.Alignment | None = None) -> float:
        """The median distance in metres of a scene's stripes from the true ones.

        `align` is a rigid move from the scene's coordinates into the true ones, since a survey chooses its own.
        """
        position = torch.tensor(centres(scene))
        if align is not None:
            position = align(position)
        return metrics.median((position - torch.tensor(centres(self.true_scene))).norm(dim=-1))
