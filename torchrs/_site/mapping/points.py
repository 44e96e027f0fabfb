"""Scatterers that stay put, in a synthetic aperture."""

import torch
from torch import Tensor

from torchrs._base.peaks import separated_peaks
from torchrs._frontends.initializers.beams import cell_centres, in_room
from torchrs._model.responses import phasor, power
from torchrs._site.mapping.aperture import Aperture, Path, snr, without_best

_STEP = 0.25
_MOST_POINTS = 4000  # of the coarse grid: m across, and twice that upwards
_STRETCHES = (4.0, 12.0, 40.0)  # wavelengths: each is as long as the place is then known well enough for
_CANDIDATES = 6
_APART = 0.5  # m
_SEEN = 60.0  # SNR over the whole walk
_STEADY = 0.5  # of the SNR over short stretches must add up over the whole walk. A moving echo's does not.
_NEAREST = 0.4  # m: the radar equation ends here


def fixed_scatterers(aperture: Aperture, deviation: float) -> tuple[Tensor, Tensor]:
    """[J, 3] m, the strongest first, and their covariances. The stripes' places have a `deviation` in metres."""
    model = aperture.model
    grid, growth = cell_centres(model.region, [_STEP, _STEP, 2 * _STEP], _MOST_POINTS)
    grid = in_room(model, grid, 0.0)
    score = aperture.search(len(grid), lambda part: _by_way_of(aperture, grid[part].float()), _STRETCHES[0] / growth)
    starts = grid[separated_peaks(score[None], grid[:, :2], _CANDIDATES, _APART * growth)[0]]
    found = [_refined(aperture, start, _STEP * growth) for start in starts]
    points = grid[:0]
    for strength, point in sorted(found, key=lambda pair: -pair[0]):
        if strength > _SEEN and not ((points - point)[:, :2].norm(dim=-1) < _APART).any():
            points = torch.cat([points, point[None]])
    covariances = [_covariance(aperture, point) for point in points]
    floor = (deviation**2 + (_STEP * growth / 2.5 ** (len(_STRETCHES) + 1) / 3) ** 2) * torch.eye(
        3
    )  # the last grid's step
    return points, torch.stack(covariances) + floor if covariances else points.new_zeros(0, 3, 3)


def _covariance(aperture: Aperture, point: Tensor) -> Tensor:
    """The inverse of 2 k² Σ SNR (u − ū)(u − ū)ᵀ, for the directions u from the walk and a free phase at each stripe.

    The point's mirror image in the walk's level fits that equally well, so the height also gets a share of that gap.
    """
    terms, information = _terms(aperture, point)
    each = (information * power(terms.sum(0) / information.sum(0).clamp_min(1e-9))).double()[..., None]
    rays = torch.nn.functional.normalize(point - aperture.position, dim=-1)[:, None]
    rays = rays - (each * rays).sum(0) / each.sum(0).clamp_min(1e-9)
    fisher = 2 * aperture.band.wavenumber**2 * torch.einsum("bni,bnj->ij", each * rays, rays)
    covariance = torch.linalg.inv(fisher + torch.eye(3) / _APART**2)
    odds = _in_phase(aperture, _image(aperture, point))[0] - _in_phase(aperture, point)[0]
    covariance[2, 2] += torch.tensor(odds).sigmoid() * (_image(aperture, point) - point)[2] ** 2
    return covariance


def _image(aperture: Aperture, point: Tensor) -> Tensor:
    """In the walk's level."""
    image = torch.cat([point[:2], 2 * aperture.position[:, 2:].mean(0) - point[2:]])
    return image.clamp(*aperture.model.region)


def _by_way_of(aperture: Aperture, points: Tensor) -> Path:
    position, centres, direct = (
        v.to(points.dtype) for v in (aperture.position, aperture.model.geometry.centres, aperture.direct[..., 0])
    )
    first, last = ((points[:, None] - ends).norm(dim=-1) for ends in (position, centres))
    return Path(
        points[:, None],
        first[..., None] + last[:, None] - direct,
        (first > _NEAREST)[..., None] & (last > _NEAREST)[:, None],
    )


def _refined(aperture: Aperture, point: Tensor, step: float) -> tuple[float, Tensor]:
    """With ever longer stretches and finer steps. Returns the SNR, or 0 for an echo that moves, and the place."""
    offsets = torch.cartesian_prod(*[torch.linspace(-1, 1, 7, dtype=point.dtype)] * 3) * point.new_tensor([1, 1, 2])
    for wavelengths in (*_STRETCHES, None, None):
        terms, information = _terms(aperture, point)
        tried = (point + step * offsets).clamp(*aperture.model.region)
        longer = torch.cdist(tried, aperture.position) - (point - aperture.position).norm(dim=-1)
        turn = phasor(aperture.band.wavenumber * longer, terms.dtype)[..., None]
        score = snr(terms * turn, information, None if wavelengths is None else aperture.stretches(wavelengths))
        point = tried[score.sqrt().sum(-1).argmax()]
        step = step / 2.5
    # A level walk cannot tell above from below. The stripes can, by the phase that they then share.
    pair = [_in_phase(aperture, place) for place in (point, _image(aperture, point))]
    terms, information = _terms(aperture, point := max(pair, key=lambda entry: entry[0])[1])
    stretches = aperture.stretches(_STRETCHES[1])
    whole = snr(terms, information)
    parts = snr(terms, information, stretches) - len(stretches)
    return float(without_best(whole) * (whole.sum() > _STEADY * parts.sum())), point


def _terms(aperture: Aperture, point: Tensor) -> tuple[Tensor, Tensor]:
    """The matched filter's [B, N], with the amplitude of the bistatic radar equation."""
    path = _by_way_of(aperture, point[None])
    model = aperture.model
    (gain,), (weight,) = aperture.gains(path)
    size = model.gains.towards(point) / model.geometry.ranges(point) / (point - aperture.position).norm(dim=-1)[:, None]
    size = (size / aperture.level).nan_to_num(0, 0, 0).float()
    return weight * size * gain, weight * size.square()


def _in_phase(aperture: Aperture, point: Tensor) -> tuple[float, Tensor]:
    """The SNR and the height near a point's at which all stripes' terms add up best."""
    terms, information = _terms(aperture, point)
    tried = point + torch.linspace(-0.06, 0.06, 25, dtype=point.dtype)[:, None] * point.new_tensor([0, 0, 1])
    longer = _by_way_of(aperture, tried).excess - _by_way_of(aperture, point[None]).excess
    score = power((terms * phasor(aperture.band.wavenumber * longer)).sum((1, 2))) / (information.sum() + 1e-9)
    return float(score.max()), tried[score.argmax()]
