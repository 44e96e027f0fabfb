"""The scenes that the general network is trained for."""

from torchrs._scene import Scene
from torchrs._scene.layout import mounts

CARRIERS_HZ = (1e9, 10e9)
BANDWIDTHS_HZ = (10e6, 400e6)
MOST_SPACING = 0.7  # wavelengths: wider arrays have grating lobes within a patch's reach
_FEWEST_SUBCARRIERS = 8  # with fewer, a patch's delays repeat
_SLACK = 1.15  # guard bands make a nominal band a little narrower


def outside_scope(scene: Scene) -> str | None:
    """Why the network does not suit the scene, if it does not."""
    if not CARRIERS_HZ[0] / _SLACK <= scene.carrier_hz <= CARRIERS_HZ[1] * _SLACK:
        return f"carriers from 1 to 10 GHz, and this one is {scene.carrier_hz / 1e9:g} GHz"
    if not BANDWIDTHS_HZ[0] / _SLACK <= scene.bandwidth <= BANDWIDTHS_HZ[1] * _SLACK:
        return f"bands from 10 to 400 MHz, and this one is {scene.bandwidth / 1e6:g} MHz"
    if scene.shape[2] < _FEWEST_SUBCARRIERS:
        return f"{_FEWEST_SUBCARRIERS} subcarriers or more, and this scene has {scene.shape[2]}"
    spacings = [mount.spacing for mount in mounts(scene) if len(mount.offsets) > 1]
    if not spacings or min(spacings) > MOST_SPACING * _SLACK * scene.wavelength:
        return f"arrays whose antennas are up to {MOST_SPACING} wavelengths apart, and this scene has none"
    return None
