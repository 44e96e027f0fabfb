"""The likelihood of a position from carrier phases alone, for sites whose angles and delays give no float solution.

Each of the A antennas gives one sample z, and the model is z = α h(p) + e. The field h is the line of sight, plus
the multipath map's mean if there is one. The rest e is Gaussian, with a variance v(p) up to a common scale. With
the complex α and that scale marginalised, and sums over the antennas,

    log L = −(A − 1) log (E − |c|² / H) − log H − Σ log v,    E = Σ |z|² / v,  c = Σ z h* / v,  H = Σ |h|² / v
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

_NEAREST = 0.2  # m: the inverse-distance law ends here
_MODEL_ERROR = 0.003  # of the energy: no site follows the line of sight more closely than this
_DELAY_BINS = 129


@dataclass(kw_only=True)
class Samples(Batch):
    value: Tensor  # [B, A]: z times `weight`
    weight: Tensor  # [B, A]: one over each antenna's usual residual amplitude; 0 for a missing one
    delay: Tensor  # [B, A] m: where its delay profile peaks; 0 on a single tone


@dataclass(kw_only=True)
class Prediction(Batch):
    """At G positions, each field [..., G, A]."""

    matched: Tensor  # h* / v
    precision: Tensor  # 1 / v
    strength: Tensor  # |h|² / v
    log_variance: Tensor
    distance: Tensor  # m
    log_prior: Tensor  # [..., G]


class Field(Tables):
    antennas: Tensor  # [A, 3] m
    slots: Tensor  # [A]: their places among the N × M
    bins: Tensor  # [D] m behind the anchor
    pattern: Tensor | None  # a calibration's coefficients

    def __init__(
        self, unknowns: Unknowns, multipath: MultipathMap | None = None, pattern: Tensor | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("pattern", pattern, persistent=False)
        model = unknowns.model
        self.model = model
        self.unknowns = unknowns
        self.multipath = multipath
        self.profile = DelayProfile(model)
        self.has_delays = model.shape[2] > 1
        self.wavenumber = model.responses.carrier + model.responses.centre
        reach = min(extents.diagonal(model.scene) + extents.stripe_spread(model.scene), extents.period(model.scene)) / 2
        self.keep(
            antennas=torch.tensor(np.concatenate([mount.antennas for mount in layout.mounts(model.scene)])),
            slots=model.responses.fitted.flatten().nonzero()[:, 0],
            bins=torch.linspace(-reach, reach, _DELAY_BINS, dtype=torch.float64),
        )

    def samples(self, y: Tensor, pilots: Tensor, weight: Tensor) -> Samples:
        """Each antenna's gain at the band's centre, at the delay where it is strongest."""
        weight = weight.flatten(1)[:, self.slots].double()
        if not self.has_delays:
            value = (y * pilots.conj()).flatten(1)[:, self.slots]
            return Samples(value=value, weight=weight, delay=torch.zeros_like(weight))
        anchor = self.profile.anchor(y, pilots)
        gains = self.profile.transform(y, pilots, anchor, self.bins).flatten(1, 2)[:, self.slots]
        best = power(gains).argmax(-1)
        value = gains.gather(2, best[..., None])[..., 0].to(torch.complex128)
        return Samples(value=value, weight=weight, delay=anchor[:, None] + self.bins[best])

    def distances(self, position: Tensor) -> Tensor:
        return (position[..., None, :] - self.antennas).norm(dim=-1)

    def directions(self, position: Tensor) -> Tensor:
        return torch.nn.functional.normalize(position[..., None, :] - self.antennas, dim=-1)

    def direct(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The lines of sight [..., A] from positions [..., 3], and v before any map.

        Multipath fades with range more slowly than a line of sight's 1 / r², and noise not at all: v = 1 / r.
        """
        distance = self.distances(position)
        geometry = self.model.geometry
        variance = amplitude = 1 / distance.clamp_min(_NEAREST)
        if self.model.gains.directive or len(geometry.plan.inner):
            seen = self.model.gains.towards(position) * geometry.plan.clear(position[..., None, :], geometry.anchors)
            amplitude = amplitude * seen[..., self.slots // self.model.shape[1]]
        if self.pattern is not None:
            amplitude = amplitude * pattern.gain(self.directions(position), self.pattern)
        return amplitude * phasor(-self.wavenumber * distance), variance

    def predict(self, position: Tensor) -> Prediction:
        field, variance = self.direct(position)
        if self.multipath is not None:
            mean, share = self.multipath(position)
            field = field + mean * variance.sqrt()
            variance = variance * share[..., None]
        doubt = self.unknowns.tolerance.ue_height_m or torch.inf
        return Prediction(
            matched=field.conj() / variance,
            precision=1 / variance,
            strength=power(field) / variance,
            log_variance=variance.log(),
            distance=self.distances(position),
            log_prior=-((position[..., 2] - self.model.ue_region[0, 2]) / doubt).square() / 2,
        )

    def log_likelihood(self, samples: Samples, at: Prediction) -> tuple[Tensor, Tensor]:
        """log L [B, G], and the share of the energy that the field leaves. `at` is [G, A], or [B, G, A]."""

        def total(by_snapshot: Tensor, by_position: Tensor) -> Tensor:
            by_snapshot = by_snapshot.to(by_position.dtype)
            return (
                by_snapshot @ by_position.T if by_position.ndim == 2 else (by_position @ by_snapshot[..., None])[..., 0]
            )

        live = samples.weight > 0
        freedom = (live.sum(-1, keepdim=True) - 1).to(at.precision.dtype)
        energy = total(power(samples.value), at.precision)
        strength = total(samples.weight.square(), at.strength).clamp_min_(1e-20)
        correlation = total(samples.value * samples.weight, at.matched)
        explained = correlation.real.square().addcmul_(correlation.imag, correlation.imag).div_(strength)
        left = (
            (energy - explained)
            .clamp_min_(0)
            .add_(energy, alpha=_MODEL_ERROR + min(self.unknowns.phase_variance(), 0.5) / 2)
        )
        value = left.log().mul_(-freedom).sub_(strength.log_()).sub_(total(live, at.log_variance)).add_(at.log_prior)
        if self.has_delays:
            # The delays are Gaussian about the ranges plus a clock, with a marginalised scale as well.
            share = power(samples.value) / power(samples.value).sum(-1, keepdim=True)
            delay = samples.delay - (share * samples.delay).sum(-1, keepdim=True)
            spread = (
                total(share, at.distance.square())
                - total(share, at.distance).square()
                - 2 * total(share * delay, at.distance)
            )
            spread += (share * delay.square()).sum(-1, keepdim=True) + (self.bins[1] - self.bins[0]).square()
            value -= freedom / 2 * spread.clamp_min_(1e-6).log_()
        return value, left.div_(energy)
