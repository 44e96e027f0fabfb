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

# All four are design choices.
_INDEX_TOLERANCE = 0.01  # subcarrier spacings: above the rounding of frequencies in float32, and far below a half
_CHECKED_SNAPSHOTS = 64  # the first ones: enough for a median of their delays, and quick
_LONGEST_RANGE = 1 / 4  # of the delays' period: a longer range could wrap to zero, so zero would prove nothing
# Of the typical range: a median delay below this counts as zero. With more, UEs near the stripes would get the warning.
# With less, late echoes would hide that the delays were normalised.
_ABOUT_ZERO = 1 / 3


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
    _check_shape(scene, cfr)
    _check_frequencies(scene, frequencies)
    y = cfr[:, :, :, 0].permute(2, 3, 0, 1, 4).flatten(0, 1)  # [N, M, UEs, steps, K] becomes [UEs · steps, N, M, K]
    _warn_if_normalised(scene, y[:_CHECKED_SNAPSHOTS].cpu())
    if reverse_antennas:
        y = y.flip(2)
    return y.contiguous()


def _check_shape(scene: Scene, cfr: Tensor) -> None:
    """Refuse a response that is not complex [N, M, UEs, 1, time steps, K]."""
    stripes, antennas, columns = scene.shape
    fits = cfr.ndim == 6 and cfr.shape[:2] == (stripes, antennas) and cfr.shape[3] == 1 and cfr.shape[5] == columns
    if not fits or not cfr.is_complex():
        raise InputError(
            f"cfr is {cfr.dtype} {list(cfr.shape)}, but the scene expects complex [{stripes}, {antennas}, num_tx, 1, "
            f"num_time_steps, {columns}]: stripes as receivers, and one antenna of one polarisation on each UE."
        )


def _check_frequencies(scene: Scene, frequencies: Values) -> None:
    """Refuse baseband frequencies [K] Hz that are not those of the scene's subcarriers."""
    columns = scene.shape[2]
    indices = np.asarray(frequencies, np.float64).ravel() / scene.subcarriers.spacing_hz
    if len(indices) != columns or not np.allclose(indices, scene.subcarrier_indices, rtol=0, atol=_INDEX_TOLERANCE):
        raise InputError(
            "frequencies are not the scene's subcarriers. Sionna's are centred on the carrier: for "
            f"subcarrier_frequencies({columns}, spacing), give the scene that spacing_hz and first_index: "
            f"{-(columns // 2)}."
        )


def _warn_if_normalised(scene: Scene, y: Tensor) -> None:
    """Warn if most stripes' delays are about zero. Sionna's default puts each first path there, and no UE can."""
    model = SignalModel(scene)
    pseudo_ranges = DelayProfile(model).per_stripe(y, arguments.unit_pilots(scene, pilots=None, device=y.device))
    typical_range = float(model.geometry.ranges(model.ue_region.mean(0)).median())
    can_tell = typical_range < extents.period(scene) * _LONGEST_RANGE
    if can_tell and float(pseudo_ranges.abs().median()) < typical_range * _ABOUT_ZERO:
        warnings.warn(
            "Most stripes' delays are about zero. Call paths.cfr with normalize_delays=False: its default "
            "erases the delays and phases that torchrs estimates from.",
            stacklevel=4,
        )
