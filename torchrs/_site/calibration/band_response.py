"""A gain g_k over the subcarriers that all antennas share, found with no model and no positions.

Paths correlate two neighbouring columns alike all over the band, but for the turn that their delay makes. So with that
turn taken out, the mean of H_{k+1} H_k* is g_{k+1} g_k* times a constant.
"""

import numpy as np
import torch
from torch import Tensor

from torchrs._frontends.receiver.observation import channels
from torchrs._model import arguments
from torchrs._model.responses import phasor, power
from torchrs._model.signal import SignalModel
from torchrs._scene import Scene
from torchrs._site.calibration.thinning import fitting_rows

MOST_GAIN = 2.5  # a dead antenna's or column's noise must not be amplified without end
_LEAST_LOSS = 0.003  # of a path's energy: a calibration leaves a band response alone that costs less
_FEWEST_COLUMNS = 4  # of three, a delay and a phase leave one number
_WIDEST_STEP = 4  # of the usual one: across a wider gap, multipath no longer correlates
_SURE = 5.0  # standard errors


def shared_response(model: SignalModel, y: Tensor, pilots: Tensor | None) -> Tensor | None:
    """The band response [K] of snapshots, if they have one."""
    rows = fitting_rows(model.scene, torch.ones(len(y), dtype=torch.bool))
    return band_response(model.scene, channels(model, y[rows], arguments.pilots_of(pilots, rows))[0], _LEAST_LOSS)[0]


def band_response(scene: Scene, channels: Tensor, least_loss: float) -> tuple[Tensor | None, float]:
    """From channels [B, N, M, K]: g [K], without a delay or phase of its own, and the share of a path that it costs.

    It is None below `least_loss`. The loss is what alternate stripes agree on, as their multipath differs.
    """
    indices = np.array(scene.subcarrier_indices)
    order = np.argsort(indices)
    order = order[(channels != 0).any(1).any(1).any(0).numpy()[order]]
    if len(order) < _FEWEST_COLUMNS:
        return None, 0.0
    place = torch.tensor(indices[order]).double()
    products = _neighbour_products(channels[..., order], place.diff())
    groups = products if products.shape[1] == 1 else products.transpose(0, 1)
    first, second = (_chained(groups[start::2].flatten(0, 1), place) for start in (0, 1))
    agreed = ((first - first.mean()) * (second - second.mean()).conj()).real.mean()
    chance = power(first - second).mean() / len(order) ** 0.5
    if not agreed > max(least_loss, _SURE * float(chance)):
        return None, 0.0
    response = torch.ones(len(indices), dtype=torch.complex128)
    response[order] = _chained(products.flatten(0, 1), place)
    return response.sgn() * response.abs().clamp(1 / MOST_GAIN, MOST_GAIN), float(agreed)


def _neighbour_products(channels: Tensor, steps: Tensor) -> Tensor:
    """Σ_m H_{k+1} H_k* [B, N, K − 1] at unit power, without each link's own delay. It is NaN for what is missing."""
    products = (channels[..., 1:] * channels[..., :-1].conj()).sum(2).to(torch.complex128)
    turn = products[..., steps == steps.median()].sum(-1, keepdim=True).angle()
    products = products * phasor(-turn * steps / steps.median()) / power(channels).sum(2).mean(-1, keepdim=True)
    return products.masked_fill(products == 0, torch.nan)


def _chained(products: Tensor, place: Tensor) -> Tensor:
    """g at unit power, from the products [links, K − 1] of columns at rising `place` [K]."""
    mean = products.nan_to_num(0).sum(0) / products.isfinite().sum(0).clamp_min(1)
    steps = place.diff()
    bridged = (steps <= _WIDEST_STEP * steps.median()) & (steps % steps.median() == 0)
    phase = torch.nn.functional.pad((mean.angle() * bridged).cumsum(0), (1, 0))
    sides = torch.nn.functional.pad(mean.abs().masked_fill(steps > steps.median(), torch.nan), (1, 1), value=torch.nan)
    level = torch.stack([sides[1:], sides[:-1]]).nanmean(0)
    response = (level / level.nanmean()).nan_to_num(1).sqrt() * phasor(phase)
    centred = (place - place.mean()) / (place[-1] - place[0])
    slopes = torch.linspace(-4 * torch.pi, 4 * torch.pi, 513, dtype=torch.float64)  # two delay cells either way
    trials = response * phasor(-slopes[:, None] * centred)
    best = trials[trials.sum(-1).abs().argmax()]
    return best * best.sum().sgn().conj()
