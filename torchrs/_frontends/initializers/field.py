"""The likelihood of a position from carrier phases alone, for sites whose angles and delays give no float solution.

Here A counts the antennas of all stripes. Each gives one sample z, and the model is z = α h(p) + e. The field h is the
line of sight from the position p, plus the multipath map's mean if there is one. The rest e is Gaussian, with a
variance v(p) up to a common scale. With the complex α and that scale marginalised, and sums over the antennas,

    log L = −(A − 1) log (E − |c|² / H) − log H − Σ log v,    E = Σ |z|² / v,  c = Σ z h* / v,  H = Σ |h|² / v

z and h are first multiplied by each antenna's weight.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.delay import DelayProfile
from torchrs._model import pattern
from torchrs._model.multipath import MultipathMap
from torchrs._model.responses import phasor, power
from torchrs._model.tables import Tables
from torchrs._model.unknowns import Unknowns
from torchrs._scene import extents, layout

# In metres, where the inverse-distance law ends. A design choice: else an antenna with a position of the grid right
# beside it would outweigh all others.
_NEAREST_RANGE = 0.2
# Share of the energy: no site follows the line of sight more closely. A design choice: a smaller one makes the peaks
# too sharp for the grid, and the confidence too high.
_MODEL_ERROR = 0.003
# In rad²: the cap on the phases' variance from a scene's tolerance, half of which adds to that error. A tolerance of
# 0.7 rad reaches it. A design choice: more would flatten all peaks.
_MOST_PHASE_VARIANCE = 0.5
_DELAY_BINS = 129  # count, and odd so that one lies at the anchor. A design choice between accuracy and time


@dataclass(kw_only=True)
class Samples(Batch):
    """One complex sample of each of the A antennas."""

    value: Tensor  # [B, A]: z times `weight`
    weight: Tensor  # [B, A]: one over each antenna's usual residual amplitude; 0 for a missing one
    delay: Tensor  # [B, A] m: where its delay profile peaks; 0 on a single tone


@dataclass(kw_only=True)
class FieldTerms(Batch):
    """What the likelihood needs of the field at G positions. Each is [..., G, A]."""

    matched_filter: Tensor  # h* / v
    precision: Tensor  # 1 / v
    field_power: Tensor  # |h|² / v
    log_variance: Tensor  # log v
    distance: Tensor  # m
    log_prior: Tensor  # [..., G]: Gaussian, of a height that the scene gives within a tolerance, and else 0


class Field(Tables):
    """The field h(p) at a scene's antennas, and the likelihood of positions under it."""

    antennas: Tensor  # [A, 3] m
    slots: Tensor  # [A]: their indices in a snapshot's N × M antennas, which include the padding of smaller arrays
    bins: Tensor  # [`_DELAY_BINS`] m behind the anchor, which is a delay in the midst of a snapshot's paths
    pattern: Tensor | None  # a calibration's coefficients of the antennas' gain

    def __init__(
        self, unknowns: Unknowns, multipath: MultipathMap | None = None, pattern: Tensor | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("pattern", pattern, persistent=False)
        model = unknowns.model
        scene = model.scene
        self.model = model
        self.unknowns = unknowns
        self.multipath = multipath
        self.profile = DelayProfile(model)
        self.has_delays = model.shape[2] > 1
        self.wavenumber = model.responses.carrier + model.responses.centre  # rad/m: k, at the band's centre
        # The bins span the region's diagonal plus the longest distance between stripes, or one period if that is less.
        latest = min(extents.diagonal(scene) + extents.stripe_spread(scene), extents.period(scene)) / 2
        has_antenna = model.responses.has_antenna  # [N, M]
        self.keep(
            antennas=torch.tensor(np.concatenate([mount.antennas for mount in layout.mounts(scene)])),
            slots=has_antenna.flatten().nonzero()[:, 0],
            bins=torch.linspace(-latest, latest, _DELAY_BINS, dtype=torch.float64),
        )

    def samples(self, y: Tensor, pilots: Tensor, weight: Tensor) -> Samples:
        """Each antenna's gain at the band's centre, at the delay where it is strongest.

        The snapshots `y` [B, N, M, K] come multiplied by the antennas' `weight` [B, N, M]. The `pilots` are [K].
        """
        weight = weight.flatten(1)[:, self.slots].double()
        if not self.has_delays:
            value = (y * pilots.conj()).flatten(1)[:, self.slots]
            return Samples(value=value, weight=weight, delay=torch.zeros_like(weight))
        anchor = self.profile.anchor(y, pilots)
        gains = self.profile.transform(y, pilots, anchor, self.bins).flatten(1, 2)[:, self.slots]
        peak = power(gains).argmax(-1)
        value = gains.gather(2, peak[..., None])[..., 0].to(torch.complex128)
        return Samples(value=value, weight=weight, delay=anchor[:, None] + self.bins[peak])

    def distances(self, position: Tensor) -> Tensor:
        """The distances [..., A] m from the antennas to positions [..., 3] m."""
        return (position[..., None, :] - self.antennas).norm(dim=-1)

    def directions(self, position: Tensor) -> Tensor:
        """The unit vectors [..., A, 3] from the antennas to positions [..., 3] m."""
        return torch.nn.functional.normalize(position[..., None, :] - self.antennas, dim=-1)

    def direct(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The lines of sight h [..., A] from positions [..., 3] m, and the variances v [..., A] where there is no map.

        At the distance r, h is exp(−j k r) / r times the antenna's gain, and 0 behind an inner wall. Multipath fades
        with range more slowly than a line of sight's 1 / r², and noise not at all, so v = 1 / r.
        """
        geometry = self.model.geometry
        distance = self.distances(position)
        inverse_distance = 1 / distance.clamp_min(_NEAREST_RANGE)
        amplitude = inverse_distance
        if self.model.gains.directive or len(geometry.plan.inner):
            element_gain = self.model.gains.towards(position)
            stripe_gain = element_gain * geometry.plan.clear(position[..., None, :], geometry.anchors)
            amplitude = amplitude * stripe_gain[..., self.slots // self.model.shape[1]]
        if self.pattern is not None:
            amplitude = amplitude * pattern.gain(self.directions(position), self.pattern)
        return amplitude * phasor(-self.wavenumber * distance), inverse_distance

    def predict(self, position: Tensor) -> FieldTerms:
        """The field's terms at positions [..., G, 3] m.

        A multipath map is in units of √v. Its mean is added to h, and v shrinks to the share that the map leaves open.
        """
        field, variance = self.direct(position)
        if self.multipath is not None:
            multipath_mean, unmapped_share = self.multipath(position)
            field = field + multipath_mean * variance.sqrt()
            variance = variance * unmapped_share[..., None]
        height_std = self.unknowns.tolerance.ue_height_m or torch.inf
        given_height = self.model.ue_region[0, 2]  # the region is flat where the scene gives the height
        height_error = position[..., 2] - given_height
        return FieldTerms(
            matched_filter=field.conj() / variance,
            precision=1 / variance,
            field_power=power(field) / variance,
            log_variance=variance.log(),
            distance=self.distances(position),
            log_prior=-(height_error / height_std).square() / 2,
        )

    def log_likelihood(self, samples: Samples, terms: FieldTerms) -> tuple[Tensor, Tensor]:
        """log L [B, G], and the share [B, G] of the energy E that the field leaves, with the model's errors added.

        Three things are added to the module's equation. The residual E − |c|² / H gets a share of E for the model's
        errors: `_MODEL_ERROR`, plus half the variance that the scene's tolerance gives a phase. That variance counts up
        to `_MOST_PHASE_VARIANCE`. The height has its prior. And a band of several subcarriers adds −(A − 1) / 2 · log
        of `_delay_variance`. A counts only the antennas that are not missing.

        The `terms` are [G, A], or [B, G, A] where each snapshot has its own positions. The work is in place, since G
        may be a whole grid.
        """
        is_live = samples.weight > 0
        dof = (is_live.sum(-1, keepdim=True) - 1).to(terms.precision.dtype)
        energy = _over_antennas(power(samples.value), terms.precision)  # E
        field_energy = _over_antennas(samples.weight.square(), terms.field_power).clamp_min_(1e-20)  # H
        correlation = _over_antennas(samples.value * samples.weight, terms.matched_filter)  # c
        explained = correlation.real.square().addcmul_(correlation.imag, correlation.imag).div_(field_energy)
        least_share = _MODEL_ERROR + min(self.unknowns.phase_variance(), _MOST_PHASE_VARIANCE) / 2
        residual = (energy - explained).clamp_min_(0).add_(energy, alpha=least_share)

        log_likelihood = residual.log().mul_(-dof)
        log_likelihood.sub_(field_energy.log_())
        log_likelihood.sub_(_over_antennas(is_live, terms.log_variance))
        log_likelihood.add_(terms.log_prior)
        if self.has_delays:
            # The delays are Gaussian about the ranges plus a clock, with a marginalised scale as well.
            log_likelihood -= dof / 2 * self._delay_variance(samples, terms).log_()
        return log_likelihood, residual.div_(energy)

    def _delay_variance(self, samples: Samples, terms: FieldTerms) -> Tensor:
        """The variance [B, G] m² of delay less distance over the antennas, which are weighted by their power.

        It is var(distance) − 2 cov(delay, distance) + var(delay), plus the square of a bin.
        """
        share = power(samples.value) / power(samples.value).sum(-1, keepdim=True)
        centred_delay = samples.delay - (share * samples.delay).sum(-1, keepdim=True)
        variance = _over_antennas(share, terms.distance.square()) - _over_antennas(share, terms.distance).square()
        variance = variance - 2 * _over_antennas(share * centred_delay, terms.distance)
        variance += (share * centred_delay.square()).sum(-1, keepdim=True) + (self.bins[1] - self.bins[0]).square()
        return variance.clamp_min_(1e-6)


def _over_antennas(by_snapshot: Tensor, by_position: Tensor) -> Tensor:
    """The sum [B, G] over the antennas of the product of values [B, A] and values [G, A] or [B, G, A]."""
    by_snapshot = by_snapshot.to(by_position.dtype)
    if by_position.ndim == 2:
        return by_snapshot @ by_position.T
    return (by_position @ by_snapshot[..., None])[..., 0]
