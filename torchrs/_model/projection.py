"""Projecting the paths' gains out of a stripe's snapshot: the one least-squares fit behind every cost and estimate.

    Y = Σₚ γₚ aₚ bₚᵀ + noise,    γ = G⁻¹ Cᴴ y,    G = Cᴴ C + ridge = L Lᴴ

The columns of C are the responses a ⊗ b, a steering vector times a spectrum, so their Gram matrix is the elementwise
product of two small ones. A ridge is the noise level over a gain's prior variance. Path 0 is the line of sight.
This is variable projection (Golub and Pereyra, 1973).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._model.disturbance import invert_lower
from torchrs._model.responses import energy


@dataclass(kw_only=True)
class Projection(Batch):
    """The fit of P paths, and what it leaves of E further responses D, such as the paths' derivatives."""

    steering: Tensor  # [..., P, M]
    spectra: Tensor  # [..., P, Q]
    unmix: Tensor  # [..., P, P]: L⁻¹
    spanned: Tensor  # [..., P, E + 1]: L⁻¹ Cᴴ [D, y]
    remaining: Tensor  # [..., E, E + 1]: Dᴴ [D, y], less what the paths span

    @property
    def coordinates(self) -> Tensor:
        """The data along the orthonormalised responses, [..., P, 1]."""
        return self.spanned[..., -1:]

    def gains(self) -> Tensor:
        """γ [..., P, 1]."""
        return (self.unmix.conj() * self.coordinates).sum(-2)[..., None]

    def residual(self, data: Tensor, gains: Tensor | None = None) -> Tensor:
        """y − C γ, [..., M, Q]."""
        return data - (self.steering * (self.gains() if gains is None else gains)).mT @ self.spectra

    def direct_gains(self) -> Tensor:
        """The line of sight's gain [..., E + 1] in the fit of each further response, and last in that of the data."""
        return (self.unmix[..., :1].conj() * self.spanned).sum(-2)

    def direct_weight(self) -> Tensor:
        """w = 1 / [G⁻¹]₀₀, [...]: what a unit change of the line of sight's gain costs, once the others follow it."""
        return 1 / energy(self.unmix[..., 0], 1)

    def with_direct_gain_moved(self, change: Tensor) -> "Projection":
        """The best fit once that gain is held at `change` [...] from its own best: γ + change · w G⁻¹ e₀."""
        step = self.unmix[..., :1] * (change * self.direct_weight())[..., None, None]
        spanned = self.spanned.clone()
        remaining = self.remaining.clone()
        spanned[..., -1:] += step
        remaining[..., -1] -= (self.spanned[..., :-1].conj() * step).sum(-2)
        return replace(self, spanned=spanned, remaining=remaining)


def project(data: Tensor, steering: Tensor, spectra: Tensor, ridge: Tensor) -> Projection:
    """For `data` [..., M, Q]. Of the P + E rows of `steering` and `spectra`, the first P have a `ridge` [..., P]."""
    paths = ridge.shape[-1]
    system = torch.cat([gram(steering, spectra), correlate(data, steering, spectra)], -1)
    unmix = orthonormaliser(system[..., :paths, :paths], ridge)
    spanned = unmix @ system[..., :paths, paths:]
    return Projection(
        steering=steering[..., :paths, :],
        spectra=spectra[..., :paths, :],
        unmix=unmix,
        spanned=spanned,
        remaining=system[..., paths:, paths:] - spanned[..., :-1].mH @ spanned,
    )


def gram(steering: Tensor, spectra: Tensor) -> Tensor:
    """Cᴴ C [..., P, P]."""
    return (steering @ steering.mH).mul_(spectra @ spectra.mH).mT


def orthonormaliser(gram: Tensor, ridge: Tensor) -> Tensor:
    """L⁻¹ [..., P, P]."""
    return invert_lower(torch.linalg.cholesky_ex(gram + ridge.diag_embed())[0])


def correlate(data: Tensor, steering: Tensor, spectra: Tensor) -> Tensor:
    """Cᴴ y: aᴴ Y b* for each response, [..., P, 1]."""
    return ((spectra @ data.mH) * steering).sum(-1, keepdim=True).conj()


def phase_misfit(gain: Tensor, common: Tensor, nonnegative: bool) -> Tensor:
    """What is left of a free LoS gain g, rotated back by its path, once it must be a real amplitude times e^(jφ).

    The paper's coherent cost (JML) is the noncoherent one plus Σ w |misfit|² over the stripes. `common` is e^(jφ).
    """
    amplitude = (gain * common.conj()).real
    return gain - (amplitude.clamp_min(0) if nonnegative else amplitude) * common
