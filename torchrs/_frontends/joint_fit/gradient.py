"""The joint fit's gradient by the snapshots y, from the implicit function theorem.

The cost's gradient g by the parameters x is zero at the minimum, so ∂x/∂y = −H⁻¹ ∂g/∂y for its Hessian H. No iteration
is differentiated. Each result only gets a term added whose value is zero and whose derivative is that one, such as −H⁻¹
(g − g.detach()). The stripes' weights are held fixed.
"""

from dataclasses import replace

import torch

from torchrs._frontends.joint_fit.cost import linearise
from torchrs._frontends.joint_fit.measuring import JointFitOutput
from torchrs._frontends.joint_fit.minimisation import inverse_information
from torchrs._frontends.joint_fit.problem import Phase
from torchrs._frontends.receiver.band import Band
from torchrs._frontends.receiver.observation import Observation
from torchrs._model.geometry import CLOCK
from torchrs._model.responses import power


def with_gradient(band: Band, observation: Observation, measured: JointFitOutput) -> JointFitOutput:
    """The joint fit's output, with the float solution and the phases as differentiable functions of the snapshots.

    A phase follows them in two ways: through its line of sight's gain γ at fixed x, by Im(dγ γ*) / |γ|², and through x.
    The cost is the noncoherent one, in which each phase is free. `extra_delay` is each stripe's clock offset less the
    shared one.
    """
    problem = measured.problem
    data = band.frame(observation, problem.frame.reference).data
    if problem.frame.scale is not None:  # the fit whitened its frame by the estimated dense multipath
        data = measured.dense.whiten(data)
    quadratic = linearise(band, replace(problem, frame=replace(problem.frame, data=data)), measured.x, Phase.FREE)
    # `quadratic` holds half of the cost's derivatives as g and H. Its inverse information is (2 H)⁻¹, which the step's
    # factor 2 makes H⁻¹.
    with torch.no_grad():
        half_inverse_hessian = inverse_information(band.unknowns, quadratic)

    low, high = band.unknowns.box(quadratic.x.shape[1])
    is_free = (quadratic.x > low) & (quadratic.x < high)  # a parameter that rests on the region's edge stays there
    gradient_change = quadratic.gradient - quadratic.gradient.detach()
    step = -2 * (half_inverse_hessian @ gradient_change[..., None])[..., 0] * is_free

    fit = measured.fit
    gain = quadratic.gain.detach()
    phase_change = ((quadratic.gain - gain) * gain.conj()).imag / power(gain).clamp_min(1e-30)
    # `phase` is [B, N, F] for F carriers, and `phase_jacobian` [B, N, F, X] is its derivative by x.
    phase = fit.phase + phase_change[..., None] + (fit.phase_jacobian @ step[:, None, :, None])[..., 0]
    extra_delay = fit.extra_delay + (band.unknowns.clocks(step) - step[:, CLOCK : CLOCK + 1])
    parameters = fit.parameters + step[:, : CLOCK + 1]  # the position and the clock
    return replace(measured, fit=replace(fit, parameters=parameters, phase=phase, extra_delay=extra_delay))
