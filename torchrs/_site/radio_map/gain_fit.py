"""The gains of a patch's images, by weighted least squares over the labels of its aperture.

Each of C patches has P images for each stripe, and its aperture is its J nearest labels. An image's response at a label
is a steering vector times a spectrum, by equation (3) of `_frontends/radio_map/images.py`. With A_j those responses at
label j, y_j its channel and w_j its weight, each stripe's gains are

    g = (Σ w_j A_jᴴ A_j + ridge)⁻¹ Σ w_j A_jᴴ y_j
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.radio_map.images import EchoModel, MirrorImages
from torchrs._model.projection import correlate, gram, orthonormaliser
from torchrs._model.responses import energy, power

# The ridge, as a share of an image's energy. It is a design choice: two images that nearly coincide then share their
# gain and do not cancel each other, and the price is that every gain is 1% too small.
_RIDGE = 0.01


@dataclass(kw_only=True)
class PatchLabels(Batch):
    """The J labels of each of C patches."""

    channel: Tensor  # [C, J, N, M, K], without their clock and phase offsets
    offsets: Tensor  # [C, J, 2] m from the patch's centre, the nearest first
    weight: Tensor  # [C, J, N]: for each stripe they sum to 1
    antenna_gain: Tensor  # [C, J, N, M]: the magnitude of the label's own gain, and 0 for a missing antenna
    has_column: Tensor  # [C, J, K]: false for a missing subcarrier

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean [C, N, ...] of `values` [C, J, N, ...] over the labels."""
        trailing_axes = [1] * (values.ndim - 3)
        return (values * self.weight.view(*self.weight.shape, *trailing_axes)).sum(1)


@dataclass(kw_only=True)
class ImageFit(Batch):
    """Images with their fitted gains, and what they leave of the labels."""

    images: MirrorImages
    is_used: Tensor  # [C, N, P]
    steering: Tensor  # [C, J, N, P, M]
    spectra: Tensor  # [C, J, N, P, K]
    residual: Tensor  # [C, J, N, M, K]
    antenna_correlation: Tensor  # [C, J, N, P, M]: the residual's with each image, before the sum over the antennas
    image_energy: Tensor  # [C, J, N, P]: each image's energy at each label, for a gain of 1
    disturbance: Tensor  # [C, N, P]: the residual's power along each image, times Σ w²
    significance: Tensor  # [C, N, P]: each gain's power over its variance


def label_responses(echo_model: EchoModel, images: MirrorImages, labels: PatchLabels) -> tuple[Tensor, Tensor]:
    """Each image's steering vector [C, J, N, P, M] and spectrum [C, J, N, P, K], as the labels received them."""
    steering, spectra = echo_model.factors(images, labels.offsets)
    return steering * labels.antenna_gain[..., None, :], spectra * labels.has_column[:, :, None, None]


def fit_gains(echo_model: EchoModel, images: MirrorImages, is_used: Tensor, labels: PatchLabels) -> ImageFit:
    """The fit of the images that are used [C, N, P]. The others get the gain 0."""
    steering, spectra = label_responses(echo_model, images, labels)
    image_energy = energy(steering, 1) * labels.has_column.sum(-1)[:, :, None, None]
    gram_matrix = labels.mean(gram(steering, spectra)) * (is_used[..., None] & is_used[..., None, :])
    # L⁻¹, for the Cholesky factor L of the Gram matrix plus its ridge
    inverse_root = orthonormaliser(gram_matrix, _RIDGE * labels.mean(image_energy) + 1e-6)
    correlation = labels.mean(correlate(labels.channel, steering, spectra))
    gain = (inverse_root.mH @ (inverse_root @ correlation))[..., 0] * is_used
    residual = labels.channel - (steering * gain[:, None, ..., None]).mT @ spectra

    # The residual is multipath, and not white. So each gain's variance comes from the residual along its image:
    # that power, times Σ w², times the diagonal of the inverse Gram matrix.
    antenna_correlation = (spectra.conj() @ residual.mT) * steering.conj()
    power_along_image = labels.mean(power(antenna_correlation.sum(-1)) / image_energy.clamp_min(1e-12))
    disturbance = power_along_image * labels.weight.square().sum(1)[..., None] + 1e-12
    gain_variance = disturbance * energy(inverse_root.mT, 1)
    return ImageFit(
        images=replace(images, gain=gain),
        is_used=is_used,
        steering=steering,
        spectra=spectra,
        residual=residual,
        antenna_correlation=antenna_correlation,
        image_energy=image_energy,
        disturbance=disturbance,
        significance=power(gain) / gain_variance,
    )
