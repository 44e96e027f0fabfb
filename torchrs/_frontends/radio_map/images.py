"""The echoes near a place, as spherical waves from mirror images of each stripe.

A path that has bounced off flat surfaces is the line of sight to an image of its stripe. No surface has to be known.
Seen from a patch's centre, the image lies in the direction w at the distance 1/κ. For a UE at δ from that centre, the
path is shorter by the lead

    ℓ(δ) = (1 − s) / κ,    s = √(1 − 2 κ w·δ + κ² ‖δ‖²)                                         (1)

and it reaches the array with the direction cosines

    u(δ) = (u₀ + U δ) / s                                                                       (2)

where U is κ times the image's array axis. The channel at antenna m and subcarrier k is then

    H(δ) = Σ g · exp(γ·δ + j k₀ ℓ) · a_m(u) · exp(−j k (L − ℓ))                                 (3)

with the gain g, the length L, the wavenumber k₀ at the band's centre, and k counted from there. The slope γ stands for
the element pattern and for edges that shade the image. For a mirror κ = 1/L. For a diffracted path it is larger.
"""

from dataclasses import dataclass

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
_LEAST_STRETCH = 0.2  # of s: an image this much nearer than it is to the patch's centre is beyond the model
_LOG_GAIN = (-3.0, 1.5)  # nepers: the range over which γ·δ may change a gain
_NEAREST = 1.0  # m: a shorter path has the wavefront of this length at the array


@dataclass(kw_only=True)
class Images(Batch):
    """P images of each of N stripes, for each of C patches. An unused one has no gain."""

    direction: Tensor  # [C, N, P, 2]: w, the horizontal part of a unit vector
    curvature: Tensor  # [C, N, P] 1/m: κ
    length: Tensor  # [C, N, P] m: L
    cosines: Tensor  # [C, N, P, A]: u₀
    cosine_slope: Tensor  # [C, N, P, A, 2] 1/m: U
    gain_slope: Tensor  # [C, N, P, 2] nepers/m: γ
    gain: Tensor  # [C, N, P]: g

    def lead(self, offsets: Tensor) -> Tensor:
        """ℓ [C, J, N, P] m of equation (1), at J `offsets` [C, J, 2] m from each patch's centre."""
        return self.lead_and_derivatives(offsets, False)[0]

    def lead_and_derivatives(self, offsets: Tensor, slopes: bool = True) -> tuple[Tensor, list[Tensor]]:
        """Also its derivatives by w's two parts and by κ. The offsets take the place of an array's antennas."""
        direction = self.direction[:, None].movedim(-1, 0)
        return lead_and_derivatives(direction, self.curvature[:, None], offsets.movedim(-1, 0)[..., None, None], slopes)

    def stretch(self, lead: Tensor) -> Tensor:
        """s [C, J, N, P], from that lead."""
        return (1 - self.curvature[:, None] * lead).clamp_min(_LEAST_STRETCH)

    def direction_at(self, offsets: Tensor, lead: Tensor) -> Tensor:
        """w [C, J, N, P, 2] as seen from the offsets, which is also the lead's gradient there."""
        towards = self.direction[:, None] - self.curvature[:, None, ..., None] * offsets[:, :, None, None]
        return towards / self.stretch(lead)[..., None]

    def cosines_at(self, offsets: Tensor, lead: Tensor) -> Tensor:
        """u [C, J, N, P, A] of equation (2)."""
        moved = _along(self.cosine_slope, offsets)
        return (self.cosines[:, None] + moved) / self.stretch(lead)[..., None]

    def amplitude_at(self, offsets: Tensor) -> Tensor:
        """exp(γ·δ), [C, J, N, P]."""
        return _along(self.gain_slope, offsets).clamp(*_LOG_GAIN).exp()


def _along(slope: Tensor, offsets: Tensor) -> Tensor:
    """Slopes [C, ..., 2] times offsets [C, J, 2], as [C, J, ...]."""
    return (offsets @ slope.flatten(1, -2).mT).unflatten(2, slope.shape[1:-1])


class EchoModel(Tables):
    """Equation (3) for a scene, and the cells of angle and delay in which a channel's errors are nearly independent.

    There is a beam for each antenna, and the T taps span one period of the delays.
    """

    wavenumbers: Tensor  # [K] rad/m: k
    beams: Tensor  # [N or 1, M, M]
    taps: Tensor  # [K, T]
    half_taps: Tensor  # [K, 2 T]: twice as dense

    def __init__(self, model: SignalModel) -> None:
        super().__init__()
        self.model = model
        responses = model.responses
        self.carrier = extents.band_wavenumber(model.scene)  # rad/m: k₀
        self.period = extents.period(model.scene)
        _, antennas, columns = model.shape
        count = tap_count(model)
        delays = torch.arange(2 * count, dtype=torch.float64, device=model.device) * (self.period / (2 * count))
        half_taps = delay_response(-delays, responses.centred, COMPLEX).T / columns**0.5
        self.keep(
            wavenumbers=responses.centred.float(),
            beams=responses.steering(_unaliased_beams(model), None, COMPLEX).conj_physical() / antennas**0.5,
            taps=half_taps[:, ::2].contiguous(),
            half_taps=half_taps.contiguous(),
        )

    def factors(self, images: Images, offsets: Tensor, lead: Tensor) -> tuple[Tensor, Tensor]:
        """Each term of equation (3) without g, as a steering vector [C, J, N, P, M] and a spectrum [C, J, N, P, K]."""
        geometry = self.model.geometry
        curvature = None
        if geometry.wavefront == "spherical":
            curvature = geometry.spherical[..., 0] / images.length[:, None].clamp_min(_NEAREST).expand_as(lead)
        steering = self.model.responses.steering(images.cosines_at(offsets, lead), curvature, COMPLEX)
        weight = images.amplitude_at(offsets) * phasor(self.carrier * lead)
        return steering * weight[..., None], delay_response(images.length[:, None] - lead, self.wavenumbers, COMPLEX)

    def received(self, images: Images, offset: Tensor, antennas: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Each path at one `offset` [C, 2] m: with its gain over the beams [C, N, P, M], and its spectrum [C, N, P, K].

        Only the `antennas` [C, N, M] and the `columns` [C, K] that are true receive it.
        """
        steering, spectra = self.factors(images, offset[:, None], images.lead(offset[:, None]))
        steering = steering[:, 0] * (images.gain[..., None] * antennas[:, :, None])
        return steering @ self.beams.squeeze(0).mT, spectra[:, 0] * columns[:, None, None]

    def seen_from(self, images: Images, offset: Tensor) -> Images:
        """The same images, with their centres moved by `offset` [C, 2] m."""
        offsets = offset[:, None].float()
        lead = images.lead(offsets)
        stretch = images.stretch(lead)[:, 0]
        return Images(
            direction=images.direction_at(offsets, lead)[:, 0],
            curvature=images.curvature / stretch,
            length=images.length - lead[:, 0],
            cosines=images.cosines_at(offsets, lead)[:, 0],
            cosine_slope=images.cosine_slope / stretch[..., None, None],
            gain_slope=images.gain_slope,
            gain=images.gain * (images.amplitude_at(offsets) * phasor(self.carrier * lead))[:, 0],
        )

    def cells(self, channel: Tensor) -> Tensor:
        """Channels [..., N, M, K] over beams and taps, [..., N, M, T]."""
        return self.beams @ (channel @ self.taps)

    def synchronised(self, channel: Tensor, clock: Tensor) -> Tensor:
        """Channels [..., N, M, K] without their clock offsets [...] m."""
        return channel * delay_response(-clock.float(), self.wavenumbers, COMPLEX)[..., None, None, :]


def _unaliased_beams(model: SignalModel) -> Tensor:
    """The cosines [N or 1, M, A] of a beam for each antenna. Antennas d apart repeat their beams every λ / d."""
    cosines = fan_cosines(model, model.shape[1])
    spans = [min(model.scene.wavelength / (2 * mount.spacing), 1.0) for mount in mounts(model.scene)]
    return cosines * cosines.new_tensor(spans[: len(cosines)])[:, None, None]


def tap_count(model: SignalModel) -> int:
    """T: the resolution cells in one period of the delays."""
    return max(round(extents.period(model.scene) / extents.resolution(model.scene)), 1)
