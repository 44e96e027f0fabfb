"""A calibration, and the parts of it that each stage uses. `calibration_format` reads and writes its file.

A calibration is learned from snapshots at known positions, and a spot is one such position. f_k is column k's offset
from the carrier in Hz.
"""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._base.paths import PathLike, check_input
from torchrs._base.reprs import Brief
from torchrs._files.calibration_format import HOW_TO_CALIBRATE, read_calibration, write_calibration
from torchrs._model.multipath import MultipathMap
from torchrs._model.responses import Responses, phasor
from torchrs._model.tables import on_cpu
from torchrs._positioning.measurements import Measurements
from torchrs._scene import SPEED_OF_LIGHT, Scene, SceneLike
from torchrs._scene.differences import HARDWARE, differences

# All four are design choices.
FEWEST_SPOTS = 8  # with this many spots, a quarter of them can be held out, and their multipath averages out
# The share of an array's signal that a room's echoes may leave unexplained. A calibration that leaves more may have had
# wrong positions, so its share counts as usual only if it has located spots that were held out.
_UNEXPLAINED_BY_ROOM = 0.25
# A share of the signal. If a calibration that leaves nearly all of it set the usual share, no snapshot could be a
# misfit.
_MOST_USUAL_MISFIT = 0.9
_SAME_CARRIER = 1e-6  # a relative difference of frequencies, above the rounding of float32
POOR = (
    "The calibration is poor: its known positions do not fit their snapshots. Check the positions, their order and "
    "their times, the axis order (--axes), the sign convention (--conjugate) and the scene, and make it again. "
    "Until then trust no estimate, whatever its confidence."
)


@dataclass(kw_only=True, repr=False)
class Calibration(Brief):
    """What the hardware adds: antenna (n, m) multiplies column k by gain · exp(j (phase − 2π f_k delay)).

    It holds for any scene with the same carrier, subcarriers, array and stripes.

    Attributes:
        scene: The scene that it was made for.
        phases: [N, M] rad, at the carrier.
        delays: [N, M] s.
        gains: [N, M], each antenna's amplitude relative to its stripe's, or for single antennas to the
            site's. None stands for ones.
        snapshots: How many snapshots it was learned from.
        unexplained: The share of their signal above the noise that the calibrated model leaves.
        phase_residual: The root-mean-square misfit of their lines of sight's phases, in rad.
        residuals: [N, M], the power that the model usually leaves at each corrected antenna, in any common scale.
            Antennas are weighed by its inverse. It is infinite for one that never reported. None weighs all alike.
        map_points: [P, 3] m, where a survey learned the multipath map. None without a map.
        map_residuals: Complex [P, R], the multipath there at each stripe or, on a site without a float
            solution, at each antenna.
        map_nugget: The share of its variance that does not repeat at a spot.
        band_response: Complex [K], a further factor that all antennas share, such as a receiver's filter. None stands
            for ones.
        pattern: Complex [19], the gain over direction that single antennas share (docs/files.md). None for arrays.
        held_out_median: The median error in metres at known spots that a trial calibration was made without. None
            where there were too few.
        poor: It does not locate its own known spots, or those contradicted their snapshots. Every use of it then
            warns, and no misfit passes as usual.
        spots: At how many different places its snapshots were taken. None in a file from before version 4.
        uncalibrated_median: `held_out_median` with no calibration at all, to compare with.
        measurements: For a calibration that was made from measurements, one row of them: `delay`, `cosines` and
            `phase` are each stripe's offsets, and their deviations are those of what is left. It then holds for
            measurements only.
    """

    scene: Scene
    phases: Tensor
    delays: Tensor
    gains: Tensor | None = None
    snapshots: int = 0
    unexplained: float = 0.0
    phase_residual: float = 0.0
    residuals: Tensor | None = None
    map_points: Tensor | None = None
    map_residuals: Tensor | None = None
    map_nugget: float = 1.0
    band_response: Tensor | None = None
    pattern: Tensor | None = None
    held_out_median: float | None = None
    poor: bool = False
    spots: int | None = None
    uncalibrated_median: float | None = None
    measurements: Measurements | None = None

    @on_cpu
    def correction(self, scene: SceneLike | None = None) -> Tensor:
        """The factor [N, M, K] that takes the hardware out of `y`. A given scene is checked first."""
        if scene is not None:
            self._check(Scene.load(scene), "The calibration")
        if self.measurements is not None:
            raise InputError(
                f"The calibration was made from measurements, and holds for those only. {HOW_TO_CALIBRATE}"
            )
        # The factor is exp(j (2π f_k delay − phase)) / (gain · band response), and 2π f_k = c · wavenumber.
        wavenumbers = Responses(self.scene).wavenumbers.to(self.phases.device)
        factor = phasor(SPEED_OF_LIGHT * self.delays[..., None] * wavenumbers - self.phases[..., None])
        if self.band_response is not None:
            factor = factor / self.band_response
        if self.gains is not None:
            factor = factor / self.gains[..., None]
        return factor

    def _check(self, scene: Scene, name: str) -> None:
        """Refuse a scene with other hardware. The message calls the calibration by `name`."""
        changes = differences(scene, self.scene, HARDWARE)
        if changes:
            listed = ", ".join(changes)
            raise InputError(f"{name} was made for another scene: it differs in {listed}. {HOW_TO_CALIBRATE}")

    def save(self, path: PathLike) -> None:
        """Write it as JSON, or as arrays if the name ends in .npz."""
        write_calibration(path, vars(self))

    @classmethod
    @on_cpu
    def load(cls, path: PathLike, scene: SceneLike | None = None) -> "Calibration":
        """Read a file, and refuse it if it does not hold for a given scene."""
        path = check_input(path)
        calibration = cls(**read_calibration(path))
        if scene is not None:
            calibration._check(Scene.load(scene), str(path))
        return calibration


def as_calibration(calibration: Calibration | PathLike | None, scene: Scene | None) -> Calibration | None:
    """A calibration as it is, or from its file. A poor one warns."""
    if calibration is None:
        return None
    if not isinstance(calibration, Calibration):
        calibration = Calibration.load(calibration, scene)
    if calibration.poor:
        warnings.warn(POOR, stacklevel=1)
    return calibration


def measurement_errors(
    calibration: Calibration | None, scene: Scene, carriers: tuple[float, ...]
) -> Measurements | None:
    """One row of each stripe's offsets and deviations, with the phases' in the order of the `carriers` in Hz.

    The row's `carrier_hz` stays the calibration's, in its own order.
    """
    if calibration is None:
        return None
    calibration._check(scene, "The calibration")
    errors = calibration.measurements
    if errors is None:
        raise InputError(
            "The calibration was made from snapshots, and `measure` applies it. Measurements take one that was made "
            "from measurements, or none."
        )
    if errors.phase is None or errors.phase_std is None or errors.carrier_hz is None:
        return errors
    columns = _carrier_columns(errors.carrier_hz.tolist(), carriers)
    return replace(errors, phase=errors.phase[..., columns], phase_std=errors.phase_std[..., columns])


def _carrier_columns(calibrated: list[float], carriers: tuple[float, ...]) -> list[int]:
    """For each of the `carriers`, its index among the `calibrated` ones. One that is not among them is refused."""
    columns = []
    for carrier in carriers:
        is_same = [abs(frequency / carrier - 1) < _SAME_CARRIER for frequency in calibrated]
        if not any(is_same):
            raise InputError(
                f"The calibration's phases are on the carriers {calibrated} Hz, and these on {list(carriers)}. "
                f"{HOW_TO_CALIBRATE}"
            )
        columns.append(is_same.index(True))
    return columns


def correction_and_weights(
    calibration: Calibration | None, scene: Scene, across_stripes: bool
) -> tuple[Tensor | None, Tensor | None]:
    """The `correction` [N, M, K] and the antennas' weights [N, M], on the CPU. Each is None where there is none.

    A weight is √(median residual / the antenna's residual), which makes the antennas' noise equally strong. The median
    is the stripe's, or `across_stripes` the site's. An antenna that never reported gets 0.
    """
    if calibration is None:
        return None, None
    correction = calibration.correction(scene).cpu()
    if calibration.residuals is None:
        return correction, None
    residuals = calibration.residuals.cpu()
    reported = residuals.masked_fill(residuals.isinf(), torch.nan)
    median = reported.nanmedian() if across_stripes else reported.nanmedian(1, keepdim=True).values
    weights = (median / residuals).sqrt().nan_to_num(0)
    return correction, weights


def already_applied(calibration: Calibration, scene: Scene) -> Calibration:
    """What remains of a calibration for channels that it has corrected, and that lie on a `scene`'s subcarriers.

    It corrects nothing, but keeps the antennas' weights, the map and the usual misfit.
    """
    zeros = torch.zeros_like(calibration.phases)
    return replace(calibration, scene=scene, phases=zeros, delays=zeros, gains=None, band_response=None)


def usual_misfit(calibration: Calibration | None, has_arrays: bool) -> float | None:
    """The share of the signal that the model normally leaves at the site, against which a snapshot's misfit is judged.

    It is the calibration's `unexplained`, and at most `_MOST_USUAL_MISFIT`. It is None without a calibration, and for
    one that is poor or has no `residuals`. It is also None if the scene `has_arrays`, the share is larger than a room's
    echoes explain, and no held-out spot has tested the calibration.
    """
    if calibration is None or calibration.residuals is None or calibration.poor:
        return None
    is_untested = calibration.held_out_median is None
    if has_arrays and is_untested and calibration.unexplained > _UNEXPLAINED_BY_ROOM:
        return None
    return min(calibration.unexplained, _MOST_USUAL_MISFIT)


def absorbs_multipath(calibration: Calibration | None) -> bool:
    """Whether a calibration was made at so few spots that it has taken their multipath for the hardware's.

    Files from before version 4 do not count their spots. One whose spots were held out had enough of them, and any
    other had no more spots than snapshots.
    """
    if calibration is None:
        return False
    if calibration.spots is None and calibration.held_out_median is not None:
        return False
    most_spots = calibration.spots or calibration.snapshots
    return 0 < most_spots < FEWEST_SPOTS


def shared_pattern(calibration: Calibration | None) -> Tensor | None:
    """The terms [19] of the pattern that single antennas share, on the CPU, or None if there is none."""
    if calibration is None or calibration.pattern is None:
        return None
    return calibration.pattern.cpu()


def multipath_map(calibration: Calibration | None, receivers: int) -> MultipathMap | None:
    """The calibration's map of the multipath, if it has one for that many stripes or antennas."""
    if calibration is None or calibration.map_points is None or calibration.map_residuals is None:
        return None
    if calibration.map_residuals.shape[1] != receivers:
        return None
    points = calibration.map_points.cpu()
    residuals = calibration.map_residuals.cpu()
    return MultipathMap(points, residuals, calibration.map_nugget, calibration.scene.wavelength)
