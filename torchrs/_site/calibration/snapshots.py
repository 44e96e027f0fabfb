"""Learning a calibration from snapshots on one narrow band, and testing it at spots that a trial leaves out.

First any response over the band that all antennas share is taken out. Then `arrays.py` or `single_antennas.py` fits the
antennas' offsets. A trial is such a calibration from only some of the spots, and its errors at the others judge the
whole. The scene's `tolerance` is dropped throughout, so the stripes are taken to be where the scene says.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrs._base.errors import InputError
from torchrs._files.calibration import FEWEST_SPOTS, Calibration
from torchrs._frontends.initializers.coherent import needs_coherent_search
from torchrs._frontends.receiver.observation import channels
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._model import arguments
from torchrs._model.signal import SignalModel
from torchrs._model.tables import full_precision
from torchrs._pipeline.one_band import is_locatable
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._scene import SPEED_OF_LIGHT, Scene
from torchrs._site.calibration.arrays import learn_arrays
from torchrs._site.calibration.band_response import shared_response
from torchrs._site.calibration.offsets import at_carrier, blank_calibration
from torchrs._site.calibration.quality import with_held_out_errors
from torchrs._site.calibration.single_antennas import learn_single_antennas
from torchrs._site.held_out import Mask, every_fourth_spot, held_out_errors, hold_out
from torchrs._site.least_squares import Array
from torchrs._site.spots import count_spots, spot_numbers
from torchrs._site.thinning import evenly_spaced, fitting_rows

# The most snapshots that a trial locates. A trial for arrays is also learned from at most so many. Chosen: more cost
# time, and fewer make the verdict noisy.
_TRIAL_SNAPSHOTS = 64
# rad. Where no spot can be held out, arrays whose phases have a larger root-mean-square residual are poorly calibrated.
# Chosen: at less, multipath would make sound fits poor.
_POOR_PHASES = 0.4
_ABOVE_NOISE = 3  # times the share 1 / B that a fit explains of B random snapshots. Chosen as a margin for luck.
_CHUNK = 1024  # snapshots that are checked at a time. It only bounds the memory.


def learn_calibration(
    scene: Scene,
    y: Tensor,
    pilots: Tensor | None,
    position: Tensor,
    clock_offset: Tensor | None = None,
    phase_offset: Tensor | None = None,
) -> Calibration:
    """A calibration from snapshots [B, N, M, K] at `position` [B, 3] m, before any hold-out test.

    The UEs' `clock_offset` [B] s and `phase_offset` [B] rad fix what all antennas share. Unknown values are NaN.
    """
    rows = fitting_rows(scene, position.isfinite().all(-1))  # of very many, an evenly spaced subset
    y = y[rows].detach().cpu()
    pilots = arguments.pilots_of(pilots, rows)
    model = SignalModel(scene.replace(tolerance=None))
    with torch.inference_mode(False), full_precision(model.device):
        response = shared_response(model, y, pilots)
        receiver = Receiver(model, torch.complex128, correction=None if response is None else 1 / response)
        band, observation, valid_rows = receiver(y, pilots)
        if not len(valid_rows):
            raise InputError("Calibration needs a snapshot with finite, non-zero values and a finite position.")
        rows = rows[valid_rows]
        position = position.detach()[rows]
        learn = learn_single_antennas if needs_coherent_search(scene) else learn_arrays
        learned = learn(band, observation, position)
    true_clocks = _at_rows(clock_offset, rows) * SPEED_OF_LIGHT
    # The fit's phases [N, M] refer to the band's centre. These refer to the carrier, and the cables are in metres.
    phases, cables = at_carrier(learned.offsets, model, true_clocks, _at_rows(phase_offset, rows))
    return Calibration(
        scene=scene,
        phases=phases,
        delays=cables / SPEED_OF_LIGHT,
        snapshots=len(position),
        spots=count_spots(position.numpy(), scene.wavelength),
        band_response=response,
        **learned.attributes,  # the fit's further fields, such as the gains
    )


def _at_rows(known: Tensor | None, rows: Tensor) -> Tensor:
    """The `known` values at these `rows`, or NaN if none are known."""
    return torch.full((len(rows),), math.nan, dtype=torch.float64) if known is None else known.detach()[rows]


def judged_calibration(calibration: Calibration, y: Tensor, pilots: Tensor | None, position: Tensor) -> Calibration:
    """The calibration with its verdict: a trial is learned without every fourth spot, and locates those.

    With too few spots, or a scene that cannot locate, the fit's own residuals give the verdict.
    """
    scene = calibration.scene.replace(tolerance=None)
    checked_chunks = (channels(SignalModel(scene), chunk, pilots=None) for chunk in y.split(_CHUNK))
    is_valid = torch.cat([is_valid_row for _, is_valid_row in checked_chunks])
    valid_position = position.masked_fill(~is_valid[:, None], math.nan).numpy()
    spot = spot_numbers(valid_position, scene.wavelength)
    has_single_antennas = needs_coherent_search(scene)
    if spot.max() + 1 < FEWEST_SPOTS or not is_locatable(scene):
        return replace(calibration, poor=_fits_poorly(calibration, has_single_antennas))

    def learn_trial(is_fitted: Mask) -> Calibration:
        most = len(y) if has_single_antennas else _TRIAL_SNAPSHOTS
        rows = torch.from_numpy(np.flatnonzero(is_fitted))
        rows = evenly_spaced(rows, most)
        return learn_calibration(scene, y[rows], arguments.pilots_of(pilots, rows), position[rows])

    def errors_at(trial: Calibration, tested_rows: Array) -> Array:
        rows = torch.tensor(tested_rows)
        return position_errors(trial, y[rows], arguments.pilots_of(pilots, rows), position[rows])

    trials = hold_out(every_fourth_spot(spot), learn_trial, _TRIAL_SNAPSHOTS)
    errors = held_out_errors(trials, errors_at)
    uncalibrated = held_out_errors(trials, lambda _, rows: errors_at(blank_calibration(scene), rows))
    return with_held_out_errors(calibration, errors, uncalibrated, valid_position)


def _fits_poorly(calibration: Calibration, has_single_antennas: bool) -> bool:
    """Whether the fit's own residuals call the calibration poor.

    Single antennas hear all the multipath, so much is always unexplained. Their fit is poor only if the share that it
    explains is under `_ABOVE_NOISE` / B, for B snapshots. That is judged only where this limit is under a half.
    """
    if has_single_antennas:
        return 1 - calibration.unexplained < _ABOVE_NOISE / calibration.snapshots < 0.5
    return calibration.poor or calibration.phase_residual > _POOR_PHASES


def position_errors(calibration: Calibration, y: Tensor, pilots: Tensor | None, position: Tensor) -> Array:
    """How far in metres the valid snapshots are located from their known positions [B, 3] m."""
    trial = replace(calibration, poor=False)  # these errors are to decide whether it is
    located, rows = SnapshotPipeline(trial.scene, scatterers=0, calibration=trial).read(y, pilots)
    return (located.estimate.position - position[rows]).norm(dim=-1).numpy()
