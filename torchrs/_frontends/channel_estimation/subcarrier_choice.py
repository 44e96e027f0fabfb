"""On which subcarriers a UE is estimated.

| the UE's columns | what it gets |
|---|---|
| are shared with other UEs, or far more than the room needs | a few tones across the band that it occupies |
| leave a part of the scene's band empty at the edges | the scene's columns within its own band |
| otherwise | the scene's columns |
"""

import numpy as np
from numpy.typing import NDArray

from torchrs._frontends.channel_estimation.tones import (
    ANOTHER_UE,
    DelaySpan,
    comb_step,
    few_tones,
    highest_grating_lobe,
    is_worth_resampling,
    occupied_band,
    whole_band,
)
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.sections import Subcarriers


def suited_subcarriers(
    scene: Scene, indices: NDArray[np.int64], is_shared: bool, trims: bool = True, cable_spread: float = 0.0
) -> Subcarriers:
    """This module's table, for a UE on these subcarrier `indices`."""
    all_indices = np.array(scene.subcarrier_indices)
    # Single antennas in a narrower band might need another search than the scene's.
    band = occupied_band(all_indices, indices) if extents.gives_angles(scene) else whole_band(scene)
    in_band = all_indices[(all_indices >= band[0]) & (all_indices <= band[1])]
    if is_shared or (
        is_worth_resampling(scene, band, len(in_band), cable_spread) and _shows_one_window(scene, indices, cable_spread)
    ):
        return few_tones(scene, band, cable_spread)
    if trims and 1 < len(in_band) < len(all_indices):
        return Subcarriers(indices=tuple(in_band.tolist()), spacing_hz=scene.subcarriers.spacing_hz)
    return scene.subcarriers


def are_own_columns(scene: Scene, subcarriers: Subcarriers) -> bool:
    """Whether they are a stretch of the scene's columns, and not tones between those."""
    all_indices = np.array(scene.subcarrier_indices)
    indices = subcarriers.index_list
    in_band = (all_indices >= min(indices)) & (all_indices <= max(indices))
    return subcarriers.spacing_hz == scene.subcarriers.spacing_hz and tuple(all_indices[in_band].tolist()) == indices


def _shows_one_window(scene: Scene, indices: NDArray[np.int64], cable_spread: float) -> bool:
    """Whether these columns show a UE in one window of delays, and leave as many to measure the noise on."""
    step = comb_step(indices)
    period = SPEED_OF_LIGHT / (step * scene.subcarriers.spacing_hz)
    span = DelaySpan.of(scene, period * step / (np.ptp(indices) + step), cable_spread)
    return period >= 2 * (span.lead + span.tail) and highest_grating_lobe(indices) < ANOTHER_UE / 2
