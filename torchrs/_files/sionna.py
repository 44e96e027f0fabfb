"""Sionna RT's frequency responses as snapshots."""

import warnings

import numpy as np
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._model import arguments
from torchrs._model.arguments import Values
from torchrs._model.signal import SignalModel
from torchrs._model.tables import on_cpu
from torchrs._scene import Scene, SceneLike, extents


@on_cpu
def from_sionna(scene: SceneLike, cfr: Values, frequencies: Values, *, reverse_antennas: bool = False) -> Tensor:
    """Snapshots `y` [B, N, M, K] from Sionna RT's `paths.cfr(frequencies, normalize_delays=False)`.

    The stripes are the receivers, in the scene's order, and the UEs the transmitters. Each time step
    of each UE becomes a snapshot. docs/sionna.md has the whole recipe.

    Args:
        scene: A Scene, a preset's name or a path.
        cfr: [num_rx, num_rx_ant, num_tx, 1, num_time_steps, K], complex or as a (real, imag) pair.
        frequencies: The baseband frequencies [K] Hz that `cfr` was given. They must be the scene's.
        reverse_antennas: Sionna numbers antennas along a receiver's local y axis, which agrees with the
            scene if its orientation is `azimuth_deg` − 90°. Set this if it is `azimuth_deg` + 90°.
    """
    scene = Scene.load(scene)
    if isinstance(cfr, tuple):
        cfr = np.asarray(cfr[0]) + 1j * np.asarray(cfr[1])
    cfr = arguments.as_tensor("cfr", cfr)
    n, m, k = scene.shape
    if cfr.ndim != 6 or (*cfr.shape[:2], cfr.shape[3], cfr.shape[5]) != (n, m, 1, k) or not cfr.is_complex():
        raise InputError(
            f"cfr is {cfr.dtype} {list(cfr.shape)}, but the scene expects complex [{n}, {m}, num_tx, 1, "
            f"num_time_steps, {k}]: stripes as receivers, and one antenna of one polarisation on each UE."
        )
    indices = np.asarray(frequencies, np.float64).ravel() / scene.subcarriers.spacing_hz
    if len(indices) != k or not np.allclose(indices, scene.subcarrier_indices, rtol=0, atol=0.01):
        raise InputError(
            "frequencies are not the scene's subcarriers. Sionna's are centred on the carrier: for "
            f"subcarrier_frequencies({k}, spacing), give the scene that spacing_hz and first_index: {-(k // 2)}."
        )
    y = cfr[:, :, :, 0].permute(2, 3, 0, 1, 4).flatten(0, 1)
    _warn_if_normalised(scene, y[:64].cpu())
    return (y.flip(2) if reverse_antennas else y).contiguous()


def _warn_if_normalised(scene: Scene, y: Tensor) -> None:
    """With normalised delays the first path is at zero, where no real one can be on most stripes."""
    model = SignalModel(scene)
    delays = DelayProfile(model).per_stripe(y, arguments.unit_pilots(scene, None, y.device))
    typical = float(model.geometry.ranges(model.ue_region.mean(0)).median())
    if typical < extents.period(scene) / 4 and float(delays.abs().median()) < typical / 3:
        warnings.warn(
            "Most stripes' delays are about zero. Call paths.cfr with normalize_delays=False: its default "
            "erases the delays and phases that torchrs estimates from.",
            stacklevel=4,
        )
