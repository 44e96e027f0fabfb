"""Where a patch's images come from: the scene's surfaces, a search of the residual, and the neighbouring patches.

As in `_frontends/radio_map/images.py`, each of C patches has P images for each stripe, and J labels at the offsets δ
from its centre. An image has a horizontal direction w from that centre, a length L and a curvature of 1 / L for a
mirror. From δ its path is shorter by the lead ℓ, and reaches the array with the direction cosines
(`cosines` + `cosine_gradient` δ) / (1 − curvature · ℓ). k₀ is the wavenumber at the band's centre.
"""

import torch
from torch import Tensor

from torchrs._base.peaks import separated_peaks
from torchrs._frontends.initializers.features import fan_cosines
from torchrs._frontends.radio_map.images import COMPLEX, SHORTEST_PATH, EchoModel, MirrorImages
from torchrs._frontends.radio_map.network import beam_count
from torchrs._model.projection import correlate
from torchrs._model.responses import power
from torchrs._model.sampler import Draws
from torchrs._model.tables import Tables
from torchrs._scene import extents
from torchrs._site.radio_map.gain_fit import PatchLabels, label_responses

# Two counts of images that a stripe is offered at a time. They are design choices: more cost time in every fit, and
# fewer need more passes.
_SEARCHED_CELLS = 4  # from the residual's cells of angle and delay, one in each
_BORROWED_IMAGES = 6  # from the neighbouring patches
# Two images that are nearer than this in direction, angle and delay count as one. It is a design choice: with less,
# one path is proposed twice, and with more, a path hides its neighbour.
_LEAST_SEPARATION = 0.7  # resolution cells
# Resolution cells, between two cells of the search. It just exceeds the diagonal √2 / 2 of a grid of half cells.
_CELL_SEPARATION = 1.05 * _LEAST_SEPARATION


def of_scene(echo_model: EchoModel, centre: Tensor) -> MirrorImages:
    """The images of the line of sight and of the scene's reflections, at patches' centres [C, 2] m, without gains."""
    model = echo_model.model
    # A pose is an image's centre and its array's three axes. The last axis of `poses` has the length 1.
    image_position, *image_axes = model.geometry.poses[..., 0].movedim(1, -1)  # each [N, P, 3]
    array_axes = torch.stack(image_axes[: model.geometry.array_axes], -2)
    height = model.ue_region[0, 2].expand(len(centre), 1)  # the UE's, which is known
    ray = image_position - torch.cat([centre, height], 1)[:, None, None]
    length = ray.norm(dim=-1, keepdim=True).clamp_min(1e-3)
    return MirrorImages(
        direction=(ray / length)[..., :2].float(),
        curvature=1 / length[..., 0].float(),
        length=length[..., 0].float(),
        cosines=(-(array_axes * ray[..., None, :]).sum(-1) / length).float(),
        cosine_gradient=(array_axes[..., :2] / length[..., None]).float(),
        log_gain_gradient=torch.zeros_like(ray[..., :2], dtype=torch.float32),
        gain=torch.zeros_like(length[..., 0], dtype=COMPLEX),
    )


class ResidualSearch(Tables):
    """Matching pursuit: the loudest cells of angle and delay, then the direction in which each one's phases add up.

    The cells are U beams by 2 T delays, which are half a resolution cell apart and span one period.
    """

    cosines: Tensor  # [N, U, A]
    beams: Tensor  # [N or 1, U, M]
    delays: Tensor  # [2 T] m
    cell_coordinates: Tensor  # [U × 2 T, A + 1]: each cell's cosines and delay, in resolution cells
    directions: Tensor  # [G, 2]: the values of w that are tried

    def __init__(self, echo_model: EchoModel, directions: Tensor) -> None:
        super().__init__()
        self.echo_model = echo_model
        model = echo_model.model
        cosines = fan_cosines(model, beam_count(model.scene))
        count = echo_model.half_taps.shape[1]
        delays = torch.arange(count, dtype=torch.float32, device=model.device) * (echo_model.period / count)
        cell_cosines = (cosines[0].float() / extents.beamwidth(model.scene)).repeat_interleave(count, 0)
        cell_delays = (delays / extents.resolution(model.scene)).repeat(cosines.shape[1])
        self.keep(
            cosines=cosines.float().expand(model.shape[0], -1, -1),
            beams=model.responses.steering(cosines, curvature=None, dtype=COMPLEX).conj_physical(),
            delays=delays,
            cell_coordinates=torch.cat([cell_cosines, cell_delays[:, None]], 1),
            directions=directions,
        )

    def forward(self, residual: Tensor, labels: PatchLabels, draws: Draws) -> MirrorImages:
        """New images, without gains, for the `residual` [C, J, N, M, K] of the `labels`."""
        cells = (self.beams @ (residual @ self.echo_model.half_taps)).flatten(3)  # [C, J, N, U × 2 T]
        chosen = self._loud_cells(labels.mean(power(cells)), draws)
        weighted_samples = cells.take_along_dim(chosen[:, None], 3) * labels.weight[..., None]  # [C, J, N, P]
        beam = chosen // len(self.delays)
        length = self.delays[chosen % len(self.delays)].clamp_min(SHORTEST_PATH)
        cosines = self.cosines[None].take_along_dim(beam[..., None], 2)
        patches = zip(weighted_samples, length, labels.offsets, strict=True)
        direction = torch.stack([self._best_directions(*patch) for patch in patches])
        return MirrorImages(
            direction=direction,
            curvature=1 / length,
            length=length,
            cosines=cosines,
            cosine_gradient=cosines.new_zeros(*cosines.shape, 2),
            log_gain_gradient=torch.zeros_like(direction),
            gain=torch.zeros_like(weighted_samples[:, 0]),
        )

    def _loud_cells(self, cell_power: Tensor, draws: Draws) -> Tensor:
        """The numbers [C, N, P] of a few cells that lie apart and have a high `cell_power` [C, N, U × 2 T].

        The powers are dithered, so that a loud cell which holds no image does not take every search.
        """
        score = cell_power * draws.uniform(0, 1, *cell_power.shape).sqrt()
        chosen = separated_peaks(score.flatten(0, 1), self.cell_coordinates, _SEARCHED_CELLS, _CELL_SEPARATION)
        return chosen.view(*cell_power.shape[:2], -1)

    def _best_directions(self, samples: Tensor, length: Tensor, offsets: Tensor) -> Tensor:
        """The direction w [N, P, 2] for each chosen cell of one patch, by beamforming over its labels.

        It maximises |Σ y exp(−j k₀ ℓ)| over the `samples` y [J, N, P] at the `offsets` δ [J, 2] m. The lead is taken in
        Fresnel's approximation, ℓ = w·δ − (‖δ‖² − (w·δ)²) / 2L, with each cell's `length` L [N, P] m.
        """
        along = self.directions @ offsets.T
        squared_across = offsets.square().sum(-1) - along.square()
        best = []
        for cell_samples, cell_length in zip(samples.flatten(1).T, length.flatten(), strict=True):
            phase = torch.addcmul(along, squared_across, -0.5 / cell_length).mul_(self.echo_model.carrier)
            # Σ y exp(−j phase), in real arithmetic
            real_and_imaginary = torch.view_as_real(cell_samples.contiguous())
            with_cosine = phase.cos() @ real_and_imaginary
            with_sine = phase.sin_() @ real_and_imaginary
            real = with_cosine[:, 0] + with_sine[:, 1]
            imaginary = with_cosine[:, 1] - with_sine[:, 0]
            best.append(torch.hypot(real, imaginary).argmax())
        return self.directions[torch.stack(best)].view(*length.shape, 2)


def most_coherent(echo_model: EchoModel, offered: MirrorImages, residual: Tensor, labels: PatchLabels) -> MirrorImages:
    """A few distinct ones of the `offered` images, whose phases the `residual` [C, J, N, M, K] follows best.

    With z the residual's correlation with an image at each label, the coherence is |mean z|² / mean |z|². The means
    take the labels' weights. An image without a gain is unused, and gets the coherence 0.
    """
    scene = echo_model.model.scene
    correlation = correlate(residual, *label_responses(echo_model, offered, labels))[..., 0]  # [C, J, N, P]: z
    coherence = power(labels.mean(correlation)) / labels.mean(power(correlation)).clamp_min(1e-30)
    coherence = coherence * (offered.gain != 0)
    aperture_radius = labels.offsets[:, -1].norm(dim=-1).view(-1, 1, 1, 1)  # the last label is the farthest
    main_lobe = scene.wavelength / aperture_radius
    in_resolution_cells = [
        offered.direction / main_lobe,
        offered.cosines / extents.beamwidth(scene),
        offered.length[..., None] / extents.resolution(scene),
    ]
    coordinates = torch.cat(in_resolution_cells, -1).flatten(0, 1)
    best = separated_peaks(coherence.flatten(0, 1), coordinates, _BORROWED_IMAGES, _LEAST_SEPARATION)
    return picked(offered, best.view(*coherence.shape[:2], -1))


def picked(images: MirrorImages, numbers: Tensor) -> MirrorImages:
    """Each stripe's images with these `numbers` [C, N, P′]."""

    def pick(values: Tensor) -> Tensor:
        trailing_axes = [1] * (values.ndim - 3)
        return values.take_along_dim(numbers.view(*numbers.shape, *trailing_axes), 2)

    return images._map(pick)


def concatenated(first: MirrorImages, *others: MirrorImages) -> MirrorImages:
    """Several sets of images for the same patches, joined along the axis P."""
    return first._map(lambda *values: torch.cat(values, 2), *others)
