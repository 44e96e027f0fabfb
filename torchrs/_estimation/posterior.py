"""The posterior over which stripes are clear and which carrier cycle is the true one.

Each set S of clear stripes has its own ambiguity search. The mass of a candidate c is P(S) · L(c | S), where L is
relative to uniform phases. So a set that was not searched has the expected mass P(S) · 1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrs._base.batch import Batch, first_rows, join, put, take
from torchrs._base.hypotheses import Hypotheses
from torchrs._base.slicing import slices
from torchrs._estimation import blockage
from torchrs._estimation.ambiguity import Candidates, candidates
from torchrs._estimation.evidence import Evidence

KEPT = 4  # candidates of each set
_PLACES = 16  # the heaviest candidates, of which the one with the most mass around it is the answer
INCOHERENT = 1e-3  # the prior chance that the stripes' phases agree nowhere, whatever the cause
MISFIT_EVIDENCE = INCOHERENT / 99  # at odds of 99 for that, the model does not fit
_NEGLIGIBLE = 3e-3  # of the mass: it does not change whether an estimate is sure
_UNCHECKED = 0.1  # the same where no other set would have a spare phase, so that searching it tells little
_SURPRISE = 12.0  # a phase square this far above its mean puts the likeliest set in doubt
# A set is searched if its chance is this share of the likeliest one's: where that is in doubt, and where it fits well.
_LEAST_CHANCE, _CLOSE_CALL = 1e-5, 0.15


@dataclass(kw_only=True)
class Posterior(Batch):
    """Masses are shares of the whole."""

    clear: Tensor  # [B, N]: the set that holds the best candidate
    candidates: Candidates  # that set's
    mass: Tensor  # [B, T]: of those candidates
    support: Tensor  # [B, T]: of other sets' candidates within λ/4 of each
    line_of_sight: Tensor  # [B, N]
    log_evidence: Tensor  # [B]: the log of the whole, without `INCOHERENT`

    @property
    def log_odds(self) -> Tensor:
        """[B]: the log-likelihood of the phases, against uniform ones."""
        return self.log_evidence.clamp_min(math.log(INCOHERENT))


def posterior(evidence: Evidence, wavenumber: float) -> Posterior:
    prior, fewest = evidence.line_of_sight, evidence.axes + 1
    clear = blockage.likeliest(prior, fewest)
    found = candidates(evidence.given(clear), wavenumber, KEPT)
    result = _combine(prior, clear[:, None], found._map(lambda values: values[:, None]), wavenumber)
    chance = blockage.log_probability(prior, clear).exp()
    unsearched = (1 - chance) / result.log_evidence.exp()
    live = (prior > 0).sum(-1)
    doubtful = unsearched > torch.where(live > fewest + 1, _NEGLIGIBLE, _UNCHECKED)
    doubtful |= found.phase_square[:, 0] > _SURPRISE + live - fewest
    sets, odds = blockage.alternatives(prior, clear, fewest)
    wanted = odds > torch.where(doubtful, _LEAST_CHANCE, _CLOSE_CALL).log()[:, None]
    some = wanted.any(1)
    count, most, total = torch.stack([some.sum(), wanted.sum(1).max(), wanted.sum()]).tolist()
    if not count:
        return result
    rows = first_rows(some, count)
    hypotheses = Hypotheses(first_rows(wanted[rows, :most].flatten(), total), count, most)
    sets = torch.cat([clear[rows, None], sets[rows, :most]], 1)
    return put(result, rows, _with_other_sets(take(evidence, rows), sets, take(found, rows), hypotheses, wavenumber))


def _with_other_sets(
    evidence: Evidence, sets: Tensor, found: Candidates, hypotheses: Hypotheses, wavenumber: float
) -> Posterior:
    """The first of the `sets` [B, 1 + H, N] gave `found`. The hypotheses say which of the others to search."""
    clear = sets[:, 1:].flatten(0, 1)[hypotheses.tried]
    # Most of these sets are wrong, and fit nowhere however far one searches.
    others = candidates(take(evidence, hypotheses.owners).given(clear), wavenumber, KEPT, far=False)
    table = found._map(lambda own, more: torch.cat([own[:, None], hypotheses.table(more, -torch.inf)], 1), others)
    parts = slices(len(sets), _PLACES * KEPT * sets.shape[1], sets.device)
    return join([_combine(evidence.line_of_sight[rows], sets[rows], take(table, rows), wavenumber) for rows in parts])


def _combine(prior: Tensor, clear: Tensor, found: Candidates, wavenumber: float) -> Posterior:
    """For H sets [B, H, N], with their candidates [B, H, ...]. An unused one has a log-likelihood of −∞."""
    searched = found.log_rest > -torch.inf
    log_prior = blockage.log_probability(prior[:, None], clear).masked_fill(~searched, -torch.inf)
    listed = log_prior[..., None] + found.log_likelihood
    by_set = torch.logaddexp(listed.logsumexp(-1), log_prior + found.log_rest)
    unsearched = (1 - log_prior.exp().sum(1)).clamp_min(1e-12)
    log_evidence = torch.logaddexp(by_set.logsumexp(1), unsearched.log())
    whole = torch.logaddexp(log_evidence, torch.full_like(log_evidence, math.log(INCOHERENT)))
    mass = (listed - whole[:, None, None]).exp()

    position, flat, radius = found.move.nan_to_num(neginf=1e3).flatten(1, 2), mass.flatten(1), math.pi / 2 / wavenumber

    def near(numbers: Tensor) -> Tensor:
        """The masses [B, ·, H × T] of the candidates within λ/4 of each of these."""
        return (torch.cdist(position.take_along_dim(numbers[..., None], 1), position) < radius) * flat[:, None]

    # The answer is the heaviest candidate of the heaviest place.
    heavy = flat.topk(min(_PLACES, flat.shape[1])).indices
    pooled = near(heavy).sum(-1)
    leader = heavy.gather(1, (pooled >= 0.999 * pooled.amax(1, keepdim=True)).byte().argmax(1, keepdim=True)) // KEPT
    best = torch.arange(len(mass), device=mass.device), leader[:, 0]
    support = near(KEPT * leader + torch.arange(KEPT, device=mass.device)).unflatten(2, mass.shape[1:]).sum(-1)

    shares = (by_set - whole[:, None]).exp()
    elsewhere = (prior - (log_prior.exp()[..., None] * clear).sum(1)).clamp_min(0) + INCOHERENT * prior
    return Posterior(
        clear=clear[best],
        candidates=found._map(lambda values: values[best]),
        mass=mass[best],
        support=(support.sum(-1) - support[best[0], :, best[1]]).clamp_min(0),
        line_of_sight=((shares[..., None] * clear).sum(1) + elsewhere * (-whole).exp()[:, None]).clamp(0, 1),
        log_evidence=log_evidence,
    )
