"""The cycle search: which whole cycles make the stripes' carrier phases agree near the float solution.

The phases are taken one after another, each as a Kalman update that branches over its cycles, and the heaviest
hypotheses are kept. This is integer bootstrapping (Teunissen, 1998) with several survivors, so every shape is fixed.

A hypothesis is a Gaussian over the state x = [the move from the float solution (D), the clock's error, the offset φ of
each of F carriers]. The first D + F phases determine the move and the offsets: they place the UE. The next `_CHECKS`
phases are Kalman updates too. The remaining ones only multiply each hypothesis's weight by their likelihood.
"""

import torch
from torch import Tensor

from torchrs._positioning.ambiguity_update import AmbiguityUpdate
from torchrs._positioning.likelihood import phase_likelihood
from torchrs._positioning.mixture import Mixture
from torchrs._positioning.phase_equation import OFFSET_VARIANCE, PhaseEquation, jacobian_at, residuals_at

# The search's size. These counts are chosen for speed: a smaller search prunes more mass, which lowers the confidence.
_SURVIVORS = {2: 32, 3: 96}  # hypotheses that go on, for 2 and 3 free axes
_LAYERS = 16  # thin Gaussians that stand for an unknown height
_CYCLES_WHILE_PLACING = 4  # tried to each side of the nearest, until the phases have placed the UE
_CYCLES_AFTERWARDS = 1  # tried to each side once the UE is placed
_CHECKS = 2  # phases that are taken one by one beyond those that place the UE. The rest only weigh the hypotheses.

_HEIGHT_SPAN = 3.5  # standard deviations to each side that the layers cover. A Gaussian has 5e-4 beyond them.
# The float solution's heavy tails: now and then a path that no fit has found triples its error.
_OUTLIER_PROBABILITY = 0.01  # chosen as the share of wrong fixes that a confidence of 0.99 allows
_OUTLIER_VARIANCE = 3.0**2  # times the float solution's
_LOCKED_VARIANCE = 0.05  # rad². The next cycle is 28 deviations from such a prediction, so it has only one.


def search_cycles(equation: PhaseEquation) -> tuple[Mixture, Tensor]:
    """The hypotheses over the state x that survive, and the mass [B] of those that were pruned.

    A hypothesis's mass is its prior times its likelihood against uniform phases.
    """
    evidence = equation.evidence
    placing = evidence.axes + evidence.carrier.shape[-1]  # so many phases determine the move and each φ
    # Phases are ranked by their variance in rad² plus the probability that their stripe is blocked.
    surest_first = (evidence.variance + 1 - evidence.line_of_sight).argsort()[:, : placing + _CHECKS]
    jacobians = equation.jacobian.take_along_dim(surest_first[..., None], 1).split(1, 1)
    update = AmbiguityUpdate.of(evidence.dof, OFFSET_VARIANCE, _LOCKED_VARIANCE)
    updates = update.in_sequence(len(jacobians), placing, _CYCLES_WHILE_PLACING, _CYCLES_AFTERWARDS)

    belief = _prior_hypotheses(equation)
    pruned_mass = torch.zeros_like(evidence.dof)
    for n, phase in enumerate(evidence.one_by_one(surest_first)):
        residual = residuals_at(phase, jacobians[n], belief.mean.mT)[:, 0]
        jacobian = jacobian_at(phase, jacobians[n], belief.mean.mT)[:, :, 0]
        # The residual should be 0, so the innovation is its negative. `pool` merges a locked hypothesis's branches.
        branches = updates[n](belief, jacobian, -residual, phase.variance, phase.line_of_sight, pool=n >= placing)
        belief, _, pruned_share = branches.children(belief, _SURVIVORS[evidence.axes])
        # The pruned mass is the survivors' mass times s / (1 − s), for the pruned share s.
        pruned_mass = pruned_mass + (belief.log_weight.logsumexp(-1) + pruned_share.logit()).exp()

    if surest_first.shape[1] < evidence.phase.shape[1]:
        # The phases that are already used count as blocked here, which gives them the likelihood 1.
        line_of_sight = evidence.line_of_sight.scatter(1, surest_first, 0)
        belief.log_weight = belief.log_weight + _log_likelihood(equation, belief, line_of_sight)
    return belief, pruned_mass


def _prior_hypotheses(equation: PhaseEquation) -> Mixture:
    """The prior of x: a usual and a wide Gaussian about the float solution, each in layers if the height is free."""
    evidence = equation.evidence
    outlier_probability = torch.full_like(equation.nuisance_variance[:, :1], _OUTLIER_PROBABILITY)
    covariance = torch.stack([evidence.covariance, evidence.covariance * _OUTLIER_VARIANCE], 1)
    belief = Mixture(
        mean=torch.zeros_like(covariance[..., 0]),
        covariance=covariance,
        log_weight=torch.cat([1 - outlier_probability, outlier_probability], 1).log(),
    )
    if evidence.axes == 3:
        belief = _in_layers(belief, evidence.move_limits[:, None, :, 2])
    # The clock's error and the offsets are independent of the move, with the mean 0.
    belief = belief.padded(equation.size)
    belief.variance.add_(equation.nuisance_variance[:, None])
    return belief


def _in_layers(belief: Mixture, height_limits: Tensor) -> Mixture:
    """Each Gaussian N(0, Σ) over the move as a sum of `_LAYERS` thin ones, within the `height_limits` [B, 1, 2] m.

    Stripes at similar heights leave the UE's height uncertain by decimetres. Over such a move the wavefronts are far
    from plane, so each layer is linearised by itself. Heights are counted in their standard deviation σ_z, and the
    layers are a step s apart. The layer at the height h has the weight exp(−h² / 2) and the mean h u, where
    u = Σ e_z / σ_z. Its height keeps a deviation of s / 2, so its covariance is Σ − (1 − s²/4) u uᵀ.
    """
    height_std = belief.variance[..., 2:].sqrt()
    low, high = (height_limits / height_std).clamp(-_HEIGHT_SPAN, _HEIGHT_SPAN).split(1, -1)
    step = (high - low).clamp_min(1e-3) / _LAYERS
    heights = low + step * (torch.arange(_LAYERS, dtype=step.dtype, device=step.device) + 0.5)
    upwards = belief.covariance[..., 2] / height_std  # u
    between_layers = (1 - (step / 2).square())[..., None] * upwards[..., None] * upwards[..., None, :]
    layers = Mixture(
        mean=heights[..., None] * upwards[:, :, None],
        covariance=(belief.covariance - between_layers)[:, :, None].expand(-1, -1, _LAYERS, -1, -1),
        log_weight=belief.log_weight[..., None] + (-heights.square() / 2).log_softmax(-1),
    )
    return layers._map(lambda values: values.flatten(1, 2))


def _log_likelihood(equation: PhaseEquation, belief: Mixture, line_of_sight: Tensor) -> Tensor:
    """Each hypothesis's log-likelihood [B, H] of the phases that have a `line_of_sight` [B, P] above zero.

    The phases count as independent. Each has its innovation's variance h P hᵀ + R, for its Jacobian h, the hypothesis's
    covariance P and its own variance R.
    """
    evidence = equation.evidence
    x = belief.mean.mT
    jacobian = jacobian_at(evidence, equation.jacobian, x)
    residual = residuals_at(evidence, equation.jacobian, x)
    outer_products = (jacobian[..., None] * jacobian[..., None, :]).flatten(-2)
    predicted_variance = torch.einsum("bhpi,bhi->bph", outer_products, belief.covariance.flatten(2)).abs()
    variance = evidence.variance[..., None] + predicted_variance
    likelihood, _ = phase_likelihood(residual, variance, evidence.dof[:, None, None], line_of_sight[..., None])
    return likelihood.log().sum(1)
