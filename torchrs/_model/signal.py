"""The signal model of the paper, put together from its parts. Stripe n receives

    Yₙ = Σₚ γₚ exp(j (φ − k₀ lengthₚ)) · aₚ (bₚ ⊙ s)ᵀ + disturbance

over its paths p, with the gains γ, the phase offset φ, the carrier's wavenumber k₀ and the pilots s. The steering
vector a and the delay response b are those of `responses`, where b's delay includes the clock offset.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchrs._model.disturbance import Disturbance
from torchrs._model.gains import Gains
from torchrs._model.geometry import Geometry, Rays
from torchrs._model.responses import Responses, delay_response, energy, phasor, power
from torchrs._model.tables import Tables, indexed
from torchrs._scene import Scene

# The priors on the paths' gains, which the estimator and the hybrid bound share. They are chosen, not measured.
CROSS_SECTION = 0.1  # m², of a typical scatterer
_LEAST_REFLECTION = 0.02  # of the power: real walls have no perfect Brewster angle
_BACK_LOBE = 0.01  # of the power: no real element is quieter than this in any direction
_NEAREST = 0.4  # m: shorter distances count as this, since the inverse-square laws hold only for distant sources


class SignalModel(Tables):
    """A scene as tensors. Clock offsets are in metres here."""

    region: Tensor  # [2, 3] m: the low and the high corner
    ue_region: Tensor  # [2, 3] m: the region, flattened to the UE's height where that is known

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self.scene = scene
        self.shape = scene.shape
        self.dimensions = 3 if scene.ue_height_m is None else 2
        self.geometry = Geometry(scene)
        self.responses = Responses(scene, self.geometry.array_axes)
        self.gains = Gains(scene, self.geometry)
        self.disturbance = Disturbance(scene, self.responses)
        region = torch.tensor([scene.region.low, scene.region.high], dtype=torch.float64)
        ue_region = region.clone()
        if scene.ue_height_m is not None:
            ue_region[:, 2] = scene.ue_height_m
        self.keep(region=region, ue_region=ue_region)

    @property
    def device(self) -> torch.device:
        return self.region.device

    def steering(self, rays: Rays, dtype: torch.dtype) -> Tensor:
        """Steering vectors [B, N, P, M], zero for absent paths."""
        return self._mask(self.responses.steering(rays.cosines, rays.curvature, dtype))

    def steering_and_derivatives(self, rays: Rays, dtype: torch.dtype) -> list[Tensor]:
        """The steering vectors, and their derivatives by each cosine and by any curvature. Absent paths have zeros."""
        vectors = self.responses.steering_and_derivatives(rays.cosines, rays.curvature, dtype)
        return [self._mask(vector) for vector in vectors]

    def _mask(self, steering: Tensor) -> Tensor:
        """The vectors [B, N, P, M] with zeros for the paths that pad a stripe with fewer reflections."""
        geometry = self.geometry
        return steering * geometry.presence(steering.shape[-2])[..., None] if geometry.padded else steering

    def spectra(self, rays: Rays, clock: Tensor, pilots: Tensor, dtype: torch.dtype) -> Tensor:
        """The pilots as each path delays them, [B, N, P, K], for clocks [B, N or 1] and pilots [K] or [B, K]."""
        delay = rays.length + clock[..., None]
        return delay_response(delay, self.responses.wavenumbers, dtype) * pilots.to(dtype)[..., None, None, :]

    def signal(
        self, rays: Rays, gains: Tensor, clock: Tensor, phase: Tensor, pilots: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The noise-free snapshots [B, N, M, K], from gains [B, N, P] and clock and phase offsets [B, N or 1]."""
        gains = (gains * phasor(phase[..., None] - self.responses.carrier * rays.length)).to(dtype)
        return (self.steering(rays, dtype) * gains[..., None]).mT @ self.spectra(rays, clock, pilots, dtype)

    def expected_shares(
        self, position: Tensor, rays: Rays, visible: Tensor, least: float = _LEAST_REFLECTION
    ) -> Tensor:
        """The power of each line of sight and reflection [B, N, L], as shares of the snapshot's, from their `rays`.

        By Friis's law it is (|Γ|² + `least`) · element gain · antennas / length², for the reflection coefficient Γ. A
        reflection that is not `visible` [B, N, L] has none.
        """
        shares = (power(self.gains.reflection(position, rays)) + least) / rays.length.clamp_min(_NEAREST).square()
        element_gain = self.gains.pattern(rays).square().clamp_min(_BACK_LOBE)
        antennas = self.responses.has_antenna.sum(-1)  # [N]: how many each stripe has
        shares = shares * (element_gain * antennas[:, None])
        shares[..., 1:] *= visible[..., 1:]
        return shares / shares.sum((1, 2), keepdim=True)

    def scattered_shares(self, position: Tensor, points: Tensor) -> Tensor:
        """The power [B, N, J] of typical scatterers at `points` [B, J, 3] m, over that of the line of sight.

        By the bistatic radar equation and Friis's law it is cross section / (4π) · (direct / (first hop · last hop))².
        """
        first_hop = (points - position[:, None]).norm(dim=-1).clamp_min(_NEAREST)[:, None]
        last_hop = self.geometry.ranges(points).clamp_min(_NEAREST).mT
        direct = self.geometry.ranges(position).clamp_min(_NEAREST)[..., None]
        return CROSS_SECTION / (4 * math.pi) * (direct / (first_hop * last_hop)).square()

    def transmit_power(self, gains: Tensor, sdnr_db: Tensor, pilots: Tensor) -> Tensor:
        """The transmit power [B] that gives an SDNR [B] dB, from the gains [B, N, P] at unit power.

        The SDNR is the mean over the stripes of power · M |γ₀|² · sᴴ R⁻¹ s / K. γ₀ is the line of sight's gain, and R
        the disturbance's covariance, which is I / K for noise alone.
        """
        stripes = self.shape[0]
        antennas = self.responses.has_antenna.sum(-1)  # [N]: M, how many each stripe has
        whitening = self.disturbance.whitening(pilots)  # W, with Wᴴ W = R⁻¹ / K. It is None for noise alone.
        white_pilots = pilots if whitening is None else (whitening @ pilots[..., None])[..., 0]
        return (
            10 ** (sdnr_db / 10) * stripes / (energy(white_pilots, axes=1) * (antennas * power(gains[..., 0])).sum(-1))
        )


def shared_model(scene: Scene, device: torch.device) -> SignalModel:
    """The scene's model on a device, from a cache. Other callers hold it too, so it must not be moved or changed."""
    return _shared_model(scene, indexed(device))


@functools.lru_cache(maxsize=8)
def _shared_model(scene: Scene, device: torch.device) -> SignalModel:
    """A model built by a fresh thread.

    Tables made inside torch.func's transforms or inference mode would be tied to that call. Those modes, like the
    default device, belong to a thread.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: SignalModel(scene).to(device)).result()
