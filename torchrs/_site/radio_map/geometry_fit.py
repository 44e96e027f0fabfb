"""A Gauss-Newton step for the geometry of each of a patch's images.

As in `_frontends/radio_map/images.py`, an image lies in the direction w from its patch's centre, at the distance 1 / κ.
For a UE at δ from that centre, its path is shorter by the lead ℓ(δ; w, κ), and it adds to the channel

    g · exp(γ·δ + j k₀ ℓ) · a(u) · exp(−j k (L − ℓ)),    u ≈ u₀ + U δ

g is its gain, γ the gradient of its log-gain, L its length, and a the steering vector at the cosines u. k₀ is the
wavenumber at the band's centre, `echo_model.carrier`, and k each subcarrier's from there. C counts the patches, J the
labels and P the images.

Each image is stepped by itself on the residual of all, as in the SAGE algorithm (Fleury et al., 1999). The residual's
correlation with an image gives, for each label, an error of its phase, its amplitude, its delay and its cosines. A
regression over the labels' offsets turns those into the step.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrs._frontends.radio_map.images import SHORTEST_PATH, EchoModel, MirrorImages
from torchrs._model.disturbance import solve_positive
from torchrs._model.projection import correlate
from torchrs._model.responses import power
from torchrs._scene import extents
from torchrs._site.radio_map.gain_fit import ImageFit, PatchLabels, fit_gains

# The standard deviations of the priors on a step.
_CURVATURE_STD = 0.03  # 1/m, about 1/L: a delay gives L to a few decimetres at a range of a few metres
_LOG_GAIN_GRADIENT_STD = 0.3  # nepers/m: a sector element's pattern, from a few metres away
_INTERCEPT_STD = torch.pi  # rad or nepers: nearly free, since the gain takes up the mean of the errors

# These are design choices. Smaller values need more passes, and with larger ones a step may overshoot.
_COSINE_STD = 0.3  # of a step in a direction or a cosine, which have no unit. It only keeps a weak image from leaping.
_DAMPING = 0.8  # a factor on each step, since overlapping images all step at once
_LARGEST_PHASE_STEP = 0.5  # rad: the most that one parameter's step may change a typical label's phase by


def refined(echo_model: EchoModel, fit: ImageFit, labels: PatchLabels, scene_paths: int) -> ImageFit:
    """The `fit` after one step, with new gains. The first `scene_paths` images have a known geometry, and keep it."""
    images = fit.images
    regression = _ImageRegression(fit, labels)
    is_free = torch.arange(images.gain.shape[-1], device=images.gain.device) >= scene_paths
    direction_step, curvature_step = _wavefront_step(echo_model, images, regression)
    cosine_step, cosine_gradient_step = _cosine_step(echo_model, fit, regression)
    stepped = replace(
        images,
        direction=images.direction + direction_step * is_free[:, None],
        curvature=images.curvature + curvature_step * is_free,
        length=images.length + _length_step(echo_model, fit, regression) * is_free,
        cosines=images.cosines + cosine_step * is_free[:, None],
        cosine_gradient=images.cosine_gradient + cosine_gradient_step * is_free[:, None, None],
        log_gain_gradient=images.log_gain_gradient + _log_gain_gradient_step(images, regression),
    )
    return fit_gains(echo_model, stepped, fit.is_used, labels)


class _Regressor(NamedTuple):
    """One parameter of a regression, and the Gaussian prior on its step."""

    derivative: Tensor  # [C, J, N, P]: of each label's error by the parameter
    prior_std: Tensor | float  # [C, N, P]
    prior_mean: Tensor | float = 0  # [C, N, P]


class _ImageRegression:
    """Weighted regressions of the labels' errors, one for each image.

    An image with the gain g and the response a should be g a (1 + ε) at a label. The residual r then gives
    ε = aᴴ r / (g ‖a‖²), whose real part is in nepers and whose imaginary part is in radians. Its precision is
    2 × the label's weight × |g|² ‖a‖² / `disturbance`. That last is the weighted mean of |aᴴ r|² / ‖a‖² over the
    labels, times the sum of their squared weights. The weights sum to 1 for each patch and stripe.

    `fit.antenna_correlation` [C, J, N, P, M] is aᴴ r before the sum over the antennas, and `fit.image_energy` is ‖a‖².
    """

    def __init__(self, fit: ImageFit, labels: PatchLabels) -> None:
        gain = fit.images.gain[:, None]
        self.offsets = labels.offsets
        self.weight = labels.weight[..., None]
        self.error_per_correlation = gain.conj() / (power(gain) * fit.image_energy + 1e-12)  # 1 / (g ‖a‖²)
        self.error = fit.antenna_correlation.sum(-1) * self.error_per_correlation  # [C, J, N, P]: ε
        # Of ε's real part, and of its imaginary part. Each has half of the variance, hence the 2.
        self.precision = 2 * self.weight * power(gain) * fit.image_energy / fit.disturbance[:, None]
        self.ones = torch.ones_like(self.precision)
        self.x_offset, self.y_offset = labels.offsets[..., None, None].unbind(2)  # [C, J, 1, 1] m

    def step(self, error: Tensor, regressors: list[_Regressor]) -> Tensor:
        """The damped steps [C, N, P, X] of X parameters that explain a real `error` e [C, J, N, P].

        With the derivatives D, the precision W, and the prior's information Λ and mean μ, the full step is
        (Dᵀ W D + Λ)⁻¹ (Dᵀ W e + Λ μ). Each parameter's step is then limited by the root mean square of its derivative.
        """
        derivatives = [regressor.derivative for regressor in regressors]
        columns = torch.stack(torch.broadcast_tensors(*derivatives, error), -1).movedim(1, -2)  # [C, N, P, J, X + 1]
        products = (columns.mT * self.precision.movedim(1, -1)[..., None, :])[..., :-1, :] @ columns
        zero = torch.zeros_like(self.precision[:, 0])
        prior_information = torch.stack([zero + regressor.prior_std for regressor in regressors], -1) ** -2
        prior_mean = torch.stack([zero + regressor.prior_mean for regressor in regressors], -1)
        matrix = products[..., :-1] + prior_information.diag_embed()
        right_side = products[..., -1:] + (prior_information * prior_mean)[..., None]
        step = solve_positive(matrix, right_side)[..., 0].nan_to_num(0)

        weight = self.weight.movedim(1, -2)[..., None, :, :]
        rms_derivative = (columns[..., :-1].square() * weight).sum(-2).sqrt()
        largest_step = _LARGEST_PHASE_STEP / rms_derivative.clamp_min(1e-6)
        return _DAMPING * step.clamp(-largest_step, largest_step)


def _wavefront_step(echo_model: EchoModel, images: MirrorImages, regression: _ImageRegression) -> tuple[Tensor, Tensor]:
    """The steps of w [C, N, P, 2] and of κ [C, N, P], from the phases' errors. The prior draws κ to a mirror's 1/L."""
    by_wx, by_wy, by_curvature = images.lead_derivatives(regression.offsets)
    step_to_mirror = 1 / images.length.clamp_min(SHORTEST_PATH) - images.curvature
    regressors = [
        _Regressor(regression.ones, _INTERCEPT_STD),
        _Regressor(echo_model.carrier * by_wx, _COSINE_STD),
        _Regressor(echo_model.carrier * by_wy, _COSINE_STD),
        _Regressor(echo_model.carrier * by_curvature, _CURVATURE_STD, step_to_mirror),
    ]
    step = regression.step(regression.error.imag, regressors)
    return step[..., 1:3], step[..., 3]  # the intercept's step is dropped, since the gains are fitted anew


def _log_gain_gradient_step(images: MirrorImages, regression: _ImageRegression) -> Tensor:
    """The step of γ [C, N, P, 2], from the amplitudes' errors. The prior draws γ to 0."""
    step_to_zero = -images.log_gain_gradient
    regressors = [
        _Regressor(regression.ones, _INTERCEPT_STD),
        _Regressor(regression.x_offset, _LOG_GAIN_GRADIENT_STD, step_to_zero[..., 0]),
        _Regressor(regression.y_offset, _LOG_GAIN_GRADIENT_STD, step_to_zero[..., 1]),
    ]
    return regression.step(regression.error.real, regressors)[..., 1:]


def _length_step(echo_model: EchoModel, fit: ImageFit, regression: _ImageRegression) -> Tensor:
    """The step of L [C, N, P], from the phases' errors over the subcarriers, whose derivative by L is −k.

    The residual is correlated with the image times a ramp k / rms(k). That gives the error −rms(k) ΔL.
    """
    rms_wavenumber = echo_model.wavenumbers.square().mean().sqrt().clamp_min(1e-9)
    ramped_spectra = fit.spectra * (echo_model.wavenumbers / rms_wavenumber)
    correlation = correlate(fit.residual, fit.steering, ramped_spectra)[..., 0]
    error = (correlation * regression.error_per_correlation).imag
    regressor = _Regressor(-rms_wavenumber * regression.ones, extents.resolution(echo_model.model.scene))
    return regression.step(error, [regressor])[..., 0]


def _cosine_step(echo_model: EchoModel, fit: ImageFit, regression: _ImageRegression) -> tuple[Tensor, Tensor]:
    """The steps of u₀ [C, N, P, A] and of U [C, N, P, A, 2], from the phases' errors along each axis of the arrays.

    A phase's derivative by u is the carrier's wavenumber times the antenna's coordinate. The residual is correlated
    with the image times that ramp, centred and over its rms, which gives the error rms · (Δu₀ + ΔU δ). The prior draws
    U to 0.
    """
    responses = echo_model.model.responses
    # U is a unit vector in an unknown direction, over L. So each of its two parts has the variance 1 / (2 L²).
    gradient_std = 1 / (2**0.5 * fit.images.length.clamp_min(SHORTEST_PATH))
    steps = []
    for axis, phase_per_cosine in enumerate((responses.carrier * responses.antennas).float().unbind(-1)):
        ramp, rms = _centred_ramp(phase_per_cosine, responses.has_antenna.float())
        correlation = (fit.antenna_correlation * (ramp / rms)[:, None]).sum(-1)
        error = (correlation * regression.error_per_correlation).imag
        step_to_zero = -fit.images.cosine_gradient[..., axis, :]
        regressors = [
            _Regressor(rms * regression.ones, _COSINE_STD),
            _Regressor(rms * regression.x_offset, gradient_std, step_to_zero[..., 0]),
            _Regressor(rms * regression.y_offset, gradient_std, step_to_zero[..., 1]),
        ]
        steps.append(regression.step(error, regressors))
    step = torch.stack(steps, -2)
    return step[..., 0], step[..., 1:]


def _centred_ramp(values: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """The `values` [N, M] less their mean over each stripe's antennas, and the rms [N, 1] of that.

    `fitted` [N, M] is 1 for an antenna that the stripe has, and 0 for the padding of a smaller array.
    """
    count = fitted.sum(-1, keepdim=True)
    mean = (values * fitted).sum(-1, keepdim=True) / count
    ramp = (values - mean) * fitted
    return ramp, (ramp.square().sum(-1, keepdim=True) / count).sqrt().clamp_min(1e-6)
