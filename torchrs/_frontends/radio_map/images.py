"""The echoes near a point of the floor, as spherical waves from mirror images of each stripe.

A path that has bounced off flat surfaces is the line of sight to an image of its stripe. No surface has to be known.
From a patch's centre, the image lies in the direction w at the distance 1/κ. For a UE at δ from that centre, the path
is shorter by the lead

    ℓ(δ) = (1 − s) / κ,    s = √(1 − 2 κ w·δ + κ² ‖δ‖²)                                         (1)

where s is the UE's distance from the image over the centre's. The path reaches the array with the direction cosines

    u(δ) = (u₀ + U δ) / s                                                                       (2)

where U is κ times the image's array axis. The channel at antenna m and wavenumber k is then

    H(δ) = Σ g · exp(γ·δ + j k₀ ℓ) · a_m(u) · exp(−j k (L − ℓ))                                 (3)

with the gain g, the length L, the steering vector a, the wavenumber k₀ at the band's centre, and k counted from there.
The gradient γ stands for the element pattern and for edges that shade the image. For a mirror κ = 1/L. For a diffracted
path it is larger. At a stripe whose wavefront is spherical, a also has the curvature 1/L, whatever δ is.

C counts the patches, J the offsets δ in each, P the images of a stripe, and A the axes that the arrays span.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.initializers.features import fan_cosines
from torchrs._model.responses import delay_response, lead_and_derivatives, phasor
from torchrs._model.signal import SignalModel
from torchrs._model.tables import Tables
from torchrs._scene import extents
from torchrs._scene.layout import mounts

COMPLEX = torch.complex64

# These limits keep a badly fitted image from ruining its patch. They are design choices: tighter ones would distort
# the true images that lie close to a patch.
SHORTEST_PATH = 1.0  # m: a shorter path gets the curvature of this length
_LEAST_DISTANCE_RATIO = 0.2  # the least s
_LOG_GAIN_RANGE = (-3.0, 1.5)  # nepers, or −26 to 13 dB: the range of γ·δ, for a steep γ far from a patch's centre


@dataclass(kw_only=True)
class MirrorImages(Batch):
    """P images of each of N stripes, for each of C patches. An unused one has no gain."""

    direction: Tensor  # [C, N, P, 2]: w, the horizontal part of a unit vector
    curvature: Tensor  # [C, N, P] 1/m: κ
    length: Tensor  # [C, N, P] m: L
    cosines: Tensor  # [C, N, P, A]: u₀
    cosine_gradient: Tensor  # [C, N, P, A, 2] 1/m: U
    log_gain_gradient: Tensor  # [C, N, P, 2] nepers/m: γ
    gain: Tensor  # [C, N, P]: g

    def lead(self, offsets: Tensor) -> Tensor:
        """The lead ℓ [C, J, N, P] m of equation (1), at `offsets` [C, J, 2] m from each patch's centre."""
        lead, _ = lead_and_derivatives(*self._as_array(offsets), with_derivatives=False)
        return lead

    def lead_derivatives(self, offsets: Tensor) -> list[Tensor]:
        """The derivatives [C, J, N, P] of the lead at `offsets` [C, J, 2] m: by w's two parts, and then by κ."""
        _, derivatives = lead_and_derivatives(*self._as_array(offsets), with_derivatives=True)
        return derivatives

    def _as_array(self, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w, κ and δ as the cosines, the curvature and the offsets that `lead_and_derivatives` takes.

        That function gives the lead of a source at an array's antennas. Here the image is the source, and each δ an
        antenna.
        """
        return self.direction[:, None].movedim(-1, 0), self.curvature[:, None], offsets.movedim(-1, 0)[..., None, None]

    def distance_ratio(self, lead: Tensor) -> Tensor:
        """The ratio s = 1 − κ ℓ [C, J, N, P] of equation (1)."""
        return (1 - self.curvature[:, None] * lead).clamp_min(_LEAST_DISTANCE_RATIO)

    def direction_at(self, offsets: Tensor, lead: Tensor) -> Tensor:
        """The direction (w − κ δ) / s [C, J, N, P, 2] from the offsets to each image. It is the lead's gradient."""
        towards = self.direction[:, None] - self.curvature[:, None, ..., None] * offsets[:, :, None, None]
        return towards / self.distance_ratio(lead)[..., None]

    def cosines_at(self, offsets: Tensor, lead: Tensor) -> Tensor:
        """The direction cosines u [C, J, N, P, A] of equation (2)."""
        change = _linear_change(self.cosine_gradient, offsets)
        return (self.cosines[:, None] + change) / self.distance_ratio(lead)[..., None]

    def amplitude_at(self, offsets: Tensor) -> Tensor:
        """The factor exp(γ·δ) [C, J, N, P] of equation (3)."""
        return _linear_change(self.log_gain_gradient, offsets).clamp(*_LOG_GAIN_RANGE).exp()


def _linear_change(gradient: Tensor, offsets: Tensor) -> Tensor:
    """The dot products [C, J, ...] of a `gradient` [C, ..., 2] with `offsets` [C, J, 2]."""
    return (offsets @ gradient.flatten(1, -2).mT).unflatten(2, gradient.shape[1:-1])


class Presence(NamedTuple):
    """Which samples of B channels are not missing."""

    has_antenna: Tensor  # [B, N, M]
    has_column: Tensor  # [B, K]

    @classmethod
    def of(cls, channel: Tensor) -> "Presence":
        """What is present in channels [B, N, M, K] that have zeros for what is missing."""
        has_sample = channel != 0
        return cls(has_sample.any(-1), has_sample.flatten(1, 2).any(1))


class EchoModel(Tables):
    """Equation (3) for a scene, and the cells of angle and delay in which a channel's errors are nearly independent.

    The cells are M beams, one for each antenna, by T taps that span one period of the delays.
    """

    wavenumbers: Tensor  # [K] rad/m: k
    beams: Tensor  # [N or 1, M, M]: from antennas to beams
    taps: Tensor  # [K, T]: from subcarriers to taps
    half_taps: Tensor  # [K, 2 T]: to taps that are twice as dense

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        self.model = model
        responses = model.responses
        self.carrier = extents.band_wavenumber(model.scene)  # rad/m: k₀
        self.period = extents.period(model.scene)  # m
        _, antennas, columns = model.shape
        count = 2 * tap_count(model)
        delays = torch.arange(count, dtype=torch.float64, device=model.device) * (self.period / count)
        half_taps = delay_response(-delays, responses.centred, COMPLEX).T / columns**0.5
        self.keep(
            wavenumbers=responses.centred.float(),
            beams=responses.steering(_unaliased_beams(model), None, COMPLEX).conj_physical() / antennas**0.5,
            taps=half_taps[:, ::2].contiguous(),
            half_taps=half_taps.contiguous(),
        )

    def factors(self, images: MirrorImages, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Each term of equation (3) without g, as a steering vector [C, J, N, P, M] and a spectrum [C, J, N, P, K]."""
        geometry = self.model.geometry
        lead = images.lead(offsets)
        curvature_at_array = None
        if geometry.wavefront == "spherical":
            length = images.length[:, None].clamp_min(SHORTEST_PATH).expand_as(lead)
            is_spherical = geometry.spherical[..., 0]  # [N, 1]: 1 or 0 for each stripe
            curvature_at_array = is_spherical / length
        steering = self.model.responses.steering(images.cosines_at(offsets, lead), curvature_at_array, COMPLEX)
        spectra = delay_response(images.length[:, None] - lead, self.wavenumbers, COMPLEX)
        return steering * self._gain_change(images, offsets, lead)[..., None], spectra

    def _gain_change(self, images: MirrorImages, offsets: Tensor, lead: Tensor) -> Tensor:
        """The factor exp(γ·δ + j k₀ ℓ) [C, J, N, P] of equation (3)."""
        return images.amplitude_at(offsets) * phasor(self.carrier * lead)

    def received(self, images: MirrorImages, offset: Tensor, presence: Presence) -> tuple[Tensor, Tensor]:
        """Each path at one `offset` [C, 2] m: with its gain over the beams [C, N, P, M], and its spectrum [C, N, P, K].

        Only the antennas and the columns that are present receive it.
        """
        steering, spectra = self.factors(images, offset[:, None])
        at_antennas = steering[:, 0] * (images.gain[..., None] * presence.has_antenna[:, :, None])
        return at_antennas @ self.beams.squeeze(0).mT, spectra[:, 0] * presence.has_column[:, None, None]

    def recentred(self, images: MirrorImages, offset: Tensor) -> MirrorImages:
        """The `images` for patches whose centres have moved by `offset` [C, 2] m.

        The channel stays the same, but for the steering vector's curvature, which follows the new L.
        """
        offsets = offset[:, None].float()
        lead = images.lead(offsets)
        distance_ratio = images.distance_ratio(lead)[:, 0]
        return MirrorImages(
            direction=images.direction_at(offsets, lead)[:, 0],
            curvature=images.curvature / distance_ratio,
            length=images.length - lead[:, 0],
            cosines=images.cosines_at(offsets, lead)[:, 0],
            cosine_gradient=images.cosine_gradient / distance_ratio[..., None, None],
            log_gain_gradient=images.log_gain_gradient,
            gain=images.gain * self._gain_change(images, offsets, lead)[:, 0],
        )

    def cells(self, channel: Tensor) -> Tensor:
        """The channels [..., N, M, K] over beams and taps, [..., N, M, T]."""
        return self.beams @ (channel @ self.taps)

    def synchronised(self, channel: Tensor, clock: Tensor) -> Tensor:
        """The channels [..., N, M, K] without their `clock` offsets [...] m."""
        return channel * delay_response(-clock.float(), self.wavenumbers, COMPLEX)[..., None, None, :]

    def clock_derivative(self, channel: Tensor) -> Tensor:
        """The derivative −j k H [..., K] of a `channel` by its clock offset in metres."""
        return channel * (-1j * self.wavenumbers)


def _unaliased_beams(model: SignalModel) -> Tensor:
    """The cosines [N or 1, M, A] of M beams, one for each antenna, that are evenly spread over the distinct directions.

    Antennas d apart repeat their beams after a cosine of λ / d, so the cosines reach to ±λ / (2 d), or at most to ±1.
    """
    cosines = fan_cosines(model, model.shape[1])
    largest_cosines = [min(model.scene.wavelength / (2 * mount.spacing), 1.0) for mount in mounts(model.scene)]
    return cosines * cosines.new_tensor(largest_cosines[: len(cosines)])[:, None, None]


def tap_count(model: SignalModel) -> int:
    """The number T of resolution cells in one period of the delays."""
    return max(round(extents.period(model.scene) / extents.resolution(model.scene)), 1)
