"""On which subcarriers a UE is estimated.

| the UE's columns | what it gets |
|---|---|
| are shared with other UEs, or far more than the room needs | a few tones across the band that it occupies |
| leave a part of the scene's band empty at the edges | the scene's columns within the band that it occupies |
| otherwise | the scene's columns |
"""

import numpy as np
from numpy.typing import NDArray

from torchrs._frontends.channel_estimation.aliasing import comb_step, highest_grating_lobe
from torchrs._frontends.channel_estimation.delay_span import ANOTHER_UE, DelaySpan
from torchrs._frontends.channel_estimation.tones import few_tones, is_worth_resampling, occupied_band, whole_band
from torchrs._scene import SPEED_OF_LIGHT, Scene, extents
from torchrs._scene.sections import Subcarriers


def suited_subcarriers(
    scene: Scene, indices: NDArray[np.int64], is_shared: bool, trims: bool = True, cable_spread: float = 0.0
) -> Subcarriers:
    """The subcarriers that the table above gives a UE on these subcarrier `indices`.

    `is_shared` says whether other UEs send on them too, and `trims` allows the table's second row. `cable_spread` is
    how many metres the cables may differ by. A UE that is alone on its columns gets tones only if those columns are
    free of aliases.
    """
    scene_indices = np.array(scene.subcarrier_indices)
    # Single antennas keep the whole band, since a narrower one might need another search than the scene's.
    band = occupied_band(scene_indices, indices) if extents.gives_angles(scene) else whole_band(scene)
    in_band = _indices_within(scene_indices, *band)
    if is_shared:
        return few_tones(scene, band, cable_spread)
    has_many_columns = is_worth_resampling(scene, band, len(in_band), cable_spread)
    if has_many_columns and _is_free_of_aliases(scene, indices, cable_spread):
        return few_tones(scene, band, cable_spread)
    if trims and 1 < len(in_band) < len(scene_indices):
        return Subcarriers(indices=in_band, spacing_hz=scene.subcarriers.spacing_hz)
    return scene.subcarriers


def are_scene_columns(scene: Scene, subcarriers: Subcarriers) -> bool:
    """Whether the `subcarriers` are a stretch of the scene's columns, and not tones between those."""
    indices = subcarriers.index_list
    in_band = _indices_within(np.array(scene.subcarrier_indices), min(indices), max(indices))
    return subcarriers.spacing_hz == scene.subcarriers.spacing_hz and in_band == indices


def _indices_within(indices: NDArray[np.int64], lowest: int, highest: int) -> tuple[int, ...]:
    return tuple(indices[(indices >= lowest) & (indices <= highest)].tolist())


def _is_free_of_aliases(scene: Scene, indices: NDArray[np.int64], cable_spread: float) -> bool:
    """Whether these columns show a UE in one window of delays, and leave as many delays to measure the noise on.

    So their period must be twice the span of the UE's paths, and their gaps must copy no path to another delay.
    That span reaches from a `lead` before the loudest path to a `tail` behind it, both in metres.
    """
    step = comb_step(indices)
    period = SPEED_OF_LIGHT / (step * scene.subcarriers.spacing_hz)
    resolution = period * step / (np.ptp(indices) + step)
    span = DelaySpan.of(scene, resolution, cable_spread)
    # A grating lobe must stay 3 dB under the level at which it would pass for another UE.
    return period >= 2 * (span.lead + span.tail) and highest_grating_lobe(indices) < ANOTHER_UE / 2
