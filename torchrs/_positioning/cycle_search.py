"""The cycle search: which whole cycles make the stripes' carrier phases agree near the float solution.

The phases are taken one after another, each as a Kalman update that branches over its cycles, and the heaviest
hypotheses are kept. This is integer bootstrapping (Teunissen, 1998) with several survivors, so every shape is fixed.
"""

import torch
from torch import Tensor

from torchrs._positioning.ambiguity_update import AmbiguityUpdate
from torchrs._positioning.likelihood import phase_likelihood
from torchrs._positioning.mixture import Mixture
from torchrs._positioning.phase_equation import FREE, PhaseEquation, jacobian_at, residuals_at

_HYPOTHESES = {2: 32, 3: 96}  # for 2 and 3 free axes
_LAYERS = 16
_SPAN = 3.5  # of the height's Gaussian, over so many deviations to each side
_REACH = 4
_LATER_REACH = 1  # cycles to each side: for the first phases, and once those have placed the UE
_RARELY = 0.01
_WIDER = 9.0  # so often, a path that no fit has found triples the float solution's error
_CHECKS = 2  # phases that are taken one by one beyond those that place the UE. The rest only weigh the hypotheses.
_LOCKED = 0.05  # rad²: a prediction this sure is little moved by one more stripe, clear or not


def search_cycles(equation: PhaseEquation) -> tuple[Mixture, Tensor]:
    """The hypotheses that are left, and the mass [B] of the rest. Uniform phases would leave each as it was."""
    evidence = equation.evidence
    axes = equation.evidence.axes
    placing = axes + evidence.carrier.shape[-1]
    order = (evidence.variance + 1 - evidence.line_of_sight).argsort()[:, : placing + _CHECKS]
    belief = _first_hypotheses(equation)
    lost = torch.zeros_like(evidence.dof)
    slopes = equation.jacobian.take_along_dim(order[..., None], 1).split(1, 1)
    # The first phase only sets φ, and has no cycle to choose.
    first = AmbiguityUpdate(evidence.dof, 0, FREE, _LOCKED)
    wide = first.with_reach(_REACH)
    narrow = first.with_reach(_LATER_REACH)
    for n, (one, slope) in enumerate(zip(evidence.one_by_one(order), slopes, strict=True)):
        update = first if n == 0 else wide if n < placing else narrow
        misfit = residuals_at(one, slope, belief.mean.mT)[:, 0]
        slope = jacobian_at(one, slope, belief.mean.mT)[:, :, 0]
        branches = update(belief, slope, -misfit, one.variance, one.line_of_sight, pool=n >= placing)
        belief, _, pruned = branches.children(belief, _HYPOTHESES[axes])
        lost = lost + (belief.log_weight.logsumexp(-1) + pruned.logit()).exp()
    if order.shape[1] < evidence.phase.shape[1]:
        belief.log_weight = belief.log_weight + _checked(equation, belief, evidence.line_of_sight.scatter(1, order, 0))
    return belief, lost


def _first_hypotheses(equation: PhaseEquation) -> Mixture:
    """Two Gaussians stand for the float solution's law, whose rare errors are far larger than its covariance says."""
    evidence = equation.evidence
    share = torch.full_like(equation.others[:, :1], _RARELY)
    covariance = torch.stack([evidence.covariance, evidence.covariance * _WIDER], 1)
    belief = Mixture(
        mean=torch.zeros_like(covariance[..., 0]),
        covariance=covariance,
        log_weight=torch.cat([1 - share, share], 1).log(),
    )
    if evidence.axes == 3:
        belief = _in_layers(belief, evidence.move_limits[:, None, :, 2])
    belief = belief.padded(equation.others.shape[1])
    belief.variance.add_(equation.others[:, None])
    return belief


def _in_layers(belief: Mixture, reach: Tensor) -> Mixture:
    """Each Gaussian as a sum of thin ones, at heights within the `reach` [B, 1, 2] m.

    Stripes at similar heights leave the UE's in doubt by decimetres, and over those the wavefronts are far from plane.
    """
    deviation = belief.variance[..., 2:].sqrt()
    low, high = (reach / deviation).clamp(-_SPAN, _SPAN).split(1, -1)
    step = (high - low).clamp_min(1e-3) / _LAYERS
    heights = low + step * (torch.arange(_LAYERS, dtype=step.dtype, device=step.device) + 0.5)  # in deviations
    upwards = belief.covariance[..., 2] / deviation  # the mean move for a height of one deviation
    taken = (1 - (step / 2).square())[..., None] * upwards[..., None] * upwards[..., None, :]
    layers = Mixture(
        mean=heights[..., None] * upwards[:, :, None],
        covariance=(belief.covariance - taken)[:, :, None].expand(-1, -1, _LAYERS, -1, -1),
        log_weight=belief.log_weight[..., None] + (-heights.square() / 2).log_softmax(-1),
    )
    return layers._map(lambda values: values.flatten(1, 2))


def _checked(equation: PhaseEquation, belief: Mixture, clear: Tensor) -> Tensor:
    """The log-likelihood [B, H] of further phases, each by its own predicted variance. `clear` is [B, P]."""
    evidence = equation.evidence
    x = belief.mean.mT
    slopes = jacobian_at(evidence, equation.jacobian, x)
    misfit = residuals_at(evidence, equation.jacobian, x)
    pairs = (slopes[..., None] * slopes[..., None, :]).flatten(-2)
    variance = evidence.variance[..., None] + torch.einsum("bhpi,bhi->bph", pairs, belief.covariance.flatten(2)).abs()
    return phase_likelihood(misfit, variance, evidence.dof[:, None, None], clear[..., None])[0].log().sum(1)
