"""The labelled snapshots' own clock offsets and gains α, which all patches share.

They must be taken out before any echo can be found, and only the echoes tell them exactly. So the two are fitted in
turn. An offset that is wrong in a regular pattern looks like further images, and those would then hold it in place.
That is why a patch starts with few images, and why no loud cell may decide a label's offsets alone.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, choose, take
from torchrs._frontends.radio_map.images import COMPLEX, EchoModel
from torchrs._frontends.radio_map.likelihood import cell_precision, likeliest_clock, normal_equations
from torchrs._frontends.radio_map.patches import Patches
from torchrs._model.disturbance import solve_positive
from torchrs._model.projection import correlate
from torchrs._model.responses import delay_response, phasor, power, unit_rows
from torchrs._scene import extents
from torchrs._site.radio_map.image_fit import Heard
from torchrs._site.radio_map.labels import Labels

_MODEL_ERROR = 1.0  # of a cell's predicted power counts as its error, so that no cell has an SNR above 0 dB
_OVERSHOOT = 1.5  # on a phase's step, since the images have already followed a part of its error
_LOST = 0.3  # resolution cells: a clock this far off is beyond a Gauss-Newton step
_GAINS = (0.3, 3.0)  # the range of |α|, for labels at a mean power of 1


@dataclass(kw_only=True)
class Offsets(Batch):
    clock: Tensor  # [L] m
    phase: Tensor  # [L] rad, at the band's centre
    gain: Tensor  # [L]: |α|

    def removed(self, echo_model: EchoModel, channel: Tensor) -> Tensor:
        """The labels' channels [L, N, M, K] without their clock and phase offsets."""
        return echo_model.synchronised(channel, self.clock) * phasor(-self.phase)[:, None, None, None]


def by_lines_of_sight(echo_model: EchoModel, labels: Labels) -> Offsets:
    """A first estimate. The stripes' own phases need not be known: they are the leading eigenvector of the gains."""
    model = echo_model.model
    value = model.geometry.direct(labels.position)[0]
    steering = model.responses.steering(value[..., None, 1:], None, COMPLEX)
    spectra = delay_response(value[..., :1] + labels.clock[:, None, None], model.responses.centred, COMPLEX)
    gains = correlate(labels.channel, steering, spectra)[..., 0, 0] * phasor(
        echo_model.carrier * value[..., 0], COMPLEX
    )
    gains = unit_rows(gains * gains.abs())  # a blocked stripe's gain is weak, and then counts even less
    # As if one label more had shown all stripes in phase, which decides where they share no labels.
    stripes = torch.linalg.eigh(gains.mT @ gains.conj() + 1 / gains.shape[1])[1][:, -1].sgn()
    phase = (gains @ (stripes * stripes.sum().sgn().conj()).conj()).angle()
    return Offsets(clock=labels.clock.float(), phase=phase, gain=torch.ones_like(phase))


def equations(echo_model: EchoModel, heard: Heard, residual: Tensor, residual_power: Tensor) -> Tensor:
    """The normal equations [C, J, 3, 4] that C patches give for their labels' offsets, with the right side last."""
    channel = heard.channel - residual
    predicted = echo_model.cells(channel)
    error = echo_model.cells(residual)
    variance = (residual_power + _MODEL_ERROR * heard.mean(power(predicted)))[:, None]
    by_clock = echo_model.cells(channel * (-1j * echo_model.wavenumbers))
    matrix, right = normal_equations(error, torch.stack([predicted, by_clock], -3), cell_precision(error, variance))
    return torch.cat([matrix, right[..., None]], -1).sum(2)


def stepped(echo_model: EchoModel, offsets: Offsets, system: Tensor) -> Offsets:
    """After one Gauss-Newton step, by the summed `equations` [L, 3, 4]."""
    ridge = 1e-3 * torch.eye(3, dtype=system.dtype, device=system.device)
    gain, phase, clock = solve_positive(system[..., :3] + ridge, system[..., 3:])[..., 0].nan_to_num(0).unbind(1)
    change = torch.complex(1 + gain, phase)
    longest = _LOST * extents.resolution(echo_model.model.scene)
    return Offsets(
        clock=offsets.clock + clock.clamp(-longest, longest),
        phase=offsets.phase + _OVERSHOOT * change.angle(),
        gain=(offsets.gain * change.abs()).clamp(*_GAINS),
    )


def reacquired(echo_model: EchoModel, labels: Labels, offsets: Offsets, patches: Patches) -> Offsets:
    """Found again from the nearest patch, for labels whose clock that patch puts far off."""
    patch = take(patches, torch.cdist(labels.place, patches.centre).argmin(1))
    present = labels.channel != 0
    away = (labels.place - patch.centre).float()
    beams, spectra = echo_model.received(patch.images, away, present.any(-1), present.flatten(1, 2).any(1))
    taps = spectra @ echo_model.taps
    expected = patch.residual_power + power(beams).mT @ power(taps)
    clock = likeliest_clock(echo_model, echo_model.beams @ labels.channel, expected)
    heard = echo_model.cells(echo_model.synchronised(labels.channel, clock))
    phase = ((beams.mT @ taps).conj() * heard / expected).sum((1, 2, 3)).angle()
    period = echo_model.period
    change = (clock - offsets.clock + period / 2) % period - period / 2
    lost = change.abs() > _LOST * extents.resolution(echo_model.model.scene)
    return choose(lost, replace(offsets, clock=clock, phase=phase), offsets)
