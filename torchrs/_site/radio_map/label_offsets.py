"""Each labelled snapshot's clock offset τ and complex gain α, which all patches share.

    a label's channel = α · H · exp(−j k τ) + error

H is what a patch's images predict at the label's position, and k each subcarrier's wavenumber from the band's centre.
Each of the C patches uses J of the L labels. Errors are weighed in cells: a stripe's M beams by T taps of delay.

The offsets must be taken out before any echo can be found, and only the echoes tell them exactly. So the two are fitted
in turn. An offset that is wrong in a regular pattern looks like further images, and those would then hold it there.
That is why a patch starts with few images, and why no loud cell may decide a label's offsets alone.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch, choose, take
from torchrs._frontends.radio_map.images import COMPLEX, EchoModel, Presence
from torchrs._frontends.radio_map.likelihood import (
    cell_precision,
    expected_cell_power,
    likeliest_clock,
    normal_equations,
)
from torchrs._frontends.radio_map.patches import Patches
from torchrs._model.disturbance import solve_positive
from torchrs._model.projection import correlate
from torchrs._model.responses import delay_response, phasor, power, unit_rows
from torchrs._scene import extents
from torchrs._site.radio_map.gain_fit import PatchLabels
from torchrs._site.radio_map.labels import Labels

UNKNOWNS = 3  # the count for each label: the logarithm of |α|, its phase, and τ
_RIDGE = 1e-3  # information on each unknown, in its unit⁻², so that a label which no patch uses takes no step

# These are design choices, each with the trade-off that it settles.
# A factor on a phase's step, since the images have already followed a part of its error. From 2 on it would oscillate.
_OVER_RELAXATION = 1.5
# Resolution cells: a clock that is further off is beyond a Gauss-Newton step, and is searched anew. With less, a good
# fit would give way to the coarser search.
_LONGEST_CLOCK_STEP = 0.3
# The range of |α|, for labels at a mean power of 1. A wider one would let a label that fits badly fade out.
_GAIN_RANGE = (0.3, 3.0)


@dataclass(kw_only=True)
class LabelOffsets(Batch):
    """τ and α of each of L labels."""

    clock: Tensor  # [L] m
    phase: Tensor  # [L] rad, at the band's centre
    gain: Tensor  # [L]: |α|

    def removed_from(self, echo_model: EchoModel, channel: Tensor) -> Tensor:
        """The labels' channels [L, N, M, K] without their clock and phase offsets."""
        return echo_model.synchronised(channel, self.clock) * phasor(-self.phase)[:, None, None, None]


def by_lines_of_sight(echo_model: EchoModel, labels: Labels) -> LabelOffsets:
    """A first estimate of the offsets: |α| = 1, each label's own `clock`, and a phase from its lines of sight's gains.

    Such a gain has the phase of its label plus that of its stripe. The stripes' phases need not be known: they are
    those of the leading eigenvector of the gains' covariance, with their mean taken as zero.
    """
    gains = _line_of_sight_gains(echo_model, labels)
    gains = unit_rows(gains * gains.abs())  # a blocked stripe's gain is weak, and then counts even less
    # One more label is imagined that shows all stripes in phase. It decides where they share no labels.
    covariance = gains.mT @ gains.conj() + 1 / gains.shape[1]
    _, eigenvectors = torch.linalg.eigh(covariance)
    stripe_phasors = eigenvectors[:, -1].sgn()
    stripe_phasors = stripe_phasors * stripe_phasors.sum().sgn().conj()
    phase = (gains @ stripe_phasors.conj()).angle()
    return LabelOffsets(clock=labels.clock.float(), phase=phase, gain=torch.ones_like(phase))


def _line_of_sight_gains(echo_model: EchoModel, labels: Labels) -> Tensor:
    """Each label's correlation [L, N] with its lines of sight, without the carrier phase of their length."""
    model = echo_model.model
    distance_and_cosines, _gradients = model.geometry.direct(labels.position)
    distance = distance_and_cosines[..., 0]
    steering = model.responses.steering(distance_and_cosines[..., None, 1:], curvature=None, dtype=COMPLEX)
    spectra = delay_response(distance[..., None] + labels.clock[:, None, None], model.responses.centred, COMPLEX)
    correlation = correlate(labels.channel, steering, spectra)[..., 0, 0]  # from [L, N, 1, 1], for the one path
    return correlation * phasor(echo_model.carrier * distance, COMPLEX)


def equations(echo_model: EchoModel, labels: PatchLabels, residual: Tensor, residual_power: Tensor) -> Tensor:
    """The normal equations [C, J, 3, 4] that C patches give for their labels' offsets, with the right side last.

    They are Re Dᴴ W [D, e], summed over the stripes. The derivatives D by log |α|, its phase and τ are H, j H and
    −j k H. e is the `residual` [C, J, N, M, K], and W holds Student's weights over the variances. A cell's variance is
    its `residual_power` [C, N, M, T] plus its mean predicted power, so that no cell has an SNR above 0 dB.
    The labels' channels have their present clock and phase offsets taken out, so the unknowns are steps from those.
    """
    predicted_channel = labels.channel - residual
    predicted = echo_model.cells(predicted_channel)
    error = echo_model.cells(residual)
    variance = (residual_power + labels.mean(power(predicted)))[:, None]
    by_clock = echo_model.cells(echo_model.clock_derivative(predicted_channel))
    terms = torch.stack([predicted, by_clock], -3)  # H and −j k H. `normal_equations` puts j H between them.
    matrix, right_side = normal_equations(error, terms, cell_precision(error, variance))
    return torch.cat([matrix, right_side[..., None]], -1).sum(2)


def stepped(echo_model: EchoModel, offsets: LabelOffsets, system: Tensor) -> LabelOffsets:
    """The `offsets` after one Gauss-Newton step, by the sum [L, 3, 4] of all patches' `equations`."""
    ridge = _RIDGE * torch.eye(UNKNOWNS, dtype=system.dtype, device=system.device)
    step = solve_positive(system[..., :UNKNOWNS] + ridge, system[..., UNKNOWNS:])[..., 0].nan_to_num(0)
    log_gain_step, phase_step, clock_step = step.unbind(1)
    gain_factor = torch.complex(1 + log_gain_step, phase_step)  # the model is linear in α, so this holds for any step
    longest = _longest_clock_step(echo_model)
    return LabelOffsets(
        clock=offsets.clock + clock_step.clamp(-longest, longest),
        phase=offsets.phase + _OVER_RELAXATION * gain_factor.angle(),
        gain=(offsets.gain * gain_factor.abs()).clamp(*_GAIN_RANGE),
    )


def reacquired(echo_model: EchoModel, labels: Labels, offsets: LabelOffsets, patches: Patches) -> LabelOffsets:
    """The `offsets`, with a new clock and phase for each label whose nearest patch puts its clock far off.

    The search needs no phases. It finds the τ at which the cells' powers best match those that the patch predicts. The
    phase is then that of the correlation with the patch's channel, with each cell weighted by 1 / its expected power.
    """
    patch = take(patches, torch.cdist(labels.floor_position, patches.centre).argmin(1))
    from_centre = (labels.floor_position - patch.centre).float()
    # Each of the patch's paths over the beams, with its gain, and over the subcarriers. Missing samples get none of it.
    path_beams, spectra = echo_model.received(patch.images, from_centre, Presence.of(labels.channel))
    path_taps = spectra @ echo_model.taps
    expected_power = expected_cell_power(patch.residual_power, path_beams, path_taps)
    clock = likeliest_clock(echo_model, echo_model.beams @ labels.channel, expected_power)

    y = echo_model.cells(echo_model.synchronised(labels.channel, clock))
    predicted = path_beams.mT @ path_taps
    phase = (predicted.conj() * y / expected_power).sum((1, 2, 3)).angle()
    period = echo_model.period  # m, after which delays repeat
    clock_change = (clock - offsets.clock + period / 2) % period - period / 2
    is_lost = clock_change.abs() > _longest_clock_step(echo_model)
    return choose(is_lost, replace(offsets, clock=clock, phase=phase), offsets)


def _longest_clock_step(echo_model: EchoModel) -> float:
    """The metres over which the model is still nearly linear in τ."""
    return _LONGEST_CLOCK_STEP * extents.resolution(echo_model.model.scene)
