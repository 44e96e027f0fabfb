"""A gain g_k over the subcarriers k that all antennas share, estimated with no model and no positions.

H is a link's channel: its snapshot with the pilots taken out. The paths correlate two neighbouring columns of it alike
all over the band, apart from the phase step that their delay makes. With that step taken out, and over all links,

    mean(H_{k+1} H_k*) = g_{k+1} g_k* · constant

So g's phase is the running sum of those means' angles, and its power follows their sizes. A path that is fitted without
g loses the share mean |g − mean(g)|² of its energy, for g at unit power. That is the response's loss.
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

# The largest factor on an amplitude, up or down: 8 dB. Chosen: the noise of a dead antenna or of a column in a notch
# must not be amplified without end, nor a column with a spur silenced.
MOST_GAIN = 2.5
# A share of a path's energy. Chosen: a smaller loss is left alone, since the estimate would mostly add multipath.
_LEAST_LOSS = 0.003
_FEWEST_COLUMNS = 4  # three columns' phases hold only one number beyond a delay and a common phase
# The widest gap in the band across which the phase is followed, in usual steps between columns. Chosen: across a wider
# one, as between two carriers' blocks, multipath no longer correlates.
_WIDEST_STEP = 4
_SIGNIFICANT = 5.0  # standard errors. Chosen: at fewer, a room's multipath passes for a response.
# Resolution cells that are searched on each side of zero, for a delay that is left in g. Each is 2π across the band.
_DELAY_CELLS = 2
_DELAY_TRIALS = 513  # delays that are tried in that range. Half a step is then 0.012 rad at the band's edges.


class BandResponse(NamedTuple):
    """A response that all antennas share."""

    gain: Tensor  # g, complex [K], without a delay or a phase of its own
    loss: float  # the share of a path's energy that it costs


def shared_response(model: SignalModel, y: Tensor, pilots: Tensor | None) -> Tensor | None:
    """The band response g [K] of snapshots [B, N, M, K], if they have one that is worth correcting."""
    # Evenly spaced rows, as many as a calibration takes.
    rows = fitting_rows(model.scene, is_usable=torch.ones(len(y), dtype=torch.bool))
    channel, _is_valid = channels(model, y[rows], arguments.pilots_of(pilots, rows))
    response = band_response(model.scene, channel, _LEAST_LOSS)
    return None if response is None else response.gain


def band_response(scene: Scene, channel: Tensor, least_loss: float) -> BandResponse | None:
    """The response in channels [B, N, M, K], or None unless its loss is significant and above `least_loss`.

    The even and the odd stripes each give an estimate of g, with different multipath. So their covariance over the band
    is the loss, free of that multipath. Its standard error is taken as mean |g₁ − g₂|² / √K.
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
    """Σ_m H_{k+1} H_k* [B, N, K − 1], summed over the antennas m and divided by the link's power. NaN is missing.

    `steps` [K − 1] are the distances between the columns, in subcarriers. Each link's delay is taken out: it is the
    angle of the sum of its products at the usual step, which is the median one.
    """
    products = (channel[..., 1:] * channel[..., :-1].conj()).sum(2).to(torch.complex128)
    usual_step = steps.median()
    delay_phase = products[..., steps == usual_step].sum(-1, keepdim=True).angle()
    link_power = power(channel).sum(2).mean(-1, keepdim=True)
    products = products * phasor(-delay_phase * steps / usual_step) / link_power
    return products.masked_fill(products == 0, torch.nan)


def _chained(products: Tensor, frequencies: Tensor) -> Tensor:
    """g [K] at unit power, from the `products` [links, K − 1] of columns at the rising subcarrier indices [K].

    The phase stays level across a gap that is too wide. It also does across one that is no multiple of the usual step,
    where the delay's phase is ambiguous.
    """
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
