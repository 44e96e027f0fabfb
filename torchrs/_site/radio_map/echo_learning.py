"""Learning every patch's images from the labels, in passes over the site.

A patch's channel is a sum of spherical waves, from P images of each stripe: equation (3) of
`_frontends/radio_map/images.py`. An image has a geometry and a complex gain, and one without a gain is unused. Each of
the C patches is fitted to its aperture: the J nearest of the L labels, weighted by a taper. Each label has offsets of
its own, a clock offset and a complex gain α. A cell is one of a stripe's M beams by T taps of delay.

A pass refines each patch's images, may add some, and then fits the labels' offsets to all patches at once. Each patch
always keeps the scene's paths at their known geometry, which is what pins the labels' offsets down.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import join, take
from torchrs._base.slicing import slices
from torchrs._frontends.radio_map.images import EchoModel, MirrorImages, tap_count
from torchrs._frontends.radio_map.patches import Patches, PatchTable
from torchrs._model.responses import phasor, power
from torchrs._model.sampler import Draws
from torchrs._model.signal import SignalModel
from torchrs._scene import extents
from torchrs._site.radio_map import label_offsets, proposals
from torchrs._site.radio_map.apertures import APERTURE_LABELS, Apertures, NoEchoesError, direction_grid, patch_centres
from torchrs._site.radio_map.gain_fit import ImageFit, PatchLabels, fit_gains
from torchrs._site.radio_map.geometry_fit import refined
from torchrs._site.radio_map.labels import Labels, one_in_each_square

# The least significance of an image: its gain's power over that gain's variance. In noise, the best of the G directions
# that are searched has about ln G, which is 8.
_LEAST_SIGNIFICANCE = 10.0
# The least residual power in a cell, over a label's mean power. That is −40 dB, which is about what the images'
# equations are good to. Only labels with hardly any noise leave less.
_LEAST_RESIDUAL_POWER = 1e-4

# These are design choices, each with the trade-off that it settles.
_NEIGHBOURING_PATCHES = 6  # a count, from which each patch borrows images. Further ones share fewer echoes.
_STEPS_AFTER_ADDING = 2  # Gauss-Newton steps. More cost time, and with fewer a true image is pruned before it fits.
_MOST_TAPS = 256  # a count. The work grows with its square.
# Wavelengths: of labels that are nearer than this, one is taken. Less narrows the apertures, and more wastes labels.
_LEAST_LABEL_SPACING = 1.2
# A share of the usual residual power, which is added to each label's before it is inverted to a weight. With less, a
# label that happens to fit well would outweigh the others.
_RESIDUAL_FLOOR = 0.3
# The weight of the labels' phase reference, as a share of a patch's power. It prevails where the lines of sight are
# weaker than this. With more, it would also bias the reference where they are strong.
_LABEL_REFERENCE_WEIGHT = 0.05


@dataclass(frozen=True)
class LearningPass:
    """One pass over all patches."""

    most_images: int  # that each stripe may have in a patch, beside the scene's paths
    adds_images: bool = False


# The counts of images are a design choice. They grow slowly, and a pass that adds none follows each addition, so that
# the labels' offsets can settle. More passes cost time.
PASSES = (
    LearningPass(0),
    LearningPass(0),
    *(LearningPass(count, adds_images) for count in (2, 4, 7, 11, 16) for adds_images in (True, False)),
)


def learn_echoes(model: SignalModel, labels: Labels, seed: int, tick: Callable[[], None]) -> PatchTable:
    """The patches that the `labels` give, on their device. It raises `NoEchoesError` if there can be none.

    `tick` is called after each of the `PASSES`.
    """
    _check_scene(model)
    wavelength = model.scene.wavelength
    labels = take(labels, one_in_each_square(labels.floor_position, _LEAST_LABEL_SPACING * wavelength))
    centres, lattice_step = patch_centres(labels.floor_position, wavelength)
    learner = _EchoLearner(model, labels, centres, seed)
    for learning_pass in PASSES:
        learner.run(learning_pass)
        if learning_pass.adds_images:
            learner.reacquire_offsets()
        tick()
    return PatchTable(_referred_to_lines_of_sight(learner.patches, learner.echo_model.carrier), lattice_step)


def _check_scene(model: SignalModel) -> None:
    """Raise `NoEchoesError` if anything in the scene rules echoes out."""
    scene = model.scene
    if not extents.has_steady_phases(scene):
        raise NoEchoesError(f"they need stripes that keep their phases, and the scene has 'sync: {scene.sync}'")
    if scene.ue_height_m is None or (scene.tolerance and scene.tolerance.ue_height_m):
        raise NoEchoesError("they hold at one height, and the scene leaves the UE's open")
    if tap_count(model) > _MOST_TAPS:
        raise NoEchoesError(f"they take up to {_MOST_TAPS} subcarriers, and the scene spans {tap_count(model)}")


class _EchoLearner:
    """The `patches` at `centres` [C, 2] m, the labels' `offsets` and their weights, after the passes so far."""

    def __init__(self, model: SignalModel, labels: Labels, centres: Tensor, seed: int) -> None:
        device = labels.channel.device
        self.labels = labels
        self.echo_model = EchoModel(model)
        self.apertures = Apertures.around(centres, labels.floor_position)
        directions = direction_grid(float(self.apertures.radius.median()), model.scene.wavelength)
        self.search = proposals.ResidualSearch(self.echo_model, directions.to(device))
        self.draws = Draws(device, seed)
        self.neighbours = _neighbouring_patches(centres)
        self.scene_paths = model.geometry.fixed_paths  # the count of each stripe's first images, which the scene gives
        self.offsets = label_offsets.by_lines_of_sight(self.echo_model, labels)
        self.label_weights = self._label_weights(self.apertures, relative_residual=1.0)
        images = proposals.of_scene(self.echo_model, centres)
        self.patches = Patches(centre=centres, images=images, residual_power=centres.new_zeros(len(centres)))

    def run(self, learning_pass: LearningPass) -> None:
        """Fit every patch's images, then weigh the labels by what those leave, and step the labels' offsets.

        A label's normal equations are summed over all patches that use it, each times the square of its taper there.
        """
        channel = self.offsets.removed_from(self.echo_model, self.labels.channel)
        # [L, 3, 4]: each label's normal matrix for log |α|, ∠α and its clock, with the right side as a last column
        system = self.offsets.phase.new_zeros(len(channel), label_offsets.UNKNOWNS, label_offsets.UNKNOWNS + 1)
        patches = []
        label_weights = []
        numbers_per_patch = 3 * APERTURE_LABELS * channel[0].numel()  # a few copies of its labels
        for rows in slices(len(self.apertures), numbers_per_patch, channel.device):
            apertures = take(self.apertures, rows)
            labels = self._patch_labels(channel, apertures, self.label_weights[rows])
            fit = self._fitted_images(rows, labels, learning_pass)
            cell_power = power(self.echo_model.cells(fit.residual))  # [C, J, N, M, T]
            residual_power = _with_floor(labels.mean(cell_power))
            patches.append(Patches(centre=apertures.centre, images=fit.images, residual_power=residual_power))

            relative_residual = (cell_power / residual_power[:, None]).mean((3, 4))
            label_weights.append(self._label_weights(apertures, relative_residual))
            equations = label_offsets.equations(self.echo_model, labels, fit.residual, residual_power)
            equations = equations * apertures.taper.square()[..., None, None]
            system.index_add_(0, apertures.label_rows.flatten(), equations.flatten(0, 1))
        self.patches = join(patches)
        self.label_weights = torch.cat(label_weights)
        self.offsets = label_offsets.stepped(self.echo_model, self.offsets, system)

    def reacquire_offsets(self) -> None:
        """Search every label's clock offset anew, and replace those that were far off."""
        labels = self.labels
        numbers_per_label = 2 * self.patches.images.gain[0].numel() * labels.channel.shape[-1]  # its paths' spectra
        offsets = [
            label_offsets.reacquired(self.echo_model, take(labels, rows), take(self.offsets, rows), self.patches)
            for rows in slices(len(labels), numbers_per_label, labels.channel.device)
        ]
        self.offsets = join(offsets)

    def _fitted_images(self, rows: slice, labels: PatchLabels, learning_pass: LearningPass) -> ImageFit:
        """The images of the patches in these `rows` after a pass.

        `refined` takes one Gauss-Newton step, in which the scene's paths keep their geometry, and fits the gains again.
        New images are first borrowed from the neighbouring patches, and then searched for in the residual.
        """
        most_images = learning_pass.most_images
        fit = self._with_gains(take(self.patches.images, rows), labels)
        fit = refined(self.echo_model, fit, labels, self.scene_paths)
        if not learning_pass.adds_images:
            return self._pruned(fit, labels, most_images)
        has_learned_images = fit.is_used.shape[2] > self.scene_paths
        if has_learned_images:
            borrowed = proposals.most_coherent(self.echo_model, self._images_of_neighbours(rows), fit.residual, labels)
            fit = self._extended(fit, borrowed, labels, most_images)
        searched = self.search(fit.residual, labels, self.draws)
        return self._extended(fit, searched, labels, most_images)

    def _with_gains(self, images: MirrorImages, labels: PatchLabels) -> ImageFit:
        """The fit of the gains, for the scene's paths wherever they exist and for any other image that has a gain."""
        is_used = images.gain != 0
        is_used[..., : self.scene_paths] = self.echo_model.model.geometry.present
        return fit_gains(self.echo_model, images, is_used, labels)

    def _extended(self, fit: ImageFit, proposed: MirrorImages, labels: PatchLabels, most_images: int) -> ImageFit:
        """The `fit` once the `proposed` images have joined, all have been refined, and the weakest have left."""
        proposed = replace(proposed, gain=torch.ones_like(proposed.gain))  # any gain marks them as used
        fit = self._with_gains(proposals.concatenated(fit.images, proposed), labels)
        for _ in range(_STEPS_AFTER_ADDING):
            fit = refined(self.echo_model, fit, labels, self.scene_paths)
        return self._pruned(fit, labels, most_images)

    def _pruned(self, fit: ImageFit, labels: PatchLabels, most_images: int) -> ImageFit:
        """The fit of the scene's paths, and of up to `most_images` significant others."""
        significance = fit.significance.nan_to_num(0)
        significance[..., : self.scene_paths] = torch.inf
        best = significance.argsort(dim=2, descending=True, stable=True)[..., : self.scene_paths + most_images]
        images = replace(fit.images, gain=fit.images.gain.masked_fill(significance < _LEAST_SIGNIFICANCE, 0))
        return self._with_gains(proposals.picked(images, best), labels)

    def _images_of_neighbours(self, rows: slice) -> MirrorImages:
        """The learned images of the neighbours of the patches in these `rows`, centred on those patches."""
        offered = []
        for numbers in self.neighbours[rows].unbind(1):
            neighbour = take(self.patches, numbers)
            learned = neighbour.images._map(lambda values: values[:, :, self.scene_paths :])
            offered.append(self.echo_model.recentred(learned, self.patches.centre[rows] - neighbour.centre))
        return proposals.concatenated(*offered)

    def _patch_labels(self, channel: Tensor, apertures: Apertures, weight: Tensor) -> PatchLabels:
        """The labels of these `apertures`, from all labels' `channel` [L, N, M, K] without their clock offsets and ∠α.

        The channel still holds |α|, which `antenna_gain` gives. The result's `offsets` are the labels' positions from
        their patch's centre.
        """
        label_channel = channel[apertures.label_rows]
        has_sample = label_channel != 0
        return PatchLabels(
            channel=label_channel,
            offsets=apertures.offsets,
            weight=weight,
            antenna_gain=has_sample.any(-1) * self.offsets.gain[apertures.label_rows][..., None, None],
            has_column=has_sample.flatten(2, 3).any(2),
        )

    def _label_weights(self, apertures: Apertures, relative_residual: Tensor | float) -> Tensor:
        """The weights [C, J, N] of the labels: taper / (`relative_residual` + `_RESIDUAL_FLOOR`), scaled to a sum of 1.

        The relative residual is a label's residual power over that of its patch, and is usually 1.
        A stripe that half of a patch's labels lack gets no weight there, since a few labels would fit any images.
        """
        is_live = (self.labels.channel != 0).flatten(2).any(2)[apertures.label_rows]
        has_enough_labels = 2 * is_live.sum(1, keepdim=True) > APERTURE_LABELS
        weight = apertures.taper[..., None] * (is_live & has_enough_labels) / (relative_residual + _RESIDUAL_FLOOR)
        return weight / weight.sum(1, keepdim=True).clamp_min(1e-30)


def _neighbouring_patches(centres: Tensor) -> Tensor:
    """The numbers [C, neighbours] of the patches nearest to each. A site's only patch is its neighbour itself."""
    count = min(_NEIGHBOURING_PATCHES + 1, len(centres))
    nearest = torch.cdist(centres, centres).topk(count, largest=False).indices
    return nearest[:, 1:] if count > 1 else nearest


def _with_floor(residual_power: Tensor) -> Tensor:
    """The `residual_power` [C, N, M, T] with a floor, so that no cell is infinitely sure.

    A stripe that no label had gets a label's whole mean power.
    """
    has_labels = residual_power.sum((2, 3), keepdim=True) > 0
    return torch.where(has_labels, residual_power.clamp_min(_LEAST_RESIDUAL_POWER), 1.0)


def _referred_to_lines_of_sight(patches: Patches, carrier: float) -> Patches:
    """The `patches`, each rotated so that its lines of sight have the phase −k₀ ℓ. That defines a UE's phase offset.

    k₀ is the `carrier` wavenumber in rad/m, and ℓ a line of sight's length. Image 0 is the line of sight, with the gain
    g. The rotation undoes the angle of Σ |g| g exp(j k₀ ℓ) over the stripes. A real term is added to that sum, which
    keeps the labels' own reference where the lines of sight are weak.
    """
    gain = patches.images.gain
    direct_gain = gain[..., 0]
    direct_reference = (direct_gain * direct_gain.abs() * phasor(carrier * patches.images.length[..., 0])).sum(1)
    label_reference = _LABEL_REFERENCE_WEIGHT * power(gain).sum((1, 2))
    rotation = (direct_reference + label_reference + 1e-30).sgn().conj()
    return replace(patches, images=replace(patches.images, gain=gain * rotation[:, None, None]))
