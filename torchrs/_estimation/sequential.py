"""The carrier cycle by a search of fixed size: one stripe after another, keeping the heaviest hypotheses.

It needs phases that are independent but for the clock. The state is x = [move d (D), clock c, shared phase φ], and

    phase + slope d + curvature(d) + coupling · c − φ = 2π · integer + t(0, variance),    c ~ N(0, 1)
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._estimation.evidence import Evidence
from torchrs._estimation.likelihood import phase_density, student_weight
from torchrs._estimation.mixture import Mixture
from torchrs._estimation.posterior import INCOHERENT
from torchrs._estimation.turns import Turns
from torchrs._model.responses import wrap

_FREE = 1e6  # rad²: of φ beforehand
_HYPOTHESES = {2: 32, 3: 64}  # for 2 and 3 free axes
_REACH, _LATER_REACH = 4, 1  # turns to each side: for the first phases, and once those have placed the UE
_CHECKS = 2  # stripes that are taken one by one beyond those that place the UE. The rest only weigh the hypotheses.
_LOCKED = 0.05  # rad²: a prediction this sure is little moved by one more stripe, clear or not


@dataclass
class Cycle:
    move: Tensor  # [B, D] m
    covariance: Tensor  # [B, D, D] m²
    shared_phase: Tensor  # [B, 1] rad
    chance: Tensor  # [B]: that it is the true one
    line_of_sight: Tensor  # [B, N]
    likelihood: Tensor  # [B]: of the phases, against uniform ones


def likeliest_cycle(evidence: Evidence, wavenumber: float) -> Cycle:
    axes, pad, coupling = evidence.axes, torch.nn.functional.pad, _coupling(evidence)
    slopes = torch.cat([evidence.slope, pad(coupling[..., None], (0, 1), value=-1.0)], -1)
    others = pad(coupling.new_ones(1), (axes, 0))
    belief, lost = _search(evidence, slopes, pad(others, (0, 1), value=_FREE).diag(), wavenumber)
    mass, move = belief.log_weight.exp(), belief.mean[..., :axes].float()
    whole = mass.sum(-1) + lost
    near = (torch.cdist(move, move) < math.pi / 2 / wavenumber).float()
    shares = (mass / (whole + INCOHERENT)[:, None]).float()
    pooled = (near @ shares[..., None])[..., 0]
    best = (pooled + shares / 100).argmax(1, keepdim=True)  # the heaviest hypothesis of the heaviest place
    chance = pooled.gather(1, best)[:, 0].double()

    # The search met the wavefronts' curvature at places that it later left. One more step mends that.
    x = belief.mean.take_along_dim(best[..., None], 1).mT
    miss = wrap(_phases(evidence, slopes, x, wavenumber)[..., 0])
    variance, tails = evidence.variance, evidence.tails[:, None]
    seen = evidence.line_of_sight * phase_density(miss, variance, tails)
    seen = seen / (seen + 1 - evidence.line_of_sight)
    weighted = slopes.mT * (seen * student_weight(miss.square() / variance, tails).clamp_max(1) / variance)[:, None]
    prior = pad(evidence.information, (0, 2, 0, 2)) + pad(others, (0, 1)).diag()
    covariance = torch.linalg.inv_ex(weighted @ slopes + prior + 1 / _FREE * torch.eye(axes + 2, device=x.device))[0]
    x = x - covariance @ torch.baddbmm(prior @ x, weighted, miss[..., None])
    return Cycle(
        move=x[:, :axes, 0].nan_to_num(0).clamp(evidence.reach[:, 0], evidence.reach[:, 1]),
        covariance=covariance[:, :axes, :axes],
        shared_phase=x[:, -1],
        chance=chance,
        line_of_sight=torch.lerp(evidence.line_of_sight, seen, chance[:, None]),
        likelihood=whole,
    )


def _coupling(evidence: Evidence) -> Tensor:
    """[B, N] rad: the first column of a pivoted Cholesky factor of what the phases' errors share."""
    shared = evidence.phase_covariance - evidence.variance.diag_embed()
    pivot = (shared.diagonal(dim1=1, dim2=2) * evidence.line_of_sight).argmax(-1, keepdim=True)
    column = shared.take_along_dim(pivot[..., None], 1)[:, 0]
    return (column * column.gather(1, pivot).rsqrt()).nan_to_num(0, 0, 0)


def _phases(evidence: Evidence, slopes: Tensor, x: Tensor, wavenumber: float) -> Tensor:
    """The equation's left side [B, N, H], for states [B, X, H]."""
    return torch.baddbmm(evidence.phase[..., None], slopes, x) + evidence.curvature(x[:, : evidence.axes], wavenumber)


def _search(evidence: Evidence, slopes: Tensor, others: Tensor, wavenumber: float) -> tuple[Mixture, Tensor]:
    """The hypotheses that are left, and the mass [B] of the rest. Uniform phases would leave each as it was."""
    order, first = (evidence.variance + 1 - evidence.line_of_sight).argsort(), evidence.axes + 1 + _CHECKS
    early, masses, pruned = Turns(evidence.tails, _REACH, _FREE, _LOCKED), [], []
    surest = slopes.take_along_dim(order[:, :first, None], 1).split(1, 1)
    for n, (one, slope) in enumerate(zip(evidence.one_by_one(order[:, :first]), surest, strict=True)):
        if n == 0:
            belief = _referred(one, slope, torch.nn.functional.pad(evidence.covariance, (0, 2, 0, 2)) + others)
            continue
        miss = wrap(_phases(one, slope, belief.mean.mT, wavenumber)[:, 0])
        turns = early if n <= evidence.axes + 1 else early.within(_LATER_REACH)
        branches = turns(belief, slope, -miss, one.variance, one.line_of_sight, pool=n > evidence.axes)
        belief, _, share = branches.children(belief, _HYPOTHESES[evidence.axes])
        masses.append(belief.log_weight.logsumexp(-1))
        pruned.append(share)
    if not masses:  # a single stripe prunes nothing
        return belief, 0 * evidence.tails
    if first < order.shape[1]:
        rest = evidence.line_of_sight.scatter(1, order[:, :first], 0)
        belief.log_weight = belief.log_weight + _checked(evidence, slopes, belief, rest, wavenumber)
    return belief, (torch.stack(masses) + torch.stack(pruned).logit()).exp().sum(0)


def _referred(one: Evidence, slope: Tensor, covariance: Tensor) -> Mixture:
    """The first phase only sets φ, and has no turn to choose: one hypothesis takes it in, and one calls it blocked."""
    cross = slope @ covariance
    gain = cross / torch.baddbmm(one.variance[..., None], cross, slope.mT)
    return Mixture(
        mean=torch.nn.functional.pad(gain * -one.phase[..., None], (0, 0, 0, 1)),
        covariance=torch.stack([torch.baddbmm(covariance, gain.mT, cross, alpha=-1), covariance], 1),
        log_weight=torch.cat([one.line_of_sight, 1 - one.line_of_sight], 1).log(),
    )


def _checked(evidence: Evidence, slopes: Tensor, belief: Mixture, clear: Tensor, wavenumber: float) -> Tensor:
    """The log-likelihood [B, H] of further stripes, each by its own predicted variance. `clear` is [B, N]."""
    pairs = (slopes[..., None] * slopes[..., None, :]).flatten(2)
    variance = torch.baddbmm(evidence.variance[..., None], pairs, belief.covariance.flatten(2).mT).abs()
    miss = wrap(_phases(evidence, slopes, belief.mean.mT, wavenumber))
    # What the nearest turn does not cover counts as a uniform phase.
    gain = phase_density(miss, variance, evidence.tails[:, None, None]) - (variance * (2 / math.pi**2)).rsqrt().erf()
    return (clear[..., None] * gain).log1p().sum(1)
