"""Learning every patch's images from the labels, in passes over the site.

A pass refines each patch's images, may add some, and then fits the labels' offsets to all patches at once. Each patch
always keeps the scene's own paths at their known geometry, which is what pins the labels' offsets down.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import join, take
from torchrs._base.slicing import slices
from torchrs._frontends.radio_map.images import EchoModel, Images, tap_count
from torchrs._frontends.radio_map.patches import Patches, PatchTable
from torchrs._model.responses import phasor, power
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._scene import extents
from torchrs._site.radio_map import label_offsets, proposals
from torchrs._site.radio_map.apertures import NEIGHBOURS, Apertures, NoEchoesError, direction_grid, patch_centres
from torchrs._site.radio_map.image_fit import Heard, ImageFit, fit_gains, refined
from torchrs._site.radio_map.labels import Labels, one_in_each_square

_SIGNIFICANT = 10.0  # a gain's power over its variance. The best of G directions in noise has about ln G, which is 8.
_ADJACENT = 6  # patches from which each one borrows images
_STEPS = 2  # of Gauss-Newton, after images are added
_MOST_TAPS = 256  # the work grows with their square
_LEAST_SPACING = 1.2  # wavelengths: of labels that are nearer than this, one is taken, so that apertures are wide
_TRUSTED = 0.3  # of the usual residual power: a label that fits better than this gets no more weight


@dataclass(frozen=True)
class Pass:
    images: int  # that each stripe may have in a patch, beside the scene's own
    adds: bool = False


# The images grow slowly, so that the labels' offsets can settle between two additions.
PASSES = (Pass(0), Pass(0), *(Pass(count, adds) for count in (2, 4, 7, 11, 16) for adds in (True, False)))


def _check_scene(model: SignalModel) -> None:
    """Raise what in the scene rules echoes out, if anything does."""
    scene = model.scene
    if not extents.has_steady_phases(scene):
        raise NoEchoesError(f"they need stripes that keep their phases, and the scene has 'sync: {scene.sync}'")
    if scene.ue_height_m is None or (scene.tolerance and scene.tolerance.ue_height_m):
        raise NoEchoesError("they hold at one height, and the scene leaves the UE's open")
    if tap_count(model) > _MOST_TAPS:
        raise NoEchoesError(f"they take up to {_MOST_TAPS} subcarriers, and the scene spans {tap_count(model)}")


def learn_echoes(model: SignalModel, labels: Labels, seed: int, tick: Callable[[], None]) -> PatchTable:
    """On the labels' device. `tick` hears of each of the `PASSES`. It raises `NoEchoesError` if there can be none."""
    _check_scene(model)
    wavelength = model.scene.wavelength
    labels = take(labels, one_in_each_square(labels.place, _LEAST_SPACING * wavelength))
    centres, step = patch_centres(labels.place, wavelength)
    learner = _Learner(model, labels, centres, seed)
    for one in PASSES:
        learner.run(one)
        tick()
    return PatchTable(_referred_to_lines_of_sight(learner.patches, learner.echo_model.carrier), step)


class _Learner:
    """The `patches` at `centres` [C, 2] m and the labels' `offsets`, as the passes so far have left them."""

    def __init__(self, model: SignalModel, labels: Labels, centres: Tensor, seed: int) -> None:
        device = labels.channel.device
        self.labels = labels
        self.echo_model = EchoModel(model)
        self.apertures = Apertures.around(centres, labels.place)
        directions = direction_grid(float(self.apertures.radius.median()), model.scene.wavelength)
        self.search = proposals.ResidualSearch(self.echo_model, directions.to(device))
        self.draws = Draws(device, seed)
        self.adjacent = torch.cdist(centres, centres).topk(min(_ADJACENT + 1, len(centres)), largest=False).indices
        self.fixed = model.geometry.fixed_paths
        self.offsets = label_offsets.by_lines_of_sight(self.echo_model, labels)
        self.weight = self._weights(self.apertures, 1.0)
        images = proposals.of_scene(self.echo_model, centres)
        self.patches = Patches(centre=centres, images=images, residual_power=centres.new_zeros(len(centres)))

    def run(self, one: Pass) -> None:
        self._pass(one)
        if one.adds:
            self._reacquire()

    def _pass(self, one: Pass) -> None:
        channel = self.offsets.removed(self.echo_model, self.labels.channel)
        system = self.offsets.phase.new_zeros(len(channel), 3, 4)
        patches = []
        weights = []
        for rows in slices(len(self.apertures), 3 * NEIGHBOURS * channel[0].numel(), channel.device):
            apertures = take(self.apertures, rows)
            heard = self._heard(channel, apertures, self.weight[rows])
            fit = self._fitted(rows, heard, one)
            error_power = power(self.echo_model.cells(fit.residual))
            residual_power = _with_floor(heard.mean(error_power))
            patches.append(Patches(centre=apertures.centre, images=fit.images, residual_power=residual_power))
            weights.append(self._weights(apertures, (error_power / residual_power[:, None]).mean((3, 4))))
            equations = label_offsets.equations(self.echo_model, heard, fit.residual, residual_power)
            equations = equations * apertures.taper.square()[..., None, None]
            system.index_add_(0, apertures.labels.flatten(), equations.flatten(0, 1))
        self.patches = join(patches)
        self.weight = torch.cat(weights)
        self.offsets = label_offsets.stepped(self.echo_model, self.offsets, system)

    def _fitted(self, rows: slice, heard: Heard, one: Pass) -> ImageFit:
        """The images of some patches after this pass."""
        fit = self._with_gains(take(self.patches.images, rows), heard)
        fit = refined(self.echo_model, fit, heard, self.fixed)
        if not one.adds:
            return self._pruned(fit, heard, one.images)
        if fit.used.shape[2] > self.fixed:
            borrowed = proposals.most_coherent(self.echo_model, self._of_neighbours(rows), fit.residual, heard)
            fit = self._extended(fit, borrowed, heard, one.images)
        return self._extended(fit, self.search(fit.residual, heard, self.draws), heard, one.images)

    def _with_gains(self, images: Images, heard: Heard) -> ImageFit:
        """The scene's own paths are used wherever they exist, and any other image if it has a gain."""
        used = images.gain != 0
        used[..., : self.fixed] = self.echo_model.model.geometry.present
        return fit_gains(self.echo_model, images, used, heard)

    def _extended(self, fit: ImageFit, new: Images, heard: Heard, most: int) -> ImageFit:
        fit = self._with_gains(proposals.beside(fit.images, replace(new, gain=torch.ones_like(new.gain))), heard)
        for _ in range(_STEPS):
            fit = refined(self.echo_model, fit, heard, self.fixed)
        return self._pruned(fit, heard, most)

    def _pruned(self, fit: ImageFit, heard: Heard, most: int) -> ImageFit:
        """With the scene's paths, and the `most` significant others."""
        significance = fit.significance.nan_to_num(0)
        significance[..., : self.fixed] = torch.inf
        order = significance.argsort(dim=2, descending=True, stable=True)[..., : self.fixed + most]
        images = replace(fit.images, gain=fit.images.gain.masked_fill(significance < _SIGNIFICANT, 0))
        return self._with_gains(proposals.picked(images, order), heard)

    def _of_neighbours(self, rows: slice) -> Images:
        """The adjacent patches' learned images, as seen from these patches."""
        offered = []
        for numbers in self.adjacent[rows].unbind(1)[1:] or self.adjacent[rows].unbind(1):
            other = take(self.patches, numbers)
            learned = other.images._map(lambda values: values[:, :, self.fixed :])
            offered.append(self.echo_model.seen_from(learned, self.patches.centre[rows] - other.centre))
        return proposals.beside(*offered)

    def _heard(self, channel: Tensor, apertures: Apertures, weight: Tensor) -> Heard:
        own = channel[apertures.labels]
        present = own != 0
        return Heard(
            channel=own,
            offsets=apertures.offsets,
            weight=weight,
            antenna_gain=present.any(-1) * self.offsets.gain[apertures.labels][..., None, None],
            columns=present.flatten(2, 3).any(2),
        )

    def _weights(self, apertures: Apertures, misfit: Tensor | float) -> Tensor:
        """[C, J, N]. A label counts less far from the centre, and where its `misfit` is above the usual 1."""
        live = (self.labels.channel != 0).flatten(2).any(2)[apertures.labels]
        live = live & (2 * live.sum(1, keepdim=True) > NEIGHBOURS)  # a few labels would fit any images
        weight = apertures.taper[..., None] * live / (misfit + _TRUSTED)
        return weight / weight.sum(1, keepdim=True).clamp_min(1e-30)

    def _reacquire(self) -> None:
        labels = self.labels
        offsets = self.offsets
        cells = 2 * self.patches.images.gain[0].numel() * labels.channel.shape[-1]
        parts = [
            label_offsets.reacquired(self.echo_model, take(labels, rows), take(offsets, rows), self.patches)
            for rows in slices(len(labels), cells, labels.channel.device)
        ]
        self.offsets = join(parts)


def _with_floor(residual_power: Tensor) -> Tensor:
    """A stripe that no label had, or a channel without noise, must not make a cell infinitely sure.

    The floor is 40 dB under a label's mean power, which is about what the images' own equations are good to.
    """
    heard = residual_power.sum((2, 3), keepdim=True) > 0
    return torch.where(heard, residual_power.clamp_min(1e-4), 1.0)


def _referred_to_lines_of_sight(patches: Patches, carrier: float) -> Patches:
    """With each patch's gains turned so that its lines of sight have the phase −k₀ L, which defines a phase offset."""
    gain = patches.images.gain
    direct = (gain[..., 0] * gain[..., 0].abs() * phasor(carrier * patches.images.length[..., 0])).sum(1)
    without_sight = 0.05 * power(gain).sum((1, 2))  # keeps the labels' own reference where the lines of sight are weak
    turn = (direct + without_sight + 1e-30).sgn().conj()
    return replace(patches, images=replace(patches.images, gain=gain * turn[:, None, None]))
