"""Where a patch's images come from: the scene's surfaces, a search of the residual, and the neighbouring patches."""

import torch
from torch import Tensor

from torchrs._base.peaks import separated_peaks
from torchrs._frontends.initializers.features import fan_cosines
from torchrs._frontends.radio_map.images import COMPLEX, EchoModel, Images
from torchrs._frontends.radio_map.network import beam_count
from torchrs._model.projection import correlate
from torchrs._model.responses import power
from torchrs._model.sampler import Draws
from torchrs._model.tables import Tables
from torchrs._scene import extents
from torchrs._site.radio_map.image_fit import Heard, masked_factors

_SEARCHED = 4  # cells of angle and delay in which each search looks for an image
_BORROWED = 6  # images that a patch takes from its neighbours at a time
_APART = 0.7  # resolution cells: two images that are nearer than this in direction, angle and delay are one


def of_scene(echo_model: EchoModel, centre: Tensor) -> Images:
    """The line of sight and the scene's reflections at patches' centres [C, 2] m, without gains."""
    model = echo_model.model
    image, *axes = model.geometry.frames[..., 0].movedim(1, -1)
    along = torch.stack(axes[: model.geometry.array_axes], -2)
    ue = torch.cat([centre, model.ue_region[0, 2].expand(len(centre), 1)], 1)
    ray = image - ue[:, None, None]
    length = ray.norm(dim=-1, keepdim=True).clamp_min(1e-3)
    return Images(
        direction=(ray / length)[..., :2].float(),
        curvature=1 / length[..., 0].float(),
        length=length[..., 0].float(),
        cosines=(-(along * ray[..., None, :]).sum(-1) / length).float(),
        cosine_slope=(along[..., :2] / length[..., None]).float(),
        gain_slope=torch.zeros_like(ray[..., :2], dtype=torch.float32),
        gain=torch.zeros_like(length[..., 0], dtype=COMPLEX),
    )


class ResidualSearch(Tables):
    """Matching pursuit: the loudest cells of angle and delay, then the direction in which each one's phases add up.

    `directions` [G, 2] are the values of w that it tries.
    """

    cosines: Tensor  # [N, U, A]
    beams: Tensor  # [N or 1, U, M]
    delays: Tensor  # [2 T] m
    cell_places: Tensor  # [U × 2 T, A + 1]: each cell's cosines and delay, in resolution cells
    directions: Tensor

    def __init__(self, echo_model: EchoModel, directions: Tensor) -> None:
        super().__init__()
        self.echo_model = echo_model
        model = echo_model.model
        cosines = fan_cosines(model, beam_count(model.scene))
        count = echo_model.half_taps.shape[1]
        delays = torch.arange(count, dtype=torch.float32, device=model.device) * (echo_model.period / count)
        angles = (cosines[0].float() / extents.beamwidth(model.scene)).repeat_interleave(count, 0)
        taps = (delays / extents.resolution(model.scene)).repeat(cosines.shape[1])
        self.keep(
            cosines=cosines.float().expand(model.shape[0], -1, -1),
            beams=model.responses.steering(cosines, None, COMPLEX).conj_physical(),
            delays=delays,
            cell_places=torch.cat([angles, taps[:, None]], 1),
            directions=directions,
        )

    def forward(self, residual: Tensor, heard: Heard, draws: Draws) -> Images:
        """New images for the `residual` [C, J, N, M, K].

        The cells' powers are dithered, so that a loud cell which holds no image does not take every search.
        """
        cells = (self.beams @ (residual @ self.echo_model.half_taps)).flatten(3)
        loudness = heard.mean(power(cells))
        score = (loudness * draws.uniform(0, 1, *loudness.shape).sqrt()).flatten(0, 1)
        chosen = separated_peaks(score, self.cell_places, _SEARCHED, 1.05 * _APART).view(*loudness.shape[:2], -1)
        values = cells.take_along_dim(chosen[:, None], 3) * heard.weight[..., None]
        length = self.delays[chosen % len(self.delays)].clamp_min(1)
        cosines = self.cosines[None].take_along_dim((chosen // len(self.delays))[..., None], 2)
        direction = torch.stack([self._direction(*one) for one in zip(values, length, heard.offsets, strict=True)])
        return Images(
            direction=direction,
            curvature=1 / length,
            length=length,
            cosines=cosines,
            cosine_slope=cosines.new_zeros(*cosines.shape, 2),
            gain_slope=torch.zeros_like(direction),
            gain=torch.zeros_like(values[:, 0]),
        )

    def _direction(self, values: Tensor, length: Tensor, offsets: Tensor) -> Tensor:
        """w [N, P, 2] of one patch, from its cells' `values` [J, N, P], with the lead taken to the second order."""
        carrier = self.echo_model.carrier
        along = self.directions @ offsets.T
        across = offsets.square().sum(-1) - along.square()
        best = []
        for column, distance in zip(values.flatten(1).T, length.flatten(), strict=True):
            phase = torch.addcmul(along, across, -0.5 / distance).mul_(carrier)
            parts = torch.view_as_real(column.contiguous())
            by_cosine = phase.cos() @ parts
            by_sine = phase.sin_() @ parts
            best.append(torch.hypot(by_cosine[:, 0] + by_sine[:, 1], by_cosine[:, 1] - by_sine[:, 0]).argmax())
        return self.directions[torch.stack(best)].view(*length.shape, 2)


def most_coherent(echo_model: EchoModel, offered: Images, residual: Tensor, heard: Heard) -> Images:
    """Of the neighbours' images, those whose phases the `residual` [C, J, N, M, K] follows best."""
    scene = echo_model.model.scene
    correlation = correlate(residual, *masked_factors(echo_model, offered, heard))[..., 0]
    coherence = power(heard.mean(correlation)) / heard.mean(power(correlation)).clamp_min(1e-30) * (offered.gain != 0)
    main_lobe = scene.wavelength / heard.offsets[:, -1].norm(dim=-1).view(-1, 1, 1, 1)
    in_cells = [
        offered.direction / main_lobe,
        offered.cosines / extents.beamwidth(scene),
        offered.length[..., None] / extents.resolution(scene),
    ]
    best = separated_peaks(coherence.flatten(0, 1), torch.cat(in_cells, -1).flatten(0, 1), _BORROWED, _APART)
    return picked(offered, best.view(*coherence.shape[:2], -1))


def picked(images: Images, numbers: Tensor) -> Images:
    """The images with these `numbers` [C, N, P′]."""
    return images._map(lambda values: values.take_along_dim(numbers.view(*numbers.shape, *[1] * (values.ndim - 3)), 2))


def beside(first: Images, *others: Images) -> Images:
    """Each stripe's images of all of them."""
    return first._map(lambda *values: torch.cat(values, 2), *others)
