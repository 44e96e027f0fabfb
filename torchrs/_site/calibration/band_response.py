"""A gain g_k over the subcarriers that all antennas share, estimated with no model and no positions.

Paths correlate two neighbouring columns alike all over the band, but for the phase step that their delay makes. With
that step taken out of the channels H,

    mean(H_{k+1} H_k*) = g_{k+1} g_k* · constant

So g's phase is the running sum of those means' angles, and its power follows their sizes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrs._frontends.receiver.observation import channels
from torchrs._model import arguments
from torchrs._model.responses import phasor, power
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._site.thinning import fitting_rows

MOST_GAIN = 2.5  # in amplitude, or 8 dB. Chosen: a dead antenna's or column's noise must not be amplified without end.
# Of a path's energy. Chosen: a response that costs less is left alone, as its estimate would mostly add multipath.
_LEAST_LOSS = 0.003
_FEWEST_COLUMNS = 4  # of three, a delay and a phase leave one number
_WIDEST_STEP = 4  # usual steps between columns. Chosen: across a wider gap, multipath no longer correlates.
_SIGNIFICANT = 5.0  # standard errors. Chosen: at fewer, a room's multipath passes for a response.
_DELAY_CELLS = 2  # that are searched on each side, for the delay that is left in g. Each is a cycle across the band.
_DELAY_TRIALS = 513  # on that grid. Half a step is then 0.012 rad at the band's edges.


class BandResponse(NamedTuple):
    """A response that all antennas share."""

    gain: Tensor  # g, complex [K], without a delay or a phase of its own
    loss: float  # the share of a path's energy that it costs


def shared_response(model: SignalModel, y: Tensor, pilots: Tensor | None) -> Tensor | None:
    """The band response g [K] of snapshots [B, N, M, K], if they have one that is worth correcting."""
    rows = fitting_rows(model.scene, torch.ones(len(y), dtype=torch.bool))
    channel, _ = channels(model, y[rows], arguments.pilots_of(pilots, rows))
    response = band_response(model.scene, channel, _LEAST_LOSS)
    return None if response is None else response.gain


def band_response(scene: Scene, channel: Tensor, least_loss: float) -> BandResponse | None:
    """The response in channels [B, N, M, K], or None unless it surely costs more than `least_loss`.

    The loss is the covariance over the band of two estimates from alternate stripes, since their multipath differs.
    """
    indices = np.array(scene.subcarrier_indices)
    columns = np.argsort(indices)
    is_live = (channel != 0).any(1).any(1).any(0).numpy()
    columns = columns[is_live[columns]]
    if len(columns) < _FEWEST_COLUMNS:
        return None
    frequencies = torch.tensor(indices[columns]).double()
    products = _neighbour_products(channel[..., columns], frequencies.diff())

    groups = products if products.shape[1] == 1 else products.transpose(0, 1)  # with one stripe, alternate snapshots
    first = _chained(groups[0::2].flatten(0, 1), frequencies)
    second = _chained(groups[1::2].flatten(0, 1), frequencies)
    loss = ((first - first.mean()) * (second - second.mean()).conj()).real.mean()
    standard_error = power(first - second).mean() / len(columns) ** 0.5
    if not loss > max(least_loss, _SIGNIFICANT * float(standard_error)):
        return None

    gain = torch.ones(len(indices), dtype=torch.complex128)
    gain[columns] = _chained(products.flatten(0, 1), frequencies)
    return BandResponse(gain.sgn() * gain.abs().clamp(1 / MOST_GAIN, MOST_GAIN), float(loss))


def _neighbour_products(channel: Tensor, steps: Tensor) -> Tensor:
    """Σ_m H_{k+1} H_k* [B, N, K − 1] at unit power, without each link's delay, and NaN for what is missing.

    `steps` [K − 1] are the distances between the columns, in subcarriers.
    """
    products = (channel[..., 1:] * channel[..., :-1].conj()).sum(2).to(torch.complex128)
    usual_step = steps.median()
    delay_phase = products[..., steps == usual_step].sum(-1, keepdim=True).angle()
    link_power = power(channel).sum(2).mean(-1, keepdim=True)
    products = products * phasor(-delay_phase * steps / usual_step) / link_power
    return products.masked_fill(products == 0, torch.nan)


def _chained(products: Tensor, frequencies: Tensor) -> Tensor:
    """g [K] at unit power, from the `products` [links, K − 1] of columns at rising subcarrier indices [K]."""
    mean = products.nan_to_num(0).sum(0) / products.isfinite().sum(0).clamp_min(1)
    steps = frequencies.diff()
    usual_step = steps.median()
    is_bridged = (steps <= _WIDEST_STEP * usual_step) & (steps % usual_step == 0)
    phase = pad((mean.angle() * is_bridged).cumsum(0), (1, 0))
    # A column's power is the mean of the products on its two sides.
    sizes = pad(mean.abs().masked_fill(steps > usual_step, torch.nan), (1, 1), value=torch.nan)
    column_power = torch.stack([sizes[1:], sizes[:-1]]).nanmean(0)
    amplitude = (column_power / column_power.nanmean()).nan_to_num(1).sqrt()
    return _without_delay(amplitude * phasor(phase), frequencies)


def _without_delay(gain: Tensor, frequencies: Tensor) -> Tensor:
    """The `gain` [K] without the linear phase that fits it best, and with a real, positive sum."""
    across_band = (frequencies - frequencies.mean()) / (frequencies[-1] - frequencies[0])
    widest = 2 * torch.pi * _DELAY_CELLS
    phase_spans = torch.linspace(-widest, widest, _DELAY_TRIALS, dtype=torch.float64)
    trials = gain * phasor(-phase_spans[:, None] * across_band)
    best = trials[trials.sum(-1).abs().argmax()]
    return best * best.sum().sgn().conj()
