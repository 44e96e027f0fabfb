"""The scenes that the network is trained for.

A patch is what the network sees: a few delays by a few beams around a predicted line of sight.
"""

from torchrs._scene import Scene
from torchrs._scene.layout import mounts

CARRIERS_HZ = (1e9, 10e9)  # the range that training draws from
BANDWIDTHS_HZ = (10e6, 400e6)  # the range that training draws from
MOST_SPACING = 0.7  # wavelengths between antennas: wider arrays have grating lobes within a patch
_FEWEST_SUBCARRIERS = 8  # count: with fewer, a patch's delays repeat
_MARGIN = 1.15  # ratio by which a scene may exceed those. A design choice: guard bands make a nominal band narrower


def outside_scope(scene: Scene) -> str | None:
    """What the network is trained for and this scene lacks, as words for a message. None if the network suits it."""
    if not _is_within(scene.carrier_hz, CARRIERS_HZ):
        return f"carriers from 1 to 10 GHz, and this one is {scene.carrier_hz / 1e9:g} GHz"
    if not _is_within(scene.bandwidth, BANDWIDTHS_HZ):
        return f"bands from 10 to 400 MHz, and this one is {scene.bandwidth / 1e6:g} MHz"
    if scene.shape[2] < _FEWEST_SUBCARRIERS:
        return f"{_FEWEST_SUBCARRIERS} subcarriers or more, and this scene has {scene.shape[2]}"
    spacings = [mount.spacing for mount in mounts(scene) if len(mount.offsets) > 1]
    if not spacings or min(spacings) > MOST_SPACING * _MARGIN * scene.wavelength:
        return f"arrays whose antennas are up to {MOST_SPACING} wavelengths apart, and this scene has none"
    return None


def _is_within(frequency: float, limits: tuple[float, float]) -> bool:
    return limits[0] / _MARGIN <= frequency <= limits[1] * _MARGIN
