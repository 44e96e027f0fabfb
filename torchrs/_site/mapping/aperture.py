"""A walk as a synthetic aperture: what the known paths leave, against each link's line of sight.

A supposed path has a direction and an excess length ℓ on every link. Its gain is read there, turned back by
exp(j k ℓ), and summed along the walk. Only a real path adds up. The line of sight as the reference removes the UE's
clock and phase and the stripe's hardware.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.slicing import slices
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._frontends.reflections.echoes import fit_of_scene
from torchrs._model.geometry import POSITION
from torchrs._model.responses import energy, phasor, power
from torchrs._scene import extents

_OVERSAMPLING = 4  # of the table over angle and excess length
_CELLS = 24.0  # that a link's clutter crowds into
_LEAST_CLUTTER = 1e-3  # of the line of sight, in a cell: so that no link outweighs all others
_LEAST_LEFT = 0.01
_ELEVATION = 0.6  # of the line of sight's: about where a wall's echo arrives, for arrays that can tell


@dataclass
class Path:
    """C supposed paths on every link: [C, B, N], or what broadcasts to that."""

    source: Tensor  # [C, B or 1, 3] m: where it seems to come from
    excess: Tensor  # m
    exists: Tensor


class Aperture:
    """`x` holds the solver's parameters of snapshots in the walk's order, and `clear` [B, N] weighs their links."""

    def __init__(self, band: Band, observation: Observation, x: Tensor, clear: Tensor) -> None:
        self.band = band
        self.model = band.model
        self.position = x[:, POSITION]
        self.frame, fit = fit_of_scene(band, observation, x)
        self.known = fit
        gains = fit.gains()
        direct = (
            gains[:, :, :1]
            * energy(fit.steering[:, :, 0], 1)[..., None, None]
            * energy(fit.spectra[:, :, 0], 1)[..., None, None]
        )
        residual = fit.residual(self.frame.data, gains)
        self.residual = (residual / direct).nan_to_num(0, 0, 0)
        clutter = energy(residual, 2) / (direct * gains[:, :, :1].conj()).real[..., 0, 0] / _CELLS
        self.weight = (clear.float() ** 4 / (clutter + _LEAST_CLUTTER)).nan_to_num(0, 0, 0)  # [B, N]: 1 / variance
        self.direct = self.model.geometry.direct(self.position)[0]
        self.level = self.model.gains.towards(self.position) / self.direct[..., 0]

    def gains(self, path: Path) -> tuple[Tensor, Tensor]:
        """Each path's gain [C, B, N] over the line of sight's, turned back by its excess length, and its weight.

        The known paths have taken what they could of it. The gain makes up for that, and weighs less.
        """
        seen = self.model.geometry.direct(path.source)[0]
        known = self.known
        steering = (
            self.model.responses.steering(seen[..., None, 1:], None, self.band.dtype) * self.frame.weight[:, :, None]
        )
        spectra = self.band.spectra(path.excess[..., None], self.frame)
        heard = (steering.conj() @ self.residual @ spectra.mH)[..., 0, 0]
        overlap = known.unmix @ ((known.steering.conj() @ steering.mT) * (known.spectra.conj() @ spectra.mT))
        left = (
            (1 - energy(overlap, 2) / (energy(steering, 2) * energy(spectra, 2))).nan_to_num(1).clamp_min(_LEAST_LEFT)
        )
        return heard / left * phasor(
            self.band.wavenumber * path.excess, heard.dtype
        ), self.weight * left * self.reaches(path)

    def reaches(self, path: Path) -> Tensor:
        return path.exists & (path.excess < 2 * extents.room_diagonal(self.model.scene))

    def stretches(self, wavelengths: float) -> Tensor:
        """[W, B]: 1 where a snapshot lies in each stretch of the walk that is about so long."""
        steps = self.position.diff(dim=0, prepend=self.position[:1]).norm(dim=-1)
        number = (steps.cumsum(0) / (wavelengths * self.model.scene.wavelength)).floor().unique(return_inverse=True)[1]
        return torch.nn.functional.one_hot(number).T.float()

    def search(self, count: int, paths: Callable[[slice], Path], wavelengths: float) -> Tensor:
        """A coarse score [count] for paths from a table, summed in phase over stretches and in power across them."""
        (table, cosines, delays) = self._table()
        stretches = self.stretches(wavelengths)
        first = torch.arange(self.weight.numel(), device=table.device).view_as(self.weight) * table.shape[-1]
        scores = []
        centres, along = (values.float() for values in (self.model.geometry.centres, self.model.geometry.axes[:, 0]))
        for part in slices(count, 8 * self.weight.numel(), table.device):
            path = paths(part)
            source = path.source.float()
            exists = self.reaches(path).float()
            cosine = (source @ along.T - (centres * along).sum(-1)) / torch.cdist(source, centres)
            cell = ((cosine + 1) * ((cosines - 1) / 2)).round_() * delays
            cell = cell + (path.excess * (_OVERSAMPLING / self.band.resolution)).round_().clamp_(0, delays - 1)
            heard = table.flatten()[cell.nan_to_num_(0).long() + first] * phasor(self.band.wavenumber * path.excess)
            total = stretches @ torch.view_as_real(heard * exists).flatten(2)
            snr = total.unflatten(2, (-1, 2)).square().sum(-1) / (stretches @ (exists * self.weight) + 1e-9)
            scores.append(without_best((snr.log1p() - math.log(2)).clamp_min(0).sum(1)))
        return torch.cat(scores)

    def _table(self) -> tuple[Tensor, int, int]:
        """The weighted gains [B, N, cosines × delays], along the arrays' first axis."""
        scene = self.model.scene
        device = self.position.device
        cosines = min(math.ceil(2 * _OVERSAMPLING / extents.beamwidth(scene)), 128) + 1
        delays = min(math.ceil(2 * extents.room_diagonal(scene) * _OVERSAMPLING / self.band.resolution), 255) + 1
        level = torch.nn.functional.pad(_ELEVATION * self.direct[..., None, 2:], (1, 0))
        rows = self.model.responses.steering(level, None, self.band.dtype)[:, :, 0] * self.frame.weight
        along = self.model.responses.carrier * self.model.responses.antennas[:, None, :, 0]
        beams = phasor(-torch.linspace(-1, 1, cosines, device=device)[:, None] * along, self.band.dtype)
        lengths = torch.arange(delays, device=device) * (self.band.resolution / _OVERSAMPLING)
        table = beams @ (self.residual * rows.conj()[..., None]) @ self.band.spectra(lengths, self.frame).mH
        return table.flatten(2) * self.weight[..., None], cosines, delays


def without_best(scores: Tensor) -> Tensor:
    """The sum over the stripes [..., N], less the best one's: to one stripe, any echo looks like some mirror's."""
    return scores.sum(-1) - scores.amax(-1)


def snr(terms: Tensor, information: Tensor, stretches: Tensor | None = None) -> Tensor:
    """|Σ terms|² / Σ information [..., N], for [..., B, N], over the whole walk or summed over its `stretches`."""
    if stretches is None:
        return power(terms.sum(-2)) / (information.sum(-2) + 1e-9)
    return (power(stretches.to(terms.dtype) @ terms) / (stretches.to(information.dtype) @ information + 1e-9)).sum(-2)
