"""A stripe whose rows are shifted in time against the other stripes', as after a lost packet.

The other stripes locate the UE, which predicts this stripe's line of sight h. With a lag, the channel y that fits h is
in a nearby row of the file. A match is their correlation coefficient hᴴ y / (‖h‖ ‖y‖), divided by the upper quartile of
its magnitude without a lag. So a sound stripe's match is about 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import rows_where
from torchrs._model.responses import delay_response, energy, phasor
from torchrs._pipeline.snapshots import SnapshotPipeline
from torchrs._positioning.estimate import Estimate
from torchrs._scene import SPEED_OF_LIGHT
from torchrs._site.check import causes
from torchrs._site.check.findings import Fault
from torchrs._site.check.sample import Sample

_LAGS = (-3, -2, -1, 1, 2, 3)  # rows. Chosen to cover a few lost packets: each costs a reading of the sample.
_MARGIN = 0.25  # of a whole match, which another row must gain before it counts. Chosen: multipath gains less.
_LEAST_SCORE = 3.0  # whole matches, summed over a run of rows. Clean walks in traced rooms stay under 1.


class _Lag(NamedTuple):
    """A run of rows in which a stripe fits better with a lag."""

    score: float  # the matches that the lag gains, summed over the run
    stripe: int
    lag: int  # rows
    first_row: int  # of the file, where a slot counts once, although the sample has a row for each of its UEs


def lagging_stripes(pipeline: SnapshotPipeline, sample: Sample, y: Tensor, estimate: Estimate) -> list[Fault]:
    """The stripes that lag from some row on, the plainest first.

    The channels `y` [B, N, M, K] and the `estimate` have the sample's rows. The matches are judged by their magnitudes,
    and in a coherent pipeline also by their real parts against the phase of the other stripes' sum. The test needs
    three stripes and a shared clock.
    """
    if pipeline.scene.sync == "none" or y.shape[1] < 3:
        return []
    expected = _lines_of_sight(pipeline, estimate)

    def correlation(channel: Tensor) -> Tensor:
        channel = pipeline.calibrated(channel)
        return ((channel * expected.conj()).sum((2, 3)) / energy(channel, axes=2).sqrt()).nan_to_num(0)

    in_row = correlation(y)
    usual = in_row.abs().quantile(0.75)  # noise and echoes keep it under 1
    in_row = in_row / usual
    lagged = (sample.channels(pipeline.model, lag) for lag in _LAGS)  # the same UEs' channels, `lag` slots later
    at_lags = torch.stack([correlation(channel) for channel, _is_valid in lagged]) / usual
    lags = _best_lags(sample, in_row.abs(), at_lags.abs())
    if pipeline.coherent:  # the phase against the other stripes' also shows a lag over which the UE hardly moves
        reference = (in_row.sum(-1, keepdim=True) - in_row).sgn().conj()
        lags += _best_lags(sample, (in_row * reference).real, (at_lags * reference).real)

    # A stripe that lags drags the estimates along, and so makes others seem to lag the other way.
    lags.sort(reverse=True)
    by_stripe: dict[int, Fault] = {}
    for _, stripe, lag, first_row in lags:
        if lag * lags[0].lag > 0:
            by_stripe.setdefault(stripe, causes.lagging_stripe(stripe=stripe, lag=lag, first_row=first_row))
    return list(by_stripe.values())


def _lines_of_sight(pipeline: SnapshotPipeline, estimate: Estimate) -> Tensor:
    """The estimates' lines of sight h [B, N, M, K] at unit energy, without each snapshot's phase offset.

        h = steering vector · exp(−j k_c range) · exp(−j k pseudo-range)

    k_c is the carrier's wavenumber, and k each subcarrier's from the carrier.
    """
    model = pipeline.model
    rays = model.geometry.rays(estimate.position.to(model.device))
    ranges = rays.length[..., 0]  # path 0 is the line of sight
    pseudo_ranges = ranges + SPEED_OF_LIGHT * estimate.clock_offset.to(model.device)[:, None]
    steering = model.steering(rays, torch.complex64)[:, :, 0]
    steering = steering * phasor(-model.responses.carrier * ranges, steering.dtype)[..., None]
    spectra = delay_response(pseudo_ranges, model.responses.wavenumbers, steering.dtype)
    response = steering[..., None] * spectra[:, :, None]
    return (response / energy(response, axes=2).sqrt()[..., None, None]).cpu()


def _best_lags(sample: Sample, in_row: Tensor, at_lags: Tensor) -> list[_Lag]:
    """Each stripe's best lag, if that is plain, from its matches [B, N] in its own row and [lags, B, N] in others.

    A lag must also beat the median of all lags, since a stripe that is merely wrong matches every other row alike.
    """
    gain = at_lags - torch.maximum(in_row, at_lags.median(0).values) - _MARGIN
    scores, starts = _best_run(gain.movedim(1, -1))
    lags = []
    for stripe in rows_where(scores.amax(0) > _LEAST_SCORE).tolist():
        best = int(scores[:, stripe].argmax())
        first_row = int(sample.rows[starts[best, stripe]]) // sample.ues
        lags.append(_Lag(float(scores[best, stripe]), stripe, _LAGS[best], first_row))
    return lags


def _best_run(values: Tensor) -> tuple[Tensor, Tensor]:
    """The largest sum over consecutive entries of the last axis, and where it starts.

    That is the largest rise of the cumulative sum above its lowest value so far, as in a CUSUM test.
    """
    total = torch.nn.functional.pad(values.cumsum(-1), (1, 0))
    lowest, first = total.cummin(-1)
    score, last = (total - lowest).max(-1)
    return score, first.gather(-1, last[..., None])[..., 0]
