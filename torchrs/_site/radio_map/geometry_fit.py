"""Fitting a patch's images to its labels: all gains at once, then a Gauss-Newton step for each image's geometry.

The equations are those of `_frontends/radio_map/images.py`. Each image is stepped by itself on the residual of all, as
in the SAGE algorithm (Fleury et al., 1999). The residual's correlation with an image gives, for each label, an error of
its phase, its amplitude, its delay and its cosines. A regression over the labels' offsets turns those into the step.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrs._base.batch import Batch
from torchrs._frontends.radio_map.images import EchoModel, Images
from torchrs._model.disturbance import solve_positive
from torchrs._model.projection import correlate, gram, orthonormaliser
from torchrs._model.responses import energy, power
from torchrs._scene import extents

_RIDGE = 0.01  # of an image's own energy: two images that nearly coincide then share their gain
_DAMPING = 0.8  # on each step, since overlapping images all step at once
# The standard deviations of the priors on the geometry.
_CURVATURE_STD = 0.03  # 1/m, about 1/L: a delay gives L to a few decimetres at a range of a few metres
_GAIN_SLOPE_STD = 0.3  # nepers/m: a sector element's pattern, seen from a few metres
_STEP_STD = 0.3  # of a direction or a cosine. It only keeps a weak image from leaping.
_LONGEST_STEP = 0.5  # rad: the most that one parameter's step may turn a typical label's phase by


@dataclass(kw_only=True)
class Heard(Batch):
    """The J labels of each of C patches."""

    channel: Tensor  # [C, J, N, M, K], without their clock and phase offsets
    offsets: Tensor  # [C, J, 2] m from the patch's centre
    weight: Tensor  # [C, J, N]: for each stripe they sum to 1
    antenna_gain: Tensor  # [C, J, N, M]: the label's |α|, and 0 for a missing antenna
    columns: Tensor  # [C, J, K]: false for a missing one

    def mean(self, values: Tensor) -> Tensor:
        """Of values [C, J, N, ...] over the labels."""
        return (values * self.weight.view(*self.weight.shape, *[1] * (values.ndim - 3))).sum(1)


@dataclass(kw_only=True)
class ImageFit(Batch):
    images: Images  # with their fitted gains
    used: Tensor  # [C, N, P]
    steering: Tensor  # [C, J, N, P, M]
    spectra: Tensor  # [C, J, N, P, K]
    residual: Tensor  # [C, J, N, M, K]
    by_antenna: Tensor  # [C, J, N, P, M]: the residual's correlation with each image, before the sum over antennas
    size: Tensor  # [C, J, N, P]: each image's energy at each label, for a gain of 1
    disturbance: Tensor  # [C, N, P]: the residual's power along each image, over the labels' effective number
    significance: Tensor  # [C, N, P]: each gain's power over its variance


def masked_factors(echo_model: EchoModel, images: Images, heard: Heard) -> tuple[Tensor, Tensor]:
    """`EchoModel.factors` as the labels received them."""
    steering, spectra = echo_model.factors(images, heard.offsets, images.lead(heard.offsets))
    return steering * heard.antenna_gain[..., None, :], spectra * heard.columns[:, :, None, None]


def fit_gains(echo_model: EchoModel, images: Images, used: Tensor, heard: Heard) -> ImageFit:
    """Weighted least squares over all labels, for the images that are `used` [C, N, P]."""
    steering, spectra = masked_factors(echo_model, images, heard)
    size = energy(steering, 1) * heard.columns.sum(-1)[:, :, None, None]
    products = heard.mean(gram(steering, spectra)) * (used[..., None] & used[..., None, :])
    unmix = orthonormaliser(products, _RIDGE * heard.mean(size) + 1e-6)
    gain = (unmix.mH @ (unmix @ heard.mean(correlate(heard.channel, steering, spectra))))[..., 0] * used
    residual = heard.channel - (steering * gain[:, None, ..., None]).mT @ spectra

    by_antenna = (spectra.conj() @ residual.mT) * steering.conj()
    along_image = heard.mean(power(by_antenna.sum(-1)) / size.clamp_min(1e-12))
    disturbance = along_image * heard.weight.square().sum(1)[..., None] + 1e-12
    return ImageFit(
        images=replace(images, gain=gain),
        used=used,
        steering=steering,
        spectra=spectra,
        residual=residual,
        by_antenna=by_antenna,
        size=size,
        disturbance=disturbance,
        significance=power(gain) / (disturbance * energy(unmix.mT, 1)),
    )


def refined(echo_model: EchoModel, fit: ImageFit, heard: Heard, fixed: int) -> ImageFit:
    """After one step. The first `fixed` images are the scene's own, whose geometry is known."""
    images = fit.images
    regression = _Regression(fit, heard)
    free = torch.arange(images.gain.shape[-1], device=images.gain.device) >= fixed
    direction, curvature = _wavefront_step(echo_model, images, regression)
    cosines, cosine_slope = _cosine_step(echo_model, fit, regression)
    stepped = replace(
        images,
        direction=images.direction + direction * free[:, None],
        curvature=images.curvature + curvature * free,
        length=images.length + _length_step(echo_model, fit, regression) * free,
        cosines=images.cosines + cosines * free[:, None],
        cosine_slope=images.cosine_slope + cosine_slope * free[:, None, None],
        gain_slope=images.gain_slope + _gain_slope_step(images, regression),
    )
    return fit_gains(echo_model, stepped, fit.used, heard)


class _Regression:
    """Weighted regressions of the labels' errors, one for each image."""

    def __init__(self, fit: ImageFit, heard: Heard) -> None:
        gain = fit.images.gain[:, None]
        self.offsets = heard.offsets
        self.weight = heard.weight[..., None]
        # A correlation times this is an error in nepers and radians.
        self.per_unit = gain.conj() / (power(gain) * fit.size + 1e-12)
        self.error = fit.by_antenna.sum(-1) * self.per_unit
        self.precision = 2 * self.weight * power(gain) * fit.size / fit.disturbance[:, None]

    def plane(self) -> list[Tensor]:
        """The regressors 1, δx and δy."""
        return [torch.ones_like(self.precision), *(along[..., None, None] for along in self.offsets.unbind(-1))]

    def step(
        self, error: Tensor, regressors: list[Tensor], std: list[Tensor | float], wanted: list[Tensor | float]
    ) -> Tensor:
        """The coefficients [C, N, P, X] of X `regressors` for an `error`, all [C, J, N, P].

        Each has a Gaussian prior with its `std` about the step that it `wanted`.
        """
        zero = torch.zeros_like(self.precision[:, 0])
        design = torch.stack(torch.broadcast_tensors(*regressors, error), -1).movedim(1, -2)
        system = (design.mT * self.precision.movedim(1, -1)[..., None, :])[..., :-1, :] @ design
        information = torch.stack([zero + value for value in std], -1) ** -2
        pull = information * torch.stack([zero + value for value in wanted], -1)
        step = solve_positive(system[..., :-1] + information.diag_embed(), system[..., -1:] + pull[..., None])
        typical = (design[..., :-1].square() * self.weight.movedim(1, -2)[..., None, :, :]).sum(-2).sqrt()
        longest = _LONGEST_STEP / typical.clamp_min(1e-6)
        return _DAMPING * step[..., 0].nan_to_num(0).clamp(-longest, longest)


def _wavefront_step(echo_model: EchoModel, images: Images, regression: _Regression) -> tuple[Tensor, Tensor]:
    """Of w and κ, from the phases' errors. Their mean is the gain's."""
    slopes = [echo_model.carrier * slope for slope in images.lead_and_derivatives(regression.offsets)[1]]
    to_mirror = 1 / images.length.clamp_min(1) - images.curvature
    std: list[Tensor | float] = [torch.pi, _STEP_STD, _STEP_STD, _CURVATURE_STD]
    step = regression.step(regression.error.imag, [regression.plane()[0], *slopes], std, [0, 0, 0, to_mirror])
    return step[..., 1:3], step[..., 3]


def _gain_slope_step(images: Images, regression: _Regression) -> Tensor:
    """Of γ, from the amplitudes' errors."""
    std: list[Tensor | float] = [torch.pi, _GAIN_SLOPE_STD, _GAIN_SLOPE_STD]
    return regression.step(regression.error.real, regression.plane(), std, [0, *(-images.gain_slope).unbind(-1)])[
        ..., 1:
    ]


def _length_step(echo_model: EchoModel, fit: ImageFit, regression: _Regression) -> Tensor:
    """Of L, from the slope of the phases' errors over the subcarriers."""
    rms = echo_model.wavenumbers.square().mean().sqrt().clamp_min(1e-9)
    ramp = fit.spectra * (echo_model.wavenumbers / rms)
    error = (correlate(fit.residual, fit.steering, ramp)[..., 0] * regression.per_unit).imag
    resolution = extents.resolution(echo_model.model.scene)
    return regression.step(error, [-rms * regression.plane()[0]], [resolution], [0])[..., 0]


def _cosine_step(echo_model: EchoModel, fit: ImageFit, regression: _Regression) -> tuple[Tensor, Tensor]:
    """Of u₀ [C, N, P, A] and U [C, N, P, A, 2], from the slope of the phases' errors along each axis of the arrays."""
    responses = echo_model.model.responses
    steps = []
    slope_std = 1 / (2**0.5 * fit.images.length.clamp_min(1))  # U is a unit vector over L, in an unknown direction
    fitted = responses.fitted.float()
    for axis, places in enumerate((responses.carrier * responses.antennas).float().unbind(-1)):
        middle = (places * fitted).sum(-1, keepdim=True) / fitted.sum(-1, keepdim=True)
        ramp = (places - middle) * fitted
        rms = (ramp.square().sum(-1, keepdim=True) / fitted.sum(-1, keepdim=True)).sqrt().clamp_min(1e-6)
        error = ((fit.by_antenna * (ramp / rms)[:, None]).sum(-1) * regression.per_unit).imag
        wanted: list[Tensor | float] = [0, *(-fit.images.cosine_slope[..., axis, :]).unbind(-1)]
        regressors = [rms * regressor for regressor in regression.plane()]
        steps.append(regression.step(error, regressors, [_STEP_STD, slope_std, slope_std], wanted))
    step = torch.stack(steps, -2)
    return step[..., 0], step[..., 1:]
